"""Exact Hamiltonian Monte Carlo for truncated Gaussians (Pakman and Paninski 2014)."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.base import Sampler
from fpmodel.amcem.samplers.target import Target, given_latent
from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.validators import between, whole
from fpmodel.compiled.bits import Bits, bits_of, standard_normal
from fpmodel.compiled.jit import allocating, compiled
from fpmodel.compiled.vectors import dot


@attrs.frozen
class ExactHMCSampler(Sampler):
    """Follows the Gaussian's Hamiltonian flow in closed form, and reflects at the intervals' ends.

    Parameters
    ----------
    travel_time : float
        Length of a trajectory. At pi / 2, draws are independent where no end is met.
    max_bounces : int
        A trajectory with more reflections is rejected, which keeps the chain exact. Both counts
        are in the history, as `sampler_bounces` and `sampler_rejected`. A very narrow interval
        takes about 2 / width reflections, so use another sampler for such data.
    """

    travel_time: float = attrs.field(default=math.pi / 2, validator=between(0, math.pi))
    max_bounces: int = attrs.field(default=100_000, validator=whole(1))

    def sample(
        self, target: Target, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        draws = np.repeat(start[:, None], n_draws, axis=1)
        free = np.flatnonzero(target.lower < target.upper)
        mean, loadings = _given_exact_rows(target)
        moved = np.empty((len(start), n_draws, len(free)))
        bounces, rejected = _travel(
            np.searchsorted(free, target.offsets),
            loadings[free],
            target.grid_noise_sd[target.points[free]],
            (target.lower - mean)[free],
            (target.upper - mean)[free],
            np.ascontiguousarray((start - mean)[:, free]),
            float(self.travel_time),
            self.max_bounces,
            moved,
            bits_of(rng),
        )
        draws[..., free] = np.clip(moved + mean[free], target.lower[free], target.upper[free])
        return draws, {"bounces": bounces, "rejected": rejected}


def _given_exact_rows(target: Target) -> tuple[Floats, Floats]:
    """Mean and loadings of every row once the rows that are known exactly are conditioned on."""
    loadings = target.packed.loadings[target.points]
    exact = np.flatnonzero(target.lower == target.upper)
    if not exact.size:
        return target.mean, loadings
    noise_sd = target.grid_noise_sd[target.points[exact]]
    owners = target.owners
    offsets = np.searchsorted(exact, target.offsets)
    given = given_latent(offsets, loadings[exact] / noise_sd[:, None])
    effects = np.zeros((len(target.grids), loadings.shape[1]))
    deviation = (target.lower - target.mean)[exact] / noise_sd
    np.add.at(effects, owners[exact], given.gains * deviation[:, None])
    loadings = np.einsum("jk,jmk->jm", loadings, given.roots[owners], order="C")
    return target.mean + np.sum(loadings * effects[owners], axis=1), loadings


@compiled
def _first_hit(position: float, velocity: float, wall: float) -> float:
    """tan(t / 2) at the first time t in [0, pi) that x cos t + v sin t falls through `wall`."""
    discriminant = position * position + velocity * velocity - wall * wall
    if not discriminant > 0:
        return math.inf
    root = math.sqrt(discriminant)
    if velocity < 0:
        return max(position - wall, 0.0) / (root - velocity)
    return (velocity + root) / (position + wall) if position + wall > 0 else math.inf


@allocating
def _travel(
    offsets: Ints,
    loadings: Floats,
    noise_sd: Floats,
    lower: Floats,
    upper: Floats,
    start: Floats,
    travel_time: float,
    max_bounces: int,
    draws: Floats,
    bits: Bits,
) -> tuple[int, int]:
    """Positions are centred, and velocities have the target's covariance C = A A' + D."""
    n_chains, n_draws, n_rows = draws.shape
    position, velocity = np.empty(n_rows), np.empty(n_rows)
    total, rejected = 0, 0
    for subject in range(len(offsets) - 1):
        first, stop = offsets[subject], offsets[subject + 1]
        effects = np.empty((1, loadings.shape[1]))
        for chain in range(n_chains):
            for draw in range(n_draws):
                before = start[chain] if draw == 0 else draws[chain, draw - 1]
                for k in range(effects.shape[1]):
                    effects[0, k] = standard_normal(bits)
                for j in range(first, stop):
                    position[j] = before[j]
                    velocity[j] = dot(loadings, j, effects, 0) + noise_sd[j] * standard_normal(bits)
                left, bounces = math.tan(travel_time / 2), 0
                while bounces <= max_bounces:
                    step, wall = left, -1
                    for j in range(first, stop):
                        hit = min(
                            _first_hit(position[j], velocity[j], lower[j]),
                            _first_hit(-position[j], -velocity[j], -upper[j]),
                        )
                        if hit < step:
                            step, wall = hit, j
                    cos, sin = (1 - step * step) / (1 + step * step), 2 * step / (1 + step * step)
                    for j in range(first, stop):
                        x, v = position[j], velocity[j]
                        position[j], velocity[j] = x * cos + v * sin, v * cos - x * sin
                    if wall < 0:
                        break
                    left, bounces = (left - step) / (1 + left * step), bounces + 1
                    noise = noise_sd[wall] ** 2
                    push = -2 * velocity[wall] / (dot(loadings, wall, loadings, wall) + noise)
                    for j in range(first, stop):
                        velocity[j] += push * dot(loadings, j, loadings, wall)
                    velocity[wall] += push * noise
                total += bounces
                rejected += bounces > max_bounces
                for j in range(first, stop):
                    draws[chain, draw, j] = before[j] if bounces > max_bounces else position[j]
    return total, rejected
