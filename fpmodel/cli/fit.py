"""`fpmodel fit`."""

import argparse
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from fpmodel.cli import tables
from fpmodel.cli.comparison import comparison_asked
from fpmodel.cli.links import add_link_arguments, link_asked
from fpmodel.cli.options import CONSTRAINTS, add_run_arguments, labels, shows_progress, text, whole
from fpmodel.cli.outputs import (
    check_outputs,
    describe_comparisons,
    write_all,
    write_comparisons,
    write_csv,
    write_figure,
)
from fpmodel.data.formula.sides import Formula
from fpmodel.data.parameter_design import refuse_unknown_parameters
from fpmodel.data.reader import read_table
from fpmodel.evaluation.resampling import bootstrap
from fpmodel.fitting.runner import AMCEM
from fpmodel.model.bases import BSplineBasis
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.results.comparisons import KINDS

HELP = "fit a CSV, TSV or Excel file; write the fit, the coefficient table and a figure"
_SUFFIXES = (".nc", ".csv", ".png")
_READER_ARGUMENT = re.compile(r"(?<= )(encoding|decimal|sheet|date_format|levels)=(['\"]?)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="one row for each observation")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--formula",
        type=text,
        action="append",
        required=True,
        help='such as "y ~ age * sex" or "y ~ s(age) + x + (x | id) + (1 | item)", and again for '
        'any parameter, as in "size ~ sex"; it is run as code',
    )
    add("--subject", type=text, required=True, metavar="COLUMN", help="ids; if nested, as id,day")
    add("--time", type=text, required=True, metavar="COLUMN", help="numbers or dates")
    add("--cluster", type=text, metavar="COLUMN", help="the independent unit, such as the clinic")
    add("--weights", type=text, metavar="COLUMN", help="each subject's sampling weight")
    add("--strata", type=text, metavar="COLUMN", help="within which the units were sampled")
    add("--covariance-by", type=text, metavar="COLUMN", help="groups that each get a covariance")
    add("--rank", type=whole(1), metavar="N", help="principal components; by default all")
    add("--n-basis", type=whole(1), metavar="N", help="B-splines; by default chosen from the data")
    add(
        "--pointwise",
        action=argparse.BooleanOptionalAction,
        help="standardize at each time, or once; by default once for nested units",
    )
    add("--constraint", choices=CONSTRAINTS, default="prior", help="default: %(default)s")
    add("--max-iter", type=whole(1), default=AMCEM().max_iter, metavar="N", help="most iterations")
    add_run_arguments(parser, seed=1)
    add_link_arguments(parser)
    add = parser.add_argument_group("a comparison").add_argument
    add("--compare", type=text, metavar="COLUMN", help="print it, and write NAME-comparisons.*")
    add("--values", type=labels, metavar="A,B,...", help="those to compare, the reference first")
    add("--by", type=text, metavar="COLUMN", help="a covariate that makes its subgroups")
    add("--kind", choices=KINDS, help="default: difference; for counts, ratio is the rate ratio")
    add = parser.add_argument_group("reading the file").add_argument
    add("--encoding", help="such as cp1252, if the file is not Unicode")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--sheet", type=text, help="a worksheet's name, or its number from 1")
    add("--date-format", type=text, metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add = parser.add_argument_group("writing the results").add_argument
    add("--out", metavar="NAME", help="write NAME.nc, .csv and .png (default: FILE's name + -fit)")
    add("--force", action="store_true", help="replace earlier results")


def run(options: argparse.Namespace) -> str:
    link = link_asked(options)
    covariance = {"pointwise": options.pointwise, "by": options.covariance_by, "rank": options.rank}
    runner = AMCEM(
        process=LatentGaussianProcess(BSplineBasis(options.n_basis), **covariance),
        link=link,
        constraint=CONSTRAINTS[options.constraint](),
        max_iter=options.max_iter,
    )
    table, options.subject = _read_units(options, link)
    asked = comparison_asked(options, table, link)
    saved, coefficients, figure = paths = _paths(options.out, options.file)
    compared = [saved.with_name(f"{saved.stem}-comparisons{end}") for end in (".csv", ".png")]
    paths += compared if asked else []
    formula = Formula.of(options.formula)
    _refuse_resampled_items(options, formula)
    is_written = {
        "parameters": link.parameters or formula.of_parameters or formula.of_slopes,
        "slopes": formula.of_slopes,
        "smooths": any(factor.is_smooth for factor in formula.right.used),
    }
    extra = {n: saved.with_name(f"{saved.stem}-{n}.csv") for n in is_written if is_written[n]}
    paths += extra.values()
    check = partial(check_outputs, paths, force=options.force, source=options.file)
    check()
    shared: dict[str, Any] = {"seed": options.seed, "progress": shows_progress()}
    roles = "subject", "time", "cluster", "weights", "strata"
    columns = {name: getattr(options, name) for name in roles}
    fit = runner.fit(options.formula, table, **columns, **shared)
    resamples, report = None, [str(fit.summary())]
    if options.bootstrap:
        resamples = bootstrap(fit, options.bootstrap, n_jobs=options.jobs, **shared)
        tests = resamples.tests().to_dataframe().rename_axis(None)
        report.append(
            f"Tests that a term's curves are zero ({resamples.n_replicates} resamples)\n"
            + tests.to_string(float_format="{:.3f}".format)
        )
    writers: dict[Path, Callable[[Path], None]] = {
        saved: fit.save,
        coefficients: partial(write_csv, tables.coefficients(fit, resamples)),
        figure: partial(write_figure, fit, resamples),
    }
    if "parameters" in extra:
        estimates = tables.parameters(fit, resamples)
        writers[extra["parameters"]] = partial(write_csv, estimates)
        if resamples:
            shown = estimates.rename_axis(None).to_string(float_format="{:.4g}".format)
            whose = "The" if formula.of_slopes else "The likelihood's"
            report.append(f"{whose} parameters, with the resamples' 95% limits\n{shown}")
    if "slopes" in extra:
        writers[extra["slopes"]] = partial(write_csv, tables.slopes(fit))
    if "smooths" in extra:
        writers[extra["smooths"]] = partial(write_csv, tables.smooths(fit, resamples))
    # A file may have appeared while the fit ran.
    check()
    if asked:
        try:
            report.append(describe_comparisons(fit, resamples, asked))
            contrasts = (resamples or fit).comparisons(**asked)
        except ValueError as error:
            raise ValueError(f"{error}. {write_all(writers)}, without the comparison") from error
        n_panels = contrasts.sizes["comparison"] * contrasts.sizes.get("level", 1)
        writers[compared[0]] = partial(write_csv, tables.long(contrasts))
        writers[compared[1]] = partial(write_comparisons, fit, resamples, asked, n_panels)
    return "\n\n".join([*report, write_all(writers)])


def _crossed(formula: Formula, units: list[str]) -> list[str]:
    return [bar.unit for bar in formula.right.bars if bar.terms == "1" and bar.unit not in units]


def _refuse_resampled_items(options: argparse.Namespace, formula: Formula) -> None:
    """The bootstrap would refuse only after the fit."""
    if options.bootstrap and (crossed := _crossed(formula, options.subject)):
        raise ValueError(
            f"--bootstrap would take the values of {crossed[0]!r} as fixed, and they are a sample "
            "too. Leave it out: the fit's own bands allow for them"
        )


def _read_units(options: argparse.Namespace, link: Likelihood) -> tuple[pd.DataFrame, list[str]]:
    """A comma parts nested units, unless it is in a column's own name."""
    whole, parts = [options.subject], [name.strip() for name in options.subject.split(",")]
    if len(parts) == 1:
        return _read(options, whole, link), whole
    with suppress(ValueError):
        return _read(options, whole, link), whole
    return _read(options, parts, link), parts


def _read(options: argparse.Namespace, units: list[str], link: Likelihood) -> pd.DataFrame:
    formula = Formula.of(options.formula)
    # Before the file is read, so that a second outcome's terms are not blamed.
    refuse_unknown_parameters(formula, link.formula_names(), type(link).__name__)
    if formula.right.functionals:
        raise ValueError(
            f"functional({formula.right.functionals[0]}) needs a table of curves, which the "
            "command line does not read; fit it in Python, with curves="
        )
    columns = [*units, options.time, *formula.outcome_columns, *formula.covariates]
    columns += [*formula.offset_columns, *link.columns, *filter(None, [options.weights])]
    named = [*(bar.unit for bar in formula.right.bars), options.strata, options.covariance_by]
    named = [name for name in named if name is not None]
    # One that is also a covariate stays a number, unless it holds codes such as "01".
    ids = [name for name in named if name not in columns]
    groups = [name for name in named if name in formula.covariates and name != options.time]
    # A cluster that is also a covariate is read as one.
    cluster = None if options.cluster in columns else options.cluster
    columns += [] if cluster is None else [cluster]
    outcome = formula.outcome_name
    has_words = any(isinstance(level, str) for level in options.levels or ())
    try:
        return read_table(
            options.file,
            [*columns, *ids],
            subject=units,
            cluster=cluster,
            labels=ids,
            groups=groups,
            levels={outcome: options.levels} if has_words and outcome in columns else None,
            encoding=options.encoding,
            decimal=options.decimal,
            sheet=options.sheet,
            date_format=options.date_format,
        )
    except ValueError as error:
        raise ValueError(_READER_ARGUMENT.sub(_as_option, str(error))) from error


def _as_option(argument: re.Match[str]) -> str:
    """The reader's messages speak of Python arguments."""
    name, quote = argument.groups()
    return f"--{name.replace('_', '-')} {quote}".rstrip()


def _paths(out: str | None, source: Path) -> list[Path]:
    stem = Path(out or ".")
    if stem.is_dir() or str(out).endswith(("/", os.sep)):
        stem /= f"{source.stem}-fit"
    elif stem.suffix.lower() in _SUFFIXES:
        stem = stem.with_suffix("")
    return [stem.with_name(stem.name + suffix) for suffix in _SUFFIXES]
