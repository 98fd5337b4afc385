"""`fpmodel fit`."""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from fpmodel.cli import tables
from fpmodel.cli.comparison import (
    add_comparison_arguments,
    comparison_asked,
    describe_visits,
    of_means,
)
from fpmodel.cli.imputation import add_imputation_arguments, describe_imputation, imputation_asked
from fpmodel.cli.links import add_link_arguments, links_asked
from fpmodel.cli.options import CONSTRAINTS, add_run_arguments, labels, shows_progress, text, whole
from fpmodel.cli.outputs import (
    check_outputs,
    describe_comparisons,
    write_all,
    write_comparisons,
    write_csv,
    write_figure,
)
from fpmodel.cli.reading import add_reading_arguments, read_units
from fpmodel.cli.several import run_several
from fpmodel.data.formula.sides import Formula
from fpmodel.evaluation.cross_validation import cross_validate
from fpmodel.evaluation.resampling import bootstrap
from fpmodel.fitting.runner import AMCEM
from fpmodel.model.bases import BSplineBasis, VisitBasis
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.likelihoods.noise import GaussianNoise
from fpmodel.model.process import LatentGaussianProcess

HELP = "fit a CSV, Excel, SAS, SPSS or Stata file; write the fit, its coefficients and a figure"
_SUFFIXES = (".nc", ".csv", ".png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="one row for each observation")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--formula",
        type=text,
        action="append",
        required=True,
        help='such as "y ~ age * sex" or "y ~ s(age) + x + (x | id) + (1 | item)", and again for '
        'any parameter, as in "size ~ sex", or for another outcome; it is run as code',
    )
    add("--subject", type=text, required=True, metavar="COLUMN", help="ids; if nested, as id,day")
    add("--time", type=text, required=True, metavar="COLUMN", help="numbers or dates")
    add("--by-visit", action="store_true", help="leave each visit free, as an MMRM does")
    add("--visits", type=labels, metavar="A,B,...", help="with --by-visit: their labels, in order")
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
    add(
        "--against",
        type=text,
        action="append",
        default=[],
        metavar="FORMULA",
        help="compare with it by cross-validation",
    )
    add_run_arguments(parser, seed=1)
    add_link_arguments(parser)
    add_comparison_arguments(parser)
    add_imputation_arguments(parser)
    add_reading_arguments(parser)
    add = parser.add_argument_group("writing the results").add_argument
    add("--out", metavar="NAME", help="write NAME.nc, .csv and .png (default: FILE's name + -fit)")
    add(
        "--scale",
        choices=["standardized", "link"],
        help="of the coefficients in the files; link gives probits or log odds",
    )
    add("--force", action="store_true", help="replace earlier results")


