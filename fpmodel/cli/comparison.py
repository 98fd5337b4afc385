"""`fpmodel fit --compare`, which is checked before the fit begins."""

import argparse
from typing import Any

import pandas as pd

from fpmodel.cli.options import number
from fpmodel.data.formula.sides import Formula
from fpmodel.data.reader.cells import BOOLEAN_WORDS, TRUE_WORDS
from fpmodel.data.training import prepare
from fpmodel.model.likelihoods import Likelihood
from fpmodel.results.scenarios import check_names, check_values


def comparison_asked(
    options: argparse.Namespace, table: pd.DataFrame, link: Likelihood
) -> dict[str, Any]:
    """The arguments of `comparisons`, if one is asked for."""
    given = {name: value for name in ("values", "by", "kind") if (value := getattr(options, name))}
    if (variable := options.compare) is None:
        if given:
            name = next(iter(given))
            hint = "; for a covariance in each group, use --covariance-by" * (name == "by")
            raise ValueError(f"--{name} goes with --compare{hint}")
        return {}
    if options.values and variable in table:
        given["values"] = [_as_cell(label, table[variable]) for label in options.values]
    formula = Formula.of(options.formula)
    check_names(formula, options.time, variable, options.by, given.get("values"))
    if options.kind == "odds_ratio" and link.quantity != "probability":
        raise ValueError(
            "a measurement or a count has a mean and no odds: ask for --kind difference or ratio"
        )
    schema, *_ = prepare(options.formula, table, options.subject, options.time, link)
    check_values(schema.design, variable, given.get("values"), options.by)
    return {"variable": variable, **given}


def _as_cell(label: str, column: pd.Series) -> Any:
    """What the label was read as in that column of the file."""
    if column.dtype.kind == "b" and label.lower() in BOOLEAN_WORDS:
        return label.lower() in TRUE_WORDS
    if column.dtype.kind in "biuf" and (value := number(label)) is not None:
        return int(value) if value.is_integer() else value
    return label
