"""Forecasts of each row from its subject's earlier rows, by assumed-density filtering."""

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled import slopes as column
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import add_outer, add_scaled, dot, multiply, set_zero
from fpmodel.compiled.slopes import in_the_mean, mixed_slopes, unless_gaussian


def filter_rows(target: Packed, law: Floats, kept: Ints) -> tuple[Floats, Floats]:
    """Take in a subject's rows in turn, keeping the mean and covariance of the effects u.

    With measured outcomes and Gaussian noise this is the Kalman filter, and exact. A subject's
    first `kept` effects are its outer units', and go on from the subject before it.

    Returns
    -------
    found : (row, 4)
        The mean and variance of Z given the earlier rows; then the slope in that mean of the
        row's log-probability, and minus its curvature.
    gains : (row, padded rank)
        The covariance of u with Z at the row, given the earlier rows.
    """
    width, found = target.loadings.shape[1], np.empty((len(target.mean), 4))
    gains = np.zeros((len(found), width))
    scratch = np.empty((2, width)), np.empty((width, width)), np.empty(column.N_SLOPES)
    _filter(target, unless_gaussian(law), kept, *scratch, found, gains)
    return found, gains


@compiled
def _filter(
    target: Packed,
    law: Floats | None,
    kept: Ints,
    work: Floats,
    covariance: Floats,
    own: Floats,
    found: Floats,
    gains: Floats,
) -> None:
    """The rows of `work` are the effects' mean, and their covariance with the row's Z."""
    offsets, grid_starts, mean, loadings, noise_sd, lower, upper = target
    for i in range(len(grid_starts)):
        shift = grid_starts[i] - offsets[i]
        for k in range(kept[i], len(covariance)):
            work[0, k] = 0.0
            for m in range(len(covariance)):
                covariance[k, m] = covariance[m, k] = k == m
        for j in range(offsets[i], offsets[i + 1]):
            point = j + shift
            multiply(work, 1, covariance, loadings, point)
            at = mean[j] + dot(work, 0, loadings, point)
            spread = max(dot(work, 1, loadings, point), 0.0)
            mixed_slopes(lower[j], upper[j], at, noise_sd[point] ** 2, spread, law, own)
            pull, bend = in_the_mean(own)
            found[j, 0], found[j, 1], found[j, 2], found[j, 3] = at, spread, pull, bend
            add_scaled(gains, j, work, 1, 1.0)
            add_scaled(work, 0, work, 1, pull)
            add_outer(covariance, work, 1, work, 1, -bend)


@compiled
def whiten(
    offsets: Ints, kept: Ints, loadings: Floats, gains: Floats, work: Floats, columns: Floats
) -> None:
    """Take from `columns` (row, padded column) what the filter would learn of them, in place.

    If a column is added to the mean, the rest is how far each forecast then moves.
    """
    for i in range(len(offsets) - 1):
        set_zero(work[kept[i] :])
        for j in range(offsets[i], offsets[i + 1]):
            for k in range(len(work)):
                add_scaled(columns, j, work, k, -loadings[j, k])
            for k in range(len(work)):
                add_scaled(work, k, columns, j, gains[j, k])
