"""How clear a miss is, whether or not the fitted covariance is right.

A miss must be clear twice. The variance between independent units does not trust the covariance,
and the model's own variance keeps a cell without events, whose scores are all alike, from counting.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtri

from fpmodel.base.arrays import Floats, Ints
from fpmodel.results.check.partitions import Partition

# The least material miss in a mean, in sds of W. It moves a probability by up to 8 points.
SHIFT = 0.2


class Evidence(NamedTuple):
    """For each of some comparisons.

    Attributes
    ----------
    z
        The normal score of its p-value.
    gain
        About twice the log-likelihood that mending it would add. Unlike `z` it is not bounded by
        the number of units, so it tells which of two clear misses explains the other.
    n_units
        The effective number of independent units that it rests on.
    """

    z: Floats
    gain: Floats
    n_units: Floats


class About(NamedTuple):
    """What the words for a miss need beyond its label.

    Attributes
    ----------
    covariate
        The table's column.
    level
        Of nesting, counted from the outermost.
    term
        The omitted term, if it must first be made a column.
    statements
        The Python that makes it one.
    """

    covariate: str = ""
    level: int = -1
    term: str = ""
    statements: tuple[str, ...] = ()


class Comparison(NamedTuple):
    """One kind of miss in some cells. `excess` is its size over the least that is material."""

    what: str
    labels: list[tuple[str, str]]
    rows: Ints
    size: Floats
    excess: Floats
    evidence: Evidence
    about: About = About()


def normal_score(p_value: Floats) -> Floats:
    """The |z| that has this two-sided p-value. The floor keeps it finite."""
    return np.abs(ndtri(np.clip(p_value, np.finfo(float).tiny, 1) / 2))


def effective_units(weights: np.ndarray, cells: Ints | None = None, n_cells: int = 1) -> Floats:
    """sum(w)^2 / sum(w^2) in each cell, for units with the `weights` w (Kish 1965)."""
    cells = np.zeros(len(weights), dtype=int) if cells is None else cells
    return np.bincount(cells, weights, n_cells) ** 2 / np.bincount(cells, weights**2, n_cells)


def units_in_cells(partition: Partition, units: Ints) -> Floats:
    """The effective number of `units` in each cell, if all rows have the same weight."""
    pairs, cells = _unit_cells(partition, units)
    return effective_units(np.bincount(pairs), cells, len(partition.labels))


def hotelling(share: Floats, df: int, n_units: Ints | int) -> Floats:
    """The p-value of Hotelling's (1931) test that n units' scores u have a mean of 0:

        r / (1 - r) (n - df) / df ~ F(df, n - df),    r = sum(u)' sum(u u')^-1 sum(u) / n

    r is the `share`.
    """
    return fdtrc(df, n_units - df, share / np.maximum(1 - share, 0) * (n_units - df) / df)


def cell_test(scores: Floats, variances: Floats, partition: Partition, units: Ints) -> Evidence:
    """Rao's score statistic sum(scores) / sqrt(sum(variances)) in each cell, but no further from 0
    than the t test of the independent `units`' own sums allows."""
    total, (pairs, cells) = partition.total(scores), _unit_cells(partition, units)
    by_unit = Partition(cells, partition.labels)
    squares, n_units = by_unit.total(np.square(np.bincount(pairs, scores))), by_unit.total()
    robust = normal_score(hotelling(total**2 / squares / n_units, 1, n_units))
    # Either estimates the variance. The larger keeps a few rare events from looking decisive.
    z = total / np.sqrt(np.maximum(partition.total(variances), partition.total(scores**2)))
    effective = effective_units(np.bincount(pairs, variances), cells, len(partition.labels))
    return Evidence(np.clip(z, -robust, robust), gain=z**2, n_units=effective)


def joint_test(scores: Floats, information: Floats) -> Evidence:
    """For units' `scores` (unit, direction), whose sum U is standard normal under the model.

    The larger of two p-values counts: the chi-square's of U'U, and Hotelling's between units.
    `information` (unit,) is what each unit holds of all the directions together.
    """
    (n_units, df), total = scores.shape, scores.sum(axis=0)
    share = total @ np.linalg.lstsq(scores.T @ scores, total)[0] / n_units
    statistic = np.array([total @ total])
    z = normal_score(np.maximum(hotelling(share, df, n_units), chdtrc(df, statistic)))
    return Evidence(z, gain=statistic - (df - 1), n_units=effective_units(information))


def variance_test(ratio: Floats, df: Floats | int, n_units: Floats) -> Evidence:
    """For the `ratio` r of a variance between units to what it should be.

    r ~ F(df, infinity), and the likelihood ratio statistic is df (r - 1 - log r).
    """
    z = -ndtri(np.clip(chdtrc(df, df * ratio), np.finfo(float).tiny, 1 - np.finfo(float).eps))
    return Evidence(z, gain=df * (ratio - 1 - np.log(ratio)), n_units=n_units)


def _unit_cells(partition: Partition, units: Ints) -> tuple[Ints, Ints]:
    """A number for each row's pair of a unit and a cell, and the cell of each such pair."""
    pairs, keys = pd.factorize(units * len(partition.labels) + partition.cells)
    return pairs, keys % len(partition.labels)
