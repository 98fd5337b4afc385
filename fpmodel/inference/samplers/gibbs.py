"""The paper's coordinate-wise Gibbs sampler, at O(rank) a coordinate."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.data.arrays import Floats
from fpmodel.inference.kernels.normal import truncated_normal
from fpmodel.inference.kernels.simd import add_scaled, dot, kernel
from fpmodel.inference.samplers.base import Sampler
from fpmodel.inference.target import Packed, Target


@attrs.frozen
class GibbsSampler(Sampler):
    """Draws each latent value given the subject's others, with the curve integrated out."""

    def sample(
        self, target: Target, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        draws = np.empty((len(start), n_draws, start.shape[1]))
        _sweep(target.packed, target.conditional[1], start, draws, rng)
        return draws, {}


@kernel
def _sweep(target: Packed, gains: Floats, start: Floats, draws: Floats, rng: Generator) -> None:
    """Work on e = (W - mean) / noise_sd, and carry the scores' conditional mean m = G'e.

    With leverage h = |g_j|^2, coordinate j given the rest has mean (g_j'm - h e_j) / (1 - h) and
    variance 1 / (1 - h), and m follows by a rank-one update.
    """
    offsets, grid_starts, mean, _, noise_sd, lower, upper = target
    n_chains, n_draws, n_rows = draws.shape
    state = np.empty((n_rows, n_chains))
    low, high = np.empty(n_rows), np.empty(n_rows)
    leverage, spread, inverse = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows)
    centre, fresh = np.empty(n_chains), np.empty(n_chains)
    for subject in range(len(grid_starts)):
        first, stop = offsets[subject], offsets[subject + 1]
        shift = grid_starts[subject] - first
        scores = np.zeros((n_chains, gains.shape[1]))
        for j in range(first, stop):
            sd = noise_sd[j + shift]
            low[j], high[j] = (lower[j] - mean[j]) / sd, (upper[j] - mean[j]) / sd
            leverage[j] = min(dot(gains, j + shift, gains, j + shift), 1 - 1e-12)
            inverse[j] = math.sqrt(1 - leverage[j])
            spread[j] = 1 / inverse[j]
            for chain in range(n_chains):
                state[j, chain] = (start[chain, j] - mean[j]) / sd
                add_scaled(scores, chain, gains, j + shift, state[j, chain])
        for draw in range(n_draws):
            for j in range(first, stop):
                if lower[j] == upper[j]:
                    for chain in range(n_chains):
                        draws[chain, draw, j] = lower[j]
                    continue
                # Read once: the compiler cannot tell that the stores below leave these alone.
                point, sd, h, a, b = j + shift, spread[j], leverage[j], low[j], high[j]
                origin, unit, floor, ceiling = mean[j], noise_sd[point], lower[j], upper[j]
                for chain in range(n_chains):
                    fitted = dot(gains, point, scores, chain)
                    centre[chain] = (fitted - h * state[j, chain]) * (sd * sd)
                    fresh[chain] = centre[chain] + sd * rng.standard_normal()
                for chain in range(n_chains):
                    value = fresh[chain]
                    # Most untruncated draws land inside, and one that does is already exact.
                    if not ((a <= value) & (value <= b)):
                        middle = centre[chain]
                        ends = (a - middle) * inverse[j], (b - middle) * inverse[j]
                        value = middle + sd * truncated_normal(ends[0], ends[1], rng)
                    add_scaled(scores, chain, gains, point, value - state[j, chain])
                    state[j, chain] = value
                    draws[chain, draw, j] = min(max(origin + unit * value, floor), ceiling)
