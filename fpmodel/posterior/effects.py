"""The rows and all units' effects, given the parameters.

Each unit's effects are measured from their approximate posterior, as in `compiled.joint`. That
takes away the funnels that either usual form has, with few rows or with many.
"""

from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.conditional import inverse_roots
from fpmodel.compiled.joint import N_VECTORS, Inputs, Rows, joint_density
from fpmodel.compiled.simd import pad
from fpmodel.compiled.slopes import N_SLOPES, unless_gaussian
from fpmodel.marginal.chain_rule import end_slopes
from fpmodel.marginal.propagation import approximate
from fpmodel.model.blocks import Block
from fpmodel.model.links import Link
from fpmodel.model.outer import OuterUnit
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# The stand-ins follow the noise, or its effective draws on yes/no data fall to a fifth. Their rates
# are taken across this ratio, and kept near the powers of a hard wall, -2, and an exact row, 0.
_RATIO, _POWERS = 1.2, (-3, 1)


class Given(NamedTuple):
    """The parameters as the rows see them, or the gradient in each.

    Attributes
    ----------
    factors : list of (basis, basis)
        Each kind of unit's L, times `frame`.
    loadings : (point, padded basis)
        The last one's, at `Effects.values`.
    per_sd : (point,)
        As in `Inputs`. The gradient is in its log, as are those in the next two.
    frame : float
        1 / sigma if the scale is open, and otherwise 1.
    per_noise : float
        1 / sigma.
    locations : (location,)
    normals : (unit, basis)
        Those of all units, outermost first.
    """

    factors: list[Floats]
    loadings: Floats
    per_sd: Floats
    frame: float
    per_noise: float
    locations: Floats
    normals: Floats


class _Outer(NamedTuple):
    """What the rows tell of a kind of outer unit's weights, near the estimate: the `information`,
    and a linear term that is `constant` + `slopes` @ the framed locations."""

    unit: OuterUnit
    place: slice
    information: Floats
    constant: Floats
    slopes: Floats


class Effects:
    """About `estimate`, where expectation propagation gives the rows their stand-ins."""

    def __init__(self, problem: Problem, estimate: Parameters) -> None:
        panel, self._estimate = problem.panel, estimate
        (block,) = problem.blocks(panel.n_rows + panel.n_subjects)
        target, sites = problem.target(block, estimate)[0], _sites(problem, block, estimate)
        sd = target.grid_noise_sd[block.points]
        outcomes, kinds = np.unique(panel.outcomes, return_inverse=True, axis=0)
        self._ends = _Ends(problem.link, outcomes, estimate.link)
        # The bins come last, for the typical variance.
        self.values = pad(np.vstack([block.values, problem.bins[1]]))
        starts = block.grid_offsets[block.grids]
        self._rows = Rows(panel.offsets, starts, self.values, kinds.ravel(), sites)
        self._design, self._shift_slopes = panel.design, block.shift_slopes()
        self._law, self._most = unless_gaussian(problem.noise_law), int(panel.counts.max())
        self._n_exact = np.sum(target.lower == target.upper)
        frame = estimate.noise_variance**-0.5 if problem.link.standardized else 1.0
        self._outer = self._outer_units(block, frame * sd, frame)
        self.n_units = int(panel.nesting.counts.sum())

    def density(self, given: Given) -> tuple[float, Given, tuple[Floats, Floats]]:
        """Its log, its gradient, and the subjects' framed mean weights and effects, padded."""
        (n_terms, rank), width = self._estimate.coef.shape, self.values.shape[1]
        framed, n_subjects = given.frame * given.locations, len(self._design)
        first, second = n_terms * rank, n_terms * rank + self._shift_slopes.shape[1]
        means, total, placed = np.zeros((n_subjects, width)), 0.0, []
        means[:, :rank] = self._design @ framed[:first].reshape(n_terms, rank)
        if self._outer:
            above = np.zeros((len(self._outer[0].constant), rank))
            for outer, factor in zip(self._outer, given.factors, strict=False):
                placed.append(_Placed(outer, factor, framed, above, given.normals[outer.place]))
                total, above = total + placed[-1].value, placed[-1].passed_on
            means[:, :rank] += above
        ends, end_slopes = self._ends.at(given.locations[second:])
        shifts = self._shift_slopes @ given.locations[first:second]
        inputs = Inputs(
            given.loadings, given.per_sd, means, ends, shifts, given.normals[-n_subjects:]
        )
        by, effects = Inputs(*[np.zeros(each.shape) for each in inputs]), np.zeros(means.shape)
        work = np.empty((4, width, width)), np.empty((N_VECTORS, width))
        work += np.empty((self._most, 5)), np.empty(N_SLOPES)
        value, by_noise = joint_density(
            self._rows,
            self._law,
            given.per_noise,
            given.per_noise * self._estimate.noise_variance**0.5,
            inputs,
            by,
            effects,
            *work,
        )
        by_framed, by_above = np.zeros(len(framed)), by.means[:, :rank]
        by_framed[:first] = (self._design.T @ by_above).ravel()
        by_factors, by_normals = [np.zeros((rank, rank))], [by.normals]
        for each in reversed(placed):
            by_above, by_factor, by_own = each.pulled(by_above, by_framed)
            by_factors, by_normals = [by_factor, *by_factors], [by_own, *by_normals]
        by_locations = given.frame * by_framed
        by_locations[first:second] += by.shifts @ self._shift_slopes
        if end_slopes.size:
            by_locations[second:] += by.ends.ravel() @ end_slopes
        scales = by.per_sd, by_framed @ framed, by_noise + self._n_exact
        gradient = Given(by_factors, by.loadings, *scales, by_locations, np.concatenate(by_normals))
        total += value + self._n_exact * np.log(given.per_noise)
        return total, gradient, (means, effects)

    def _outer_units(self, block: Block, sd: Floats, frame: float) -> list[_Outer]:
        """Integrating the units out from the inside, with the covariances held at the estimate."""
        panel, at, (tau, nu) = block.panel, self._estimate, self._rows.sites.T[:2]
        if panel.nesting.depth == 1:
            return []
        values, starts = block.values[block.points] / sd[:, None], panel.offsets[:-1]
        ends, slopes = self._ends.at(at.link)
        anchors, slopes = ends[self._rows.kinds, 2], slopes[2::3][self._rows.kinds]
        per_noise = at.noise_variance**-0.5
        columns = np.column_stack([anchors - slopes @ at.link, -self._shift_slopes, slopes])
        columns *= tau[:, None] * per_noise / frame
        columns[:, 0] = frame * columns[:, 0] + nu
        sums = np.array(
            [
                np.add.reduceat(values * each[:, None], starts)
                for each in (*(tau * values.T), *columns.T)
            ]
        ).transpose(1, 2, 0)
        information, constant, of_rows = np.split(
            sums, [len(at.covariance), len(at.covariance) + 1], axis=2
        )
        of_coef = -(panel.design[:, None, :, None] * information[:, :, None]).reshape(
            *sums.shape[:2], -1
        )
        told, found = (
            np.concatenate([information, constant, of_coef, of_rows], axis=2),
            list[_Outer](),
        )
        rank, stops = len(at.covariance), np.cumsum([0, *panel.nesting.counts])
        for index, offsets in reversed([*enumerate(panel.nesting.children)]):
            unit = OuterUnit(offsets, np.empty(0))
            blur = np.eye(rank) + told[:, :, :rank] @ at.units[index + 1] * frame**2
            told = unit.sums(np.linalg.solve(blur, told))
            own = (told[:, :, :rank] + told[:, :, :rank].mT) / 2, told[:, :, rank]
            slopes = told[:, :, rank + 1 :].reshape(len(told) * rank, -1)
            found.insert(0, _Outer(unit, slice(stops[index], stops[index + 1]), *own, slopes))
        return found


