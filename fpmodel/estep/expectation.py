"""The Monte Carlo E-step: the expectations in equations (11) to (13)."""

from collections import Counter
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import Seed, generator
from fpmodel.compiled.threads import in_parallel
from fpmodel.estep.block_draws import BlockSums, Chains, Draws, Sampling, Task, evenly
from fpmodel.estep.mixture_draws import MixtureDraws
from fpmodel.estep.nested_draws import draws_of
from fpmodel.marginal.propagation import BLOCK_ROWS, approximate
from fpmodel.model.blocks import Block
from fpmodel.model.mean import mean_weights
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.msteps import Statistics
from fpmodel.msteps.update import EffectSums, RowGradients, add_up

# Latent values in a block's round: enough to outweigh Python's overhead, few enough for the cache.
_BLOCK_WORK = (2**15, 2**18)
MAX_TRIES = 30


class Keep(NamedTuple):
    """Which draws to hand back: `n_draws` a chain, evenly spaced, of each `stride`-th subject."""

    n_draws: int
    stride: int = 1


@attrs.frozen(eq=False)
class Expectation:
    """What an E-step found. See `BlockSums` for the squares."""

    statistics: Statistics
    gradients: RowGradients
    effects: EffectSums
    squared_noise: Floats
    chains: Chains
    roughness: Floats
    diagnostics: dict[str, float]
    draws: Draws | None


def first_chains(problem: Problem, parameters: Parameters, n_chains: int, seed: Seed) -> Chains:
    """Curves from a Gaussian approximation to each subject's posterior, in place of a burn-in."""
    factor = parameters.inner.factor
    shape = problem.panel.n_subjects, n_chains, factor.shape[1]
    noise, curves = generator(seed).standard_normal(shape), np.empty((*shape[:2], problem.n_basis))

    def on_block(block: Block) -> None:
        found = approximate(problem.target(block, parameters)[0], problem.noise_law, None, 1)
        roots = np.linalg.cholesky(found.whole.covariances + 1e-9 * np.eye(shape[2]))
        effects = found.whole.means[:, None] + noise[block.subjects] @ roots.swapaxes(1, 2)
        centres = mean_weights(block.panel.design, parameters)
        curves[block.subjects] = centres[:, None] + effects @ factor.T

    in_parallel(on_block, problem.blocks(BLOCK_ROWS))
    return Chains(curves)


@attrs.frozen(eq=False)
class EStep:
    """Draw W given the outcomes, then Z given W until its roughness is within the bounds."""

    problem: Problem
    sampling: Sampling
    parameters: Parameters
    chains: Chains
    seed: Seed
    rounds: int = 1
    max_tries: int = MAX_TRIES

    def run(self, bounds: Floats | float, keep: Keep | None = None) -> Expectation:
        """`rounds` times `n_draws` draws a chain. The same seed gives the same random numbers."""
        problem, parameters, panel = self.problem, self.parameters, self.problem.panel
        per_round = self.sampling.n_chains * self.sampling.n_draws
        work = np.clip(panel.n_rows * per_round // 16, *_BLOCK_WORK)
        blocks = problem.blocks(max(int(work) // per_round, 1))
        limits = np.full(panel.n_subjects, bounds, dtype=float)
        results = in_parallel(lambda block: self._on_block(block, limits, keep), blocks)
        parts, factor = [sums for sums, _ in results], parameters.inner.factor
        effects = np.concatenate([part.means for part in parts])
        covariances = factor @ sum(part.covariances for part in parts) @ factor.T
        squares = np.concatenate([part.squared_noise for part in parts])
        statistics = Statistics(
            panel.design,
            problem.projection,
            mean_weights(panel.design, parameters) + effects @ factor.T,
            covariances[0],
            covariances[1],
            parameters.noise_variance * squares.sum() / panel.n_rows,
            problem.gram,
            problem.roughness,
            parameters,
        )
        chains = Chains(np.concatenate([part.chains.curves for part in parts]))
        if not self.sampling.refresh:
            chains = chains._replace(latent=np.hstack([part.chains[1] for part in parts]))  # type: ignore[misc]
        roughness = np.concatenate([part.roughness for part in parts])
        return Expectation(
            statistics,
            add_up([part.gradients for part in parts]),
            add_up([part.effects for part in parts]),
            squares,
            chains,
            roughness,
            self._diagnostics(parts, roughness),
            _join([_join(kept, axis=1) for _, kept in results], axis=2) if keep else None,
        )

    def _diagnostics(self, parts: list[BlockSums], roughness: Floats) -> dict[str, float]:
        counts: Counter[str] = Counter()
        for part in parts:
            counts.update(part.counts)
        total = roughness.size * self.rounds
        return {
            "n_draws": float(self.sampling.n_draws * self.rounds),
            "mean_roughness": float(roughness.mean()),
            "rejection_rate": counts.pop("rejected") / total,
            "cap_rate": counts.pop("capped") / total,
            "move_rate": counts.pop("moved") / (counts.pop("free") or np.nan),
            **{name: float(count) for name, count in counts.items()},
        }

    def _on_block(
        self, block: Block, bounds: Floats, keep: Keep | None
    ) -> tuple[BlockSums, list[Draws]]:
        problem, own, n_draws = self.problem, block.subjects, self.sampling.n_draws
        target, scale = problem.target(block, self.parameters)
        limits = bounds[own], self.max_tries, problem.leverages[own]
        task = Task(problem, self.parameters, self.sampling, block, target, scale, *limits)
        kind = draws_of if problem.has_gaussian_noise else MixtureDraws
        draws = kind(task, self.chains.of(block), generator(self.seed, own.start))
        n_kept, stride = keep or Keep(0)
        subjects = np.arange(-own.start % stride, block.panel.n_subjects, stride)
        rounds, places = np.divmod(evenly(self.rounds * n_draws, n_kept), n_draws)
        kept = []
        for round_ in range(self.rounds):
            draws.advance()
            if round_ in rounds:
                kept.append(draws.kept(subjects, places[rounds == round_]))
        return draws.sums(), kept


def _join(parts: list[Draws], axis: int) -> Draws:
    if len(parts) == 1:
        return parts[0]
    return Draws._make(np.concatenate(values, axis=axis) for values in zip(*parts, strict=True))
