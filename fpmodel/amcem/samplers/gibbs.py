"""The paper's coordinate-wise Gibbs sampler, at O(rank) a coordinate."""

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.base import Sampler
from fpmodel.amcem.samplers.target import Packed, Target
from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import Bits, bits_of, standard_normal
from fpmodel.compiled.instructions import LANES
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.normal import normal_within
from fpmodel.compiled.simd import pad, set_zero, update_and_dot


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
        for first in range(0, len(start), LANES):
            state = np.array(start[first : first + LANES], dtype=float, order="C")
            effects = pad(target.project(state).swapaxes(1, 2))
            its_draws, work = draws[first : first + LANES], np.empty((1, LANES))
            _sweep(target.packed, spreads, effects, state, its_draws, work, bits_of(rng))
        return draws, {}


@compiled
def _sweep(
    target: Packed,
    spreads: Floats,
    all_effects: Floats,
    state: Floats,
    draws: Floats,
    work: Floats,
    bits: Bits,
) -> None:
    """With e = (W - mean) / noise_sd, carry the effects' conditional mean m = G'e.

    With leverage h = |g_j|^2, e_j given the rest has mean e_j + (g_j'm - e_j) / (1 - h) and
    variance 1 / (1 - h), and m follows by a rank-one update. Up to `LANES` chains move together:
    `state` is (chain, row), and `all_effects` holds m as (subject, padded rank, LANES).
    """
    offsets, grid_starts, gains = target.offsets, target.grid_starts, target.gains
    for subject in range(len(grid_starts)):
        first, stop, effects = offsets[subject], offsets[subject + 1], all_effects[subject]
        last = grid_starts[subject]
        to_point = last - first
        # Between rows, `work` holds the last row's change, which `effects` has yet to take.
        set_zero(work)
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
                update_and_dot(effects, gains, last, point, work)
                last = point
                for chain in range(len(state)):
                    old = state[chain, j]
                    centre = old + (unit * work[0, chain] + (origin - old)) * (spread * spread)
                    value = centre + sd * standard_normal(bits)
                    if not ((floor <= value) & (value <= ceiling)):
                        value = normal_within(centre, sd, floor, ceiling, bits)
                    work[0, chain] = (value - old) * inverse
                    state[chain, j] = draws[chain, draw, j] = value