class _Placed:
    """A kind of outer unit's effects, in the notation of `compiled.joint`."""

    def __init__(
        self, outer: _Outer, factor: Floats, framed: Floats, above: Floats, normals: Floats
    ) -> None:
        self._outer, self._factor, self._normals = outer, factor, normals
        self._linear = outer.constant + (outer.slopes @ framed).reshape(above.shape)
        self._linear -= _times(outer.information, above)
        self._loaded = outer.information @ factor
        self._roots, log_determinants = inverse_roots(factor.T @ self._loaded)
        self._white = _times(self._roots, self._linear @ factor)
        self._effects = _times(self._roots.mT, self._white + normals)
        self.value = -(log_determinants.sum() + np.vdot(self._effects, self._effects)) / 2
        self.passed_on = outer.unit.repeated(above + self._effects @ factor.T)

    def pulled(self, by_passed_on: Floats, by_framed: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradients in `above`, `factor` and `normals`. That in `framed` is added in place."""
        outer, factor, roots = self._outer, self._factor, self._roots
        by_weights = outer.unit.sums(by_passed_on)
        turned = _times(roots, by_weights @ factor - self._effects)
        both = (self._normals + self._white)[:, :, None] * turned[:, None]
        both += turned[:, :, None] * self._white[:, None] + np.eye(len(factor))
        middle = np.where(np.tri(len(factor), dtype=bool), both, both.mT)
        by_own = _times(roots.mT, turned)
        by_factor = by_weights.T @ self._effects + self._linear.T @ by_own
        by_factor -= np.sum(self._loaded @ roots.mT @ middle @ roots, axis=0)
        by_linear = by_own @ factor.T
        by_framed += by_linear.ravel() @ outer.slopes
        return by_weights - _times(outer.information, by_linear), by_factor, turned


@attrs.define
class _Ends:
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


def _sites(problem: Problem, block: Block, estimate: Parameters) -> Floats:
    """As `Rows` holds them. The rates are from two more approximations, with the noise changed and
    the population's curves kept."""

    def at(ratio: float) -> Floats:
        moved = attrs.evolve(estimate, noise_variance=estimate.noise_variance / ratio**2)
        if problem.link.standardized:
            size = np.sqrt(problem.total_variance(moved) / problem.total_variance(estimate))
            moved = attrs.evolve(moved, **moved.split(size * moved.locations))
        target, sites = problem.target(block, moved)[0], np.zeros((block.panel.n_rows, 2))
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


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]
