"""Albert and Chib's data augmentation."""

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.base import Sampler
from fpmodel.amcem.samplers.target import Packed, Target
from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import Bits, bits_of, standard_normal
from fpmodel.compiled.jit import allocating
from fpmodel.compiled.normal import normal_within
from fpmodel.compiled.vectors import add_scaled, dot


@attrs.frozen
class BlockedGibbsSampler(Sampler):
    """Alternates the curve's effects given the latent values, and the reverse."""

    def sample(
        self, target: Target, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        draws = np.empty((len(start), n_draws, start.shape[1]))
        _alternate(target.packed, target.rank, target.project(start), draws, bits_of(rng))
        return draws, {}


@allocating
def _alternate(target: Packed, rank: int, projected: Floats, draws: Floats, bits: Bits) -> None:
    offsets, gains, lower, upper = target.offsets, target.gains, target.lower, target.upper
    n_chains, n_draws, _ = draws.shape
    for subject in range(len(projected)):
        first, stop = offsets[subject], offsets[subject + 1]
        to_point = target.grid_starts[subject] - first
        expected, effects = projected[subject], np.zeros((n_chains, gains.shape[1]))
        for draw in range(n_draws):
            for chain in range(n_chains):
                for k in range(rank):
                    effects[chain, k] = expected[chain, k] + standard_normal(bits)
                    expected[chain, k] = 0.0
            for j in range(first, stop):
                sd, origin = target.noise_sd[j + to_point], target.mean[j]
                for chain in range(n_chains):
                    centre = origin + sd * dot(gains, j + to_point, effects, chain)
                    value = centre + sd * standard_normal(bits)
                    if not ((lower[j] <= value) & (value <= upper[j])):
                        value = normal_within(centre, sd, lower[j], upper[j], bits)
                    add_scaled(expected, chain, gains, j + to_point, (value - origin) / sd)
                    draws[chain, draw, j] = value
