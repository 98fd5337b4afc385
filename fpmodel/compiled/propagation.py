"""Expectation propagation for each subject's effects u."""

import math

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.conditional import invert_root
from fpmodel.compiled.jit import compiled, inlined
from fpmodel.compiled.normal import end_densities, finite
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import (
    add_outer,
    add_scaled,
    dot,
    multiply,
    set_identity,
    set_zero,
    zeros,
)
from fpmodel.compiled.slopes import in_the_mean, mixed_slopes, unless_gaussian
from fpmodel.compiled.windows import Local, Windows, enter, hand_over, local, run_end

# A row may hold nearly all that is known of its Z, as without noise. Rounding in its cavity then
# grows as the square of this ratio of variances, so the law must follow the site, not the moments.
_DOMINANT = 1e4


@inlined
def _pull_and_bend(lower: float, upper: float, variance: float) -> tuple[float, float]:
    """The slope in its mean of log P(lower < N(0, variance) < upper), and minus the curvature."""
    precision = 1 / variance
    inverse = math.sqrt(variance) * precision
    a, b = lower * inverse, upper * inverse
    at_a, at_b = end_densities(a, b)
    pull = at_a - at_b
    bend = pull * pull + finite(b) * at_b - finite(a) * at_a
    return pull * inverse, min(bend, 1.0) * precision


