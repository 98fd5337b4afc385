"""Whether the forecasts' errors are uncorrelated, and a count's or a measurement's as wide and as
normal as the model says."""

import numpy as np
from scipy.special import bdtrc, ndtr

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.data.panel import Panel
from fpmodel.results.check.evidence import (
    About,
    Comparison,
    Evidence,
    cell_test,
    effective_units,
    normal_score,
    units_in_cells,
)
from fpmodel.results.check.forecasts import Forecasts
from fpmodel.results.check.partitions import Partition

# The least miss of each kind that is material.
# Of successive errors. Their sum over a run of rows then has 1.5 times the variance expected.
_CORRELATION = 0.2
# At this ratio of spreads, a 95% forecast interval misses 14% of the time.
_RATIO = 4 / 3
# Over all rows a smaller ratio counts, which is a variance a third too large.
_DISPERSION = 1.15
# Of the share of rows that are 0.
_ZEROS = 0.03
# One tail of such an interval then holds several times as much as the other.
_SKEWNESS = 0.5
# Nearly four times the expected share, and a little under that of Student's t with 4 df.
_FAR_SHARE = 0.01
# A residual beyond this is far out. It is clipped there for the skewness, which one slip would own.
FAR = 3.0
FAR_CHANCE = float(2 * ndtr(-FAR))


def runs(forecasts: Forecasts, noise_variance: float, panel: Panel) -> Comparison:
    """The correlation of each error with its subject's last one. Only a positive one counts.

    For standardized errors e it is 2 sum(e_j e_j-1) / sum(e_j^2 + e_j-1^2) (Burg 1975).
    """
    errors = forecasts.score * np.sqrt(forecasts.variance + noise_variance)
    later = np.flatnonzero(np.diff(forecasts.subjects) == 0) + 1
    products, pairs = errors[later] * errors[later - 1], Partition(0 * later, [("", "")])
    size = 2 * pairs.total(products) / pairs.total(errors[later] ** 2 + errors[later - 1] ** 2)
    evidence = cell_test(products, products**2, pairs, forecasts.independent[later])
    # A few switches hold all the error of an outcome that seldom changes, which bounds the
    # correlation: with runs of 10 to 110 rows that the model missed, it was 0.03 to 0.13.
    least = min(_CORRELATION, 0.5 / run_length(panel))
    return Comparison("runs", pairs.labels, pairs.total(), size, size / least, evidence)


def run_length(panel: Panel) -> float:
    """For how many rows on end a subject's outcome stays the same, on average."""
    outcomes = panel.outcomes.reshape(panel.n_rows, -1)
    is_same = (outcomes[1:] == outcomes[:-1]).all(axis=1)
    repeats = np.count_nonzero(is_same) - np.count_nonzero(is_same[panel.offsets[1:-1] - 1])
    return panel.n_rows / (panel.n_rows - int(repeats))


def spread(residual: Floats, partition: Partition, units: Ints) -> Comparison:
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
    evidence = Evidence(z, z**2, units_in_cells(partition, units))
    about = About(partition.covariate)
    return Comparison("spread", partition.labels, count, ratio, excess, evidence, about)


def dispersion(residual: Floats, units: Ints) -> Comparison:
    """`spread` over all rows, for a likelihood that has no noise variance to take it up."""
    found = spread(residual, Partition(0 * units, [("", "")]), units)
    return found._replace(
        what="dispersion", excess=np.abs(np.log(found.size)) / np.log(_DISPERSION)
    )


def zeros(excess: Floats, is_zero: Bools, cut: Partition, units: Ints) -> Comparison:
    """The share of zeros less its forecast. A row's score is 1(y = 0) - p, with the variance
    p (1 - p)."""
    chances = is_zero - excess
    evidence = cell_test(excess, chances * (1 - chances), cut, units)
    size = cut.total(excess) / cut.total()
    return Comparison(
        "zeros",
        cut.labels,
        cut.total(),
        size,
        np.abs(size) / _ZEROS,
        evidence,
        About(cut.covariate),
    )


def skew(residual: Floats, units: Ints) -> Comparison:
    """mean(e^3) of the standardized residuals e, whose variance is Var(e^3 - 3 e) / n."""
    values = np.clip(residual, -FAR, FAR)
    values = (values - values.mean()) / values.std()
    skewness = np.mean(values**3, keepdims=True)
    # For normal residuals the variance is 6 / n; heavy but even tails raise it.
    variance = max(np.var(values**3 - 3 * values), 6) / len(values)
    z = skewness / np.sqrt(variance)
    return _of_all_rows("skew", skewness, np.abs(skewness) / _SKEWNESS, z, units)


def tails(residual: Floats, units: Ints) -> Comparison:
    """The exact binomial test of the number of residuals beyond `FAR`."""
    count = np.array([np.count_nonzero(np.abs(residual) > FAR)])
    # Only an excess counts, so z stops at 0.
    z = normal_score(2 * bdtrc(count - 1, len(residual), FAR_CHANCE))
    share = count / len(residual)
    return _of_all_rows("tails", share, share / _FAR_SHARE, z, units)


def _of_all_rows(what: str, size: Floats, excess: Floats, z: Floats, units: Ints) -> Comparison:
    evidence = Evidence(z, z**2, effective_units(np.bincount(units)))
    return Comparison(what, [("", "")], np.array([len(units)]), size, excess, evidence)
