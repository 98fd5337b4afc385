"""The Monte Carlo E-step."""

from collections import Counter
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.data.arrays import Floats
from fpmodel.inference import scale as scaling
from fpmodel.inference.blocks import Block
from fpmodel.inference.kernels import curves as kernels
from fpmodel.inference.kernels.simd import pad
from fpmodel.inference.kernels.slopes import N_SLOPES, slopes_given_curves
from fpmodel.inference.mstep import Statistics
from fpmodel.inference.problem import Problem
from fpmodel.inference.samplers import Sampler
from fpmodel.inference.seeds import Seed, generator
from fpmodel.inference.target import Target
from fpmodel.inference.threads import in_parallel
from fpmodel.model.parameters import Parameters

MAX_TRIES = 30
_BLOCK_WORK = (2**15, 2**18)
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


class _Part(NamedTuple):
    means: Floats
    covariances: Floats
    squared_noise: float
    scores: scaling.Scores
    chains: Floats
    roughness: Floats
    counts: Counter[str]
    draws: list[Draws]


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
        parts = in_parallel(lambda block: self._on_block(block, limits, keep), blocks)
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
        draws = _join([_join(part.draws, axis=1) for part in parts], axis=2) if keep else None
        return Expectation(statistics, scores, chains, roughness, diagnostics, draws)

    def _on_block(self, block: Block, bounds: Floats, keep: Keep | None) -> _Part:
        problem, factor = self.problem, self.parameters.factor
        rng = generator(self.seed, block.subjects.start)
        target, scale = block.target(problem.link, self.parameters)
        ragged, rank = target.packed[:2], target.rank
        roots, gains = target.conditional
        own_roots, noise_sd = roots[block.grids], target.grid_noise_sd[target.points]
        centres = block.panel.design @ self.parameters.coef
        to_weights = own_roots[:, :, :rank] @ factor.T
        rough = problem.roughness_root
        bound = kernels.Bound(
            centres @ rough.T, pad(rough @ factor), bounds[block.subjects], MAX_TRIES
        )

        state = kernels.evaluate_draws(*ragged, pad(block.values), pad(self.chains[block.subjects]))
        kernels.add_noise(target.lower, target.upper, noise_sd, state, rng)
        slopes = np.zeros((len(scale), N_SLOPES))
        mean, second = np.zeros(own_roots.shape[:2]), np.zeros(own_roots.shape)
        squared_noise, kept = 0.0, []
        counts: Counter[str] = Counter()
        for round_ in range(self.rounds):
            latent, diagnostics = self.sampler.sample(target, state, self.n_draws, rng)
            flat = np.ascontiguousarray(latent, dtype=float).reshape(-1, len(scale))
            state = np.ascontiguousarray(latent[:, -1], dtype=float)
            expected, squares = kernels.project(
                *ragged, target.mean, target.grid_noise_sd, gains, flat
            )
            accepted, first, roughness, *moments, cross, rejected, capped = kernels.draw_scores(
                expected, roots, block.grids, rank, bound, rng
            )
            mean += moments[0] / self.rounds
            second += moments[1] / self.rounds
            squared_noise += (squares - 2 * cross) / self.rounds
            counts.update({f"sampler_{name}": count for name, count in diagnostics.items()})
            counts.update(rejected=rejected, capped=capped)
            if problem.link.standardized or self.parameters.link.size:
                curves = _curves(
                    target, accepted[:, evenly(len(flat), -(-len(flat) // _SLOPE_STRIDE))]
                )
                slopes_given_curves(target.lower, target.upper, noise_sd, curves, slopes)
            if keep:
                accepted = accepted.reshape(len(centres), *latent.shape[:2], -1)
                rows, own, at = self._selection(block, keep, round_)
                weights = accepted[own][:, :, at] @ to_weights[own, None] + centres[own, None, None]
                by_chain = roughness.reshape(accepted.shape[:3])[own][:, :, at]
                by_subject = (np.moveaxis(values, 0, 2) for values in (weights, by_chain))
                kept.append(Draws(latent[:, at][:, :, rows], *by_subject))

        # |e - G v|^2 needs G'G, which is I - R R'.
        transposed = own_roots.swapaxes(1, 2)
        of_scores = transposed @ second @ own_roots
        squared_noise += np.einsum("ikk->", second) - np.einsum("ikk->", of_scores)
        scores = (transposed @ mean[:, :, None])[:, :rank]
        variances = of_scores[:, :rank, :rank] - scores * scores.swapaxes(1, 2)
        leverages = problem.leverages[block.subjects]
        return _Part(
            centres + scores[:, :, 0] @ factor.T,
            np.array([variances.sum(axis=0), np.einsum("i,ikm->km", leverages, variances)]),
            squared_noise,
            scaling.scores_from(
                slopes / self.rounds, problem, block, target, scale, self.parameters.link
            ),
            centres[:, None] + first[:, self.n_draws - 1 :: self.n_draws] @ to_weights,
            roughness,
            counts,
            kept,
        )

    def _selection(self, block: Block, keep: Keep, round_: int) -> tuple[np.ndarray, ...]:
        """The block's rows and subjects that `keep` asks for, and this round's draws."""
        subjects = np.arange(
            -block.subjects.start % keep.stride, block.panel.n_subjects, keep.stride
        )
        draws = evenly(self.rounds * self.n_draws, keep.n_draws) - round_ * self.n_draws
        return block.panel.rows_of(subjects), subjects, draws[(draws >= 0) & (draws < self.n_draws)]


def evenly(total: int, count: int) -> np.ndarray:
    """`count` evenly spaced indices below `total`, ending with the last."""
    return np.arange(1, count + 1) * total // count - 1


def _curves(target: Target, scores: Floats) -> Floats:
    """Z (draw, row) for whitened scores v (subject, draw, padded rank)."""
    scores = np.ascontiguousarray(scores)
    gains = target.conditional[1] * target.grid_noise_sd[:, None]
    return target.mean + kernels.evaluate_draws(*target.packed[:2], gains, scores)


def _join(parts: list[Draws], axis: int) -> Draws:
    return Draws._make(np.concatenate(values, axis=axis) for values in zip(*parts, strict=True))
