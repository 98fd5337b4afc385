"""The contract of a prior, the prior that is none, and sums of priors."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.held import summed
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import flat_guess
from fpmodel.model.parameters import LOCATIONS, Gradient, Parameters
from fpmodel.model.priors import differences
from fpmodel.model.problem import Problem


class Density(NamedTuple):
    """A log density's `value`, and its gradients in the parameters and in the hyperparameters."""

    value: float
    gradient: Gradient
    by_hyperparameters: Floats | float = 0.0


def product_of(densities: Iterable[Density]) -> Density:
    return summed(list(densities))


class Prior(ABC):
    """What is added to the log-likelihood to make the objective. Priors add with `+`.

    Subclass it and write `log_density`.
    """

    # Whether its user has chosen what smooths, be it the default or nothing.
    _settles_smoothing = False
    # Whether it is known to be a distribution of all the parameters, which can be drawn from.
    _is_proper = False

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

    def _density(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None = None
    ) -> Density:
        """The one way in which the search, AMCEM and NUTS read a prior.

        A fit holds the smoothing weights at their chosen values. NUTS gives `hyperparameters` that
        stand for them, and the density then has the terms that a fit can leave out: its normalizing
        constant, the weights' own density, and the Jacobian of its measure.
        """
        value = self.log_density(problem, parameters)
        return Density(value, self.gradient(problem, parameters) if np.isfinite(value) else {})

    def _is_finite_at(self, problem: Problem, sets: Iterable[Parameters]) -> bool:
        return all(np.isfinite(self.log_density(problem, each)) for each in sets)

    @property
    def _penalty(self) -> Any:
        """The `CurvePenalty` whose smoothing weights are the hyperparameters, if there is one."""
        return None

    @property
    def _is_flat(self) -> bool:
        return False

    @property
    def _is_restricted(self) -> bool:
        """Whether it allows for the mean's being estimated, as REML does."""
        return False

    def __add__(self, other: "Prior") -> "Prior":
        return SumOfPriors(self, other) if isinstance(other, Prior) else NotImplemented


class AnalyticPrior(Prior):
    """A shipped prior, whose value and gradient come from one calculation."""

    def __init_subclass__(cls) -> None:
        if "log_density" in vars(cls):
            # With a density of its own, a subclass is a user's prior like any other.
            for name in ("_density", "_is_finite_at", "_penalty"):
                setattr(cls, name, vars(Prior)[name])

    @abstractmethod
    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        """As `_density`."""

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        return self._evaluate(problem, parameters, None).value

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        return self._evaluate(problem, parameters, None).gradient

    def _density(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None = None
    ) -> Density:
        return self._evaluate(problem, parameters, hyperparameters)

    def _is_finite_at(self, problem: Problem, sets: Iterable[Parameters]) -> bool:
        return True


@attrs.frozen
class FlatPrior(Prior):
    """No prior, so that the estimate is that of maximum likelihood."""

    _settles_smoothing = True

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        return 0.0

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        return {}

    @property
    def _is_flat(self) -> bool:
        return type(self) is FlatPrior


@attrs.frozen(repr=False)
class SumOfPriors(AnalyticPrior):
    """What `+` makes. Each part chooses its own settings as if it were alone."""

    first: Prior
    second: Prior

    def resolve(self, problem: Problem) -> Self:
        return type(self)(resolved(self.first, problem), resolved(self.second, problem))

    def curvature(self, coordinates: Coordinates) -> Floats:
        return self.first.curvature(coordinates) + self.second.curvature(coordinates)

    def lighter(self) -> Self:
        return type(self)(self.first.lighter(), self.second.lighter())

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        parts = self.first, self.second
        return product_of(part._density(problem, parameters, hyperparameters) for part in parts)

    def _is_finite_at(self, problem: Problem, sets: Iterable[Parameters]) -> bool:
        sets = list(sets)
        return self.first._is_finite_at(problem, sets) and self.second._is_finite_at(problem, sets)

    @property
    def _penalty(self) -> Any:
        return self.first._penalty or self.second._penalty

    @property
    def _is_flat(self) -> bool:
        return self.first._is_flat and self.second._is_flat

    @property
    def _is_restricted(self) -> bool:
        return self.first._is_restricted or self.second._is_restricted

    @property
    def _settles_smoothing(self) -> bool:  # type: ignore[override]
        return self.first._settles_smoothing or self.second._settles_smoothing

    @property
    def _is_proper(self) -> bool:  # type: ignore[override]
        return self.first._is_proper or self.second._is_proper

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"


def resolved(prior: Prior, problem: Problem) -> Prior:
    """Refuses a gradient that is not that of the density, such as one that a subclass inherits."""
    name, prior = repr(prior), prior.resolve(problem)
    if not isinstance(prior, Prior):
        raise ValueError(f"resolve of {name} must return a Prior, not {type(prior).__name__}")
    coordinates, rng = Coordinates.about(problem, flat_guess(problem)), np.random.default_rng(0)
    step, direction = rng.standard_normal((2, coordinates.size)) * coordinates.least_errors
    point = coordinates.at(step)
    value = prior.log_density(problem, point.parameters)
    if not isinstance(value, Real) or np.isnan(float(value)):
        raise ValueError(f"log_density of {name} must give one number, not {reprlib.repr(value)}")
    if value == -np.inf:
        return prior
    gradient = prior.gradient(problem, point.parameters)
    for field, each in gradient.items():
        is_field = field in coordinates.places
        if not is_field or np.shape(each) != np.shape(getattr(point.parameters, field)):
            raise ValueError(
                f"the gradient of {name} has a {field!r} unlike any field of Parameters"
            )

    def value_after(change: Floats) -> float:
        return prior.log_density(problem, coordinates.at(step + change).parameters)

    for field in (*LOCATIONS, "noise_variance", "covariance"):
        along = np.zeros(coordinates.size)
        along[coordinates.places[field]] = direction[coordinates.places[field]]
        claimed = point.pullback_fields(gradient) @ along
        # A shorter step would lose a stiff prior's derivative in rounding.
        measured = 500 * (value_after(along / 1000) - value_after(-along / 1000))
        if not np.isclose(claimed, measured, rtol=1e-3, atol=1e-3 + 1e-10 * abs(value)):
            raise ValueError(
                f"the gradient of {name} is not that of its log_density: a slope in {field} is "
                f"{claimed:.4g}, not {measured:.4g}. Correct it or leave it out. To extend a "
                "prior, add yours to it with +"
            )
    return prior
