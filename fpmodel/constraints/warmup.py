"""Starting values: EM with a deterministic E-step, by expectation propagation.

An iteration costs a few sweeps of a sampler, carries no noise and waits for no chain to mix, so it
can take Newton steps and use momentum. Monte Carlo EM then starts close to its answer.
"""

from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.compiled import slopes as column
from fpmodel.compiled.propagation import propagate
from fpmodel.compiled.threads import in_parallel
from fpmodel.constraints.matern import Matern, projector
from fpmodel.constraints.penalty import Penalty
from fpmodel.constraints.prior import Prior, block_diagonal, noise_pull
from fpmodel.data.arrays import Floats, offsets_of, ranges
from fpmodel.data.panel import Panel
from fpmodel.marginal.propagation import BLOCK_ROWS, square_root
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters, check_shapes
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.msteps import scale as scaling
from fpmodel.msteps.base import Statistics
from fpmodel.stopping.settled import Monitor, default_tolerance

_KERNEL_STEPS, _MAX_KERNEL_STEPS = 10, 80
_ROW_VISITS = 2e7
_MAX_ROWS, _MIN_ROWS_EACH = 2_000_000, 150


class _Pass(NamedTuple):
    """`gradient` (term, rank) and `information` are the marginal likelihood's, in B L^-T."""

    statistics: Statistics
    scores: scaling.Scores
    gradient: Floats
    information: Floats
    score_scatter: Floats
    score_information: Floats


def first_guess(problem: Problem) -> tuple[Parameters, Matern]:
    """A flat mean and a smooth covariance, in the outcome's units if it has any."""
    outcomes, to_weights = problem.panel.outcomes, projector(problem)
    link = np.asarray(problem.link.initial_parameters(outcomes), dtype=float)
    level, variance = 0.0, 1.0
    if not problem.link.standardized:
        ends = np.concatenate(problem.link.intervals(outcomes, link))
        ends = ends[np.isfinite(ends)]
        level, variance = ends.mean(), ends.var() / 2 or 1.0
    kernel = Matern(problem, to_weights, variance, length=0.3)
    coef = np.outer(problem.projection.sum(axis=1), level * to_weights.sum(axis=1))
    return Parameters(coef, kernel.covariance(), variance / 2, link), kernel


