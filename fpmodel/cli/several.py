"""`fpmodel fit` with several outcomes."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from fpmodel.cli import tables
from fpmodel.cli.comparison import comparison_asked
from fpmodel.cli.options import shows_progress
from fpmodel.cli.outputs import (
    check_outputs,
    describe_comparisons,
    write_all,
    write_csv,
    write_figure,
)
from fpmodel.cli.reading import read_units
from fpmodel.data.formula.sides import Formula
from fpmodel.fitting.joint.fit import JointFit
from fpmodel.fitting.runner import AMCEM
from fpmodel.model.likelihoods import Likelihood


def run_several(
    options: argparse.Namespace, runner: AMCEM, links: Sequence[Likelihood], paths: list[Path]
) -> str:
    """`paths` are those of the fit, the coefficients and the figure."""
    for name in ("by_visit", "bootstrap", "impute", "against"):
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} takes one outcome, and so one --link")
    groups = _by_outcome(options.formula, links)
    outcomes = [(Formula.of(texts), link) for texts, link in zip(groups, links, strict=True)]
    table, options.subject = read_units(options, outcomes)
    asked = {
        formula.outcome_name: comparison_asked(
            argparse.Namespace(**vars(options) | {"formula": texts}), table, link
        )
        for texts, (formula, link) in zip(groups, outcomes, strict=True)
        if options.compare in formula.covariates and not formula.currents
    }
    if options.compare and not asked:
        raise ValueError(
            f"--compare {options.compare} is in the formula of no outcome with a curve"
        )
    saved, coefficients, figure = paths
    n_curves = sum(not formula.currents for formula, _ in outcomes)
    is_written = {"shared": True, "correlations": n_curves > 1, "comparisons": asked}
    extra = {n: saved.with_name(f"{saved.stem}-{n}.csv") for n in is_written if is_written[n]}
    check = partial(
        check_outputs, [*paths, *extra.values()], force=options.force, source=options.file
    )
    check()

    named = {formula.outcome_name: link for formula, link in outcomes}
    runner = attrs.evolve(runner, link=named, shared_noise=not options.independent_noise)
    roles = "subject", "time", "cluster", "weights", "strata"
    columns = {name: getattr(options, name) for name in roles}
    fit = runner.fit(
        options.formula, table, seed=options.seed, progress=shows_progress(), **columns
    )
    report = [str(fit.summary())]
    curves = {
        name: tables.coefficients(own, None, options.scale)
        for name, own in zip(named, fit._own, strict=True)
    }
    writers: dict[Path, Callable[[Path], None]] = {
        saved: fit.save,
        coefficients: partial(write_csv, _stacked(curves, "outcome")),
        figure: partial(write_figure, fit, None),
    }
    # A file may have appeared while the fit ran.
    check()
    try:
        for name, frame in _further_tables(fit, asked).items():
            writers[extra[name]] = partial(write_csv, frame)
        report += [
            f"{name}\n{describe_comparisons(fit[name], None, each)}"
            for name, each in asked.items()
            if each
        ]
    except ValueError as error:
        raise ValueError(f"{error}. {write_all(writers)}, and no more") from error
    return "\n\n".join([*report, write_all(writers)])


def _by_outcome(texts: Sequence[str], links: Sequence[Likelihood]) -> list[list[str]]:
    """Each outcome's formula, and those of its link's parameters."""
    groups: list[list[str]] = []
    for text in texts:
        last = links[: len(groups)][-1:]
        if last and Formula(text).outcome_name in last[0].formula_names():
            groups[-1].append(text)
        else:
            groups.append([text])
    if len(groups) != len(links):
        raise ValueError(
            f"there are {len(links)} of --link, but formulas for {len(groups)} outcome(s)"
        )
    return groups


def _further_tables(fit: JointFit, asked: dict[str, Any]) -> dict[str, pd.DataFrame]:
    record = fit._record
    frames = {"shared": fit.intervals().to_dataframe()}
    names = [fit.outcomes[outcome] for outcome in record.structure.curved]
    if pairs := [(names[a], names[b]) for a, b in record.structure.curves.pairs]:
        curves = {", ".join(pair): tables.long(fit.correlation(*pair)) for pair in pairs}
        frames["correlations"] = _stacked(curves, "outcomes")
    if asked:
        contrasts = {
            name: tables.long(fit[name].comparisons(**each)) for name, each in asked.items()
        }
        frames["comparisons"] = _stacked(contrasts, "outcome")
    return frames


def _stacked(frames: dict[str, pd.DataFrame], name: str) -> pd.DataFrame:
    return pd.concat(frames, names=[name]).droplevel(1)
