"""One block's share of an E-step when subjects lie within outer units.

The outer curves are drawn given W with the subjects' own integrated out. Drawn in turn, the two
would crawl, since dense rows pin down only their sum. Given the outer curves, W is an ordinary
target, which differs between chains.
"""

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from fpmodel.base.arrays import Floats, Ints
from fpmodel.estep.block_draws import BlockDraws, Chains, Draws, Task
from fpmodel.estep.curve_draws import EffectDraws
from fpmodel.marginal import chain_rule
from fpmodel.model.outer import OuterLaw
from fpmodel.msteps.update import EffectSums

# The sampler's draws between two of the outer curves.
_STRETCH = 4


def draws_of(task: Task, chains: Chains, rng: Generator) -> BlockDraws:
    return (NestedDraws if task.target.outer else BlockDraws)(task, chains, rng)


class NestedDraws(BlockDraws):
    """In the notation of `model.outer`."""

    def __init__(self, task: Task, chains: Chains, rng: Generator) -> None:
        super().__init__(task, chains, rng)
        roots = task.target.conditional[0][:, : task.target.rank, : task.target.rank]
        self._alone = (roots.mT @ roots).take(task.target.grids, axis=0)
        self._law = OuterLaw(task.target.outer, self._alone)
        self._own_sums: list[tuple[Floats, Floats]] = []

    def kept(self, subjects: Ints, draws: Ints) -> Draws:
        task, n_chains = self._task, len(self._state)
        units, nesting = task.parameters.by_unit, task.block.panel.nesting
        weights = []
        for index, (effects, unit) in enumerate(zip(self._outer, units, strict=False)):
            own = effects[nesting.owners(index)[subjects]] @ unit.factor.T
            own = own.reshape(len(subjects), n_chains, self._latent.shape[1], own.shape[2])
            weights.append(own[:, :, draws].transpose(1, 2, 0, 3))
        found = super().kept(subjects, draws)
        weights.append(found.weights - self._centres[subjects] - sum(weights))
        return found._replace(unit_weights=np.stack(weights, axis=3))

    def _draw_latent(self) -> Floats:
        task, target, state = self._task, self._task.target, self._state
        latent = np.empty((len(state), task.sampling.n_draws, state.shape[1]))
        for first in range(0, latent.shape[1], _STRETCH):
            centres = target.project(state)[0][:, :, : target.rank] @ target.roots
            shifts = self._law.effects(self._law.whitened(centres), self._rng)[1]
            if self._shifts:
                self._shifts.apply(state, self._rng, shifts - shifts @ self._alone)
            own = latent[:, first : first + _STRETCH]
            for chain, mean in enumerate(self._curves(shifts)):
                own[chain] = self._sample(target.given(mean), state[[chain]], own.shape[1])[0]
            state = np.clip(own[:, -1], target.lower, target.upper)
        return latent

    def _draw_curves(self, whitened: Floats) -> EffectDraws:
        """Leaves in `whitened` what it is given the outer curves that were drawn."""
        task, law, roots = self._task, self._law, self._task.target.roots
        centres = whitened @ roots
        outer = law.whitened(centres)
        (means, shifts), (self._outer, drawn) = law.effects(outer), law.effects(outer, self._rng)
        whitened += drawn @ roots.mT
        found = super()._draw_curves(whitened)
        whole = centres + shifts @ self._alone
        own = [*means, whole - shifts]
        if not task.sampling.exact_moments:
            own = [*self._outer, found.accepted - drawn]
        rows = [each.reshape(-1, each.shape[2]) for each in own]
        second = block_diag(*(each.T @ each for each in rows)) / whole.shape[1]
        by_design = np.tensordot(task.block.panel.design, own[-1], (0, 0)).mean(axis=1)
        self._own_sums.append((by_design, second))
        # Each outer effect adds to the noise's sum of squares as a subject's does.
        lengthening = sum(each.size - np.vdot(each, each) for each in outer)
        return found._replace(centres=whole, lengthening=float(lengthening))

    def _effect_sums(self) -> tuple[EffectSums, Floats]:
        task, alone, (outer, spread) = self._task, self._alone, self._law.covariances
        by_design, second = (np.mean(each, axis=0) for each in zip(*self._own_sums, strict=True))
        covariances, exact = self._moments.second()[1], np.zeros_like(second)
        if task.sampling.exact_moments:
            carried, weights = alone @ spread, [np.ones(len(alone)), task.block.leverages]
            added = np.tensordot(weights, carried @ alone, 1)
            # The sum of V + (I - V) S (I - V), where S is the spread.
            between = carried.sum(axis=0)
            inner = alone.sum(axis=0) + spread.sum(axis=0) - between - between.T + added[0]
            exact = block_diag(*(each.sum(axis=0) for each in outer), inner)
            covariances = covariances + added
        return EffectSums(by_design, second + exact, exact), covariances

    def _row_information(self, slopes: Floats) -> Floats:
        task, own = self._task, slopes.T @ slopes
        across = chain_rule.through_effects(task.target, slopes / self._noise_sd[:, None])
        law = task.parameters.inner.to_effects, self._alone, self._law
        return chain_rule.location_information(task.block.panel.design, *law, own, across)
