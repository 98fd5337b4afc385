"""The paper's coordinate-wise Gibbs sampler, at O(rank) a coordinate."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.compiled.normal import truncated_normal
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import LANES, compiled, dot, update_and_dot
from fpmodel.data.arrays import Floats
from fpmodel.model.target import Target
from fpmodel.samplers.base import Sampler


@attrs.frozen
class GibbsSampler(Sampler):
    """Draws each latent value given the subject's others, with the curve integrated out.

    These are the conditional laws of the paper's equations (17) and (18).
    """

    def sample(
        self, target: Target, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        draws = np.empty((len(start), n_draws, start.shape[1]))
        for first in range(0, len(start), LANES):
            group = slice(first, first + LANES)
            _sweep(
                target.packed, target.conditional[1], target.rank, start[group], draws[group], rng
            )
        return draws, {}


@compiled
def _sweep(
    target: Packed, gains: Floats, rank: int, start: Floats, draws: Floats, rng: Generator
) -> None:
    """Work on e = (W - mean) / noise_sd, and carry the effects' conditional mean m = G'e.

    With leverage h = |g_j|^2, coordinate j given the rest has mean (g_j'm - h e_j) / (1 - h) and
    variance 1 / (1 - h), and m follows by a rank-one update. Up to `LANES` chains move together.
    """
    offsets, grid_starts, mean, _, noise_sd, lower, upper = target
    n_chains, n_draws, n_rows = draws.shape
    state, effects, work = np.empty((n_rows, LANES)), np.empty((rank, LANES)), np.empty((1, LANES))
    low, high = np.empty(n_rows), np.empty(n_rows)
    leverage, spread, inverse = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows)
    for subject in range(len(grid_starts)):
        first, stop = offsets[subject], offsets[subject + 1]
        shift = grid_starts[subject] - first
        effects.fill(0.0)
        work.fill(0.0)
        for j in range(first, stop):
            sd = noise_sd[j + shift]
            low[j], high[j] = (lower[j] - mean[j]) / sd, (upper[j] - mean[j]) / sd
            leverage[j] = min(dot(gains, j + shift, gains, j + shift), 1 - 1e-12)
            inverse[j] = math.sqrt(1 - leverage[j])
            spread[j] = 1 / inverse[j]
            for chain in range(n_chains):
                state[j, chain] = work[0, chain] = (start[chain, j] - mean[j]) / sd
            update_and_dot(effects, gains, j + shift, j + shift, work)
        # Between rows, `work` holds the last row's change, which `effects` has yet to take.
        work.fill(0.0)
        last = first + shift
        for draw in range(n_draws):
            for j in range(first, stop):
                if lower[j] == upper[j]:
                    for chain in range(n_chains):
                        draws[chain, draw, j] = lower[j]
                    continue
                # Read once: the compiler cannot tell that the stores below leave these alone.
                point, sd, h, a, b = j + shift, spread[j], leverage[j], low[j], high[j]
                origin, unit, floor, ceiling = mean[j], noise_sd[point], lower[j], upper[j]
                update_and_dot(effects, gains, last, point, work)
                last = point
                for chain in range(n_chains):
                    centre = (work[0, chain] - h * state[j, chain]) * (sd * sd)
                    value = centre + sd * rng.standard_normal()
                    # Most untruncated draws land inside, and one that does is already exact.
                    if not ((a <= value) & (value <= b)):
                        ends = (a - centre) * inverse[j], (b - centre) * inverse[j]
                        value = centre + sd * truncated_normal(ends[0], ends[1], rng)
                    work[0, chain], state[j, chain] = value - state[j, chain], value
                    draws[chain, draw, j] = min(max(origin + unit * value, floor), ceiling)
