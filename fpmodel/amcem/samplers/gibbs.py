"""The paper's coordinate-wise Gibbs sampler, at O(rank) a coordinate."""

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.base import Sampler
from fpmodel.amcem.samplers.target import Packed, Target
from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import Bits, bits_of, standard_normal
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.normal import normal_within
from fpmodel.compiled.vectors import add_scaled, dot


@attrs.frozen
class GibbsSampler(Sampler):
    """Draws each latent value given the subject's others, with the curve integrated out.

    These are the conditional distributions of the paper's equations (17) and (18).
    """

    def sample(
        self, target: Target, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        draws = np.empty((len(start), n_draws, start.shape[1]))
        leverages = np.einsum("jk,jk->j", target.packed.gains, target.packed.gains)
        spreads = 1 / np.sqrt(np.maximum(1 - leverages, 1e-12))
        state = np.array(start, dtype=float, order="C")
        _sweep(target.packed, spreads, target.project(state), state, draws, bits_of(rng))
        return draws, {}


@compiled
def _sweep(
    target: Packed, spreads: Floats, all_effects: Floats, state: Floats, draws: Floats, bits: Bits
) -> None:
    """With e = (W - mean) / noise_sd, carry the effects' conditional mean m = G'e.

    With leverage h = |g_j|^2, e_j given the rest has mean e_j + (g_j'm - e_j) / (1 - h) and
    variance 1 / (1 - h), and m follows by a rank-one update. `state` is (chain, row), and
    `all_effects` holds m as (subject, chain, rank).
    """
    offsets, grid_starts, gains = target.offsets, target.grid_starts, target.gains
    for subject in range(len(grid_starts)):
        first, stop, effects = offsets[subject], offsets[subject + 1], all_effects[subject]
        to_point = grid_starts[subject] - first
        for draw in range(draws.shape[1]):
            for j in range(first, stop):
                # Read once: the compiler cannot tell that the stores below leave these alone.
                point, origin = j + to_point, target.mean[j]
                floor, ceiling = target.lower[j], target.upper[j]
                if floor == ceiling:
                    for chain in range(len(state)):
                        draws[chain, draw, j] = floor
                    continue
                unit, spread = target.noise_sd[point], spreads[point]
                sd, inverse = unit * spread, 1 / unit
                for chain in range(len(state)):
                    old, fitted = state[chain, j], dot(gains, point, effects, chain)
                    centre = old + (unit * fitted + (origin - old)) * (spread * spread)
                    value = centre + sd * standard_normal(bits)
                    if not ((floor <= value) & (value <= ceiling)):
                        value = normal_within(centre, sd, floor, ceiling, bits)
                    add_scaled(effects, chain, gains, point, (value - old) * inverse)
                    state[chain, j] = draws[chain, draw, j] = value
