"""The summary's tables by visit: the subjects, the ratios, and the correlations."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.data.design import discrete_covariates
from fpmodel.data.orthonormal import CONSTANT
from fpmodel.data.timeaxis import show
from fpmodel.results.answers import Answers
from fpmodel.results.bands import coefficients
from fpmodel.results.estimands import band
from fpmodel.results.record import Grid, Record
from fpmodel.results.scales import ratio_name
from fpmodel.results.smooths import effects

# Up to `_MOST_VISITS` are all shown, and of more times, `_N_TIMES`.
_N_TIMES, _MOST_VISITS = 6, 8
_MOST_LEVELS = 8


def _arms(record: Record) -> dict[str, pd.Series]:
    design = record.schema.design
    discrete = discrete_covariates(design.formula, design.known.fixed)
    return {name: each for name, each in discrete.items() if each.nunique() <= _MOST_LEVELS}


def subjects(record: Record, grid: Grid) -> tuple[str, pd.DataFrame]:
    """In each arm and in all, and at each visit if all the visits are shown."""
    panel, members = record.cohort.panel, {}
    for name, column in _arms(record).items():
        for level in column.drop_duplicates().sort_values().tolist():
            members[f"{name} = {level}"] = (column == level).to_numpy(bool)
    members["all"] = np.ones(panel.n_subjects, dtype=bool)
    visits = (
        headings_of(grid.labels) if len(grid.times) == len(record.cohort.times.distinct) else []
    )
    counts = []
    for is_member in members.values():
        codes = record.cohort.times.codes[np.repeat(is_member, panel.counts)]
        by_visit = np.bincount(codes, minlength=len(visits))[: len(visits)]
        counts.append([is_member.sum(), len(codes), *by_visit])
    table = pd.DataFrame(counts, list(members), ["subjects", "rows", *visits])
    caption = "Subjects and rows" + f", and rows by {record.schema.time}" * bool(visits)
    return caption, table.map("{:,}".format)


def ratios(answers: Answers, grid: Grid) -> Iterator[tuple[str, pd.DataFrame]]:
    """exp(coefficient), if the link's scale is that of log odds or of a log rate."""
    record, design = answers._record, answers._record.schema.design
    if not (name := ratio_name(record.problem.link)):
        return
    by_time = f"with 95% limits, by {record.schema.time}"
    if record.problem.is_by_visit and record.problem.link.standardized:
        yield from _marginal_odds_ratios(answers, grid, by_time)
        return
    of_smooths = {k for each in effects(record) for k in design.groups[each.label]}
    places = [
        k for k, term in enumerate(design.terms) if "Intercept" not in term and k not in of_smooths
    ]
    if not places:
        return
    estimand = partial(coefficients, record, np.eye(len(design.terms))[places], "link")
    limits = band(answers._distribution, estimand, grid, 0.95, simultaneous=False).limits
    with np.errstate(over="ignore"):
        cells = _with_limits({key: np.exp(limits[key]) for key in ("estimate", "lower", "upper")})
    table = pd.DataFrame(cells, np.array(design.terms)[places], headings_of(grid.labels))
    is_constant, caption = np.array(design.kinds)[places] == CONSTANT, f"{name.capitalize()}s"
    if not is_constant.all():
        yield f"{caption} for one subject, {by_time}", table[~is_constant]
    if is_constant.any():
        constants = table.iloc[is_constant, [0]].set_axis([name], axis=1)
        yield f"Constant {name}s for one subject, with 95% limits", constants


def _marginal_odds_ratios(
    answers: Answers, grid: Grid, by_time: str
) -> Iterator[tuple[str, pd.DataFrame]]:
    record = answers._record
    has_grades = record.problem.link.event_labels is not None
    for name in (
        name for name in _arms(record) if name in record.schema.design.formula.mean_covariates
    ):
        try:
            found = answers.comparisons(name, kind="odds_ratio", cumulative=has_grades)
        except ValueError as error:
            yield f"There are no odds ratios for {name}: {error}", pd.DataFrame()
            continue
        rows = found.stack(row=[dim for dim in ("comparison", "level") if dim in found.dims])
        cells = _with_limits({str(key): each.T.values for key, each in rows.items()})
        labels = [", at least ".join(map(str, each)) for each in rows["row"].values]
        table = pd.DataFrame(cells, labels, headings_of(grid.labels))
        yield f"Odds ratios of {name} in the population, {by_time}", table


def _with_limits(limits: dict[str, Floats]) -> np.ndarray:
    def cell(estimate: float, lower: float, upper: float) -> str:
        return "" if np.isnan(estimate) else f"{estimate:.3g} ({lower:.3g}, {upper:.3g})"

    return np.vectorize(cell, [object])(limits["estimate"], limits["lower"], limits["upper"])


def between_visits(answers: Answers, headings: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    record = answers._record
    for label in record.schema.design.random.group_labels or [None]:
        covariance = answers.covariance(group=label).values
        sds = np.sqrt(covariance.diagonal())
        cells = np.char.mod("%.2f", covariance / np.outer(sds, sds)).astype(object)
        cells[np.triu_indices(len(sds))] = ""
        np.fill_diagonal(cells, np.char.mod("%.3g", sds))
        whose = "" if label is None else f", for {record.schema.design.formula.by} = {label}"
        caption = f"Standard deviations at the visits, and correlations between them{whose}"
        yield caption, pd.DataFrame(cells, headings, headings)


def shown_times(record: Record) -> np.ndarray:
    """All the visits if they are few, and otherwise those that lie evenly on the basis's clock."""
    visits = record.cohort.times.distinct
    if len(visits) <= _MOST_VISITS or record.problem.is_by_visit:
        return visits
    readings = record.problem.process.basis.read_clock(record.schema.axis.to_unit(visits))
    targets = np.linspace(readings[0], readings[-1], _N_TIMES)
    return visits[np.unique(np.abs(readings[:, None] - targets).argmin(axis=0))]


def headings_of(times: np.ndarray) -> list[str]:
    """The coarsest spelling that tells the times apart."""
    options = [[show(time) for time in times]]
    if times.dtype.kind == "f":
        options.insert(0, [f"{time:.4g}" if abs(time) < 1e4 else f"{time:.0f}" for time in times])
    elif times.dtype.kind in "mM":
        coarser = (times.astype(f"{times.dtype.kind}8[{step}]") for step in ("D", "s"))
        options = [[show(time) for time in rounded] for rounded in coarser] + options
    return next((names for names in options if len(set(names)) == len(names)), options[-1])
