"""Comparing the rows of each cell with their forecasts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.cohort import Cohort
from fpmodel.data.panel import Panel
from fpmodel.data.schema import Schema
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.evidence import SHIFT, Comparison, cell_z, normal_score
from fpmodel.results.check.forecasts import Forecasts, forecast
from fpmodel.results.check.grades import grades
from fpmodel.results.check.omitted import omitted_terms
from fpmodel.results.check.outliers import outliers
from fpmodel.results.check.partitions import Partition, by_stretch, by_value, covariates
from fpmodel.results.check.units import unit_spreads

# The chance of any false alarm in a fit. Half of the 2% promised leaves room for approximations.
LEVEL = 0.01
# The normal approximations are too rough for fewer rows.
_MIN_ROWS = 10
# The least miss of each kind that is material.
# Of successive errors. Their sum over a run of rows then has 1.5 times the variance expected.
_CORRELATION = 0.2
# At this ratio of spreads, a 95% forecast interval misses 14% of the time.
_RATIO = 4 / 3
# One tail of such an interval then holds several times as much as the other.
_SKEWNESS = 0.5
# Nearly four times the expected share, and a little under that of Student's t with 4 df.
_FAR_SHARE = 0.01
# A residual beyond this is far out. It is clipped there for the skewness, which one slip would own.
FAR = 3.0
FAR_CHANCE = float(2 * ndtr(-FAR))
# The misses that another can cause by itself, and which are not flagged beside it.
_SYMPTOMS = {
    "outlier": ["mean", "bend", "interaction", "runs", "spread", "skew", "tails"],
    "runs": ["grades", "spread", "tails"],
}


def compare(
    schema: Schema, cohort: Cohort, problem: Problem, parameters: Parameters, seed: int
) -> pd.DataFrame:
    """The table of `Fit.check`, with the flagged rows first and the clearest at the top.

    p-values have Bonferroni's correction, and an outlier's is for the number of rows.
    """
    # Cells may be empty. They are dropped below.
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = list(_comparisons(schema, cohort, problem, parameters, seed))
    what = np.array([part.what for part in parts for _ in part.labels])
    rows, size, z, excess = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("rows", "size", "z", "excess")
    )
    group, time = np.array([label for part in parts for label in part.labels], dtype=object).T
    is_row = what == "outlier"
    kept = np.flatnonzero(((rows >= _MIN_ROWS) | is_row) & np.isfinite(z))
    p_value = np.minimum(2 * ndtr(-np.abs(z)) * np.where(is_row, cohort.panel.n_rows, len(kept)), 1)
    flagged = (p_value < LEVEL) & (excess >= 1)
    for cause, symptoms in _SYMPTOMS.items():
        flagged &= ~(flagged[what == cause].any() & np.isin(what, symptoms))
    columns = {
        "what": what,
        "group": np.where(group == "", "all", group),
        "time": np.where(time == "", "all", time),
        "rows": rows,
        "size": size,
        "z": z,
        "p_value": p_value,
        "flagged": flagged,
    }
    order = kept[np.lexsort((-np.abs(z[kept]), ~flagged[kept]))]
    return pd.DataFrame({name: values[order] for name, values in columns.items()})


def _comparisons(
    schema: Schema, cohort: Cohort, problem: Problem, parameters: Parameters, seed: int
) -> Iterator[Comparison]:
    forecasts = forecast(problem, parameters, seed)
    stretches = by_stretch(schema, cohort, problem.process.basis, forecasts.rows)
    columns = covariates(schema.design, cohort, forecasts.rows)
    groups = [by_value(name, values) for name, values in columns.items()]
    cells = [stretches, *(group.within(stretches) for group in groups)]
    units = cohort.independent[forecasts.subjects]
    yield from (_mean(forecasts, partition, units) for partition in cells)
    yield from omitted_terms(schema.design, cohort, forecasts, stretches)
    yield from grades(problem, parameters, forecasts, [stretches, *groups], units)
    yield _runs(forecasts, parameters.noise_variance, cohort.panel)
    if parameters.units.size:
        checked, times = np.unique(forecasts.subjects), cohort.panel.times[forecasts.rows]
        yield from unit_spreads(problem.take(checked), parameters, times, stretches)
    if (residual := forecasts.residual).size:
        by_forecast = by_value("forecast", pd.Series(forecasts.mean))
        yield from (_spread(residual, cut) for cut in [*cells, *groups, by_forecast])
        yield from (_skew(residual), _tails(residual))
        yield from outliers(schema, cohort, problem, parameters)


def _mean(forecasts: Forecasts, partition: Partition, units: Ints) -> Comparison:
    """The score test of a shift in the cell's forecasts, and one Newton step toward that shift:

    shift = sum(score) / sum(information)
    """
    total, z = partition.total, cell_z(forecasts.score, forecasts.information, partition, units)
    shift, sd = total(forecasts.score) / total(forecasts.information), total(forecasts.sd) / total()
    return Comparison("mean", partition.labels, total(), shift, z, np.abs(shift) / sd / SHIFT)


def _runs(forecasts: Forecasts, noise_variance: float, panel: Panel) -> Comparison:
    """The correlation of each error with its subject's last one. Only a positive one counts.

    For standardized errors e it is 2 sum(e_j e_j-1) / sum(e_j^2 + e_j-1^2) (Burg 1975).
    """
    errors = forecasts.score * np.sqrt(forecasts.variance + noise_variance)
    later = np.flatnonzero(np.diff(forecasts.subjects) == 0) + 1
    products, pairs = errors[later] * errors[later - 1], Partition(0 * later, [("", "")])
    size = 2 * pairs.total(products) / pairs.total(errors[later] ** 2 + errors[later - 1] ** 2)
    z = cell_z(products, products**2, pairs, panel.nesting.owners()[forecasts.subjects[later]])
    # A few switches hold all the error of an outcome that seldom changes, which bounds the
    # correlation: with runs of 10 to 110 rows that the model missed, it was 0.03 to 0.13.
    least = min(_CORRELATION, 0.5 / run_length(panel))
    return Comparison("runs", pairs.labels, pairs.total(), size, z, excess=size / least)


def run_length(panel: Panel) -> float:
    """For how many rows on end a subject's outcome stays the same, on average."""
    outcomes = panel.outcomes.reshape(panel.n_rows, -1)
    is_same = (outcomes[1:] == outcomes[:-1]).all(axis=1)
    repeats = np.count_nonzero(is_same) - np.count_nonzero(is_same[panel.offsets[1:-1] - 1])
    return panel.n_rows / (panel.n_rows - int(repeats))


