"""The contract of a start, and the starts that need only the table."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import attrs

from fpmodel.constraints import ConstraintState, SmoothnessConstraint
from fpmodel.constraints.mode import find_mode
from fpmodel.model.guess import flat_guess
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem


class Beginning(NamedTuple):
    """The first parameters and state, and the iterations that the constraint has behind it."""

    parameters: Parameters
    state: ConstraintState
    n_earlier: int = 0


class Start(ABC):
    """Gives the parameters at which the first E-step draws.

    Subclass it and write `parameters`.
    """

    @abstractmethod
    def parameters(self, problem: Problem) -> Parameters:
        """`Parameters(coef, covariance, noise_variance)`. Any others get their usual values."""

    def _tuned(self, problem: Problem, constraint: SmoothnessConstraint) -> SmoothnessConstraint:
        """The constraint, with any of its open settings that this start already knows."""
        return constraint

    def _begin(self, problem: Problem, constraint: SmoothnessConstraint) -> Beginning:
        return Beginning(self.parameters(problem), constraint.first_state(problem))

    def _cold(self) -> "Start":
        """The start for other subjects: a fold, a resample, or a saved fit's settings."""
        return self


@attrs.frozen
class PropagationStart(Start):
    """A deterministic fit by expectation propagation, under the constraint's own prior.

    It is close to the answer. A constraint that writes its own `start` supplies the values.
    """

    def parameters(self, problem: Problem) -> Parameters:
        return find_mode(problem).parameters

    def _begin(self, problem: Problem, constraint: SmoothnessConstraint) -> Beginning:
        if type(self).parameters is not PropagationStart.parameters:
            return super()._begin(problem, constraint)
        return Beginning(*constraint.start(problem))


@attrs.frozen
class FlatStart(Start):
    """Naive values: a flat mean, no effects, a smooth covariance, and noise half as variable."""

    def parameters(self, problem: Problem) -> Parameters:
        return flat_guess(problem)
