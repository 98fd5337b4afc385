"""Curves given the latent values, and latent values given the curves."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fpmodel.compiled.normal import truncated_normal
from fpmodel.compiled.simd import add_scaled, compiled, dot
from fpmodel.data.arrays import Floats, Ints


class Bound(NamedTuple):
    """The roughness of a subject's curve is |offset + slope @ u|^2, for effects u.

    Shapes: `offset` (subject, k), `slope` (k, padded rank), `limit` (subject,).
    """

    offset: Floats
    slope: Floats
    limit: Floats
    max_tries: int


class EffectDraws(NamedTuple):
    """What `draw_effects` found.

    Attributes
    ----------
    accepted, first : (subject, draw, padded rank)
        The accepted v, and the first candidates, which the bound has not touched.
    roughness : (subject, draw)
    mean, second : (subject, padded rank), (subject, padded rank, padded rank)
        E[v] and E[v v'].
    cross : float
        The sum over subjects of E[expected' v].
    n_rejected, n_capped : int
        Draws whose first candidate failed, and those whose every candidate failed.
    """

    accepted: Floats
    first: Floats
    roughness: Floats
    mean: Floats
    second: Floats
    cross: float
    n_rejected: int
    n_capped: int


@compiled
def evaluate_curves(
    offsets: Ints, grid_starts: Ints, values: Floats, weights: Floats, scale: Floats
) -> tuple[Floats, Floats]:
    """Each subject's curve at its own rows, and the grid points' `scale` at those rows."""
    curves, row_scale = np.empty(offsets[-1]), np.empty(offsets[-1])
    for subject in range(len(grid_starts)):
        shift = grid_starts[subject] - offsets[subject]
        for j in range(offsets[subject], offsets[subject + 1]):
            total = 0.0
            for k in range(values.shape[1]):
                total += values[j + shift, k] * weights[subject, k]
            curves[j], row_scale[j] = total, scale[j + shift]
    return curves, row_scale


@compiled
def evaluate_draws(offsets: Ints, grid_starts: Ints, values: Floats, weights: Floats) -> Floats:
    """Curves (draw, row) from padded `values` (point, k) and `weights` (subject, draw, k)."""
    curves = np.empty((weights.shape[1], offsets[-1]))
    for subject in range(len(grid_starts)):
        shift, own = grid_starts[subject] - offsets[subject], weights[subject]
        for draw in range(len(own)):
            for j in range(offsets[subject], offsets[subject + 1]):
                curves[draw, j] = dot(values, j + shift, own, draw)
    return curves


@compiled
def add_noise(lower: Floats, upper: Floats, sd: Floats, curves: Floats, rng: Generator) -> None:
    """Turn draws of Z, `curves` (draw, row), into draws of W given Z and the intervals."""
    for draw in range(len(curves)):
        for j in range(len(lower)):
            centre = curves[draw, j]
            value = centre + sd[j] * rng.standard_normal()
            if not ((lower[j] <= value) & (value <= upper[j])):
                low, high = (lower[j] - centre) / sd[j], (upper[j] - centre) / sd[j]
                value = centre + sd[j] * truncated_normal(low, high, rng)
            curves[draw, j] = min(max(value, lower[j]), upper[j])


@compiled
def project(
    offsets: Ints, grid_starts: Ints, mean: Floats, noise_sd: Floats, gains: Floats, latent: Floats
) -> tuple[Floats, float]:
    """G'e for every subject and draw of `latent` (draw, row), and the mean over draws of |e|^2."""
    expected = np.zeros((len(grid_starts), len(latent), gains.shape[1]))
    squares = 0.0
    for subject in range(len(grid_starts)):
        shift, own = grid_starts[subject] - offsets[subject], expected[subject]
        for j in range(offsets[subject], offsets[subject + 1]):
            centre, inverse = mean[j], 1 / noise_sd[j + shift]
            for draw in range(len(latent)):
                deviation = (latent[draw, j] - centre) * inverse
                squares += deviation * deviation
                add_scaled(own, draw, gains, j + shift, deviation)
    return expected, squares / len(latent)


@compiled
def draw_effects(
    expected: Floats, roots: Floats, grids: Ints, rank: int, bound: Bound, rng: Generator
) -> EffectDraws:
    """Algorithm 1's accept-and-reject: draw v ~ N(expected, I) until the curve is smooth.

    Its effects are u = R'v. A draw that fails `max_tries` times keeps its first candidate. The
    moments are exact given W for the first candidates, plus the difference that rejection made, so
    they carry Monte Carlo error from this stage only where a draw was rejected.
    """
    n_subjects, n_draws, width = expected.shape
    first, accepted = expected.copy(), np.empty(expected.shape)
    roughness = np.empty((n_subjects, n_draws))
    mean, second = np.zeros((n_subjects, width)), np.zeros((n_subjects, width, width))
    slope, trial = np.empty(bound.slope.shape), np.zeros((1, width))
    offset, weight = bound.offset, 1 / n_draws
    cross, n_rejected, n_capped = 0.0, 0, 0
    for i in range(n_subjects):
        root, centres, moment = roots[grids[i]], expected[i], second[i]
        firsts, kept = first[i], accepted[i]
        for k in range(len(slope)):
            for m in range(width):
                slope[k, m] = dot(bound.slope, k, root, m)
        for draw in range(n_draws):
            for k in range(rank):
                firsts[draw, k] += rng.standard_normal()
                add_scaled(moment, k, centres, draw, weight * centres[draw, k])
            add_scaled(mean, i, centres, draw, weight)
        for draw in range(n_draws):
            value = 0.0
            for k in range(len(slope)):
                value += (offset[i, k] + dot(slope, k, firsts, draw)) ** 2
            for k in range(width):
                kept[draw, k] = firsts[draw, k]
            roughness[i, draw] = value
            n_rejected += value > bound.limit[i]
            n_tries = 1
            while value > bound.limit[i] and n_tries < bound.max_tries:
                for k in range(rank):
                    trial[0, k] = centres[draw, k] + rng.standard_normal()
                value, n_tries = 0.0, n_tries + 1
                for k in range(len(slope)):
                    value += (offset[i, k] + dot(slope, k, trial, 0)) ** 2
            if value > bound.limit[i]:
                n_capped += 1
            elif n_tries > 1:
                roughness[i, draw] = value
                for k in range(width):
                    kept[draw, k] = trial[0, k]
                add_scaled(mean, i, kept, draw, weight)
                add_scaled(mean, i, firsts, draw, -weight)
                cross += weight * (
                    dot(centres, draw, kept, draw) - dot(centres, draw, firsts, draw)
                )
                for k in range(rank):
                    add_scaled(moment, k, kept, draw, weight * kept[draw, k])
                    add_scaled(moment, k, firsts, draw, -weight * firsts[draw, k])
            cross += weight * dot(centres, draw, centres, draw)
        for k in range(rank):
            moment[k, k] += 1
    return EffectDraws(accepted, first, roughness, mean, second, cross, n_rejected, n_capped)
