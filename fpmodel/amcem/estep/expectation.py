"""The Monte Carlo E-step: the score, and the expectations in equations (11) to (13)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.estep.bounds import MAX_TRIES, Accepted, Bounds, accept
from fpmodel.amcem.estep.chains import HeldChains, StoredChains, first_chains
from fpmodel.amcem.estep.moments import CurveSums, Moments, drawn_moments, exact_moments
from fpmodel.amcem.estep.record import ChainRecord, Draws, joined
from fpmodel.amcem.estep.score import MonteCarloScore, ScoreSums, monte_carlo_score, score_sums
from fpmodel.amcem.msteps.base import CurveMeans, Statistics
from fpmodel.amcem.samplers import Sampler
from fpmodel.amcem.samplers.chains import Chains, Round
from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.seeds import Seed, generator
from fpmodel.compiled.held import Held, added
from fpmodel.marginal.likelihood import Evaluation, evaluate
from fpmodel.marginal.propagation import Approximation, approximate
from fpmodel.model.blocks import Block
from fpmodel.model.likelihoods.base import stored_dtype
from fpmodel.model.model import Model
from fpmodel.model.problem import Problem
from fpmodel.model.terms import mean_weights

# Latent values in a round of a block's draws: enough to outweigh Python's overhead, and few enough
# for the cache.
_ROUND_SIZE = 2**18


@attrs.frozen
class Sampling:
    """How an E-step draws. The fields are `AMCEM`'s."""

    sampler: Sampler
    n_chains: int
    n_draws: int
    refresh: bool = True
    exact_moments: bool = True
    scale_gradient: bool = True


class Keep(NamedTuple):
    """Which draws to hand back: each chain's last `n_draws`, of each `stride`-th subject."""

    n_draws: int
    stride: int = 1


class _RoundSums(NamedTuple):
    """What a block's rounds add up. `first` is of the curves' first candidates, and `accepted` of
    those that met the bounds."""

    score: ScoreSums
    first: Moments
    accepted: Moments
    counts: dict[str, float]


class Totals(NamedTuple):
    """What blocks add up. `first` and `accepted` are `CurveSums`, if there is an M-step."""

    propagation: Evaluation
    monte_carlo: MonteCarloScore
    mixing: Floats
    counts: dict[str, float]
    kept: list[Draws]
    first: Any = None
    accepted: Any = None


class BySubject(NamedTuple):
    """What an E-step leaves with a block."""

    chains: StoredChains
    sites: Floats | None
    means: Floats
    roughness: Floats


@attrs.frozen(eq=False, kw_only=True)
class Expectation:
    """An E-step's results. Those of single subjects are fetched only if they are asked for.

    Attributes
    ----------
    score : (entry,)
        The Monte Carlo score, as `BlockModel.scores` orders it. Bounds play no part in it.
    propagation : Evaluation
        The same parameters' log-likelihood, score and information under EP.
    statistics, unbounded : Statistics
        Of the accepted curves, and of their first candidates.
    squared_noise : (bin,)
        The statistics' sum of E[(W - eta)^2] in each bin of time, up to a factor.
    chains : HeldChains
    diagnostics : dict of numbers
    draws : Draws or None
    """

    score: Floats
    propagation: Evaluation
    statistics: Statistics
    unbounded: Statistics
    squared_noise: Floats
    chains: HeldChains
    diagnostics: dict[str, float]
    draws: Draws | None
    _by_subject: Held

    def roughness(self) -> Floats:
        """(subject, draw), of the accepted curves."""
        return np.concatenate(self._by_subject.each(lambda each: each.roughness))