def _spread(residual: Floats, partition: Partition) -> Comparison:
    """A chi-square test, with fewer degrees of freedom where a few rows hold most of the sum.

    The cube root of the residuals' variance is nearly normal (Wilson and Hilferty 1931), with the
    mean 1 - v and the variance v = (kurtosis - 1) / (9 (n - 1)).
    """
    count = partition.total()
    # About the cell's own mean, so that a wrong curve is not blamed on the noise.
    squares = (residual - (partition.total(residual) / count)[partition.cells]) ** 2
    variance = partition.total(squares) / (count - 1)
    kurtosis = count * partition.total(squares**2) / partition.total(squares) ** 2
    its_variance = np.maximum(kurtosis - 1, 2) / (9 * (count - 1))
    z, ratio = (np.cbrt(variance) - 1 + its_variance) / np.sqrt(its_variance), np.sqrt(variance)
    excess = np.abs(np.log(ratio)) / np.log(_RATIO)
    return Comparison("spread", partition.labels, rows=count, size=ratio, z=z, excess=excess)


def _skew(residual: Floats) -> Comparison:
    """mean(e^3) of the standardized residuals e, whose variance is Var(e^3 - 3 e) / n."""
    values = np.clip(residual, -FAR, FAR)
    values = (values - values.mean()) / values.std()
    skewness = np.mean(values**3, keepdims=True)
    # For normal residuals the variance is 6 / n; heavy but even tails raise it.
    variance = max(np.var(values**3 - 3 * values), 6) / len(values)
    z = skewness / np.sqrt(variance)
    rows = np.array([len(residual)])
    return Comparison("skew", [("", "")], rows, skewness, z, excess=np.abs(skewness) / _SKEWNESS)


def _tails(residual: Floats) -> Comparison:
    """The exact binomial test of the number of residuals beyond `FAR`."""
    count = np.array([np.count_nonzero(np.abs(residual) > FAR)])
    # Only an excess counts, so z stops at 0.
    z = normal_score(2 * bdtrc(count - 1, len(residual), FAR_CHANCE))
    rows, share = np.array([len(residual)]), count / len(residual)
    return Comparison("tails", [("", "")], rows, share, z, excess=share / _FAR_SHARE)
