"""One block's share of an E-step under Gaussian noise: its draws, and their running moments."""

from collections import Counter
from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.bits import bits_of
from fpmodel.compiled.curves import add_noise
from fpmodel.estep.curve_draws import Bound, EffectDraws, Moments, draw_effects
from fpmodel.estep.row_slopes import RowSlopes
from fpmodel.estep.shifts import Shifts
from fpmodel.marginal import chain_rule
from fpmodel.model.blocks import Block
from fpmodel.model.mean import mean_weights
from fpmodel.model.parameters import Parameters
from fpmodel.model.target import Target
from fpmodel.msteps.update import EffectSums, RowGradients
from fpmodel.samplers import Sampler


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
    """Where a block's chains stand, on the raw scale.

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
        curves = self.curves.astype(float) / scale
        return Chains(curves, None if self.latent is None else self.latent / scale)

    def of(self, subjects: Ints | slice, rows: Ints | slice) -> "Chains":
        return Chains(self.curves[subjects], None if self.latent is None else self.latent[:, rows])


class Draws(NamedTuple):
    """Draws of W on the identified scale, and of the curves on the raw scale.

    Attributes
    ----------
    latent : (chain, draw, row)
    weights : (chain, draw, subject, basis)
    roughness : (chain, draw, subject)
    unit_weights : (chain, draw, subject, unit, basis)
        What each nested unit adds to the subject's mean. Without nesting it is empty.
    """

    latent: Floats
    weights: Floats
    roughness: Floats
    unit_weights: Floats


class BlockSums(NamedTuple):
    """What a block's draws add up to.

    Attributes
    ----------
    means : (subject, rank)
        Of the whole curves' effects.
    covariances : (2, rank, rank)
        Theirs: summed, and summed with the leverages as weights.
    squared_noise : (row,) or (1,)
        E[(W - Z)^2] over the noise variance: for each row, or in all.
    """

    means: Floats
    covariances: Floats
    effects: EffectSums
    squared_noise: Floats
    gradients: RowGradients
    chains: Chains
    roughness: Floats
    counts: dict[str, float]


class Task(NamedTuple):
    """What one block's draws are made from. `bounds` is (subject,).

    Without `all_curves`, exact moments draw a curve only to keep it or to carry a chain on.
    """

    parameters: Parameters
    sampling: Sampling
    block: Block
    target: Target
    scale: Floats
    bounds: Floats
    max_tries: int
    roughness_root: Floats
    all_curves: bool


def evenly(total: int, count: int) -> Ints:
    """`count` evenly spaced indices below `total`, ending with the last."""
    return np.arange(1, count + 1) * total // count - 1


def _picked(values: Floats, rows: Ints, columns: Ints) -> Floats:
    """Several times as quick as indexing both at once."""
    return values.take(rows, axis=0).take(columns, axis=1)


class BlockDraws:
    """Rounds of draws, each from where the last left the chains."""

    def __init__(self, task: Task, chains: Chains, rng: Generator) -> None:
        self._task, self._rng = task, rng
        target, block, parameters = task.target, task.block, task.parameters
        self._noise_sd = target.grid_noise_sd[block.points]
        self._centres = mean_weights(block.panel.design, parameters)
        rough = task.roughness_root
        offset, slope = self._centres @ rough.T, rough @ parameters.inner.factor
        self._bound = Bound(offset, slope, task.bounds, task.max_tries)
        if chains.latent is None:
            self._state = block.curves(chains.curves)
            add_noise(target.lower, target.upper, self._noise_sd, self._state, bits_of(rng))
        else:
            self._state = np.clip(np.ascontiguousarray(chains.latent), target.lower, target.upper)
        self._shifts = Shifts.of(target) if task.sampling.refresh else None
        self._by_row = not (task.sampling.exact_moments and task.sampling.scale_gradient)
        self._rounds, self._squares = 0, np.zeros(len(task.scale) if self._by_row else 1)
        self._moments = Moments(target, block.leverages, task.sampling.exact_moments)
        self._latent_sum = np.zeros(len(task.scale))
        self._slopes = RowSlopes(parameters, block, target)
        self._counts: Counter[str] = Counter()

    def advance(self, is_read: bool = True) -> None:
        """One round of Algorithm 1's draws: W given the intervals, then a smooth Z given each W.

        Exact moments without bounds need no Z, unless the round `is_read` by `kept` or `sums`.
        """
        task, target = self._task, self._task.target
        is_bounded = task.bounds.min() < np.inf
        self._needs_curves = (is_read and task.all_curves) or self._by_row or is_bounded
        self._latent = self._draw_latent()
        self._state = np.clip(self._latent[:, -1], target.lower, target.upper)
        flat = self._latent.reshape(-1, len(target.mean))
        whitened, squares = target.project(flat)
        squares -= np.vdot(whitened, whitened) / len(flat)
        self._last = found = self._draw_curves(whitened[:, :, : target.rank])
        self._moments.add(found)
        self._rounds += 1
        if self._by_row:
            noise = (flat - self._curves(found.accepted)) / self._noise_sd
            self._squares += np.mean(noise**2, axis=0)
        else:
            # The noise's sum of squares is |e|^2 - |G'e|^2 + |z|^2 - |u|^2; `sums` takes the last.
            self._squares += squares + found.lengthening / len(flat) + len(whitened) * target.rank
        if task.parameters.row_coef.size:
            self._latent_sum += flat.mean(axis=0)
        n_capped = found.n_rejected - len(found.replaced[0])
        self._counts.update(rejected=found.n_rejected, capped=n_capped)
        self._slopes.add(flat, whitened)

    def kept(self, subjects: Ints, draws: Ints) -> Draws:
        """Some of the last round's draws."""
        task, (n_chains, n_draws, _) = self._task, self._latent.shape
        places = (n_draws * np.arange(n_chains)[:, None] + draws).ravel()
        own, roughness = _picked(self._last.accepted, subjects, places), self._last.roughness
        if self._needs_curves:
            roughness = _picked(roughness, subjects, places)
        else:
            # On a stream of their own, so that what is kept changes no estimate.
            law = task.target.roots[subjects], self._bound.of(subjects), self._rng.spawn(1)[0]
            found = draw_effects(own, *law)
            own, roughness = found.accepted, found.roughness
        shape, rows = (n_chains, len(draws), -1), task.block.panel.rows_of(subjects)
        weights = self._weights(own) + self._centres[subjects, None]
        weights = weights.swapaxes(0, 1).reshape(*shape, weights.shape[2])
        latent = _picked(self._latent.reshape(n_chains * n_draws, -1), places, rows)
        latent /= task.scale[rows]
        if task.parameters.row_coef.size:
            latent += task.block.shift(task.parameters)[rows]
        no_units = np.empty((*weights.shape[:3], 0, 0))
        return Draws(latent.reshape(shape), weights, roughness.T.reshape(shape), no_units)

    def sums(self) -> BlockSums:
        means, (effects, covariances) = self._moments.means, self._effect_sums()
        n_draws, refresh = self._latent.shape[1], self._task.sampling.refresh
        ends, roughness = self._last.first[:, n_draws - 1 :: n_draws], self._last.roughness
        if not self._needs_curves:
            found = draw_effects(ends, self._task.target.roots, self._bound, self._rng)
            ends, roughness = found.first, found.roughness
        curves = self._weights(ends) + self._centres[:, None]
        on_scale = self._slopes.gradients(self._task.scale)
        return BlockSums(
            means,
            covariances,
            effects,
            self._squares / self._rounds - (0 if self._by_row else effects.second.trace()),
            RowGradients._make([*on_scale, *self._row_gradients(means)]),
            Chains(curves, None if refresh else self._state),
            roughness,
            dict(self._counts),
        )

    def _draw_latent(self) -> Floats:
        """(chain, draw, row)"""
        if self._shifts:
            self._shifts.apply(self._state, self._rng)
        return self._sample(self._task.target, self._state, self._task.sampling.n_draws)

    def _draw_curves(self, whitened: Floats) -> EffectDraws:
        """Given each draw's G'e."""
        roots = self._task.target.roots
        if not self._needs_curves:
            return EffectDraws.undrawn(whitened @ roots)
        return draw_effects(whitened @ roots, roots, self._bound, self._rng)

    def _effect_sums(self) -> tuple[EffectSums, Floats]:
        """With the `covariances` of `BlockSums`."""
        second, covariances, exact = self._moments.second()
        by_design = self._task.block.panel.design.T @ self._moments.means
        return EffectSums(by_design, second[0], exact[0]), covariances

    def _weights(self, effects: Floats) -> Floats:
        """L u, along the last axis."""
        weights = effects.reshape(-1, effects.shape[-1]) @ self._task.parameters.inner.factor.T
        return weights.reshape(*effects.shape[:-1], -1)

    def _curves(self, effects: Floats) -> Floats:
        """Z at the rows, (draw, row), for `effects` (subject, draw, rank)."""
        return self._task.block.curves(self._weights(effects) + self._centres[:, None])

    def _row_gradients(self, means: Floats) -> tuple[Floats, Floats]:
        task = self._task
        if not task.parameters.row_coef.size:
            return np.empty(0), self._row_information(np.empty((len(task.scale), 0)))
        slopes = task.block.shift_slopes() * (task.scale / self._noise_sd)[:, None]
        noise = self._latent_sum / self._rounds - self._curves(means[:, None])[0]
        return noise / self._noise_sd @ slopes, self._row_information(slopes)

    def _row_information(self, slopes: Floats) -> Floats:
        """Given W, about parameters that move it by `slopes` of the noise's sd."""
        if not slopes.size:
            return np.empty((0, 0))
        across = chain_rule.through_effects(self._task.target, slopes / self._noise_sd[:, None])
        across = (self._task.target.roots @ across).reshape(-1, slopes.shape[1])
        return slopes.T @ slopes - across.T @ across

    def _sample(self, target: Target, start: Floats, n_draws: int) -> Floats:
        sampler = self._task.sampling.sampler
        latent, diagnostics = sampler.sample(target, start.copy(), n_draws, self._rng)
        latent = np.ascontiguousarray(latent, dtype=float)
        if latent.shape != (len(start), n_draws, start.shape[1]):
            raise self._refusal()
        last = latent[:, -1]
        if not (np.all(target.lower <= last) and np.all(last <= target.upper)):
            inside = np.clip(last, target.lower, target.upper)
            if not np.all(np.abs(inside - last) <= self._slack(inside)):
                raise self._refusal()
        self._counts.update({f"sampler_{name}": count for name, count in diagnostics.items()})
        if "free" not in self._counts:
            # One chain is enough to tell a sampler that does nothing.
            n_moved = int(np.count_nonzero(np.abs(last[0] - start[0]) > self._slack(start[0])))
            n_free = int(np.count_nonzero(target.lower < target.upper))
            self._counts.update(moved=n_moved, free=n_free)
        return latent

    def _slack(self, latent: Floats) -> Floats:
        """What rounding may do to these values."""
        return 1e-6 * (self._noise_sd + np.abs(latent))

    def _refusal(self) -> ValueError:
        return ValueError(
            f"{type(self._task.sampling.sampler).__name__} must return draws of shape (chain, "
            "draw, row) inside their intervals; fpmodel.testing.check_sampler says what is wrong"
        )
