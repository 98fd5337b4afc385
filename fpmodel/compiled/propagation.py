"""Expectation propagation for each subject's scores."""

import math

import numpy as np

from fpmodel.compiled.conditional import invert_root
from fpmodel.compiled.normal import LOG_ROOT_TAU, end_densities, finite, log_mass
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import add_scaled, compiled, dot
from fpmodel.data.arrays import Floats

_SETTLED = 1e-3


@compiled
def propagate(
    target: Packed, sites: Floats, max_sweeps: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Refine `sites` (row, 2) in place: each row's stand-in exp(-tau Z^2 / 2 + nu Z).

    Returns
    -------
    means, covariances : (subject, padded rank), (subject, padded rank, padded rank)
    cavities : (row, 2)
        Mean and variance of Z at each row, given the subject's other rows.
    log_volumes : (subject,)
        The log of the integral of the prior times the centred sites, at the last sweep's start.
    """
    offsets, grid_starts, mean, loadings, noise_sd, lower, upper = target
    n_subjects, width = len(grid_starts), loadings.shape[1]
    means, covariances = np.zeros((n_subjects, width)), np.zeros((n_subjects, width, width))
    cavities, log_volumes = np.empty((len(mean), 2)), np.empty(n_subjects)
    precision, root = np.empty((width, width)), np.empty((width, width))
    work = np.empty((2, width))
    for i in range(n_subjects):
        shift, covariance = grid_starts[i] - offsets[i], covariances[i]
        for k in range(width):
            work[0, k] = 0.0
            for m in range(width):
                precision[k, m] = k == m
        for j in range(offsets[i], offsets[i + 1]):
            if lower[j] == upper[j]:
                sites[j, 0] = 1 / noise_sd[j + shift] ** 2
                sites[j, 1] = lower[j] * sites[j, 0]
            add_scaled(work, 0, loadings, j + shift, sites[j, 1] - sites[j, 0] * mean[j])
            for k in range(width):
                add_scaled(precision, k, loadings, j + shift, sites[j, 0] * loadings[j + shift, k])
        log_volumes[i] = -0.5 * invert_root(precision, root)
        for m in range(width):
            for k in range(m + 1):
                add_scaled(covariance, k, root, m, root[m, k])
        for k in range(width):
            means[i, k] = dot(covariance, k, work, 0)
        log_volumes[i] += 0.5 * dot(means, i, work, 0)
        for _ in range(max_sweeps):
            moved = 0.0
            for j in range(offsets[i], offsets[i + 1]):
                point, tau = j + shift, sites[j, 0]
                nu = sites[j, 1] - tau * mean[j]
                for k in range(width):
                    work[1, k] = dot(covariance, k, loadings, point)
                centre, variance = dot(means, i, loadings, point), dot(work, 1, loadings, point)
                left = 1 / max(1 - tau * variance, 1e-12)
                cavity, spread = (centre - nu * variance) * left, variance * left
                cavities[j, 0], cavities[j, 1] = mean[j] + cavity, spread
                if lower[j] == upper[j]:
                    continue
                inverse = 1 / math.sqrt(spread + noise_sd[point] ** 2)
                a, b = (
                    (lower[j] - mean[j] - cavity) * inverse,
                    (upper[j] - mean[j] - cavity) * inverse,
                )
                at_a, at_b = end_densities(a, b)
                pull = at_a - at_b
                bend = min(max(pull * pull + finite(b) * at_b - finite(a) * at_a, 0.0), 1.0)
                pull, bend = pull * inverse, bend * inverse * inverse
                gain = 1 / (1 - bend * spread)
                new_tau, new_nu = bend * gain, (pull + bend * cavity) * gain
                sites[j, 0], sites[j, 1] = new_tau, new_nu + new_tau * mean[j]
                damping = 1 / (1 + (new_tau - tau) * variance)
                step, shrink = (new_nu - nu - (new_tau - tau) * centre), (new_tau - tau) * damping
                add_scaled(means, i, work, 1, step * damping)
                for k in range(width):
                    add_scaled(covariance, k, work, 1, -shrink * work[1, k])
                moved += (step * damping) ** 2 * variance + (shrink * variance) ** 2
            if moved < _SETTLED**2:
                break
    return means, covariances, cavities, log_volumes


@compiled
def log_probabilities(lower: Floats, upper: Floats, sd: Floats, centres: Floats) -> Floats:
    """log P(interval), or the log density at an exact row, for `centres` (draw, row) of W."""
    result = np.empty(centres.shape)
    for draw in range(len(centres)):
        for j in range(len(lower)):
            a, b = (lower[j] - centres[draw, j]) / sd[j], (upper[j] - centres[draw, j]) / sd[j]
            if lower[j] == upper[j]:
                result[draw, j] = -0.5 * a * a - math.log(sd[j]) - LOG_ROOT_TAU
            else:
                result[draw, j] = log_mass(a, b)
    return result
