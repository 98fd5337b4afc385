"""What subjects' curves are predicted from."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from fpmodel.base.arrays import Ints
from fpmodel.marginal.importance import SubjectPosterior, map_posteriors
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

OfSubject = Callable[[int, SubjectPosterior], Any]


class Given(Protocol):
    def map(self, index: int, function: OfSubject, subjects: Ints | None = None) -> list[Any]:
        """`function(subject, posterior)` under the set of parameters with this `index`, for all
        subjects or for these, which are in order."""


@attrs.frozen(eq=False)
class OwnRows:
    """The rows of the `problem`. Many `sets` of parameters leave no time for importance
    sampling."""

    problem: Problem
    sets: Sequence[Parameters]

    def map(self, index: int, function: OfSubject, subjects: Ints | None = None) -> list[Any]:
        parameters, corrected = self.sets[index], len(self.sets) == 1
        if subjects is None:
            return map_posteriors(self.problem, parameters, function, corrected=corrected)
        nesting = self.problem.panel.nesting
        members = nesting.members(np.unique(nesting.owners()[subjects]))
        return map_posteriors(
            self.problem.take(members),
            parameters,
            lambda member, posterior: function(members[member], posterior),
            wanted=np.isin(members, subjects),
            corrected=corrected,
        )
