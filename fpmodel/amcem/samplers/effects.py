"""Draws of the effects themselves, for rows of any likelihood."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.base import Sampler
from fpmodel.amcem.samplers.chains import Chains, Round
from fpmodel.base.arrays import Floats
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.conditioning import Effects, Posterior
from fpmodel.model.likelihoods import Likelihood


@attrs.frozen(eq=False)
class EffectTarget:
    """The exact posterior of independent units' effects, as an `EffectSampler` sees it.

    The effects are measured from expectation propagation's Gaussian, so each unit's vector e is
    nearly standard normal. Its density is N(e; 0, I) times exp(`log_ratio(e)`), up to a constant.
    Nested units are drawn one level at a time, with each chain's other levels held fixed.
    """

    _approximation: Approximation
    _innovations: Sequence[Floats]
    _level: int

    def log_ratio(self, state: Floats) -> Floats:
        """(chain, unit), for a `state` of shape (chain, unit, rank).

        It is the sum, over the unit's rows, of log p(y | eta) less the log site.
        """
        model, posterior = self._approximation.model, self._approximation.posterior
        innovations = list(self._innovations)
        innovations[self._level] = state
        latent = posterior.predictor.latent(_effects(posterior, innovations).weights[-1])
        by_row = model.rows.log_probability(latent) - posterior.log_site_ratios(latent)
        return np.add.reduceat(by_row, posterior.predictor.row_offsets(self._level)[:-1], 1)

    def log_density(self, state: Floats) -> Floats:
        """(chain, unit): `log_ratio` less |e|^2 / 2."""
        return self.log_ratio(state) - np.sum(state**2, axis=2) / 2


class EffectSampler(Sampler):
    """A Markov chain that leaves the effects' posterior invariant, and so serves every likelihood.

    Subclass it and write `sample`.
    """

    @abstractmethod
    def sample(
        self, target: Any, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        """Advance every chain `n_draws` steps. The rules are those of `Sampler.sample`.

        Parameters
        ----------
        target : EffectTarget
        start : (chain, unit, rank)
        n_draws : int
        rng : numpy.random.Generator

        Returns
        -------
        draws : (chain, draw, unit, rank)
        diagnostics : dict
        """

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
        posterior = approximation.posterior
        states = _innovations(posterior, start.effects)
        # Visits have no effects, unless outcomes share their noise.
        levels = [level for level, each in enumerate(states) if each.size]
        for n_draws in sizes:
            before, counts = states[levels[-1]], dict[str, float]()
            draws = [np.empty((len(each), n_draws, *each.shape[1:])) for each in states]
            # Several levels take turns, a step at a time.
            stride = n_draws if len(levels) == 1 else 1
            for first in range(0, n_draws, stride):
                for level in levels:
                    target = EffectTarget(approximation, tuple(states), level)
                    new, diagnostics = self._checked(target, states[level], stride, rng)
                    draws[level][:, first : first + stride], states[level] = new, new[:, -1]
                    for name, count in diagnostics.items():
                        counts[f"sampler_{name}"] = counts.get(f"sampler_{name}", 0) + count
            has_moved = np.any(states[levels[-1]] != before, axis=2)
            counts |= {"moved": float(has_moved.sum()), "free": float(has_moved.size)}
            drawn = _effects(posterior, [*map(np.concatenate, draws)])
            latent = posterior.predictor.latent(drawn.weights[-1])
            yield Round.without_latent(slice(0, len(before)), drawn, latent, counts)

    def _checked(
        self, target: EffectTarget, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        draws, diagnostics = self.sample(target, start.copy(), n_draws, rng)
        shape = len(start), n_draws, *start.shape[1:]
        if np.shape(draws) != shape or not np.isfinite(draws).all():
            raise ValueError(
                f"{type(self).__name__} must return finite draws of shape (chain, draw, unit, "
                f"rank), here {shape}, not {np.shape(draws)}"
            )
        return np.asarray(draws, dtype=float), diagnostics


def _effects(posterior: Posterior, innovations: Sequence[Floats]) -> Effects:
    """For each level's `innovations` (draw, unit, rank)."""
    pairs = zip(posterior.messages.whitened, innovations, strict=True)
    return posterior.conditioning.downward([mean + each.swapaxes(0, 1) for mean, each in pairs])


def _innovations(posterior: Posterior, effects: Sequence[Floats]) -> list[Floats]:
    """The reverse of `_effects`: e = R (u + L'P w), for u and w less their means."""
    deviations = [*map(np.subtract, effects, posterior.means.effects)]
    weights = posterior.predictor.weights_of(deviations)
    return [
        ((deviations[index] + weights[index] @ level.loaded) @ level.roots.mT).swapaxes(0, 1)
        for index, level in enumerate(posterior.conditioning.levels)
    ]
