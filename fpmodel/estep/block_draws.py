"""One block's share of an E-step under Gaussian noise: its draws, and their running moments."""

from collections import Counter
from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.compiled import curves as loops
from fpmodel.compiled import slopes as column
from fpmodel.compiled.shifts import shift_latent
from fpmodel.compiled.simd import pad
from fpmodel.data.arrays import Floats, Ints
from fpmodel.marginal import chain_rule
from fpmodel.model.blocks import Block
from fpmodel.model.mean import mean_weights
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.target import Target
from fpmodel.msteps.completion import RowGradients
from fpmodel.samplers import Sampler

# The gradient in the scale and thresholds costs more than a draw, so only some draws give it.
# Thresholds rest on it alone, and get four times as many.
_SLOPE_STRIDE = 8


@attrs.frozen
class Sampling:
    """How an E-step draws. The fields are `AMCEM`'s."""

    sampler: Sampler
    n_chains: int
    n_draws: int
    refresh: bool = True
    exact_moments: bool = True
    scale_gradient: bool = True


class Chains(NamedTuple):
    """Where the chains stand, on the raw scale.

    Attributes
    ----------
    curves : (subject, chain, basis)
        One curve each, which no bound has touched.
    latent : (chain, row), optional
        W less the terms of the row. Without it, W is drawn afresh given the curves.
    """

    curves: Floats
    latent: Floats | None = None

    def divided(self, scale: float) -> "Chains":
        return Chains(self.curves / scale, None if self.latent is None else self.latent / scale)

    def of(self, block: Block) -> "Chains":
        latent = None if self.latent is None else self.latent[:, block.rows]
        return Chains(self.curves[block.subjects], latent)


class Draws(NamedTuple):
    """Draws of W on the identified scale, and of the curves on the raw scale.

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
    """What a block's draws add up to.

    Attributes
    ----------
    means : (subject, rank)
        Of the effects u.
    covariances : (2, rank, rank)
        Theirs: summed, and summed with the leverages as weights.
    squared_noise : (row,) or (1,)
        E[(W - Z)^2] over the noise variance: for each row, or in all.
    """

    means: Floats
    covariances: Floats
    squared_noise: Floats
    gradients: RowGradients
    chains: Chains
    roughness: Floats
    counts: Counter[str]


class Task(NamedTuple):
    """What one block's draws are made from. `bounds` and `leverages` are (subject,)."""

    problem: Problem
    parameters: Parameters
    sampling: Sampling
    block: Block
    target: Target
    scale: Floats
    bounds: Floats
    max_tries: int
    leverages: Floats


def evenly(total: int, count: int) -> Ints:
    """`count` evenly spaced indices below `total`, ending with the last."""
    return np.arange(1, count + 1) * total // count - 1


