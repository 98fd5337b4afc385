"""All the comparisons of a fit with its data, in one table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from fpmodel.data.cohort import Cohort
from fpmodel.data.schema import Schema
from fpmodel.model.conditioning import Normal
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.changing import changing_effects
from fpmodel.results.check.evidence import SHIFT, About, Comparison, cell_test
from fpmodel.results.check.forecasts import Forecasts, forecast
from fpmodel.results.check.grades import grades
from fpmodel.results.check.levels import level_distribution
from fpmodel.results.check.omitted import fitted_columns, omitted_terms
from fpmodel.results.check.outliers import outliers
from fpmodel.results.check.partitions import Partition, by_stretch, by_value, covariates
from fpmodel.results.check.residuals import dispersion, runs, skew, spread, tails, zeros
from fpmodel.results.check.score_tests import ScoreTests
from fpmodel.results.check.switches import times_since_switches
from fpmodel.results.check.units import unit_spreads
from fpmodel.results.degrees_of_freedom import FEWEST_UNITS

# The chance of any false alarm in a fit. Half of the 2% promised leaves room for approximations.
LEVEL = 0.01
# The normal approximations are too rough for fewer rows.
_MIN_ROWS = 10
# These are made in many cells. They share half of the level, so as not to drown the other kinds.
_CELLS = ["mean", "spread", "grades", "units"]
_TERMS = ["bend", "interaction", "between", "since"]
_VARIANCES = ["slope", "correlation", "levels"]
# The misses that another can cause by itself, and which are not flagged beside it.
_SYMPTOMS = {
    "outlier": ["mean", *_TERMS, *_VARIANCES, "runs", "spread", "skew", "tails"],
    "runs": ["grades", "spread", "tails", "levels"],
    "dispersion": ["mean", *_VARIANCES, "spread", "skew", "tails", "zeros"],
    "zeros": ["spread", "skew", "tails", "levels"],
    "tails": ["levels"],
}
# A miss of these kinds says only where something is wrong, so it follows one that says what.
_FOLLOWS = {"mean": _TERMS, "spread": ["correlation", "slope"]}


def compare(
    schema: Schema,
    cohort: Cohort,
    problem: Problem,
    parameters: Parameters,
    seed: int,
    given: Normal | None = None,
    n_outcomes: int = 1,
) -> pd.DataFrame:
    """The table of `Fit.check`, with the worst miss first, and a column `about` for the wording.

    p-values have Bonferroni's correction, and an outlier's is for the number of rows. A comparison
    that rests on too few units is left out, but a wild row is named even then, with no p-value.
    One of several outcomes is `given` its forecasts, and shares the level with the others.
    """
    # Cells may be empty. They are dropped below.
    with np.errstate(divide="ignore", invalid="ignore"):
        forecasts = forecast(problem, parameters, cohort.independent, seed, given)
        table = _tabulate(list(_comparisons(schema, cohort, problem, parameters, forecasts)))
    is_testable = (table["n_units"] > FEWEST_UNITS) & (table["rows"] >= _MIN_ROWS)
    table = table[(is_testable | (table["what"] == "outlier")) & np.isfinite(table["z"])]
    what, z, n_units = (table[name].to_numpy() for name in ("what", "z", "n_units"))
    is_cell = np.isin(what, _CELLS)
    n_tests = 2 * np.where(is_cell, is_cell.sum(), (~is_cell).sum())
    n_tests[what == "outlier"] = cohort.panel.n_rows
    p_value = np.minimum(2 * ndtr(-np.abs(z)) * n_tests * n_outcomes, 1)
    flagged = (p_value < LEVEL) & (table["excess"].to_numpy() >= 1)
    for cause, symptoms in _SYMPTOMS.items():
        flagged &= ~(flagged[what == cause].any() & np.isin(what, symptoms))
    table = table.assign(p_value=np.where(n_units > FEWEST_UNITS, p_value, np.nan), flagged=flagged)
    shown = ["what", "group", "time", "rows", "size", "z", "p_value", "flagged", "about"]
    return _worst_first(table)[shown].reset_index(drop=True)


def is_of_scale(table: pd.DataFrame) -> pd.Series:
    """Which rows say that the outcome is on the wrong scale."""
    is_by_forecast = (table["what"] == "spread") & table["group"].str.startswith("forecast ")
    return is_by_forecast | (table["what"] == "skew")


def _tabulate(parts: list[Comparison]) -> pd.DataFrame:
    labels = [label for part in parts for label in part.labels]
    columns: dict[str, object] = {
        "what": [part.what for part in parts for _ in part.labels],
        "group": [group or "all" for group, _ in labels],
        "time": [time or "all" for _, time in labels],
        "about": [part.about for part in parts for _ in part.labels],
    }
    for name in ("rows", "size", "excess"):
        columns[name] = np.concatenate([getattr(part, name) for part in parts])
    for name in ("z", "gain", "n_units"):
        columns[name] = np.concatenate([getattr(part.evidence, name) for part in parts])
    return pd.DataFrame(columns)


def _worst_first(table: pd.DataFrame) -> pd.DataFrame:
    """Flagged misses by what mending them would gain, other clear ones by size, and then by z.

    A wild row or a wrong scale distorts all else, so it is the first thing to mend.
    """
    what, flagged = table["what"].to_numpy(), table["flagged"].to_numpy()
    is_clear = table["p_value"].to_numpy() < LEVEL
    follows = np.zeros(len(table), dtype=bool)
    for kind, causes in _FOLLOWS.items():
        follows |= (what == kind) & flagged[np.isin(what, causes)].any()
    leads = [what == "outlier", what == "skew", is_of_scale(table).to_numpy() & ~follows, ~follows]
    tier = np.select([*(flagged & each for each in leads), flagged, is_clear], range(6), 6)
    weight = np.select([flagged, is_clear], [table["gain"], table["excess"]], table["z"].abs())
    return table.iloc[np.lexsort((-weight, tier))]


def _comparisons(
    schema: Schema, cohort: Cohort, problem: Problem, parameters: Parameters, forecasts: Forecasts
) -> Iterator[Comparison]:
    panel = cohort.panel
    rows, units, times = forecasts.rows, forecasts.independent, panel.times[forecasts.rows]
    stretches = by_stretch(schema, cohort, problem.process.basis, rows)
    columns = covariates(schema.design, cohort, rows)
    groups = [by_value(name, values) for name, values in columns.items()]
    cells = [stretches, *(group.within(stretches) for group in groups)]
    yield from (_mean(forecasts, partition) for partition in cells)
    if schema.design.formula.currents:
        # It has no curve, and so only a mean to miss.
        by_risk = by_value("forecast", pd.Series(forecasts.mean))
        yield from (_mean(forecasts, partition) for partition in [*groups, by_risk])
        return

    designs = np.hstack([panel.design[forecasts.subjects], panel.row_design[rows]])
    tests = ScoreTests.of(forecasts, fitted_columns(designs, stretches))
    levels = forecasts.levels(schema.units)
    yield from omitted_terms(schema.design, tests, designs, columns, stretches)
    yield from changing_effects(schema, tests, levels, columns)
    yield from times_since_switches(schema, tests, levels, columns, times)
    for level in levels:
        yield from level_distribution(tests, level, groups, parameters.noise_variance)

    yield from grades(problem, parameters, forecasts, [stretches, *groups])
    yield runs(forecasts, parameters.noise_variance, panel)
    if parameters.units.size:
        checked = problem.take(np.unique(forecasts.subjects))
        yield from unit_spreads(checked, parameters, times, stretches, units)
    if (residual := forecasts.residual).size:
        by_forecast = by_value("forecast", pd.Series(forecasts.mean))
        yield from (spread(residual, cut, units) for cut in [*cells, *groups, by_forecast])
        yield from (skew(residual, units), tails(residual, units))
        if problem.link.has_noise:
            yield from outliers(schema, cohort, problem, parameters)
        else:
            yield dispersion(residual, units)
    if forecasts.zeros.size:
        is_zero, whole = panel.outcomes[rows, 0] == 0, Partition(0 * units, [("", "")])
        yield from (zeros(forecasts.zeros, is_zero, cut, units) for cut in [whole, *groups])


def _mean(forecasts: Forecasts, partition: Partition) -> Comparison:
    """The score test of a shift in the cell's forecasts, and one Newton step toward that shift:

    shift = sum(score) / sum(information)
    """
    evidence = cell_test(forecasts.score, forecasts.information, partition, forecasts.independent)
    total, about = partition.total, About(partition.covariate)
    shift, sd = total(forecasts.score) / total(forecasts.information), total(forecasts.sd) / total()
    excess = np.abs(shift) / sd / SHIFT
    return Comparison("mean", partition.labels, total(), shift, excess, evidence, about)
