"""The contract of a prior, the prior that is none, and sums of priors."""

import reprlib
from abc import ABC, abstractmethod
from numbers import Real
from typing import Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import flat_guess
from fpmodel.model.parameters import Gradient, Parameters, add_gradients
from fpmodel.model.problem import Problem
from fpmodel.priors import differences


class Prior(ABC):
    """What is added to the log-likelihood to make the objective. Priors add with `+`.

    Subclass it and write `log_density`.
    """

    @abstractmethod
    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        """Up to a constant."""

    def resolve(self, problem: Problem) -> Self:
        """A copy with any setting that was left open chosen from the data."""
        return self

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        """The derivatives of `log_density`, by the names of the fields of `parameters` it reads.

        Each has its field's shape. By default they are finite differences.
        """
        return differences.gradient(lambda at: self.log_density(problem, at), problem, parameters)

    def curvature(self, coordinates: Coordinates) -> Floats:
        """Minus the Hessian along `coordinates`, made positive semi-definite.

        By default it is from differences of `gradient`.
        """
        return differences.curvature(lambda at: self.gradient(coordinates.problem, at), coordinates)

    def lighter(self) -> Self:
        """A copy with less smoothing bias, on which bands and tests are built."""
        return self

    def _factors(self) -> list["Prior"]:
        """Those that `+` joined, less any that are flat."""
        return [self]

    def __add__(self, other: "Prior") -> "Prior":
        return SumOfPriors(self, other) if isinstance(other, Prior) else NotImplemented


@attrs.frozen
class FlatPrior(Prior):
    """No prior, so that the estimate is that of maximum likelihood."""

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        return 0.0

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        return {}

    def _factors(self) -> list[Prior]:
        return [] if type(self) is FlatPrior else [self]


@attrs.frozen(repr=False)
class SumOfPriors(Prior):
    """What `+` makes. Each part chooses its own settings as if it were alone."""

    first: Prior
    second: Prior

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        return sum(part.log_density(problem, parameters) for part in (self.first, self.second))

    def resolve(self, problem: Problem) -> Self:
        return type(self)(resolved(self.first, problem), resolved(self.second, problem))

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        return add_gradients(
            part.gradient(problem, parameters) for part in (self.first, self.second)
        )

    def curvature(self, coordinates: Coordinates) -> Floats:
        return self.first.curvature(coordinates) + self.second.curvature(coordinates)

    def lighter(self) -> Self:
        return type(self)(self.first.lighter(), self.second.lighter())

    def _factors(self) -> list[Prior]:
        return self.first._factors() + self.second._factors()

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"


def resolved(prior: Prior, problem: Problem) -> Prior:
    """Refuses a gradient that is not that of the density, such as one that a subclass inherits."""
    name, prior = repr(prior), prior.resolve(problem)
    if not isinstance(prior, Prior):
        raise ValueError(f"resolve of {name} must return a Prior, not {type(prior).__name__}")
    coordinates, rng = Coordinates.about(problem, flat_guess(problem)), np.random.default_rng(0)
    step, direction = rng.standard_normal((2, coordinates.size)) * coordinates.spreads
    # A link may cut a long step short, and would then seem to have no slope.
    step[coordinates.places["link"]] = 0
    parameters, pullback = coordinates.expanded(step)
    value = prior.log_density(problem, parameters)
    if not isinstance(value, Real) or np.isnan(float(value)):
        raise ValueError(f"log_density of {name} must give one number, not {reprlib.repr(value)}")
    if value == -np.inf:
        return prior
    gradient = prior.gradient(problem, parameters)
    for field, each in gradient.items():
        if field not in coordinates.places or np.shape(each) != np.shape(
            getattr(parameters, field)
        ):
            raise ValueError(
                f"the gradient of {name} has a {field!r} unlike any field of Parameters"
            )

    def value_at(change: Floats) -> float:
        return prior.log_density(problem, coordinates.expanded(step + change)[0])

    for field, place in coordinates.places.items():
        along = np.zeros(coordinates.size)
        along[place] = direction[place]
        # A shorter step would lose a stiff prior's slope in rounding.
        claimed, found = (
            pullback(gradient) @ along,
            500 * (value_at(along / 1000) - value_at(-along / 1000)),
        )
        if not np.isclose(claimed, found, rtol=1e-3, atol=1e-3 + 1e-10 * abs(value)):
            raise ValueError(
                f"the gradient of {name} is not that of its log_density: a slope in {field} is "
                f"{claimed:.4g}, not {found:.4g}. Correct it or leave it out. To extend a prior, "
                "add yours to it with +"
            )
    return prior
