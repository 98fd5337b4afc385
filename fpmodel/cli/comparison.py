"""`fpmodel fit --compare`, which is checked before the fit begins."""

import argparse
from typing import Any

import pandas as pd
import xarray as xr

from fpmodel.cli.options import labels, number, text
from fpmodel.cli.tables import long
from fpmodel.data.formula.sides import Formula
from fpmodel.data.reader.cells import BOOLEAN_WORDS, TRUE_WORDS
from fpmodel.data.training import prepare
from fpmodel.model.likelihoods import Likelihood, OrdinalLink
from fpmodel.results.comparisons import KINDS
from fpmodel.results.scenarios import check_names, check_values, with_reference


def add_comparison_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a comparison").add_argument
    add(
        "--compare",
        type=text,
        metavar="COLUMN",
        help="print it, and write NAME-comparisons.* and NAME-means.csv",
    )
    add("--values", type=labels, metavar="A,B,...", help="those to compare, the reference first")
    add("--reference", type=text, metavar="A", help="the value that the others are compared with")
    add("--pairwise", action="store_true", help="compare all pairs of values")
    add("--cumulative", action="store_true", help="grades: the chance of each or a higher one")
    add("--by", type=text, metavar="COLUMN", help="a covariate that makes its subgroups")
    add("--kind", choices=KINDS, help="default: difference; for counts, ratio is the rate ratio")


def comparison_asked(
    options: argparse.Namespace, table: pd.DataFrame, link: Likelihood
) -> dict[str, Any]:
    """The arguments of `comparisons`, if one is asked for."""
    names = "values", "by", "kind", "reference", "pairwise", "cumulative"
    given = {name: value for name in names if (value := getattr(options, name))}
    if (variable := options.compare) is None:
        if given:
            name = next(iter(given))
            hint = "; for a covariance in each group, use --covariance-by" * (name == "by")
            raise ValueError(f"--{name} goes with --compare{hint}")
        return {}
    if options.values and variable in table:
        given["values"] = [as_cell(label, table[variable]) for label in options.values]
    reference = options.reference or (None if options.values else options.jump_to)
    if reference and variable in table:
        given["reference"] = as_cell(reference, table[variable])
    formula = Formula.of(options.formula)
    check_names(formula, options.time, variable, options.by, given.get("values"))
    if options.kind == "odds_ratio" and link.quantity != "probability":
        raise ValueError(
            "a measurement or a count has a mean and no odds: ask for --kind difference or ratio"
        )
    if options.cumulative and not isinstance(link, OrdinalLink):
        raise ValueError("--cumulative needs grades, so it goes with --link ordinal")
    roles = options.formula, table, options.subject, options.time, link
    schema, *_ = prepare(*roles, by_visit=options.by_visit)
    check_values(schema.design, variable, given.get("values"), options.by)
    values = with_reference(
        schema.design, variable, given.get("values"), given.pop("reference", None)
    )
    return {"variable": variable, **given, "values": values}


def of_means(asked: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `means` that go with those of `comparisons`."""
    return {name: value for name, value in asked.items() if name not in ("kind", "pairwise")}


def describe_visits(means: xr.Dataset, contrasts: xr.Dataset) -> list[str]:
    """Both at each visit, as text."""
    captions = (
        f"Adjusted {means.quantity} by {means.variable}, with 95% limits",
        f"Comparison by {means.variable} at each visit: {contrasts.kind.replace('_', ' ')}, with "
        "95% limits",
    )
    parts = []
    for caption, result in zip(captions, (means, contrasts), strict=True):
        table = long(result).drop(columns=["simultaneous_lower", "simultaneous_upper"])
        parts.append(f"{caption}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")
    return parts


def as_cell(label: str, column: pd.Series) -> Any:
    """What the label was read as in that column of the file."""
    if column.dtype.kind == "b" and label.lower() in BOOLEAN_WORDS:
        return label.lower() in TRUE_WORDS
    if column.dtype.kind in "biuf" and (value := number(label)) is not None:
        return int(value) if value.is_integer() else value
    return label
