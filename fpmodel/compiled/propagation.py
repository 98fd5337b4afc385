"""Expectation propagation for each subject's effects u."""

import math

import numpy as np

from fpmodel.compiled import slopes as column
from fpmodel.compiled.conditional import invert_root
from fpmodel.compiled.normal import end_densities, finite
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import add_scaled, compiled, dot
from fpmodel.compiled.slopes import mixed_slopes, row_log_probability, row_slopes
from fpmodel.data.arrays import Floats, Ints

# Only noise with heavy tails has been seen to need over ten.
_MAX_SWEEPS = 30


@compiled
def _pull_and_bend(lower: float, upper: float, variance: float) -> tuple[float, float]:
    """The slope in its mean of log P(lower < N(0, variance) < upper), and minus the curvature."""
    inverse = 1 / math.sqrt(variance)
    a, b = lower * inverse, upper * inverse
    at_a, at_b = end_densities(a, b)
    pull = at_a - at_b
    bend = pull * pull + finite(b) * at_b - finite(a) * at_a
    return pull * inverse, min(bend, 1.0) / variance


@compiled
def propagate(
    target: Packed, law: Floats, sites: Floats, tolerance: float
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Refine `sites` (row, 2) in place: each row's stand-in exp(-tau Z^2 / 2 + nu Z).

    A subject is done when a sweep moves it by under `tolerance` standard deviations.

    Returns
    -------
    means, covariances : (subject, padded rank), (subject, padded rank, padded rank)
    cavities : (row, 2)
        Mean and variance of Z at each row, given the subject's other rows.
    slopes : (row, N_SLOPES)
    log_likelihoods : (subject,)
    """
    offsets, grid_starts, mean, loadings, noise_sd, lower, upper = target
    n_subjects, width, gaussian = len(grid_starts), loadings.shape[1], len(law) == 1
    means, covariances = np.zeros((n_subjects, width)), np.zeros((n_subjects, width, width))
    cavities, slopes = np.empty((len(mean), 2)), np.empty((len(mean), column.N_SLOPES))
    precision, root = np.empty((width, width)), np.empty((width, width))
    work, own = np.empty((2, width)), np.empty(column.N_SLOPES)
    log_likelihoods = np.empty(n_subjects)
    for i in range(n_subjects):
        shift, covariance = grid_starts[i] - offsets[i], covariances[i]
        for k in range(width):
            work[0, k] = 0.0
            for m in range(width):
                precision[k, m] = k == m
        for j in range(offsets[i], offsets[i + 1]):
            if gaussian and lower[j] == upper[j]:
                sites[j, 0] = 1 / (law[0, 1] * noise_sd[j + shift] ** 2)
                sites[j, 1] = lower[j] * sites[j, 0]
            add_scaled(work, 0, loadings, j + shift, sites[j, 1] - sites[j, 0] * mean[j])
            for k in range(width):
                add_scaled(precision, k, loadings, j + shift, sites[j, 0] * loadings[j + shift, k])
        total = -0.5 * invert_root(precision, root)
        for m in range(width):
            for k in range(m + 1):
                add_scaled(covariance, k, root, m, root[m, k])
        for k in range(width):
            means[i, k] = dot(covariance, k, work, 0)
        # The last sweep only reads, so that all that is returned belongs to one set of sites.
        moved = math.inf
        for sweep in range(_MAX_SWEEPS + 1):
            is_last = moved < tolerance**2 or sweep == _MAX_SWEEPS
            moved, volume = 0.0, 1.0
            for j in range(offsets[i], offsets[i + 1]):
                if gaussian and lower[j] == upper[j] and not is_last:
                    continue
                point, tau = j + shift, sites[j, 0]
                nu, noise = sites[j, 1] - tau * mean[j], noise_sd[point] ** 2
                for k in range(width):
                    work[1, k] = dot(covariance, k, loadings, point)
                centre, variance = dot(means, i, loadings, point), dot(work, 1, loadings, point)
                left = 1 / max(1 - tau * variance, 1e-12)
                cavity, spread = (centre - nu * variance) * left, variance * left
                low, high, at = lower[j], upper[j], mean[j] + cavity
                log_row = 0.0 if gaussian else mixed_slopes(low, high, at, noise, spread, law, own)
                noise *= law[0, 1]
                if is_last:
                    if gaussian:
                        log_row = row_log_probability(low, high, at, math.sqrt(noise + spread))
                        values = row_slopes(low, high, at, noise, spread)
                        for k in range(column.N_SLOPES):
                            own[k] = values[k]
                    for k in range(column.N_SLOPES):
                        slopes[j, k] = own[k]
                    cavities[j, 0], cavities[j, 1] = at, spread
                    # The integral of the prior times the sites, with this row's site exchanged
                    # for the row itself. It is written so that no two large terms cancel.
                    total += log_row + 0.5 * (centre - cavity) * (nu - tau * centre)
                    volume *= left
                else:
                    if gaussian:
                        pull, bend = _pull_and_bend(low - at, high - at, noise + spread)
                    else:
                        pull = -own[column.LOWER] - own[column.UPPER]
                        bend = own[column.LOWER_LOWER] + own[column.UPPER_UPPER]
                        bend += 2 * own[column.LOWER_UPPER]
                    # An outlier's curvature is negative, and could leave no Gaussian at all.
                    bend = max(bend, 0.0)
                    gain = 1 / max(1 - bend * spread, 1e-12)
                    new_tau, new_nu = bend * gain, (pull + bend * cavity) * gain
                    sites[j, 0], sites[j, 1] = new_tau, new_nu + new_tau * mean[j]
                    damping = 1 / (1 + (new_tau - tau) * variance)
                    step = (new_nu - nu - (new_tau - tau) * centre) * damping
                    shrink = (new_tau - tau) * damping
                    add_scaled(means, i, work, 1, step)
                    for k in range(width):
                        add_scaled(covariance, k, work, 1, -shrink * work[1, k])
                    moved += step**2 * variance + (shrink * variance) ** 2
                    volume *= damping
                if not 1e-100 < volume < 1e100:
                    total, volume = total + 0.5 * math.log(volume), 1.0
            total += 0.5 * math.log(volume)
            if is_last:
                break
        log_likelihoods[i] = total - 0.5 * dot(means, i, means, i)
    return means, covariances, cavities, slopes, log_likelihoods


@compiled
def sum_products(offsets: Ints, grid_starts: Ints, loadings: Floats, columns: Floats) -> Floats:
    """A' `columns` over each subject's rows, both padded: shape (subject, rank, column)."""
    sums = np.zeros((len(grid_starts), loadings.shape[1], columns.shape[1]))
    for i in range(len(grid_starts)):
        shift, own = grid_starts[i] - offsets[i], sums[i]
        for j in range(offsets[i], offsets[i + 1]):
            for k in range(loadings.shape[1]):
                add_scaled(own, k, columns, j, loadings[j + shift, k])
    return sums
