"""What expectation propagation leaves out of the log-likelihood, measured by importance sampling.

That part grows as the noise shrinks and the intervals' ends get sharper, and depends on little
else. So it is taken to be linear in the noise's sd over that of W, and one slope corrects it.

Each kind of nested unit counts toward that sd in proportion to their number, as its part of the
error does. Otherwise the search could gain the whole correction by inflating a few outer curves.
"""

from functools import cache, partial
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import logsumexp, ndtri

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator
from fpmodel.compiled.mixture import log_probabilities
from fpmodel.marginal.ascent import inverse_of
from fpmodel.marginal.posterior import WIDE_SHARE, given_others, sobol_points
from fpmodel.marginal.propagation import approximate, half_squares
from fpmodel.model.blocks import Block
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Gradient, Parameters, in_units
from fpmodel.model.problem import Problem

# For each subject, and one row in so many of a large table. The slope is then within about 5%.
_N_POINTS, _THINNING, _FEWEST_ROWS = 256, 256, 2**13
_BLOCK_ROWS = 2**18 // _N_POINTS
# Half the change in log sigma^2 over which it is measured.
_REACH = 0.1


class Correction(NamedTuple):
    """To be added to EP's log-likelihood."""

    slope: float = 0.0

    @classmethod
    def near(cls, problem: Problem, at: Parameters, curvature: Floats) -> "Correction":
        """As the noise changes and the other parameters follow, by the objective's `curvature`."""
        if problem.has_gaussian_noise and not problem.unmeasured_share(at):
            return cls()
        coordinates, panel = Coordinates.about(problem, at), problem.panel
        axis = inverse_of(curvature) @ coordinates.at_origin[1](_logit_gradient(problem, at))
        ends = [
            coordinates.at(s * _REACH * axis / axis[coordinates.n_locations])[0] for s in (-1, 1)
        ]
        wanted = -(-panel.n_subjects * max(panel.n_rows // _THINNING, _FEWEST_ROWS) // panel.n_rows)
        part = problem
        if wanted < panel.n_subjects:
            part = problem.take(panel.nesting.sample(wanted, 1, np.random.default_rng(0)))
        low, high = part.blocks(_BLOCK_ROWS).total(partial(_at_each, ends))
        change = _share(problem, ends[1]) ** 0.5 - _share(problem, ends[0]) ** 0.5
        slope = (high - low) / change * panel.n_subjects / part.panel.n_subjects
        return cls(float(slope) if np.isfinite(slope) else 0.0)

    def value(self, problem: Problem, at: Parameters) -> float:
        return self.slope * _share(problem, at) ** 0.5

    def gradient(self, problem: Problem, at: Parameters) -> Gradient:
        rate = self.value(problem, at) * (1 - _share(problem, at)) / 2
        return {name: rate * each for name, each in _logit_gradient(problem, at).items()}


UNCORRECTED = Correction()


def _share(problem: Problem, at: Parameters) -> float:
    return problem.noise_share(_weighted(problem, at)[1])


def _logit_gradient(problem: Problem, at: Parameters) -> Gradient:
    weights, weighted = _weighted(problem, at)
    gradient = problem.noise_logit_gradient(weighted)
    by_units = np.multiply.outer(weights, gradient.pop("covariance"))
    return gradient | in_units([*by_units])


def _weighted(problem: Problem, at: Parameters) -> tuple[Floats, Parameters]:
    """Each kind of unit's number over the subjects', and `at` with Sigma summed in those shares."""
    weights = problem.panel.nesting.counts / problem.panel.n_subjects
    covariance = np.tensordot(weights, [unit.covariance for unit in at.by_unit], 1)
    return weights, attrs.evolve(at, covariance=covariance)


def _at_each(ends: list[Parameters], block: Block) -> tuple[float, ...]:
    @cache
    def points(rank: int) -> Floats:
        # Each subject's are shifted at random, or the subjects' errors would add up.
        turns = generator((0,), block.subjects.start).random((block.panel.n_subjects, 1, rank))
        return ndtri((sobol_points(rank, _N_POINTS) + turns) % 1)

    return tuple(_left_out(at, block, points(at.inner.factor.shape[1])) for at in ends)


def _left_out(at: Parameters, block: Block, points: Floats) -> float:
    """The proposal is that of `marginal.posterior`, for all subjects at once."""
    target, law = block.target(at)[0], block.model.noise_law
    found = approximate(target, law)
    shifts, roots, (means, covariances) = given_others(found)
    rank, n_narrow = means.shape[1], round(_N_POINTS * (1 - WIDE_SHARE))
    # The best coordinates go to the largest components, which come last.
    spreads = np.linalg.cholesky(covariances[:, ::-1, ::-1] + 1e-12 * np.eye(rank))[:, ::-1]
    narrow, wide = np.split(points, [n_narrow], axis=1)
    steps = np.concatenate([narrow @ spreads.mT, wide[:, :, ::-1]], axis=1)
    volumes, effects = np.linalg.slogdet(spreads)[1][:, None], means[:, None] + steps
    whitened = [narrow, steps[:, n_narrow:] @ np.linalg.inv(spreads).mT]
    gaussian = -volumes - np.hstack([*map(half_squares, whitened)])
    proposal = np.logaddexp(
        np.log1p(-WIDE_SHARE) + gaussian, np.log(WIDE_SHARE) - half_squares(steps)
    )
    curves = target.mean + block.curves((shifts[:, None] + effects @ roots.mT) @ at.inner.factor.T)
    sd = target.grid_noise_sd[block.points]
    rows = log_probabilities(target.lower, target.upper, sd, curves, law)
    logs = np.add.reduceat(rows, target.offsets[:-1], axis=1).T - half_squares(effects) - proposal
    by_ep = found.of_rows + volumes[:, 0] - half_squares(means)
    # The Gaussian's own integral is 1, so its estimate is a control variate.
    return float(np.sum(logsumexp(logs, axis=1) - logsumexp(gaussian - proposal, axis=1) - by_ep))
