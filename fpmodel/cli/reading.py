"""The columns of the file that `fpmodel fit` needs."""

import argparse
import re
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from fpmodel.cli.comparison import as_cell
from fpmodel.cli.options import labels, text
from fpmodel.data.formula.sides import Formula
from fpmodel.data.parameter_design import refuse_unknown_parameters
from fpmodel.data.reader import read_table
from fpmodel.model.likelihoods import Likelihood

Outcomes = Sequence[tuple[Formula, Likelihood]]
_READER_ARGUMENT = re.compile(r"(?<= )(encoding|decimal|sheet|date_format|levels)=(['\"]?)")


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--encoding", help="such as cp1252, if the file is not Unicode")
    add(
        "--where",
        type=_condition,
        action="append",
        default=[],
        metavar="COLUMN=A",
        help="use only such rows",
    )
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--sheet", type=text, help="a worksheet's name, or its number from 1")
    add("--date-format", type=text, metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add(
        "--codes",
        type=labels,
        default=[],
        metavar="COLUMNS",
        help="keep these columns' numbers, and not their value labels",
    )


def _condition(argument: str) -> tuple[str, str]:
    name, equals, value = text(argument).partition("=")
    if not (equals and name.strip()):
        raise argparse.ArgumentTypeError(f"must look like PARAMCD=HAMD, not {argument!r}")
    return name.strip(), value.strip()


def read_units(options: argparse.Namespace, outcomes: Outcomes) -> tuple[pd.DataFrame, list[str]]:
    """A comma parts nested units, unless it is in a column's own name."""
    whole, parts = [options.subject], [name.strip() for name in options.subject.split(",")]
    if len(parts) == 1:
        return _read(options, whole, outcomes), whole
    with suppress(ValueError):
        return _read(options, whole, outcomes), whole
    return _read(options, parts, outcomes), parts


def _read(options: argparse.Namespace, units: list[str], outcomes: Outcomes) -> pd.DataFrame:
    columns, named, levels = [*units, options.time], [], {}
    for formula, link in outcomes:
        # Before the file is read, so that a second outcome's terms are not blamed.
        refuse_unknown_parameters(formula, link.formula_names(), type(link).__name__)
        if formula.right.functionals:
            raise ValueError(
                f"functional({formula.right.functionals[0]}) needs a table of curves, which the "
                "command line does not read; fit it in Python, with curves="
            )
        columns += [*formula.outcome_columns, *formula.covariates, *formula.offset_columns]
        columns += [link.event_time] if link.event_time else link.columns
        named += [bar.unit for bar in formula.right.bars]
        has_words = any(isinstance(level, str) for level in getattr(link, "levels", None) or ())
        if has_words and formula.outcome_name in columns:
            levels[formula.outcome_name] = options.levels
    columns += [name for other in options.against for name in Formula.of(other).covariates]
    columns += filter(None, [options.weights])
    named += filter(None, [options.strata, options.covariance_by])
    # One that is also a covariate stays a number, unless it holds codes such as "01".
    ids = [name for name in named if name not in columns]
    covariates = {name for formula, _ in outcomes for name in formula.covariates}
    groups = [name for name in named if name in covariates and name != options.time]
    # A cluster that is also a covariate is read as one.
    cluster = None if options.cluster in columns else options.cluster
    columns += [] if cluster is None else [cluster]
    levels |= {options.time: options.visits} if options.visits else {}
    try:
        table = read_table(
            options.file,
            [*columns, *ids, *(name for name, _ in options.where)],
            subject=units,
            cluster=cluster,
            labels=ids,
            groups=groups,
            codes=options.codes,
            levels=levels,
            encoding=options.encoding,
            decimal=options.decimal,
            sheet=options.sheet,
            date_format=options.date_format,
        )
    except ValueError as error:
        raise ValueError(_READER_ARGUMENT.sub(_as_option, str(error))) from error
    for name, value in options.where:
        if not (is_kept := table[name] == as_cell(value, table[name])).any():
            raise ValueError(f"--where leaves no rows: none has {name} = {value!r}")
        table = table[is_kept]
    if options.visits:
        table[options.time] = pd.Categorical(table[options.time], options.visits, ordered=True)
    return table


def _as_option(argument: re.Match[str]) -> str:
    """The reader's messages speak of Python arguments."""
    name, quote = argument.groups()
    return f"--{name.replace('_', '-')} {quote}".rstrip()