class BlockDraws:
    """Curves are drawn as v, the effects whitened given W; see `Target.conditional`."""

    def __init__(self, task: Task, chains: Chains, rng: Generator) -> None:
        self._task, self._rng = task, rng
        target, block, parameters = task.target, task.block, task.parameters
        self._ragged, self._noise_sd = target.packed[:2], target.grid_noise_sd[block.points]
        self._roots = target.conditional[0][block.grids]
        self._centres = mean_weights(block.panel.design, parameters)
        self._to_weights = self._roots[:, :, : target.rank] @ parameters.factor.T
        rough = task.problem.roughness_root
        offset, slope = self._centres @ rough.T, pad(rough @ parameters.factor)
        self._bound = loops.Bound(offset, slope, task.bounds, task.max_tries)
        if chains.latent is None:
            self._state = loops.evaluate_draws(*self._ragged, pad(block.values), pad(chains.curves))
            loops.add_noise(target.lower, target.upper, self._noise_sd, self._state, rng)
        else:
            self._state = np.clip(np.ascontiguousarray(chains.latent), target.lower, target.upper)
        self._by_row = not (task.sampling.exact_moments and task.sampling.scale_gradient)
        self._rounds, self._squares = 0, np.zeros(len(task.scale) if self._by_row else 1)
        self._mean, self._second = np.zeros(self._roots.shape[:2]), np.zeros(self._roots.shape)
        self._latent_sum = np.zeros(len(task.scale))
        self._slopes = np.zeros((len(task.scale), column.N_SLOPES))
        self._counts: Counter[str] = Counter()

    def advance(self) -> None:
        """One round of Algorithm 1's draws: W given the intervals, then a smooth Z given each W."""
        task, target, (roots, gains) = self._task, self._task.target, self._task.target.conditional
        if task.sampling.refresh:
            shift_latent(target.packed, gains, target.rank, self._state, self._rng)
        self._latent = self._sample()
        flat = self._latent.reshape(-1, len(target.mean))
        law = target.mean, target.grid_noise_sd, gains
        expected, squares = loops.project(*self._ragged, *law, flat)
        self._last = found = loops.draw_effects(
            expected, roots, target.grids, target.rank, self._bound, self._rng
        )
        self._rounds += 1
        if task.sampling.exact_moments:
            self._mean += found.mean
            self._second += found.second
        else:
            self._mean += found.accepted.mean(axis=1)
            self._second += found.accepted.swapaxes(1, 2) @ found.accepted / len(flat)
        if self._by_row:
            self._squares += (
                np.mean((flat - self._curves(found.accepted)) ** 2, 0) / self._noise_sd**2
            )
        else:
            self._squares += squares - 2 * found.cross
        if task.parameters.row_coef.size:
            self._latent_sum += flat.mean(axis=0)
        self._counts.update(rejected=found.n_rejected, capped=found.n_capped)
        if task.problem.link.standardized or task.parameters.link.size:
            stride = _SLOPE_STRIDE // 4 if task.parameters.link.size else _SLOPE_STRIDE
            column.slopes_given_others(target.packed, gains, flat, expected, stride, self._slopes)

    def kept(self, subjects: Ints, draws: Ints) -> Draws:
        """Some of the last round's draws."""
        task, shape = self._task, (len(self._centres), *self._latent.shape[:2])
        own = self._last.accepted.reshape(*shape, -1)[subjects[:, None], :, draws]
        weights = own.reshape(len(own), len(draws) * shape[1], own.shape[-1])
        weights = weights @ self._to_weights[subjects] + self._centres[subjects, None]
        weights = weights.reshape(*own.shape[:3], self._centres.shape[1])
        roughness = self._last.roughness.reshape(shape)[subjects[:, None], :, draws]
        rows = task.block.panel.rows_of(subjects)
        latent = self._latent[:, draws].take(rows, axis=2) / task.scale[rows]
        if task.parameters.row_coef.size:
            latent += task.block.shift(task.parameters)[rows]
        return Draws(latent, weights.transpose(2, 1, 0, 3), roughness.T)

    def sums(self) -> BlockSums:
        task, rank = self._task, self._task.target.rank
        mean, second = self._mean / self._rounds, self._second / self._rounds
        to_effects = self._roots.swapaxes(1, 2)
        effects = (to_effects @ mean[:, :, None])[:, :rank]
        products = to_effects @ second @ self._roots
        variances = products[:, :rank, :rank] - effects * effects.swapaxes(1, 2)
        squares = self._squares / self._rounds
        if not self._by_row:
            # The last term of |e - G v|^2 is v'G'G v, and G'G = I - R R'.
            squares += np.einsum("ikk->", second) - np.einsum("ikk->", products)
        n_draws = self._latent.shape[1]
        curves = self._last.first[:, n_draws - 1 :: n_draws] @ self._to_weights
        return BlockSums(
            effects[:, :, 0],
            np.array([variances.sum(axis=0), np.tensordot(task.leverages, variances, 1)]),
            squares,
            RowGradients(*self._scale_and_link_gradients(), *self._row_gradients(mean)),
            Chains(self._centres[:, None] + curves, None if task.sampling.refresh else self._state),
            self._last.roughness,
            self._counts,
        )

    def _curves(self, whitened: Floats) -> Floats:
        """Z at the rows, (draw, row), for draws of v."""
        target = self._task.target
        loadings = target.conditional[1] * target.grid_noise_sd[:, None]
        return target.mean + loops.evaluate_draws(*self._ragged, loadings, whitened)

    def _scale_and_link_gradients(self) -> tuple[Floats, float, Floats, Floats, Floats]:
        task, block, slopes = self._task, self._task.block, self._slopes / self._rounds
        link: tuple[Floats, Floats] = np.empty(0), np.empty((0, 0))
        if task.parameters.link.size:
            moves = chain_rule.end_slopes(
                task.problem.link, block.panel.outcomes, task.parameters.link
            )
            lower, upper = (each * task.scale[:, None] for each in moves)
            gradient = slopes[:, column.LOWER] @ lower + slopes[:, column.UPPER] @ upper
            link = gradient, chain_rule.link_information(lower, upper, slopes)
        bins = block.grid_bins[block.points]
        return (
            chain_rule.scale_gradient(block, task.target, slopes),
            slopes[:, column.SCALE].sum(),
            np.bincount(bins, slopes[:, column.SCALE_SCALE], task.problem.n_bins).astype(float),
            *link,
        )

    def _row_gradients(self, mean: Floats) -> tuple[Floats, Floats]:
        task = self._task
        if not task.parameters.row_coef.size:
            return np.empty(0), np.empty((0, 0))
        slopes = task.block.shift_slopes() * (task.scale / self._noise_sd)[:, None]
        noise = self._latent_sum / self._rounds - self._curves(mean[:, None].copy())[0]
        across = chain_rule.through_effects(task.target, slopes / self._noise_sd[:, None])
        across = (self._roots[:, :, : task.target.rank] @ across).reshape(-1, slopes.shape[1])
        return noise / self._noise_sd @ slopes, slopes.T @ slopes - across.T @ across

    def _sample(self) -> Floats:
        target, sampler, start = self._task.target, self._task.sampling.sampler, self._state
        n_draws = self._task.sampling.n_draws
        latent, diagnostics = sampler.sample(target, start.copy(), n_draws, self._rng)
        latent = np.ascontiguousarray(latent, dtype=float)
        fits = latent.shape == (len(start), n_draws, start.shape[1])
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
        if self._rounds == 0:
            n_moved = int(np.count_nonzero(np.abs(self._state - start) > slack))
            n_free = len(start) * int(np.count_nonzero(target.lower < target.upper))
            self._counts.update(moved=n_moved, free=n_free)
        return latent