def run(options: argparse.Namespace) -> str:
    link, *others = links_asked(options)
    runner = _runner(options, link)
    paths = _paths(options.out, options.file)
    if others:
        return run_several(options, runner, [link, *others], paths)
    table, options.subject = read_units(options, [(Formula.of(options.formula), link)])
    asked = comparison_asked(options, table, link)
    imputation = imputation_asked(options, table, asked)
    saved, coefficients, figure = paths
    compared = [saved.with_name(f"{saved.stem}-comparisons{end}") for end in (".csv", ".png")]
    paths += compared if asked else []
    formula = Formula.of(options.formula)
    _refuse_resampled_items(options, formula)
    is_written = {
        "parameters": link.parameters or formula.of_parameters or formula.of_slopes,
        "slopes": formula.of_slopes,
        "smooths": any(factor.is_smooth for factor in formula.right.used),
        "means": asked,
        "imputed": imputation,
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
        coefficients: partial(write_csv, tables.coefficients(fit, resamples, options.scale)),
        figure: partial(write_figure, fit, resamples, scale=options.scale),
    }
    if "parameters" in extra:
        estimates = tables.parameters(fit, resamples, options.scale)
        writers[extra["parameters"]] = partial(write_csv, estimates)
        if resamples:
            shown = estimates.rename_axis(None).to_string(float_format="{:.4g}".format)
            whose = "The" if formula.of_slopes else "The likelihood's"
            report.append(f"{whose} parameters, with the resamples' 95% limits\n{shown}")
    if "slopes" in extra:
        writers[extra["slopes"]] = partial(write_csv, tables.slopes(fit, options.scale))
    if "smooths" in extra:
        writers[extra["smooths"]] = partial(
            write_csv, tables.smooths(fit, resamples, options.scale)
        )
    # A file may have appeared while the fit ran.
    check()
    try:
        part = "the comparison"
        if asked:
            errors = resamples or fit
            means, contrasts = errors.means(**of_means(asked)), errors.comparisons(**asked)
            report += describe_visits(means, contrasts) if options.by_visit else []
            report.append(describe_comparisons(fit, resamples, asked))
            n_panels = contrasts.sizes["comparison"] * contrasts.sizes.get("level", 1)
            writers[compared[0]] = partial(write_csv, tables.long(contrasts))
            writers[compared[1]] = partial(write_comparisons, fit, resamples, asked, n_panels)
            writers[extra["means"]] = partial(write_csv, tables.long(means))
        part = "the imputations"
        if imputation:
            writers[extra["imputed"]] = partial(write_csv, tables.imputed(fit, imputation))
            report.append(describe_imputation(options, asked))
        part = "the cross-validation"
        if options.against:
            formulas = {
                each: [each, *options.formula[1:]]
                for each in [options.formula[0], *options.against]
            }
            scores = cross_validate(
                runner, formulas, table, n_jobs=options.jobs, **columns, **shared
            )
            shown = scores.filter(regex="log_likelihood|difference").rename_axis(None)
            report.append(
                f"Held out in five folds\n{shown.to_string(float_format='{:.1f}'.format)}"
            )
    except ValueError as error:
        raise ValueError(f"{error}. {write_all(writers)}, without {part}") from error
    return "\n\n".join([*report, write_all(writers)])


def _runner(options: argparse.Namespace, link: Likelihood) -> AMCEM:
    covariance = {"pointwise": options.pointwise, "by": options.covariance_by, "rank": options.rank}
    constraint = CONSTRAINTS[options.constraint]()
    if not options.by_visit:
        if options.visits:
            raise ValueError("--visits goes with --by-visit")
        process = LatentGaussianProcess(BSplineBasis(options.n_basis), **covariance)
        return AMCEM(process=process, link=link, constraint=constraint, max_iter=options.max_iter)
    if options.n_basis or options.rank or constraint:
        raise ValueError(
            "--by-visit smooths nothing, so it takes no --n-basis, --rank or --constraint"
        )
    if options.scale == "link" and noise_of(link) != GaussianNoise():
        raise ValueError(
            "--by-visit is a multivariate probit whatever the noise, so --scale link would give no "
            "log odds: use --compare with --kind odds_ratio"
        )
    process = LatentGaussianProcess(VisitBasis(), **covariance)
    return AMCEM.by_visit(link, process=process, max_iter=options.max_iter)


def _crossed(formula: Formula, units: list[str]) -> list[str]:
    return [bar.unit for bar in formula.right.bars if bar.terms == "1" and bar.unit not in units]


def _refuse_resampled_items(options: argparse.Namespace, formula: Formula) -> None:
    """The bootstrap would refuse only after the fit."""
    if options.bootstrap and (crossed := _crossed(formula, options.subject)):
        raise ValueError(
            f"--bootstrap would take the values of {crossed[0]!r} as fixed, and they are a sample "
            "too. Leave it out: the fit's own bands allow for them"
        )


def _paths(out: str | None, source: Path) -> list[Path]:
    stem = Path(out or ".")
    if stem.is_dir() or str(out).endswith(("/", os.sep)):
        stem /= f"{source.stem}-fit"
    elif stem.suffix.lower() in _SUFFIXES:
        stem = stem.with_suffix("")
    return [stem.with_name(stem.name + suffix) for suffix in _SUFFIXES]
