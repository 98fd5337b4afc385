"""Draws of the effects themselves, for rows of any likelihood."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.base import Sampler
from fpmodel.amcem.samplers.chains import Chains, Round
from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.conditioning import Effects
from fpmodel.model.likelihoods import Likelihood


@attrs.frozen(eq=False)
class EffectTarget:
    """The exact posterior of the effects, measured from expectation propagation's Gaussian.

    A state is a vector e of innovations, whose density is N(e; 0, I) times exp(`log_ratio(e)`).
    The outermost units are independent, and `owners` says whose each innovation is.
    """

    approximation: Approximation

    @cached_property
    def owners(self) -> Ints:
        nesting, means = self.approximation.model.block.panel.nesting, self._whitened_means
        units = [nesting.owners()[nesting.offsets(level)[:-1]] for level in range(nesting.depth)]
        return np.concatenate([np.repeat(u, m.shape[2]) for u, m in zip(units, means, strict=True)])

    def effects(self, innovations: Floats) -> Effects:
        """For `innovations` of shape (draw, innovation)."""
        means = self._whitened_means
        parts = np.split(innovations, offsets_of(np.array([m.size for m in means]))[1:-1], axis=1)
        whitened = [
            mean + part.reshape(len(part), len(mean), -1).swapaxes(0, 1)
            for mean, part in zip(means, parts, strict=True)
        ]
        return self.approximation.posterior.conditioning.downward(whitened)

    def innovations(self, effects: Sequence[Floats]) -> Floats:
        """The reverse of `effects`: e = R (u + L'P w), for u and w less their means."""
        posterior = self.approximation.posterior
        deviations = [*map(np.subtract, effects, posterior.means.effects)]
        weights = posterior.predictor.weights_of(deviations)
        by_level = [
            (deviations[index] + weights[index] @ level.loaded) @ level.roots.mT
            for index, level in enumerate(posterior.conditioning.levels)
        ]
        return np.hstack([each.swapaxes(0, 1).reshape(each.shape[1], -1) for each in by_level])

    def log_ratio(self, innovations: Floats) -> Floats:
        """(draw, outermost unit): the sum over its rows of log p(y | eta) less the log site."""
        model, posterior = self.approximation.model, self.approximation.posterior
        latent = posterior.predictor.latent(self.effects(innovations).weights[-1])
        by_row = model.rows.log_probability(latent) - posterior.log_site_ratios(latent)
        panel = model.block.panel
        return np.add.reduceat(by_row, panel.offsets[panel.nesting.offsets()[:-1]], axis=1)

    @property
    def _whitened_means(self) -> list[Floats]:
        return self.approximation.posterior.messages.whitened


@attrs.frozen
class MetropolisSampler(Sampler):
    """Draws the effects, and so serves every `Likelihood`.

    Its preconditioned Crank-Nicolson proposal, e cos(a) + z sin(a) for a uniform angle a and a
    standard normal z, leaves the Gaussian of expectation propagation invariant (Neal 1999; Cotter
    et al. 2013). So only that Gaussian's error is ever rejected. The history counts the rejections
    as `sampler_rejected`.
    """

    def sample(
        self, target: Any, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        draws = np.empty((len(start), n_draws, start.shape[1]))
        state, log_ratio, n_rejected = start, target.log_ratio(start), 0
        for draw in range(n_draws):
            angles = rng.uniform(0, np.pi, log_ratio.shape)[:, target.owners]
            proposal = np.cos(angles) * state + np.sin(angles) * rng.standard_normal(state.shape)
            proposed = target.log_ratio(proposal)
            is_accepted = np.log1p(-rng.random(proposed.shape)) < proposed - log_ratio
            state = draws[:, draw] = np.where(is_accepted[:, target.owners], proposal, state)
            log_ratio = np.where(is_accepted, proposed, log_ratio)
            n_rejected += int(np.sum(~is_accepted))
        return draws, {"rejected": n_rejected}

    def serves(self, likelihood: Likelihood) -> bool:
        return True

    def _rounds(
        self,
        approximation: Approximation,
        start: Chains,
        sizes: Sequence[int],
        refresh: bool,
        rng: Generator,
    ) -> Iterator[Round]:
        target, predictor = EffectTarget(approximation), approximation.posterior.predictor
        state = target.innovations(start.effects)
        for n_draws in sizes:
            draws, diagnostics = self.sample(target, state, n_draws, rng)
            counts = {"moved": float(np.sum(draws[0, -1] != state[0])), "free": state.shape[1]}
            state, drawn = draws[:, -1], target.effects(draws.reshape(-1, state.shape[1]))
            counts |= {f"sampler_{name}": count for name, count in diagnostics.items()}
            latent = predictor.latent(drawn.weights[-1])
            yield Round.without_latent(slice(0, len(state)), drawn, latent, counts)
