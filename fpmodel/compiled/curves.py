"""Curves given the latent values, and latent values given the curves."""

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.bits import Bits, standard_normal
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.normal import normal_within
from fpmodel.compiled.simd import add_outer, dot, multiply, pad, zeros


def evaluate_draws(offsets: Ints, grid_starts: Ints, values: Floats, weights: Floats) -> Floats:
    """Curves (draw, row) from `values` (point, k) and `weights` (subject, draw, k)."""
    n_draws, weights = weights.shape[1], pad(weights, 1 if weights.shape[1] == 1 else 2)
    curves, work = np.empty((n_draws, offsets[-1])), np.empty((1, weights.shape[1]))
    _evaluate(offsets, grid_starts, pad(values), weights, work, curves)
    return curves


@compiled
def _evaluate(
    offsets: Ints, grid_starts: Ints, values: Floats, weights: Floats, work: Floats, curves: Floats
) -> None:
    for subject in range(len(grid_starts)):
        shift, own = grid_starts[subject] - offsets[subject], weights[subject]
        for j in range(offsets[subject], offsets[subject + 1]):
            if len(own) == 1:
                curves[0, j] = dot(own, 0, values, j + shift)
                continue
            multiply(work, 0, own, values, j + shift)
            for draw in range(len(curves)):
                curves[draw, j] = work[0, draw]


@compiled
def add_noise(lower: Floats, upper: Floats, sd: Floats, curves: Floats, bits: Bits) -> None:
    """Turn draws of Z, `curves` (draw, row), into draws of W given Z and the intervals."""
    for draw in range(len(curves)):
        for j in range(len(lower)):
            centre, spread, low, high = curves[draw, j], sd[j], lower[j], upper[j]
            value = centre + spread * standard_normal(bits)
            if not ((low <= value) & (value <= high)):
                value = normal_within(centre, spread, low, high, bits)
            curves[draw, j] = value


def project(
    offsets: Ints, grid_starts: Ints, mean: Floats, noise_sd: Floats, gains: Floats, latent: Floats
) -> tuple[Floats, float]:
    """G'e (subject, draw, padded rank) for `latent` (draw, row), and the draws' mean |e|^2."""
    work = pad(np.zeros((1, len(latent))))
    sums = zeros(len(grid_starts), work.shape[1], gains.shape[1])
    law = mean, noise_sd, gains
    squares = _project(offsets, grid_starts, *law, np.ascontiguousarray(latent), work, sums)
    return np.ascontiguousarray(sums[:, : len(latent)]), squares / len(latent)


@compiled
def _project(
    offsets: Ints,
    grid_starts: Ints,
    mean: Floats,
    noise_sd: Floats,
    gains: Floats,
    latent: Floats,
    work: Floats,
    sums: Floats,
) -> float:
    squares = 0.0
    for subject in range(len(grid_starts)):
        shift, own = grid_starts[subject] - offsets[subject], sums[subject]
        for j in range(offsets[subject], offsets[subject + 1]):
            centre, inverse = mean[j], 1 / noise_sd[j + shift]
            for draw in range(len(latent)):
                work[0, draw] = deviation = (latent[draw, j] - centre) * inverse
                squares += deviation * deviation
            add_outer(own, work, 0, gains, j + shift, 1.0)
    return squares


@compiled
def fill_with_normals(out: Floats, bits: Bits) -> None:
    """For a flat array. This takes half the time of NumPy's own loop."""
    for j in range(len(out)):
        out[j] = standard_normal(bits)


@compiled
def redraw(
    offsets: Floats,
    slopes: Floats,
    owners: Ints,
    limits: Floats,
    n_tries: int,
    rank: int,
    normals: Floats,
    roughness: Floats,
    bits: Bits,
) -> None:
    """Draw each row z of `normals` afresh until |offset + slope @ z|^2 is within its limit.

    Row j's slope is `slopes[owners[j]]`. Its last value of that sum is left in `roughness`.
    """
    for j in range(len(owners)):
        slope = slopes[owners[j]]
        for _ in range(n_tries):
            for k in range(rank):
                normals[j, k] = standard_normal(bits)
            value = 0.0
            for k in range(len(slope)):
                value += (offsets[j, k] + dot(slope, k, normals, j)) ** 2
            roughness[j] = value
            if value <= limits[j]:
                break
