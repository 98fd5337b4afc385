"""The rows' intervals, and the Gaussians that stand in for them, as the parameters move."""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.chain_rule import end_slopes
from fpmodel.marginal.propagation import approximate
from fpmodel.model.blocks import Block
from fpmodel.model.links import Link
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# The stand-ins follow the noise, or its effective draws on yes/no data fall to a fifth. Their rates
# are taken across this ratio, and kept near the powers of a hard wall, -2, and an exact row, 0.
_RATIO, _POWERS = 1.2, (-3, 1)


@attrs.define
class Ends:
    """The intervals of the distinct outcomes, and their slopes in the link's parameters."""

    link: Link
    outcomes: Floats
    origin: Floats
    _line: tuple[Floats, Floats] | None = None

    def __attrs_post_init__(self) -> None:
        # Most links' ends are linear in their parameters, and then need no differences.
        ends, slopes = self.at(self.origin)
        step = 0.1 * np.sqrt(np.arange(2, len(self.origin) + 2))
        moved = _anchored(*self.link.intervals(self.outcomes, self.origin + step))
        if np.allclose(moved.ravel(), ends.ravel() + slopes @ step, 0, 1e-7):
            self._line = ends, slopes

    def at(self, parameters: Floats) -> tuple[Floats, Floats]:
        """(kind, 3), and (3 kinds, parameter)."""
        if self._line:
            ends, slopes = self._line
            if slopes.size:
                ends = ends + (slopes @ (parameters - self.origin)).reshape(-1, 3)
            return ends, slopes
        ends = _anchored(*self.link.intervals(self.outcomes, parameters))
        lower, upper = end_slopes(self.link, self.outcomes, parameters)
        anchor = (lower + upper) / np.maximum(np.isfinite(ends[:, :2]).sum(axis=1), 1)[:, None]
        return ends, np.stack([lower, upper, anchor], axis=1).reshape(ends.size, len(parameters))


def sites_of(problem: Problem, block: Block, estimate: Parameters) -> Floats:
    """As `Rows` holds them. The rates are from two more approximations, with the noise changed and
    the population's curves kept."""

    def at(ratio: float) -> Floats:
        moved = attrs.evolve(estimate, noise_variance=estimate.noise_variance / ratio**2)
        if problem.link.standardized:
            size = np.sqrt(problem.total_variance(moved) / problem.total_variance(estimate))
            moved = attrs.evolve(moved, **moved.split(size * moved.locations))
        target, sites = block.target(moved)[0], np.zeros((block.panel.n_rows, 2))
        approximate(target, problem.noise_law, sites)
        sd, anchors = (
            target.grid_noise_sd[block.points],
            _anchored(target.lower, target.upper)[:, 2],
        )
        return np.array([sites[:, 0] * sd**2, (sites[:, 1] - sites[:, 0] * anchors) * sd])

    low, middle, high = at(1 / _RATIO), at(1.0), at(_RATIO)
    power = (np.log((high[0] + 1e-12) / (low[0] + 1e-12)) / np.log(_RATIO**2)).clip(*_POWERS)
    rate = (high[1] / _RATIO**power - low[1] * _RATIO**power) / (_RATIO - 1 / _RATIO)
    return np.column_stack([*middle, power, rate])


def _anchored(lower: Floats, upper: Floats) -> Floats:
    """(row, 3): the ends, and the mean of those that are finite."""
    ends = np.column_stack([lower, upper])
    is_finite = np.isfinite(ends)
    total = np.where(is_finite, ends, 0).sum(axis=1)
    return np.column_stack([ends, total / np.maximum(is_finite.sum(axis=1), 1)])
