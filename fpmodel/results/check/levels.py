"""Whether the units' levels have the one normal distribution that the model gives them.

If not, forecasts lean too much or too little on earlier outcomes, and so does whatever the model
says of subjects who dropped out. Let d be a forecast's derivative in its unit's level, and U and I
the score and the information that the unit's earlier rows hold about that level. By Edgeworth's
expansion, a change in the level's k-th cumulant moves the forecast by

    d H_(k-1) / (k - 1)!,    H_1 = U,    H_2 = U^2 - I,    H_3 = U^3 - 3 U I

times as much. These are known before the row's outcome, so each is tested as an omitted term.
"""

from collections.abc import Iterator

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.results.check.evidence import About, Comparison
from fpmodel.results.check.forecasts import Forecasts, Level
from fpmodel.results.check.partitions import Partition
from fpmodel.results.check.score_tests import ScoreTests, Step

# The least material difference between two groups' correlations. One of 0.5 put a risk difference
# off by 4 points, so this is worth about 1.
_CORRELATION = 0.15
# The least material skewness or excess kurtosis of the curves.
_SHAPE = 0.5
# After a run of like yes/no outcomes the filter is too sure, which looks like skew or long tails.
# On large true tables the skewness reached this multiple of the curves' sd over the noise's.
_FILTER_SKEWNESS = 0.33


def level_distribution(
    tests: ScoreTests, level: Level, groups: list[Partition], noise_variance: float
) -> Iterator[Comparison]:
    """The variance of the levels in each group that holds whole units, and their shape in all."""
    forecasts, d = tests.forecasts, level.derivative
    # In sds of the curves, so that the cumulants are standardized.
    sd = np.sqrt(np.mean(np.sum(forecasts.kalman.loadings**2, axis=1)))
    score = level.before(forecasts.score * d) * sd
    information = level.before(forecasts.information * d**2) * sd**2
    by_variance = (d * score * sd)[:, None]
    tests = tests.allowing_for(by_variance)
    rate = sd**2 * _correlation_rate(forecasts, level)
    for group in groups:
        if not level.varies(group.cells):
            yield from _correlations(tests, level, by_variance, group, rate)
    if step := tests.run_one((d * sd * (score**2 - information) / 2)[:, None]):
        # Measured rows are filtered exactly.
        allowance = _FILTER_SKEWNESS * forecasts.unmeasured * sd / np.sqrt(noise_variance)
        yield _shape("skewness", level, step, allowance)
    step = tests.run_one((d * sd * (score**3 - 3 * score * information) / 6)[:, None])
    # The filter's false long tails can have any size, so they count only if most rows are measured.
    if step and (step.coefficients[0] < 0 or forecasts.unmeasured < 1 / 2):
        kurtosis = _shape("kurtosis", level, step, allowance=0)
        # One step can overshoot, and no distribution has an excess kurtosis under -2.
        yield kurtosis._replace(size=np.maximum(kurtosis.size, -2))


def _shape(name: str, level: Level, step: Step, allowance: float) -> Comparison:
    """Only the part of a cumulant beyond the `allowance` for the filter's error is evidence."""
    size = step.coefficients
    beyond = np.maximum(1 - allowance / np.abs(size), 0)
    evidence = step.evidence._replace(z=step.evidence.z * beyond)
    labels, rows = [(f"{name} of {level.name}", "")], np.array([len(level.owners)])
    about = About(level=level.number)
    return Comparison("levels", labels, rows, size, np.abs(size) / _SHAPE, evidence, about)


def _correlations(
    tests: ScoreTests, level: Level, by_variance: Floats, group: Partition, rate: float
) -> Iterator[Comparison]:
    """The correlation within the units of each cell, less that within the other units.

    It changes at this `rate` with the parameter in which `by_variance` is the derivative.
    """
    counts, about = group.total(), About(group.covariate, level.number)
    # Of two cells, the first would only mirror the second.
    cells = np.arange(len(counts) == 2, len(counts))
    steps = tests.run(by_variance * (group.cells[:, None] == cells), [1] * len(cells))
    for cell, step in zip(cells, steps, strict=True):
        if step:
            size, labels = rate * step.coefficients, [group.labels[cell]]
            excess = np.abs(size) / _CORRELATION
            yield Comparison(
                "correlation", labels, counts[[cell]], size, excess, step.evidence, about
            )


def _correlation_rate(forecasts: Forecasts, level: Level) -> float:
    """(V - C) / V^2, the derivative in the levels' variance of the correlation C / V.

    V is the mean variance of a row, and C the mean covariance of two rows of one unit.
    """
    loadings = forecasts.kalman.loadings[:, : level.n_effects]
    products = np.sum(level.totals(loadings) ** 2) - np.sum(loadings**2)
    covariance = products / np.sum(level.counts * (level.counts - 1))
    variance = np.mean(forecasts.sd**2)
    return (1 - covariance / variance) / variance
