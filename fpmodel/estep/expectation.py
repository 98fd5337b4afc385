"""The Monte Carlo E-step: the expectations in equations (11) to (13)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.seeds import Seed, generator
from fpmodel.compiled.held import Held
from fpmodel.compiled.slopes import unless_gaussian
from fpmodel.estep.block_draws import Draws, Sampling, Task, evenly
from fpmodel.estep.chains import HeldChains, Left
from fpmodel.estep.mixture_draws import MixtureDraws
from fpmodel.estep.nested_draws import draws_of
from fpmodel.model.blocks import BLOCK_ROWS, Block
from fpmodel.model.links.base import stored_dtype
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.msteps.base import CurveMeans, Statistics
from fpmodel.msteps.update import EffectSums, RowGradients

MAX_TRIES = 30


class Keep(NamedTuple):
    """Which draws to hand back: `n_draws` a chain, evenly spaced, of each `stride`-th subject."""

    n_draws: int
    stride: int = 1


class _Totals(NamedTuple):
    """Over blocks. The first two are X'M and M'M, for the `means` M of `BlockSums`."""

    by_design: Floats
    scatter: Floats
    covariances: Floats
    effects: EffectSums
    gradients: RowGradients
    squared_noise: float
    roughness: float
    counts: dict[str, float]
    kept: list[Draws]


@attrs.frozen(eq=False)
class Expectation:
    """What an E-step found. What it found of each subject is fetched only if it is asked for."""

    statistics: Statistics
    means: CurveMeans
    gradients: RowGradients
    effects: EffectSums
    chains: HeldChains
    diagnostics: dict[str, float]
    draws: Draws | None
    roughness: Callable[[], Floats]

    def variance_ratio(self, new: Parameters) -> float:
        """The mean of the E-step's K(t, t) over the `new` one, weighted by the squared noise."""
        old = self.statistics.parameters

        def on_block(block: Block, left: Left) -> Floats:
            ratios = old.variances(block.values) / new.variances(block.values)
            return np.array([ratios[block.points], np.ones(len(block.points))]) @ left.squared_noise

        weighted, total = self.chains.blocks.total(on_block, self.chains.left)
        return float(weighted / total)


