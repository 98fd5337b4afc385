"""Steps from a table's rows to arrays, shared by fitted and by new subjects."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.columns import number_subjects
from fpmodel.data.covariates import changes
from fpmodel.data.functional import Functional, has_curve
from fpmodel.data.units import keys_of


class Coder(Protocol):
    """The part of a link that reads outcomes."""

    @property
    def columns(self) -> tuple[str, ...]: ...

    @property
    def standardized(self) -> bool: ...

    def formula_names(self) -> list[str]: ...

    def resolve(self, outcome: pd.Series) -> Self: ...

    def validate(self, outcome: pd.Series, table: pd.DataFrame) -> None: ...

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats: ...


def with_curves(
    table: pd.DataFrame, units: Sequence[Any], wides: dict[str, pd.DataFrame]
) -> tuple[pd.DataFrame, list[str]]:
    """With a column for each functional term, which is missing where a subject has no curve."""
    marks = {}
    for name, wide in wides.items():
        is_known = has_curve(name, wide, keys_of(table, units, wide.index))
        marks[f"functional({name})"] = np.where(is_known, 0.0, np.nan)
    return table.assign(**marks) if marks else table, list(marks)


def integrals_of(
    functionals: list[Functional], wides: dict[str, pd.DataFrame], ids: pd.Index
) -> Floats:
    parts = [np.empty((len(ids), 0))]
    for term in functionals:
        wide = wides[term.name]
        # A curve may describe an outer unit.
        keys = ids.droplevel(list(range(wide.index.nlevels, ids.nlevels)))
        parts.append(term.integrals(wide.loc[keys.unique()])[pd.factorize(keys)[0]])
    return np.hstack(parts)


def per_subject(
    rows: pd.DataFrame, names: Sequence[str], owners: Ints, ids: pd.Index
) -> pd.DataFrame:
    for name in names:
        if (changed := changes(rows[name], owners)).size:
            raise ValueError(
                f"the covariate {name!r} varies within subject {ids.tolist()[changed[0]]!r}. It "
                "can do so only if it did in the fit, and if the rows give their times"
            )
    example = np.empty(len(ids), dtype=np.int64)
    example[owners] = np.arange(len(owners))
    return rows[list(names)].iloc[example].reset_index(drop=True)


def encode(link: Coder, outcome: pd.Series, rows: pd.DataFrame) -> Floats:
    outcomes = np.array(link.encode(outcome, rows), dtype=float)
    if len(outcomes) != len(rows):
        raise ValueError(f"the link encoded {len(rows)} rows as {len(outcomes)}")
    return outcomes


def row_order(
    owners: Ints, times: np.ndarray, outcomes: Floats, offsets: Floats, changing: pd.DataFrame
) -> Any:
    """By subject and time; a slice if the rows are so already, which spares copying them."""
    next_subject = np.diff(owners)
    if np.all((next_subject > 0) | ((next_subject == 0) & (times[1:] > times[:-1]))):
        return slice(None)
    # Rows at one time are ordered by their values, so that their order in the table is lost too.
    codes = [number_subjects(column)[0] for _, column in changing.items()]
    return np.lexsort((*offsets.T, *codes, *outcomes.reshape(len(times), -1).T, times, owners))
