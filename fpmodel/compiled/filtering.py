"""Forecasts of each row from its subject's earlier rows, by assumed-density filtering."""

import numpy as np

from fpmodel.compiled import slopes as column
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import add_scaled, compiled, dot
from fpmodel.compiled.slopes import mixed_slopes
from fpmodel.data.arrays import Floats


@compiled
def filter_rows(target: Packed, law: Floats) -> Floats:
    """Take in a subject's rows in turn, keeping the mean and covariance of the effects u.

    With measured outcomes and Gaussian noise this is the Kalman filter, and exact.

    Returns
    -------
    (row, 4)
        The mean and variance of Z given the earlier rows; then the slope in that mean of the
        row's log-probability, and minus its curvature.
    """
    offsets, grid_starts, mean, loadings, noise_sd, lower, upper = target
    width = loadings.shape[1]
    found, own = np.empty((len(mean), 4)), np.empty(column.N_SLOPES)
    effects, gain, covariance = np.empty((1, width)), np.empty((1, width)), np.empty((width, width))
    for i in range(len(grid_starts)):
        for k in range(width):
            effects[0, k] = 0.0
            for m in range(width):
                covariance[k, m] = k == m
        for j in range(offsets[i], offsets[i + 1]):
            point = j + grid_starts[i] - offsets[i]
            for k in range(width):
                gain[0, k] = dot(covariance, k, loadings, point)
            at = mean[j] + dot(effects, 0, loadings, point)
            spread = max(dot(gain, 0, loadings, point), 0.0)
            mixed_slopes(lower[j], upper[j], at, noise_sd[point] ** 2, spread, law, own)
            pull = -own[column.LOWER] - own[column.UPPER]
            bend = own[column.LOWER_LOWER] + own[column.UPPER_UPPER] + 2 * own[column.LOWER_UPPER]
            found[j, 0], found[j, 1], found[j, 2], found[j, 3] = at, spread, pull, bend
            add_scaled(effects, 0, gain, 0, pull)
            for k in range(width):
                add_scaled(covariance, k, gain, 0, -bend * gain[0, k])
    return found