@attrs.frozen(eq=False)
class EStep:
    """Draw W given the outcomes, then Z given W until its roughness is within the bounds.

    It is sent to the workers, so it holds no rows. If it is run on part of a table, `numbers` gives
    the subjects' places there. Few of a large table's curves are kept, so the others are drawn only
    for bounds, or if `all_curves` are asked for.
    """

    sampling: Sampling
    parameters: Parameters
    seed: Seed
    rounds: int = 1
    max_tries: int = MAX_TRIES
    numbers: Ints | None = None
    all_curves: bool = False

    def run(
        self, problem: Problem, chains: HeldChains, bounds: Floats | float, keep: Keep | None = None
    ) -> Expectation:
        """`rounds` times `n_draws` draws a chain. The same seed gives the same random numbers."""
        at, blocks, factor = self.parameters, chains.blocks, self.parameters.inner.factor
        limits = np.broadcast_to(np.asarray(bounds, dtype=float), problem.panel.n_subjects)
        own = blocks.cut(lambda own, _: limits[own]) if np.any(np.less(bounds, np.inf)) else None
        all_curves = self.all_curves or bool(own) or problem.panel.n_rows <= BLOCK_ROWS
        on_block = partial(self._on_block, problem.roughness_root, all_curves, chains.scale, keep)
        totals, left = blocks.sweep(on_block, chains.left, own)

        def roughness() -> Floats:
            if all_curves:
                return np.concatenate(left.each(lambda own: own.roughness))
            return attrs.evolve(self, all_curves=True).run(problem, chains, bounds).roughness()

        means = self._means(problem, totals, left)
        covariances = factor @ totals.covariances @ factor.T
        statistics = Statistics(
            means.design,
            means.projection,
            means,
            covariances[0],
            covariances[1],
            at.noise_variance * totals.squared_noise / problem.panel.n_rows,
            problem.gram,
            problem.roughness,
            at,
        )
        return Expectation(
            statistics,
            means,
            totals.gradients,
            totals.effects,
            HeldChains(blocks, left),
            self._diagnostics(totals, problem.panel.n_subjects),
            _join(totals.kept, axis=2) if keep else None,
            roughness,
        )

    def _means(self, problem: Problem, totals: _Totals, left: Held) -> CurveMeans:
        design, factor = problem.panel.design, self.parameters.inner.factor
        step = problem.design_inverse @ totals.by_design

        def residuals() -> Floats:
            return (np.concatenate(left.each(lambda own: own.means)) - design @ step) @ factor.T

        coef = problem.design_inverse @ problem.design_products @ self.parameters.coef
        coef += step @ factor.T
        scatter = factor @ (totals.scatter - totals.by_design.T @ step) @ factor.T
        return CurveMeans(design, problem.projection, coef, scatter, residuals)

    def _diagnostics(self, totals: _Totals, n_subjects: int) -> dict[str, float]:
        counts, sampling = dict(totals.counts), self.sampling
        per_round = n_subjects * sampling.n_chains * sampling.n_draws
        return {
            "n_draws": float(sampling.n_draws * self.rounds),
            "mean_roughness": float(totals.roughness / n_subjects),
            "rejection_rate": counts.pop("rejected") / (per_round * self.rounds),
            "cap_rate": counts.pop("capped") / (per_round * self.rounds),
            "move_rate": counts.pop("moved") / (counts.pop("free") or np.nan),
            **{name: float(count) for name, count in counts.items()},
        }

    def _on_block(
        self,
        roughness_root: Floats,
        all_curves: bool,
        divisor: float,
        keep: Keep | None,
        block: Block,
        left: Left,
        bounds: Floats | None,
    ) -> tuple[_Totals, Left]:
        own, n_draws = block.subjects, self.sampling.n_draws
        bounds = np.full(block.panel.n_subjects, np.inf) if bounds is None else bounds
        target, scale = block.target(self.parameters)
        limits = bounds, self.max_tries, roughness_root, all_curves
        task = Task(self.parameters, self.sampling, block, target, scale, *limits)
        kind = draws_of if unless_gaussian(block.model.noise_law) is None else MixtureDraws
        draws = kind(task, left.chains.divided(divisor), generator(self.seed, own.start))
        numbers = np.arange(own.start, own.stop) if self.numbers is None else self.numbers[own]
        n_kept, stride = keep or Keep(0)
        subjects, kept = np.flatnonzero(numbers % stride == 0), []
        # The last round alone gives them if it can.
        span = n_draws * (self.rounds if n_kept > n_draws else 1)
        rounds, places = np.divmod(evenly(span, n_kept) + self.rounds * n_draws - span, n_draws)
        for round_ in range(self.rounds):
            draws.advance(round_ in rounds or round_ == self.rounds - 1)
            if round_ in rounds and subjects.size:
                kept.append(draws.kept(subjects, places[rounds == round_]))
        sums = draws.sums()
        totals = _Totals(
            by_design=block.panel.design.T @ sums.means,
            scatter=sums.means.T @ sums.means,
            covariances=sums.covariances,
            effects=sums.effects,
            gradients=sums.gradients,
            squared_noise=sums.squared_noise.sum(),
            roughness=sums.roughness.mean(axis=1).sum(),
            counts=sums.counts,
            kept=[_join(kept, axis=1)] if kept else [],
        )
        curves = sums.chains.curves.astype(stored_dtype(block.model.link))
        chains = sums.chains._replace(curves=curves)
        return totals, Left(chains, sums.means, sums.squared_noise, sums.roughness)


def _join(parts: list[Draws], axis: int) -> Draws:
    if len(parts) == 1:
        return parts[0]
    return Draws._make(np.concatenate(values, axis=axis) for values in zip(*parts, strict=True))
