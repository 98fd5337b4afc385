"""The contract of a start, and the starts that need only the table."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import attrs

from fpmodel.amcem.constraints import ConstraintState, SmoothnessConstraint
from fpmodel.marginal.smoothing import find_mode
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

    def begin(self, problem: Problem, constraint: SmoothnessConstraint) -> Beginning:
        """The parameters, with the state that the constraint is to begin in."""
        return Beginning(self.parameters(problem), constraint.first_state(problem))

    def for_other_subjects(self) -> "Start":
        """The start of a fold or a resample, which a saved fit names too."""
        return self


@attrs.frozen
class PropagationStart(Start):
    """The objective's maximum under expectation propagation, which is deterministic.

    It is close to the answer. A constraint that writes its own `start` supplies the values.
    """

    def parameters(self, problem: Problem) -> Parameters:
        return find_mode(problem).parameters

    def begin(self, problem: Problem, constraint: SmoothnessConstraint) -> Beginning:
        if self.parameters(problem) is find_mode(problem).parameters:
            return Beginning(*constraint.start(problem))
        return super().begin(problem, constraint)


@attrs.frozen
class FlatStart(Start):
    """Naive values: a flat mean, no effects, a smooth covariance, and noise half as variable."""

    def parameters(self, problem: Problem) -> Parameters:
        return flat_guess(problem)
