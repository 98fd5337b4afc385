"""How advice spells a column in a formula, and in Python for a pandas `table`."""

import json
import re

import numpy as np

from fpmodel.data.schema import Schema


def quoted(name: str) -> str:
    """As a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def literal(value: object) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return repr(value.item() if isinstance(value, np.generic) else value)


def column(name: object) -> str:
    return f"table[{literal(name)}]"


def keys(schema: Schema, level: int, *more: str) -> str:
    """What `groupby` needs for the units of this level. Inner labels may repeat between units."""
    columns = [*map(column, schema.units[: level + 1]), *more]
    return columns[0] if len(columns) == 1 else f"[{', '.join(columns)}]"


def new_name(schema: Schema, wanted: str) -> str:
    """A name that needs no quotes, and that the fit does not read already."""
    formula, name = schema.design.formula, re.sub(r"\W|^(?=\d)", "_", wanted)
    while name in (*formula.covariates, *formula.outcome_columns, *schema.units, schema.time):
        name += "_"
    return name


def is_constant(schema: Schema, name: str) -> bool:
    """Whether some terms read this column, and all of them are inside constant()."""
    right = schema.design.formula.right
    holders = [t for t in right.terms if any(name in used.columns for used in right.factors(t))]
    return bool(holders) and all(map(right.is_constant, holders))
