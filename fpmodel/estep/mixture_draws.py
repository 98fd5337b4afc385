"""One block's share of an E-step under noise that is a mixture of Gaussians.

Each round first draws every row's variance. Given those the noise is Gaussian, so any sampler
applies. The variances differ between chains, and so each chain is sampled as a copy of the block.
"""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.base.arrays import Ints
from fpmodel.compiled.bits import bits_of
from fpmodel.compiled.held import summed
from fpmodel.compiled.mixture import draw_variances
from fpmodel.estep.block_draws import BlockSums, Chains, Draws, Task
from fpmodel.estep.nested_draws import draws_of


class MixtureDraws:
    """Has the methods of `BlockDraws`."""

    def __init__(self, task: Task, chains: Chains, rng: Generator) -> None:
        self._task, self._rng, self._n_chains = task, rng, chains.curves.shape[1]
        block = task.block.repeated(self._n_chains)
        (target, scale), bounds = (
            block.target(task.parameters),
            np.tile(task.bounds, self._n_chains),
        )
        self._copies = task._replace(block=block, target=target, scale=scale, bounds=bounds)
        curves = chains.curves.swapaxes(0, 1).reshape(block.panel.n_subjects, 1, -1)
        self._chains = Chains(
            curves, None if chains.latent is None else chains.latent.reshape(1, -1)
        )
        self._parts: list[BlockSums] = []

    def advance(self, is_read: bool = True) -> None:
        copies, target, (curves, latent) = self._copies, self._copies.target, self._chains
        centres = copies.block.curves(curves)[0]
        ends = target.lower, target.upper
        if latent is not None:
            ends = (np.clip(latent[0], *ends),) * 2
        law = copies.block.model.noise_law
        variances = np.empty(len(centres))
        draw_variances(*ends, target.grid_noise_sd, centres, law, variances, bits_of(self._rng))
        target = attrs.evolve(target, grid_noise_sd=target.grid_noise_sd * np.sqrt(variances))
        self._round = draws_of(copies._replace(target=target), self._chains, self._rng)
        self._round.advance()
        self._parts.append(self._round.sums())
        self._chains = self._parts[-1].chains

    def kept(self, subjects: Ints, draws: Ints) -> Draws:
        count, n_subjects = self._n_chains, self._task.block.panel.n_subjects
        found = self._round.kept((n_subjects * np.arange(count)[:, None] + subjects).ravel(), draws)
        return Draws._make(np.stack(np.split(each[0], count, axis=1)) for each in found)

    def sums(self) -> BlockSums:
        parts, count, leverages = self._parts, self._n_chains, self._task.block.leverages
        n_copies, n_subjects = len(parts) * count, len(leverages)
        effects = np.array([part.means for part in parts]).reshape(n_copies, n_subjects, -1)
        means = effects.mean(axis=0)
        apart = (effects - means).reshape(n_copies * n_subjects, -1)
        between = np.array([apart.T @ apart, (apart.T * np.tile(leverages, n_copies)) @ apart])
        squares = np.sum([part.squared_noise for part in parts], axis=0)
        squares = squares.reshape(count, -1).sum(axis=0) if squares.size > 1 else squares
        curves, latent = self._chains
        curves = curves.reshape(count, n_subjects, -1).swapaxes(0, 1)
        return BlockSums(
            means,
            (between + sum(part.covariances for part in parts)) / n_copies,
            _mean([part.effects for part in parts], n_copies),
            squares / n_copies,
            _mean([part.gradients for part in parts], n_copies),
            Chains(curves, None if latent is None else latent.reshape(count, -1)),
            np.hstack(np.split(parts[-1].roughness, count)),
            summed([part.counts for part in parts]),
        )


def _mean(parts: list[Any], count: int) -> Any:
    return parts[0]._make(total / count for total in summed(parts))
