"""The summary's tables: curves, constant terms and tests, with their standard errors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.data.orthonormal import CONSTANT
from fpmodel.marginal.augmented.solution import NoRoot
from fpmodel.results.answers import Answers
from fpmodel.results.auxiliary import Named, likelihood_parameters
from fpmodel.results.bands import coefficients, shares
from fpmodel.results.distribution import LOGIT
from fpmodel.results.estimands import band, describe_hidden
from fpmodel.results.intervals import all_intervals
from fpmodel.results.record import Grid
from fpmodel.results.scales import presentation
from fpmodel.results.slope_variances import slope_parameters
from fpmodel.results.summary_study import between_visits, headings_of, ratios, shown_times, subjects
from fpmodel.results.term_tests import term_tests


def tables(answers: Answers, is_posterior: bool) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table's caption, and its cells as text."""
    record, design = answers._record, answers._record.schema.design
    grid, scale = record.grid(shown_times(record)), presentation(record.problem).caption
    headings = headings_of(grid.labels)
    yield subjects(record, grid)
    errors = "posterior standard deviations" if is_posterior else "standard errors"
    is_constant, notes = np.array(design.kinds) == CONSTANT, []
    is_hidden = record.support.hides(design.to_terms[:, None], grid.scaled)
    for term, is_silent in zip(design.terms, is_hidden, strict=True):
        notes += [describe_hidden(record, term, grid.scaled[is_silent])] if is_silent.any() else []
    notes += [f"the row of {each.label} is its average slope" for each in design.smooths]
    limits = {"estimate": answers.coef(grid.times).values}
    if answers.has_errors:
        estimand = partial(coefficients, record, np.eye(len(design.terms)), None)
        limits = band(answers._distribution, estimand, grid, 0.95, simultaneous=False).limits
    frames = {n: pd.DataFrame(v, design.terms, headings) for n, v in limits.items()}
    text = {name: _as_text(frame, frames["estimate"]) for name, frame in frames.items()}
    what = "Coefficients" if record.problem.is_by_visit else "Coefficient curves"
    cells, caption = text["estimate"], f"{what} ({scale})"
    constants = cells.iloc[is_constant, [0]].set_axis(["estimate"], axis=1)
    if answers.has_errors:
        cells, caption = cells + " (" + text["se"] + ")", f"{caption} and {errors}"
        for name, heading in (("se", "se"), ("lower", "2.5%"), ("upper", "97.5%")):
            constants[heading] = text[name].iloc[is_constant, 0]
    caption = "\n".join([f"{caption}, by {record.schema.time}", *notes])
    yield caption, cells.mask(is_hidden, "")[~is_constant]
    if is_constant.any():
        yield f"Constant terms ({scale})", constants
    if answers.has_errors:
        yield from ratios(answers, grid)
    if groups := likelihood_parameters(record.schema.design, record.problem, record.parameters):
        yield "Parameters of the likelihood", _of_named(answers, groups)
    if groups := list(slope_parameters(design, record.problem, "standardized")):
        yield f"Random slopes ({scale})", _of_named(answers, groups)
    if record.parameters.units.size:
        yield _shares(answers, errors, grid)
    if answers.has_errors and not is_posterior:
        yield _tests(answers)
    if record.problem.is_by_visit:
        yield from between_visits(answers, headings)


def _of_named(answers: Answers, groups: list[Named]) -> pd.DataFrame:
    names = [name for group in groups for name in group.names]
    if answers.has_errors:
        found = all_intervals(answers._distribution, 0.95).sel(parameter=names).to_pandas()
        table = found[["estimate", "se", "lower", "upper"]].rename_axis(None)
        table = table.rename(columns={"lower": "2.5%", "upper": "97.5%"})
    else:
        estimates = np.concatenate([answers._mean(group.quantity) for group in groups])
        table = pd.DataFrame({"estimate": estimates}, names)
    return table.map("{:.4g}".format)


def _tests(answers: Answers) -> tuple[str, pd.DataFrame]:
    try:
        tests = term_tests(answers._distribution.for_tests())
    except NoRoot as error:
        return f"There are no tests, because {error}", pd.DataFrame()
    headings = {
        "p_value": "no effect",
        "constant_p_value": "constant over time",
        "linear_p_value": "linear",
    }
    table = tests.to_pandas().filter(headings).rename(columns=headings)
    caption = "\n".join(["Tests of each term (p-values)", *tests.attrs["notes"].splitlines()])
    return caption, table.rename_axis(None).map(p_value_text)


def _shares(answers: Answers, errors: str, grid: Grid) -> tuple[str, pd.DataFrame]:
    record, units = answers._record, list(answers._record.schema.units)

    def cells(values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, units, headings_of(grid.labels)).map("{:.2f}".format)

    caption = "Shares of the variance (noise left out)"
    table = cells(answers.variance_shares(grid.times).values)
    if answers.has_errors:
        estimand = partial(shares, answers._distribution)
        limits = band(answers._distribution, estimand, grid, 0.95, LOGIT, simultaneous=False).limits
        caption += f" and {errors}"
        table = cells(limits["estimate"]) + " (" + cells(limits["se"]) + ")"
    return f"{caption}, by {record.schema.time}", table


def _as_text(table: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """With the digits that suit each row of `like`."""
    number = "{:.3f}" if 0.1 < np.abs(like).max(axis=None) < 1e5 else "{:.3g}"
    small = np.abs(like).max(axis=1) < 0.01
    return table.map(number.format).mask(small, table.map("{:.2e}".format), axis=0)


def p_value_text(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
