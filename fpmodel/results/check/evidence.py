"""Score tests that hold whether or not the fitted covariance is right.

A miss must be clear twice. The variance between independent units does not trust the covariance,
and the model's own variance keeps a cell without events, whose scores are all alike, from counting.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtri

from fpmodel.base.arrays import Floats, Ints
from fpmodel.results.check.partitions import Partition

# The least material miss in a mean, in sds of W. It moves a probability by up to 8 points.
SHIFT = 0.2


class Comparison(NamedTuple):
    """One kind of miss in some cells. `excess` is its size over the least that is material."""

    what: str
    labels: list[tuple[str, str]]
    rows: Ints
    size: Floats
    z: Floats
    excess: Floats


def normal_score(p_value: Floats) -> Floats:
    """The |z| that has this two-sided p-value. The floor keeps it finite."""
    return np.abs(ndtri(np.clip(p_value, np.finfo(float).tiny, 1) / 2))


def hotelling(share: Floats, df: int, n_units: Ints | int) -> Floats:
    """The p-value of Hotelling's (1931) test that n units' scores u have a mean of 0:

        r / (1 - r) (n - df) / df ~ F(df, n - df),    r = sum(u)' sum(u u')^-1 sum(u) / n

    r is the `share`.
    """
    return fdtrc(df, n_units - df, share / np.maximum(1 - share, 0) * (n_units - df) / df)


def cell_z(scores: Floats, variances: Floats, partition: Partition, units: Ints) -> Floats:
    """Rao's score statistic sum(scores) / sqrt(sum(variances)) in each cell, but no further from 0
    than the t test of the independent `units`' own sums allows."""
    total, n_cells = partition.total(scores), len(partition.labels)
    pairs, keys = pd.factorize(units * n_cells + partition.cells)
    by_unit = Partition(keys % n_cells, partition.labels)
    squares, n_units = by_unit.total(np.square(np.bincount(pairs, scores))), by_unit.total()
    robust = normal_score(hotelling(total**2 / squares / n_units, 1, n_units))
    # Either estimates the variance. The larger keeps a few rare events from looking decisive.
    variance = np.maximum(partition.total(variances), partition.total(scores**2))
    return np.clip(total / np.sqrt(variance), -robust, robust)
