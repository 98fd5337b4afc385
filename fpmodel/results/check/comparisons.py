"""Comparing the rows of each cell with their forecasts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr, ndtri

from fpmodel.base.arrays import Floats
from fpmodel.data.cohort import Cohort
from fpmodel.data.schema import Schema
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.forecasts import Forecasts, forecast
from fpmodel.results.check.partitions import Partition, by_value, partitions, whole

# The chance of any false alarm in a fit. Half of the 2% promised leaves room for approximations.
LEVEL = 0.01
# The normal approximations are too rough for fewer rows.
_MIN_ROWS = 10
# The least miss of each kind that is material.
# In standard deviations of W. It moves a probability by up to 8 points.
_SHIFT = 0.2
# At this ratio of spreads, a 95% forecast interval misses 14% of the time.
_RATIO = 4 / 3
# One tail of such an interval then holds several times as much as the other.
_SKEWNESS = 0.5
# Nearly four times the expected share, and a little under that of Student's t with 4 df.
_FAR_SHARE = 0.01
# A residual beyond this is far out. It is clipped there for the skewness, which one slip would own.
FAR = 3.0
FAR_CHANCE = float(2 * ndtr(-FAR))


class _Comparison(NamedTuple):
    """One kind of miss in each cell. `excess` is its size over the least that is material."""

    what: str
    partition: Partition
    size: Floats
    z: Floats
    excess: Floats


def compare(
    schema: Schema, cohort: Cohort, problem: Problem, parameters: Parameters, seed: int
) -> pd.DataFrame:
    """The table of `Fit.check`, with the flagged rows first and the clearest at the top."""
    # Cells may be empty. They are dropped below.
    with np.errstate(divide="ignore", invalid="ignore"):
        forecasts = forecast(problem, parameters, seed)
        by_design = partitions(schema, cohort, problem.process.basis, forecasts.rows)
        found = list(_comparisons(forecasts, list(by_design)))
    what, cuts, *numbers = zip(*found, strict=True)
    size, z, excess = map(np.concatenate, numbers)
    rows = np.concatenate([each.total() for each in cuts])
    group, time = np.array([label for each in cuts for label in each.labels], dtype=object).T
    kept = np.flatnonzero((rows >= _MIN_ROWS) & np.isfinite(z))
    p_value = np.minimum(2 * ndtr(-np.abs(z)) * len(kept), 1)
    flagged = (p_value < LEVEL) & (excess >= 1)
    columns = {
        "what": np.repeat(what, [len(each.labels) for each in cuts]),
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


def _comparisons(forecasts: Forecasts, cuts: list[Partition]) -> Iterator[_Comparison]:
    yield from (_mean(forecasts, each) for each in cuts)
    if forecasts.residual.size:
        cuts = [*cuts, by_value("forecast", pd.Series(forecasts.mean))]
        yield from (_spread(forecasts.residual, each) for each in cuts)
        yield _skew(forecasts.residual, whole(forecasts.rows))
        yield _tails(forecasts.residual, whole(forecasts.rows))


def _mean(forecasts: Forecasts, partition: Partition) -> _Comparison:
    """The score test of a shift in the cell's forecasts, and one Newton step toward that shift."""
    total = partition.total
    # An outlier's curvature is negative under noise with heavy tails.
    pull, bend = total(forecasts.pull), total(np.maximum(forecasts.bend, 0))
    # Either estimates the variance. The larger keeps a few rare events from looking decisive.
    z = pull / np.sqrt(np.maximum(bend, total(forecasts.pull**2)))
    shift, sd = pull / bend, total(forecasts.sd) / total()
    return _Comparison("mean", partition, shift, z, np.abs(shift) / sd / _SHIFT)


def _spread(residual: Floats, partition: Partition) -> _Comparison:
    """A chi-square test, with fewer degrees of freedom where a few rows hold most of the sum."""
    count = partition.total()
    # About the cell's own mean, so that a wrong curve is not blamed on the noise.
    squares = (residual - (partition.total(residual) / count)[partition.cells]) ** 2
    variance = partition.total(squares) / (count - 1)
    kurtosis = count * partition.total(squares**2) / partition.total(squares) ** 2
    # Wilson and Hilferty's cube root is nearly normal, with this variance.
    wobble = np.maximum(kurtosis - 1, 2) / (9 * (count - 1))
    z, ratio = (np.cbrt(variance) - 1 + wobble) / np.sqrt(wobble), np.sqrt(variance)
    return _Comparison("spread", partition, ratio, z, np.abs(np.log(ratio)) / np.log(_RATIO))


def _skew(residual: Floats, partition: Partition) -> _Comparison:
    values = np.clip(residual, -FAR, FAR)
    values = (values - values.mean()) / values.std()
    skewness = np.mean(values**3, keepdims=True)
    # Under a normal law the variance is 6 / n; heavy but even tails raise it.
    variance = max(np.var(values**3 - 3 * values), 6) / len(values)
    z = skewness / np.sqrt(variance)
    return _Comparison("skew", partition, skewness, z, np.abs(skewness) / _SKEWNESS)


def _tails(residual: Floats, partition: Partition) -> _Comparison:
    count = np.array([np.count_nonzero(np.abs(residual) > FAR)])
    # Only an excess counts, so z stops at 0. The floor keeps it finite.
    chance = np.clip(bdtrc(count - 1, len(residual), FAR_CHANCE), np.finfo(float).tiny, 0.5)
    share = count / len(residual)
    return _Comparison("tails", partition, share, np.abs(ndtri(chance)), share / _FAR_SHARE)
