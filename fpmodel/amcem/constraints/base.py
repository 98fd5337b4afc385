"""The contract of a smoothness constraint, and the constraints that do nothing."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

import attrs
import numpy as np

from fpmodel.amcem.constraints.pilot import Pilot
from fpmodel.amcem.estep.bounds import MAX_TRIES
from fpmodel.base.arrays import Floats
from fpmodel.marginal.smoothing import SmoothPrior, find_mode, needed_penalty
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors import FlatPrior, Prior
from fpmodel.model.problem import Problem


@attrs.frozen(eq=False)
class ConstraintState:
    """What a constraint carries from one iteration to the next.

    Attributes
    ----------
    bounds : (subject,) or float
        lambda: the E-step rejects a curve whose roughness z'Pz is above its subject's bound.
    settled : bool
        False while the constraint still changes. Only settled iterates are judged and averaged.
    memory : dict of arrays
        Anything else. Single numbers are recorded in `fit.history` as `constraint_<name>`.
    max_tries : int
        The candidates that the E-step draws for a curve before it gives up and keeps the first.
    """

    bounds: Floats | float = np.inf
    settled: bool = True
    memory: dict[str, Floats | float] = attrs.field(factory=dict)
    max_tries: int = attrs.field(default=MAX_TRIES, converter=int)

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    def divided(self, scale: float) -> "ConstraintState":
        """For curves that were divided by `scale`. Frozen bounds stay, or they would drift."""
        return self if self.settled else attrs.evolve(self, bounds=self.bounds / scale**2)


@attrs.frozen(eq=False)
class Step:
    """One iteration, as a constraint sees it.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    problem : Problem
    parameters : Parameters
        Those that the E-step drew at.
    proposal : Parameters
        The M-step's result.
    roughness : (subject, draw)
        h, for the accepted curves.
    rejection_rate : float
        The share of draws whose first curve was too rough.
    retry : callable
        `retry(bounds)` is the proposal under other bounds, with the same random numbers.
    """

    iteration: int
    problem: Problem
    parameters: Parameters
    proposal: Parameters
    _roughness: Floats | Callable[[], Floats]
    rejection_rate: float
    retry: Callable[[Floats], Parameters]

    @cached_property
    def roughness(self) -> Floats:
        return self._roughness() if callable(self._roughness) else self._roughness


class SmoothnessConstraint(ABC):
    """Smooths by bounding the E-step's curves, by changing the M-step's result, or both.

    Subclass it and write `adapt`.
    """

    @abstractmethod
    def adapt(self, state: ConstraintState, step: Step) -> tuple[Parameters, ConstraintState]:
        """The parameters to go on with, and the next iteration's state."""

    def tune(self, pilot: Pilot) -> Self:
        """A copy with any setting that was left open chosen from held-out subjects."""
        return self

    def default_prior(self, problem: Problem) -> Prior | None:
        """The prior of a runner that was given none. Surfaces are undetermined without theirs."""
        return needed_penalty(problem)

    def start(self, problem: Problem) -> tuple[Parameters, ConstraintState]:
        """The parameters that `PropagationStart` takes, and the first state.

        By default, the approximate maximum and no bounds. Without a prior it is lightly smoothed.
        """
        return find_mode(problem).parameters, ConstraintState()

    def first_state(self, problem: Problem) -> ConstraintState:
        """The first state, for a start that brings its own parameters."""
        return self.start(problem)[1]

    def lighter(self) -> Self:
        """A copy of a tuned constraint with less smoothing bias, on which bands are built."""
        return self

    @property
    def _only_sets_prior(self) -> bool:
        return type(self).adapt is NoConstraint.adapt


@attrs.frozen(repr=False)
class NoConstraint(SmoothnessConstraint):
    """What a runner with `constraint=None` runs with, so that its prior alone smooths."""

    def default_prior(self, problem: Problem) -> Prior:
        return SmoothPrior()

    def adapt(self, state: ConstraintState, step: Step) -> tuple[Parameters, ConstraintState]:
        return step.proposal, state


@attrs.frozen
class Unconstrained(NoConstraint):
    """No bounds, and `FlatPrior`. Only the basis smooths, so keep it small."""

    def default_prior(self, problem: Problem) -> Prior:
        return needed_penalty(problem) or FlatPrior()
