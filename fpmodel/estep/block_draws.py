"""One block's share of an E-step: its draws, and their running moments."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fpmodel.compiled import curves as loops
from fpmodel.compiled.simd import pad
from fpmodel.compiled.slopes import N_SLOPES, slopes_given_curves
from fpmodel.data.arrays import Floats, Ints
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.msteps.scale import Scores, scores_from
from fpmodel.samplers import Sampler

MAX_TRIES = 30
# The gradient in the scale and thresholds costs more than a draw, so only some draws give it.
_SLOPE_STRIDE = 8


class Draws(NamedTuple):
    """Draws on the raw scale.

    Attributes
    ----------
    latent : (chain, draw, row)
    weights : (chain, draw, subject, basis)
    roughness : (chain, draw, subject)
    """

    latent: Floats
    weights: Floats
    roughness: Floats


class BlockSums(NamedTuple):
    """`covariances` are those of the scores u: their sum, and their sum weighted by leverage."""

    means: Floats
    covariances: Floats
    squared_noise: float
    scores: Scores
    chains: Floats
    roughness: Floats
    counts: Counter[str]


def evenly(total: int, count: int) -> Ints:
    """`count` evenly spaced indices below `total`, ending with the last."""
    return np.arange(1, count + 1) * total // count - 1


class BlockDraws:
    """Curves are drawn as v, the scores whitened given W; see `Target.conditional`."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        block: Block,
        bounds: Floats,
        chains: Floats,
        rng: Generator,
    ) -> None:
        self._problem, self._parameters, self._block, self._rng = problem, parameters, block, rng
        self._target, self._scale = target, _ = block.target(problem.link, parameters)
        self._ragged, self._noise_sd = target.packed[:2], target.grid_noise_sd[target.points]
        self._roots = target.conditional[0][block.grids]
        self._centres = block.panel.design @ parameters.coef
        self._to_weights = self._roots[:, :, : target.rank] @ parameters.factor.T
        rough = problem.roughness_root
        offset, slope = self._centres @ rough.T, pad(rough @ parameters.factor)
        self._bound = loops.Bound(offset, slope, bounds, MAX_TRIES)
        self._state = loops.evaluate_draws(*self._ragged, pad(block.values), pad(chains))
        loops.add_noise(target.lower, target.upper, self._noise_sd, self._state, rng)
        self._rounds, self._squared_noise = 0, 0.0
        self._mean, self._second = np.zeros(self._roots.shape[:2]), np.zeros(self._roots.shape)
        self._slopes = np.zeros((len(self._scale), N_SLOPES))
        self._counts: Counter[str] = Counter()

    def advance(self, sampler: Sampler, n_draws: int) -> None:
        """One round: W given the intervals, then a smooth enough curve given each W."""
        target, (roots, gains) = self._target, self._target.conditional
        self._latent = self._sample(sampler, n_draws)
        flat = self._latent.reshape(-1, len(target.mean))
        law = target.mean, target.grid_noise_sd, gains
        expected, squares = loops.project(*self._ragged, *law, flat)
        self._last = found = loops.draw_scores(
            expected, roots, target.grids, target.rank, self._bound, self._rng
        )
        self._rounds += 1
        self._mean += found.mean
        self._second += found.second
        self._squared_noise += squares - 2 * found.cross
        self._counts.update(rejected=found.n_rejected, capped=found.n_capped)
        if self._problem.link.standardized or self._parameters.link.size:
            some = found.accepted.take(evenly(len(flat), -(-len(flat) // _SLOPE_STRIDE)), axis=1)
            loadings = gains * target.grid_noise_sd[:, None]
            curves = target.mean + loops.evaluate_draws(*self._ragged, loadings, some)
            slopes_given_curves(target.lower, target.upper, self._noise_sd, curves, self._slopes)

    def kept(self, subjects: Ints, draws: Ints) -> Draws:
        """Some of the last round's draws."""
        shape = len(self._centres), *self._latent.shape[:2]
        chosen = np.ix_(subjects, np.arange(shape[1]), draws)
        weights = self._last.accepted.reshape(*shape, -1)[chosen] @ self._to_weights[subjects, None]
        weights += self._centres[subjects, None, None]
        roughness = self._last.roughness.reshape(shape)[chosen]
        latent = self._latent[:, draws][:, :, self._block.panel.rows_of(subjects)]
        return Draws(latent, np.moveaxis(weights, 0, 2), np.moveaxis(roughness, 0, 2))

    def sums(self) -> BlockSums:
        problem, block, rank = self._problem, self._block, self._target.rank
        mean, second = self._mean / self._rounds, self._second / self._rounds
        to_scores = self._roots.swapaxes(1, 2)
        scores = (to_scores @ mean[:, :, None])[:, :rank]
        products = to_scores @ second @ self._roots
        variances = products[:, :rank, :rank] - scores * scores.swapaxes(1, 2)
        leveraged = np.einsum("i,ikm->km", problem.leverages[block.subjects], variances)
        # The last term of |e - G v|^2 is v'G'G v, and G'G = I - R R'.
        fitted_squares = np.einsum("ikk->", second) - np.einsum("ikk->", products)
        slopes, n_draws = self._slopes / self._rounds, self._latent.shape[1]
        return BlockSums(
            self._centres + scores[:, :, 0] @ self._parameters.factor.T,
            np.array([variances.sum(axis=0), leveraged]),
            self._squared_noise / self._rounds + fitted_squares,
            scores_from(slopes, problem, block, self._target, self._scale, self._parameters.link),
            self._centres[:, None] + self._last.first[:, n_draws - 1 :: n_draws] @ self._to_weights,
            self._last.roughness,
            self._counts,
        )

    def _sample(self, sampler: Sampler, n_draws: int) -> Floats:
        target, (n_chains, n_rows) = self._target, self._state.shape
        latent, diagnostics = sampler.sample(target, self._state, n_draws, self._rng)
        latent = np.ascontiguousarray(latent, dtype=float)
        fits = latent.shape == (n_chains, n_draws, n_rows)
        if fits:
            self._state = np.clip(latent[:, -1], target.lower, target.upper)
            slack = 1e-6 * (self._noise_sd + np.abs(self._state))
            fits = bool(np.all(np.abs(self._state - latent[:, -1]) <= slack))
        if not fits:
            raise ValueError(
                f"{type(sampler).__name__} must return draws of shape (chain, draw, row) inside "
                "their intervals; fpmodel.testing.check_sampler says what is wrong"
            )
        self._counts.update({f"sampler_{name}": count for name, count in diagnostics.items()})
        return latent
