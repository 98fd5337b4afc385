"""The Monte Carlo E-step."""

from collections import Counter
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.compiled.threads import in_parallel
from fpmodel.data.arrays import Floats
from fpmodel.data.seeds import Seed, generator
from fpmodel.estep.block_draws import BlockDraws, BlockSums, Draws, evenly
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.msteps import scale as scaling
from fpmodel.msteps.base import Statistics
from fpmodel.samplers import Sampler

# Latent values in a block's round: enough to outweigh Python's overhead, few enough for the cache.
_BLOCK_WORK = (2**15, 2**18)


class Keep(NamedTuple):
    """Which draws to hand back: `n_draws` a chain, evenly spaced, of each `stride`-th subject."""

    n_draws: int
    stride: int = 1


@attrs.frozen(eq=False)
class Expectation:
    """What an E-step found.

    `chains` (subject, chain, basis) holds one unconstrained curve a chain. Curves make a better
    state than latent values: they are far fewer, and stay valid when the thresholds move.
    """

    statistics: Statistics
    scores: scaling.Scores
    chains: Floats
    roughness: Floats
    diagnostics: dict[str, float]
    draws: Draws | None


@attrs.frozen(eq=False)
class EStep:
    """Draw W given the outcomes, then Z given W until its roughness is within the bounds."""

    problem: Problem
    sampler: Sampler
    n_draws: int
    parameters: Parameters
    chains: Floats
    seed: Seed
    rounds: int = 1

    def run(self, bounds: Floats | float, keep: Keep | None = None) -> Expectation:
        """`rounds` times `n_draws` draws a chain. The same seed gives the same random numbers."""
        problem, per_round = self.problem, self.chains.shape[1] * self.n_draws
        work = np.clip(problem.panel.n_rows * per_round // 16, *_BLOCK_WORK)
        blocks = problem.blocks(max(int(work) // per_round, 1))
        limits = np.full(problem.panel.n_subjects, bounds, dtype=float)
        results = in_parallel(lambda block: self._on_block(block, limits, keep), blocks)
        parts = [sums for sums, _ in results]
        factor, noise = self.parameters.factor, self.parameters.noise_variance
        covariances = factor @ sum(part.covariances for part in parts) @ factor.T
        statistics = Statistics(
            problem.panel.design,
            problem.projection,
            np.concatenate([part.means for part in parts]),
            covariances[0],
            covariances[1],
            noise * sum(part.squared_noise for part in parts) / problem.panel.n_rows,
        )
        counts: Counter[str] = Counter()
        for part in parts:
            counts.update(part.counts)
        roughness = np.concatenate([part.roughness for part in parts])
        total = roughness.size * self.rounds
        diagnostics = {
            "n_draws": float(self.n_draws * self.rounds),
            "mean_roughness": float(roughness.mean()),
            "rejection_rate": counts.pop("rejected") / total,
            "cap_rate": counts.pop("capped") / total,
            **{name: float(count) for name, count in counts.items()},
        }
        scores = scaling.add_up([part.scores for part in parts])
        chains = np.concatenate([part.chains for part in parts])
        draws = _join([_join(kept, axis=1) for _, kept in results], axis=2) if keep else None
        return Expectation(statistics, scores, chains, roughness, diagnostics, draws)

    def _on_block(
        self, block: Block, bounds: Floats, keep: Keep | None
    ) -> tuple[BlockSums, list[Draws]]:
        own, rng = block.subjects, generator(self.seed, block.subjects.start)
        draws = BlockDraws(self.problem, self.parameters, block, bounds[own], self.chains[own], rng)
        n_kept, stride = keep or Keep(0)
        subjects = np.arange(-own.start % stride, block.panel.n_subjects, stride)
        rounds, places = np.divmod(evenly(self.rounds * self.n_draws, n_kept), self.n_draws)
        kept = []
        for round_ in range(self.rounds):
            draws.advance(self.sampler, self.n_draws)
            if round_ in rounds:
                kept.append(draws.kept(subjects, places[rounds == round_]))
        return draws.sums(), kept


def _join(parts: list[Draws], axis: int) -> Draws:
    return Draws._make(np.concatenate(values, axis=axis) for values in zip(*parts, strict=True))