def gather(
    target: Packed, windows: Windows, law: Floats, sites: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each subject's law of u if `sites` (row, 2) were its rows: exp(-tau Z^2 / 2 + nu Z) each.

    Returns
    -------
    means, covariances : (subject, padded rank), (subject, padded rank, padded rank)
    log_volumes : (subject,)
        Half the covariances' log determinants.
    """
    count, width = len(target.grid_starts), target.loadings.shape[1]
    found = zeros(count, width), zeros(count, width, width), np.empty(count)
    scratch = zeros(width, width), zeros(width, width), zeros(1, width), local(width)
    _gather(target, windows, unless_gaussian(law) is None, sites, *scratch, *found)
    return found


def is_compiled() -> bool:
    """Whether this process has the loop that every fit begins with."""
    return bool(getattr(refine, "signatures", True))


@compiled
def _gather(
    target: Packed,
    windows: Windows,
    gaussian: bool,
    sites: Floats,
    precision: Floats,
    root: Floats,
    work: Floats,
    own: Local,
    means: Floats,
    covariances: Floats,
    log_volumes: Floats,
) -> None:
    offsets, grid_starts, mean, loadings, noise_sd, lower, upper = target
    for i in range(len(means)):
        start, shift, covariance = offsets[i], grid_starts[i] - offsets[i], covariances[i]
        set_zero(work)
        set_identity(precision)
        while start < offsets[i + 1]:
            stop, values, vector, matrix = offsets[i + 1], loadings, work, precision
            if len(windows.firsts):
                stop = run_end(windows.firsts, start + shift, stop + shift) - shift
                values, vector, matrix = windows.values, own.vector, own.matrix
                set_zero(vector)
                set_zero(matrix)
            for j in range(start, stop):
                if gaussian and lower[j] == upper[j]:
                    sites[j, 0] = 1 / noise_sd[j + shift] ** 2
                    sites[j, 1] = lower[j] * sites[j, 0]
                add_scaled(vector, 0, values, j + shift, sites[j, 1] - sites[j, 0] * mean[j])
                add_outer(matrix, values, j + shift, values, j + shift, sites[j, 0])
            if len(windows.firsts):
                hand_over(
                    own, 0, windows.factor[windows.firsts[start + shift] :], work, 0, precision
                )
            start = stop
        log_volumes[i] = -0.5 * invert_root(precision, root)
        for m in range(len(root)):
            add_outer(covariance, root, m, root, m, 1.0)
        multiply(means, i, covariance, work, 0)


@compiled
def refine(
    target: Packed,
    windows: Windows,
    law: Floats | None,
    sites: Floats,
    tolerance: float,
    max_sweeps: int,
    work: Floats,
    own: Local,
    means: Floats,
    covariances: Floats,
    log_volumes: Floats,
    cavities: Floats,
    slopes: Floats,
    of_rows: Floats,
) -> float:
    """Update `sites` in place, and with them what `gather` gave. Return the largest last move.

    A subject is done when a sweep moves it by under `tolerance` standard deviations. Unless
    `of_rows` (subject,) is empty, one more sweep then writes the rows' part of the log-likelihood
    there, and fills in `cavities` (row, 2) and `slopes`. `work` is (2, padded rank).
    """
    offsets, largest = target.offsets, 0.0
    for i in range(len(means)):
        shift, covariance = target.grid_starts[i] - offsets[i], covariances[i]
        # The last sweep only reads, so that all that is returned belongs to one set of sites.
        moved = math.inf
        for sweep in range(max_sweeps + 1):
            is_last = moved < tolerance**2 or sweep == max_sweeps
            if is_last:
                largest = max(largest, moved)
                if not len(of_rows):
                    break
            moved, total, start = 0.0, 0.0, offsets[i]
            while start < offsets[i + 1]:
                stop, state = offsets[i + 1], (target.loadings, means[i:], covariance, work)
                if len(windows.firsts):
                    stop = run_end(windows.firsts, start + shift, stop + shift) - shift
                    enter(
                        windows.factor[windows.firsts[start + shift] :], means, i, covariance, own
                    )
                    state = windows.values, own.vector, own.matrix, own.work
                found = _sweep(
                    target, law, sites, start, stop, shift, is_last, *state, cavities, slopes
                )
                if len(windows.firsts) and not is_last:
                    hand_over(own, 1, own.across, means, i, covariance)
                moved, total, start = moved + found[0], total + found[1], stop
            if is_last:
                of_rows[i] = total
                break
            log_volumes[i] += total
    return math.sqrt(largest)


@compiled
def _sweep(
    target: Packed,
    law: Floats | None,
    sites: Floats,
    start: int,
    stop: int,
    shift: int,
    is_last: bool,
    loadings: Floats,
    centres: Floats,
    covariance: Floats,
    work: Floats,
    cavities: Floats,
    slopes: Floats,
) -> tuple[float, float]:
    """Over some rows of a subject, whose law has the mean `centres[0]`. Returns the squared move,
    and the change in the log volume or, if it `is_last`, the rows' part of the log-likelihood."""
    _, _, mean, _, noise_sd, lower, upper = target
    moved, total, volume = 0.0, 0.0, 1.0
    for j in range(start, stop):
        if law is None and lower[j] == upper[j] and not is_last:
            continue
        point, tau = j + shift, sites[j, 0]
        nu, noise = sites[j, 1] - tau * mean[j], noise_sd[point] ** 2
        multiply(work, 1, covariance, loadings, point)
        centre, variance = dot(centres, 0, loadings, point), dot(work, 1, loadings, point)
        left = 1 / max(1 - tau * variance, 1e-12)
        cavity, spread = (centre - nu * variance) * left, variance * left
        low, high, at = lower[j], upper[j], mean[j] + cavity
        if is_last:
            log_row = mixed_slopes(low, high, at, noise, spread, law, slopes[j])
            cavities[j, 0], cavities[j, 1] = at, spread
            # The integral of the prior times the sites, with this row's site exchanged for the
            # row itself. It is written so that no two large terms cancel.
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
            kept = max(1 - bend * spread, 1e-12)
            new_tau = bend / kept
            sites[j, 0], sites[j, 1] = new_tau, (pull + bend * cavity) / kept + new_tau * mean[j]
            # From the moments and not the new site, so that the next row waits for no division.
            step, shrink = left * (pull + tau * centre - nu), left * (bend * left - tau)
            damping = left * kept
            if left > _DOMINANT:
                damping = 1 / (1 + (new_tau - tau) * variance)
                shrink = (new_tau - tau) * damping
                step = ((pull + bend * cavity) / kept - nu) * damping - shrink * centre
            add_scaled(centres, 0, work, 1, step)
            add_outer(covariance, work, 1, work, 1, -shrink)
            moved += step**2 * variance + (shrink * variance) ** 2
            volume *= damping
        if not 1e-100 < volume < 1e100:
            total, volume = total + 0.5 * math.log(volume), 1.0
    return moved, total + 0.5 * math.log(volume)
