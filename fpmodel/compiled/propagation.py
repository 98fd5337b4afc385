"""Expectation propagation for each subject's effects u."""

import math

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled import slopes as column
from fpmodel.compiled.conditional import invert_root
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.normal import end_densities, finite
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import add_outer, add_scaled, dot, multiply, set_identity, set_zero
from fpmodel.compiled.slopes import in_the_mean, mixed_slopes, unless_gaussian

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
    n_subjects, n_rows, width = len(target.grid_starts), len(sites), target.loadings.shape[1]
    effects = np.empty((n_subjects, width)), np.empty((n_subjects, width, width))
    rows = np.empty((n_rows, 2)), np.empty((n_rows, column.N_SLOPES))
    found = *effects, *rows, np.empty(n_subjects)
    scratch = np.empty((width, width)), np.empty((width, width)), np.empty((2, width))
    _propagate(target, unless_gaussian(law), sites, float(tolerance), *scratch, *found)
    return found


def is_compiled() -> bool:
    """Whether this process has the loop that every fit begins with."""
    return bool(getattr(_propagate, "signatures", True))


@compiled
def _propagate(
    target: Packed,
    law: Floats | None,
    sites: Floats,
    tolerance: float,
    precision: Floats,
    root: Floats,
    work: Floats,
    means: Floats,
    covariances: Floats,
    cavities: Floats,
    slopes: Floats,
    log_likelihoods: Floats,
) -> None:
    offsets, grid_starts, mean, loadings, noise_sd, lower, upper = target
    gaussian = law is None
    for i in range(len(means)):
        shift, covariance = grid_starts[i] - offsets[i], covariances[i]
        set_zero(work)
        set_zero(covariance)
        set_identity(precision)
        for j in range(offsets[i], offsets[i + 1]):
            if gaussian and lower[j] == upper[j]:
                sites[j, 0] = 1 / noise_sd[j + shift] ** 2
                sites[j, 1] = lower[j] * sites[j, 0]
            add_scaled(work, 0, loadings, j + shift, sites[j, 1] - sites[j, 0] * mean[j])
            add_outer(precision, loadings, j + shift, loadings, j + shift, sites[j, 0])
        total = -0.5 * invert_root(precision, root)
        for m in range(len(root)):
            add_outer(covariance, root, m, root, m, 1.0)
        multiply(means, i, covariance, work, 0)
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
                multiply(work, 1, covariance, loadings, point)
                centre, variance = dot(means, i, loadings, point), dot(work, 1, loadings, point)
                left = 1 / max(1 - tau * variance, 1e-12)
                cavity, spread = (centre - nu * variance) * left, variance * left
                low, high, at = lower[j], upper[j], mean[j] + cavity
                if is_last:
                    log_row = mixed_slopes(low, high, at, noise, spread, law, slopes[j])
                    cavities[j, 0], cavities[j, 1] = at, spread
                    # The integral of the prior times the sites, with this row's site exchanged
                    # for the row itself. It is written so that no two large terms cancel.
                    total += log_row + 0.5 * (centre - cavity) * (nu - tau * centre)
                    volume *= left
                else:
                    if law is None:
                        pull, bend = _pull_and_bend(low - at, high - at, noise + spread)
                    else:
                        mixed_slopes(low, high, at, noise, spread, law, slopes[j])
                        pull, bend = in_the_mean(slopes[j])
                    # An outlier's curvature is negative, and could leave no Gaussian at all.
                    bend = max(bend, 0.0)
                    gain = 1 / max(1 - bend * spread, 1e-12)
                    new_tau, new_nu = bend * gain, (pull + bend * cavity) * gain
                    sites[j, 0], sites[j, 1] = new_tau, new_nu + new_tau * mean[j]
                    damping = 1 / (1 + (new_tau - tau) * variance)
                    step = (new_nu - nu - (new_tau - tau) * centre) * damping
                    shrink = (new_tau - tau) * damping
                    add_scaled(means, i, work, 1, step)
                    add_outer(covariance, work, 1, work, 1, -shrink)
                    moved += step**2 * variance + (shrink * variance) ** 2
                    volume *= damping
                if not 1e-100 < volume < 1e100:
                    total, volume = total + 0.5 * math.log(volume), 1.0
            total += 0.5 * math.log(volume)
            if is_last:
                break
        log_likelihoods[i] = total - 0.5 * dot(means, i, means, i)