def _thinned(panel: Panel) -> Panel:
    """Every k-th row of a very large, dense table, staggered so that no time is left out."""
    strides = np.clip(panel.counts // _MIN_ROWS_EACH, 1, -(-panel.n_rows // _MAX_ROWS))
    if strides.max() == 1:
        return panel
    firsts = np.arange(panel.n_subjects) % strides
    counts = -((firsts - panel.counts) // strides)
    steps = ranges(np.zeros_like(counts), counts) * np.repeat(strides, counts)
    rows = np.repeat(panel.offsets[:-1] + firsts, counts) + steps
    return Panel(offsets_of(counts), panel.times[rows], panel.outcomes[rows], panel.design)


class WarmUp:
    """Fits the model with Sigma = a Matern kernel; `relax` then frees Sigma."""

    def __init__(self, problem: Problem) -> None:
        # The kernel and the momentum need a free Sigma, so a process restricts only the result.
        self._restrict, free = (
            problem.process.restrict,
            LatentGaussianProcess(problem.process.basis),
        )
        self._problem = problem = attrs.evolve(problem, process=free, panel=_thinned(problem.panel))
        self._sites = np.zeros((problem.panel.n_rows, 2))
        self._guess, self.kernel = first_guess(problem)
        self._parameters = self._guess
        self._variance = problem.total_variance(self._guess)
        self._penalty = Penalty.light(problem, self._variance)
        for step in range(_MAX_KERNEL_STEPS):
            before = self.kernel.variance
            self._fit_kernel()
            # A strong trend in a measured outcome puts the first variance far too high.
            if step + 1 >= _KERNEL_STEPS and abs(np.log(self.kernel.variance / before)) < 0.05:
                break

    def relax(self, strength: float, coef_penalty: float = 1.0) -> tuple[Parameters, Prior]:
        """The approximate posterior mode when the kernel is worth `strength` subjects.

        A `coef_penalty` other than 1 scales the penalties on B that were fitted so far, and holds
        them there. A later call continues from this one.
        """
        problem, kernel = self._problem, self.kernel.covariance()
        monitor = Monitor(problem, self._parameters)
        # Without a prior the optimum is flat, and often on the boundary.
        tolerance = default_tolerance(problem) / (8 if strength else 1000)
        # Precise data deserve a precise start, since Monte Carlo EM is slow to improve on it.
        tolerance *= min(1, np.sqrt(400 / problem.panel.n_subjects))
        max_steps = np.clip(_ROW_VISITS / problem.panel.n_rows, 50, 100 if strength else 1000)
        ahead = self._parameters
        root = root_ahead = square_root(ahead.covariance)
        seen, run, move = monitor.groups(ahead), 0, np.zeros(root.shape)
        for step in range(int(max_steps)):
            found = self._expect(ahead, with_prior=strength > 0)
            proposal = self._maximize(ahead, found, coef_penalty)
            prior = Prior(
                strength, kernel, self._penalty.precisions(coef_penalty), self._guess.coef
            )
            covariance = prior.shrink(problem, ahead, proposal.covariance)
            proposal = attrs.evolve(proposal, covariance=covariance)
            self._parameters, _ = scaling.identify(problem, ahead, proposal, found.scores, strength)
            before, seen = seen, monitor.groups(self._parameters)
            if step >= 3 and monitor.distance(seen, before) < tolerance:
                break
            # Nesterov momentum on Sigma's square root, restarted whenever it overshoots.
            last, root = root, square_root(self._parameters.covariance)
            last_move, move = move, root - last
            overshot = np.vdot(move, root - root_ahead) < 0 or np.vdot(move, last_move) < 0
            run = 0 if overshot else run + 1
            root_ahead = root + run / (run + 3) * move
            ahead = self._with_covariance(root_ahead @ root_ahead)
        return attrs.evolve(self._restrict(self._parameters), link=self._parameters.link), prior

    def _with_covariance(self, covariance: Floats) -> Parameters:
        # B moves only within the range of Sigma, so Sigma is kept barely of full rank.
        covariance = covariance + 1e-10 * np.trace(covariance) * np.eye(len(covariance))
        if self._problem.link.standardized:
            covariance /= self._problem.typical_variance(covariance)
        return attrs.evolve(self._parameters, covariance=covariance)

    def _fit_kernel(self) -> None:
        problem, current = self._problem, self._parameters
        found = self._expect(current, with_prior=True)
        proposal = self._maximize(current, found, coef_penalty=1)
        kernel = self.kernel.improve(current.factor, found.score_scatter, found.score_information)
        proposal = attrs.evolve(proposal, covariance=kernel.covariance())
        self._parameters, scale = scaling.rescale(problem, current, proposal, found.scores)
        self.kernel = attrs.evolve(kernel, variance=kernel.variance / scale**2)

    def _maximize(self, current: Parameters, found: _Pass, coef_penalty: float) -> Parameters:
        """The M-step, with B from a Newton step on the marginal likelihood."""
        factor, centred = current.factor, current.coef - self._guess.coef
        n_terms, rank = found.gradient.shape
        penalties = self._penalty.precisions(coef_penalty)
        inverse = np.linalg.inv(found.information + block_diagonal(factor.T @ penalties @ factor))
        gradient = found.gradient - np.einsum("kj,kjm->km", centred, penalties) @ factor
        step = (inverse @ gradient.ravel()).reshape(n_terms, rank) @ factor.T
        if coef_penalty == 1:
            own = np.einsum("kakb->kab", inverse.reshape(n_terms, rank, n_terms, rank))
            variance = max(self._variance, self._problem.total_variance(current))
            self._penalty = self._penalty.improve(centred + step, factor @ own @ factor.T, variance)
        proposal = self._problem.mstep.maximize(found.statistics)
        check_shapes(proposal, current)
        return attrs.evolve(proposal, coef=current.coef + step)

    def _expect(self, parameters: Parameters, with_prior: bool) -> _Pass:
        problem, factor = self._problem, parameters.factor
        design, (n_subjects, n_terms) = problem.panel.design, problem.panel.design.shape
        parts = in_parallel(lambda b: self._on_block(b, parameters), problem.blocks(BLOCK_ROWS))
        by_block = list(zip(*parts, strict=True))
        means = np.concatenate(by_block[0])
        sums, noise = np.sum(by_block[1], axis=0), np.sum(by_block[2], axis=0)
        rank = means.shape[1]
        information = np.multiply.outer(design.T @ design, np.eye(rank))
        information -= sums[2:].reshape(information.shape)
        if with_prior:
            pull = noise_pull(problem, parameters)
            noise = noise + np.array([pull, abs(pull)])
        # Half a Newton step for the noise, since B and Sigma answer the same misfit.
        step = np.clip(noise[0] / min(2 * noise[1] + 1e-9, problem.panel.n_rows / 2), -0.5, 0.5)
        floor = 1e-14 * self._variance
        statistics = Statistics(
            design,
            problem.projection,
            design @ parameters.coef + means @ factor.T,
            factor @ sums[0] @ factor.T,
            factor @ sums[1] @ factor.T,
            max(parameters.noise_variance * np.exp(step), floor),
        )
        return _Pass(
            statistics,
            scaling.add_up(list(by_block[3])),
            design.T @ means,
            information.swapaxes(1, 2).reshape(n_terms * rank, -1),
            means.T @ means / n_subjects,
            np.eye(rank) - sums[0] / n_subjects,
        )

    def _on_block(
        self, block: Block, parameters: Parameters
    ) -> tuple[Floats, Floats, Floats, scaling.Scores]:
        problem, design = self._problem, block.panel.design
        target, scale = block.target(problem.link, parameters)
        means, covariances, cavities, _ = propagate(target.packed, self._sites[block.rows], 1)
        noise_sd = target.grid_noise_sd[target.points]
        slopes = column.cavity_slopes(target.lower, target.upper, noise_sd, cavities)
        products = (design[:, :, None] * design[:, None]).reshape(len(design), -1).T
        weights = np.vstack([np.ones(len(design)), problem.leverages[block.subjects], products])
        sums = (weights @ covariances.reshape(len(design), -1)).reshape(-1, *covariances.shape[1:])
        return (
            means[:, : target.rank],
            sums[:, : target.rank, : target.rank],
            np.array([slopes[:, column.NOISE].sum(), slopes[:, column.NOISE_NOISE].sum()]),
            scaling.scores_from(slopes, problem, block, target, scale, parameters.link),
        )
