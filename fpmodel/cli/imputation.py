"""`fpmodel fit --impute`, which is checked before the fit begins."""

import argparse
from typing import Any

import pandas as pd

from fpmodel.cli.comparison import as_cell
from fpmodel.cli.options import text, whole
from fpmodel.data.formula.sides import Formula
from fpmodel.data.planned import every_visit
from fpmodel.data.visits import MAX_VISITS
from fpmodel.results.imputation import MAX_IMPUTATIONS


def add_imputation_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("missing outcomes").add_argument
    add(
        "--impute",
        type=whole(1, high=MAX_IMPUTATIONS),
        metavar="N",
        help="write N completed tables to NAME-imputed.csv",
    )
    add("--jump-to", type=text, metavar="A", help="the value of --compare that dropouts jump to")
    add(
        "--delta",
        type=float,
        metavar="D",
        help="added to imputed outcomes, but for those of --compare's reference",
    )


def imputation_asked(
    options: argparse.Namespace, table: pd.DataFrame, compared: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of `impute`, if it is asked for. `compared` are those of `comparisons`."""
    if not options.impute:
        if options.jump_to is not None or options.delta is not None:
            raise ValueError("--jump-to and --delta go with --impute")
        return {}
    # Where the times follow no schedule, the file's own empty outcomes are all that is missing.
    if table[options.time].nunique() <= MAX_VISITS:
        outcome = Formula.of(options.formula).measured_columns[0]
        table = every_visit(table, outcome, subject=options.subject, time=options.time)
    asked = {"planned": table, "n": options.impute, "seed": options.seed}
    asked["delta"] = options.delta or 0.0
    if compared:
        if options.delta and not (options.reference or options.values or options.jump_to):
            raise ValueError(
                "--delta leaves the reference arm as it is, so name it with --reference"
            )
        arms = table[compared["variable"]]
        asked["delta"] *= (arms != compared["values"][0]).to_numpy(float)
    if options.jump_to is not None:
        if not compared:
            raise ValueError("--jump-to needs --compare, which names the column of the arms")
        if not (arms == (arm := as_cell(options.jump_to, arms))).any():
            levels = arms.dropna().drop_duplicates().sort_values().tolist()
            raise ValueError(f"the reference arm {arm!r} does not exist: {arms.name} has {levels}")
        asked["reference"] = {arms.name: arm}
    return asked


def describe_imputation(options: argparse.Namespace, compared: dict[str, Any]) -> str:
    assumed = "at random" if options.jump_to is None else f"with a jump to {options.jump_to}"
    text = f"Missing outcomes were imputed {options.impute:,} times, {assumed}"
    if options.delta:
        text += f", and {options.delta:g} was added"
        text += f" where {options.compare} is not {compared['values'][0]}" if compared else ""
    return text
