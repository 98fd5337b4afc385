"""Where the rows say nothing of a curve, and which comparisons the units do not replicate.

Times are on [0, 1]. A combination of the curves is given by its `weights` on the columns of the two
designs, of shape (..., time or 1, column).
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.data.cohort import Cohort
from fpmodel.data.silence import Silence, silences
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.crossing import Crossing, crossing_of

# A spline can make a shape of its own in a gap that is this share of the range of one function.
_GAP = 0.5


class Gaps(NamedTuple):
    """The `places` of those times that lie between two visits, the visits on their `left` and
    `right`, and the `shares` of the way from one to the other."""

    places: Ints
    left: Floats
    right: Floats
    shares: Floats


@attrs.frozen(eq=False)
class Support:
    """What the fitted table can answer."""

    cohort: Cohort
    problem: Problem
    estimate: Parameters

    @cached_property
    def silences(self) -> list[Silence]:
        """A constant has the same value at all times, so no time is silent about it."""
        return silences(self.problem.panel) if self.problem.n_basis > 1 else []

    @cached_property
    def crossing(self) -> Crossing | None:
        return crossing_of(self.cohort, self.problem, self.estimate)

    def hides(self, weights: Floats, times: Floats) -> Bools:
        """(..., time): whether a combination is not estimable, as its covariate does not vary."""
        is_hidden = np.zeros((*weights.shape[:-2], len(times)), dtype=bool)
        for silence in self.silences:
            is_hidden |= silence.hides(weights, times)
        return is_hidden

    def gaps(self, times: Floats) -> Gaps:
        """Any other basis than a local one is the user's own claim about the shape there."""
        basis, visits = self.problem.process.basis, self.problem.panel.time_counts[0]
        after = np.searchsorted(visits, times).clip(1, len(visits) - 1)
        left, right = visits[after - 1], visits[after]
        width = np.maximum(right - left, basis.read_clock(right) - basis.read_clock(left))
        is_between = (left + 1e-12 < times) & (times < right - 1e-12)
        places = np.flatnonzero(is_between & (width * self.problem.n_basis > _GAP) & basis.is_local)
        left, right = left[places], right[places]
        return Gaps(places, left, right, shares=(times[places] - left) / (right - left))

    def at_visits(self, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The times and weights of the same sum, when visits are joined by straight lines."""
        gaps = self.gaps(times)
        moved, kept = weights[gaps.places], np.delete(np.arange(len(times)), gaps.places)
        times, place = np.unique([*times[kept], *gaps.left, *gaps.right], return_inverse=True)
        weights = np.concatenate([weights[kept], moved * (1 - gaps.shares), moved * gaps.shares])
        return times, np.bincount(place, weights).astype(float)