@attrs.frozen(eq=False, kw_only=True)
class EStep:
    """Draw the effects given the outcomes, and each curve until its roughness is within the bounds.

    It is sent to the workers, so it holds no rows. It makes `effort` times `n_draws` draws a chain.
    If it is run on part of a table, `numbers` gives the subjects' places there. Unless it
    `keeps_sites`, it hands back those of EP that it was given, which saves memory.
    """

    sampling: Sampling
    model: Model
    seed: Seed
    effort: int = 1
    max_tries: int = MAX_TRIES
    numbers: Ints | None = None
    keeps_sites: bool = True

    def run(
        self, problem: Problem, chains: HeldChains, bounds: Floats | float, keep: Keep | None = None
    ) -> Expectation:
        """The same seed gives the same random numbers."""
        blocks = problem.blocks()
        limits = np.broadcast_to(np.asarray(bounds, dtype=float), problem.panel.n_subjects)
        its_limits = (
            blocks.cut(lambda span: limits[span.subjects]) if np.isfinite(bounds).any() else None
        )
        on_block = partial(self._on_block, problem.roughness_root, keep or Keep(0))
        totals, left = blocks.sweep(on_block, chains.chains, chains.sites, its_limits)
        reported = left.map(lambda each: each._replace(chains=None, sites=None))
        sites = left.map(lambda each: each.sites) if self.keeps_sites else chains.sites
        return Expectation(
            score=totals.monte_carlo.score,
            propagation=totals.propagation,
            statistics=self._statistics(problem, totals.accepted, reported),
            unbounded=self._statistics(problem, totals.first, reported),
            squared_noise=totals.accepted and totals.accepted.squared_noise,
            chains=HeldChains(left.map(lambda each: each.chains), sites),
            diagnostics=self._diagnostics(totals, problem.panel.n_subjects),
            draws=joined(totals.kept, axis=2) if keep else None,
            by_subject=reported,
        )

    def _on_block(
        self,
        roughness_root: Floats,
        keep: Keep,
        block: Block,
        stored: StoredChains | None,
        sites: Floats | None,
        limits: Floats | None,
    ) -> tuple[Totals, BySubject]:
        sampling, model = self.sampling, self.model.on(block)
        rng = generator(self.seed, block.subjects.start)
        approximation = approximate(model, sites)
        posterior = approximation.posterior
        limits = np.full(block.panel.n_subjects, np.inf) if limits is None else limits
        bounds = Bounds(roughness_root, limits, self.max_tries)
        means = mean_weights(block.panel.design, self.model.parameters)
        n_draws = sampling.n_draws * self.effort
        record = ChainRecord(model, n_draws, keep.n_draws, self._kept_subjects(block, keep))

        sums: Any = None
        for draws in self._rounds(approximation, stored and stored.restored(model, posterior), rng):
            curves = accept(draws, model.predictor.factors[-1], means, bounds, rng)
            sums = added(sums, self._round_sums(approximation, draws, curves))
            record.add(draws, curves)

        totals = Totals(
            propagation=evaluate(approximation, with_information=True),
            monte_carlo=monte_carlo_score(approximation, sums.score, sampling.scale_gradient),
            first=CurveSums.of(model, sums.first),
            accepted=CurveSums.of(model, sums.accepted),
            mixing=record.mixing(),
            counts=sums.counts,
            kept=record.kept,
        )
        ends = record.chains(with_latent=not sampling.refresh)
        return totals, BySubject(
            chains=StoredChains.of(block, posterior, ends, stored_dtype(self.model.likelihood)),
            sites=approximation.stored_sites if self.keeps_sites else None,
            means=sums.accepted.means,
            roughness=record.roughness,
        )

    def _rounds(
        self, approximation: Approximation, start: Chains | None, rng: Generator
    ) -> Iterator[Round]:
        sampling, sizes = self.sampling, self._round_sizes(approximation.model.block)
        start = start or first_chains(approximation.posterior, sampling.n_chains, rng)
        return sampling.sampler._rounds(approximation, start, sizes, sampling.refresh, rng)

    @property
    def _share(self) -> float:
        """Of one draw in the E-step."""
        return 1 / (self.sampling.n_chains * self.sampling.n_draws * self.effort)

    def _round_sums(
        self, approximation: Approximation, draws: Round, curves: Accepted
    ) -> _RoundSums:
        model, candidates, share = approximation.model, draws.drawn.weights[-1], self._share
        if self.sampling.exact_moments:
            score = score_sums(approximation, draws, share)
            first = exact_moments(model, draws, share)
        else:
            latent = model.predictor.latent(candidates)
            direct = Round.without_latent(draws.chains, draws.drawn, latent, {})
            score = score_sums(approximation, direct, share)
            first = drawn_moments(model, draws, candidates, share)
        accepted = first
        if curves.n_rejected:
            # Rejection adds Monte Carlo error only where it replaced a curve.
            accepted = added(accepted, drawn_moments(model, draws, curves.weights, share))
            accepted = added(accepted, drawn_moments(model, draws, candidates, -share))
        counts = {"rejected": curves.n_rejected, "capped": curves.n_capped}
        counts["roughness"] = share * curves.roughness.sum()
        return _RoundSums(score, first, accepted, draws.counts | counts)

    def _round_sizes(self, block: Block) -> list[int]:
        """Draws a chain in each round, which are never more than `n_draws`."""
        sampling = self.sampling
        most = min(
            max(_ROUND_SIZE // (block.panel.n_rows * sampling.n_chains), 1), sampling.n_draws
        )
        n_whole, n_left = divmod(sampling.n_draws * self.effort, most)
        return [n_left] * bool(n_left) + [most] * n_whole

    def _kept_subjects(self, block: Block, keep: Keep) -> Ints:
        span = block.subjects
        numbers = np.arange(span.start, span.stop) if self.numbers is None else self.numbers[span]
        return np.flatnonzero(numbers % keep.stride == 0)

    def _statistics(self, problem: Problem, sums: CurveSums, left: Held) -> Statistics:
        parameters, design = self.model.parameters, problem.panel.design
        step = problem.design_inverse @ sums.by_design
        means = CurveMeans(
            design=design,
            projection=problem.projection,
            coef=problem.design_inverse @ problem.design_products @ parameters.coef + step,
            scatter=sums.scatter[0] - sums.by_design.T @ step,
            residuals=lambda: np.concatenate(left.each(lambda each: each.means)) - design @ step,
        )
        covariances = sums.squares - sums.scatter
        # Rows without W say nothing of the noise, which then stays as it is.
        noise_ratio = sums.squared_noise.sum() / problem.panel.n_rows or 1.0
        return Statistics(
            design=design,
            projection=problem.projection,
            curve_means=means,
            curve_covariance=covariances[0],
            leveraged_covariance=covariances[1],
            mean_squared_noise=parameters.noise_variance * noise_ratio,
            gram=problem.gram,
            roughness=problem.roughness,
            parameters=parameters,
        )

    def _diagnostics(self, totals: Totals, n_subjects: int) -> dict[str, float]:
        counts, n_draws = dict(totals.counts), self.sampling.n_draws * self.effort
        n_curves = n_subjects * self.sampling.n_chains * n_draws
        diagnostics = {
            "n_draws": float(n_draws),
            "effective_size": float(totals.mixing[0] / (totals.mixing[1] or np.nan)),
            "move_rate": counts.pop("moved") / (counts.pop("free") or np.nan),
            "stein_discrepancy": totals.monte_carlo.discrepancy
            / (totals.monte_carlo.scale or np.nan),
        }
        if totals.accepted:
            diagnostics["mean_roughness"] = float(counts.pop("roughness") / n_subjects)
            diagnostics["rejection_rate"] = counts.pop("rejected") / n_curves
            diagnostics["cap_rate"] = counts.pop("capped") / n_curves
        diagnostics["unconverged_blocks"] = float(totals.propagation.n_unconverged)
        return diagnostics | {name: float(count) for name, count in counts.items()}
