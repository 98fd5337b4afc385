"""The rows and all units' effects, given the parameters.

Each unit's effects are measured from their approximate posterior, as in `compiled.joint`. That
takes away the funnels that either usual form has, with few rows or with many.
"""

from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.joint import ANCHOR, N_VECTORS, Inputs, Rows, joint_density
from fpmodel.compiled.simd import pad
from fpmodel.compiled.slopes import N_SLOPES, unless_gaussian
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.posterior.outer import Outer, OuterEffects, outer_units
from fpmodel.posterior.stand_ins import Ends, sites_of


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


class Effects:
    """About `estimate`, where expectation propagation gives the rows their stand-ins."""

    def __init__(self, problem: Problem, estimate: Parameters) -> None:
        panel, self._estimate = problem.panel, estimate
        (block,) = problem.blocks(panel.n_rows + panel.n_subjects).each(lambda whole: whole)
        target, sites = block.target(estimate)[0], sites_of(problem, block, estimate)
        outcomes, kinds = np.unique(panel.outcomes, return_inverse=True, axis=0)
        self._ends = Ends(problem.link, outcomes, estimate.link)
        # The bins come last, for the typical variance.
        self.values = pad(np.vstack([block.values, problem.bins[1]]))
        starts = block.grid_offsets[block.grids]
        self._rows = Rows(panel.offsets, starts, self.values, kinds.ravel(), sites)
        self._design, self._shift_slopes = panel.design, block.shift_slopes()
        self._law, self._most = unless_gaussian(problem.noise_law), int(panel.counts.max())
        self._n_exact = np.sum(target.lower == target.upper)
        self._outer: list[Outer] = []
        if panel.nesting.depth > 1:
            frame = estimate.noise_variance**-0.5 if problem.link.standardized else 1.0
            self._outer = self._outer_units(block, target.grid_noise_sd, frame)
        self.n_units = int(panel.nesting.counts.sum())

    def density(self, given: Given) -> tuple[float, Given, tuple[Floats, Floats]]:
        """Its log, its gradient, and the subjects' framed mean weights and effects, padded."""
        (n_terms, rank), width = self._estimate.coef.shape, self.values.shape[1]
        framed, n_subjects = given.frame * given.locations, len(self._design)
        first, second = n_terms * rank, n_terms * rank + self._shift_slopes.shape[1]
        means, total, placed = np.zeros((n_subjects, width)), 0.0, []
        means[:, :rank] = self._design @ framed[:first].reshape(n_terms, rank)
        if self._outer:
            above: Floats = np.zeros((len(self._outer[0].constant), rank))
            for outer, factor in zip(self._outer, given.factors, strict=False):
                placed.append(
                    OuterEffects(outer, factor, framed, above, given.normals[outer.place])
                )
                total, above = total + placed[-1].value, placed[-1].passed_on
            means[:, :rank] += above
        ends, end_slopes = self._ends.at(given.locations[second:])
        shifts = self._shift_slopes @ given.locations[first:second]
        inputs = Inputs(
            given.loadings, given.per_sd, means, ends, shifts, given.normals[-n_subjects:]
        )
        by, effects = Inputs(*[np.zeros(each.shape) for each in inputs]), np.zeros(means.shape)
        work = map(np.empty, [(4, width, width), (N_VECTORS, width), (self._most, 5), (N_SLOPES,)])
        noise = given.per_noise, given.per_noise * self._estimate.noise_variance**0.5
        value, by_noise = joint_density(self._rows, self._law, *noise, inputs, by, effects, *work)
        by_framed, by_above = np.zeros(len(framed)), by.means[:, :rank]
        by_framed[:first] = (self._design.T @ by_above).ravel()
        by_factors: list[Floats] = [np.zeros((rank, rank))]
        by_normals = [by.normals]
        for each in reversed(placed):
            by_above, by_factor, by_own = each.pulled(by_above, by_framed)
            by_factors, by_normals = [by_factor, *by_factors], [by_own, *by_normals]
        by_locations = given.frame * by_framed
        by_locations[first:second] += by.shifts @ self._shift_slopes
        if end_slopes.size:
            by_locations[second:] += by.ends.ravel() @ end_slopes
        scales = by.per_sd, float(by_framed @ framed), by_noise + self._n_exact
        gradient = Given(by_factors, by.loadings, *scales, by_locations, np.concatenate(by_normals))
        total += value + self._n_exact * np.log(given.per_noise)
        return total, gradient, (means, effects)

    def _outer_units(self, block: Block, noise_sd: Floats, frame: float) -> list[Outer]:
        at, kinds, (tau, nu) = self._estimate, self._rows.kinds, self._rows.sites.T[:2]
        ends, slopes = self._ends.at(at.link)
        slopes = slopes[ANCHOR::3][kinds]
        gaps = [frame * (ends[kinds, ANCHOR] - slopes @ at.link), -self._shift_slopes, slopes]
        linear = np.column_stack(gaps) * tau[:, None] / (frame * at.noise_variance**0.5)
        linear[:, 0] += nu
        values = (block.values / (frame * noise_sd[:, None]))[block.points]
        return outer_units(block, attrs.evolve(at, units=frame**2 * at.units), values, tau, linear)
