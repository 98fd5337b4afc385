"""The parameters near a point as one unconstrained vector, in which every step is taken.

A step holds the changes in the locations, in log sigma^2, and in the latent structure. Where the
outcomes say nothing of the latent scale, a step may change it, and `normalized` brings it back.
That is parameter expansion (Liu, Rubin and Wu 1998).
"""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import (
    LOCATIONS,
    NUDGE,
    Gradient,
    Parameters,
    add_gradients,
    as_locations,
    joined,
)
from fpmodel.model.problem import Problem
from fpmodel.model.structure import FreeStructure, KernelStructure, Placed, UnitStructures

Pullback = Callable[[Gradient], Floats]


@attrs.frozen(eq=False)
class Coordinates:
    """About `origin`. Sigma stays in the `family`, or without one is `free`."""

    problem: Problem
    origin: Parameters
    family: KernelFamily | None = None
    free: type[FreeStructure] = FreeStructure

    @classmethod
    def about(cls, problem: Problem, origin: Parameters) -> "Coordinates":
        """Those that the problem's process allows."""
        return cls(problem, origin, problem.family)

    @cached_property
    def structure(self) -> UnitStructures:
        units, family = self.origin.by_unit, self.family
        if family:
            return UnitStructures(
                tuple(KernelStructure(family, family.position_of(u)) for u in units)
            )
        return UnitStructures(tuple(map(self.free, units)))

    @cached_property
    def places(self) -> dict[str, slice]:
        """The part of a step that moves each field of `Parameters`."""
        sizes = {name: np.size(getattr(self.origin, name)) for name in LOCATIONS}
        sizes |= {"noise_variance": 1, "covariance": len(self.structure.scaling)}
        stops = dict(zip(sizes, np.cumsum([*sizes.values()]).tolist(), strict=True))
        places = {name: slice(stop - sizes[name], stop) for name, stop in stops.items()}
        return places | dict.fromkeys(["process", "units"], places["covariance"])

    @property
    def n_locations(self) -> int:
        return self.places["noise_variance"].start

    @property
    def size(self) -> int:
        return self.places["covariance"].stop

    def expanded(self, step: Floats) -> tuple[Parameters, Pullback]:
        """The parameters after `step`, not yet normalized, and the chain rule back to the step."""
        origin, parts = self.origin, {name: step[place] for name, place in self.places.items()}
        placed, link = self.structure.at(parts["covariance"]), origin.link
        coef = origin.coef + parts["coef"].reshape(origin.coef.shape)
        rest = (
            origin.noise_variance * np.exp(parts["noise_variance"].item()),
            self.problem.link.update(link, parts["link"], 1.0) if link.size else link,
            origin.row_coef + parts["row_coef"],
        )
        parameters = joined([Parameters(coef, u.covariance, *rest, u.process) for u in placed])
        return parameters, lambda gradient: self._pulled(gradient, parameters, placed)

    def at(self, step: Floats) -> tuple[Parameters, Pullback]:
        """As `expanded`, for the normalized parameters."""
        expanded, pullback = self.expanded(step)
        parameters, scale = self.problem.normalized(expanded)
        if (slope := self.problem.scale_slope(parameters.covariance)) is None:
            return parameters, pullback
        # The change in each field for a change in the expanded one, were the scale to stay.
        rates: Gradient = dict.fromkeys(LOCATIONS, 1 / scale)
        rates |= dict.fromkeys(["covariance", "units", "noise_variance", "process"], 1 / scale**2)
        if self.family:
            rates["process"] = scale ** (-2 * self.structure.scaling)
            parameters = attrs.evolve(parameters, process=expanded.process * rates["process"])

        def through_the_scale(gradient: Gradient) -> Floats:
            growth = self._growth(parameters)
            by_scale = sum(np.multiply(growth[name], each).sum() for name, each in gradient.items())
            gradient = add_gradients([gradient, {"covariance": -by_scale * slope}])
            return pullback({name: each * rates[name] for name, each in gradient.items()})

        return parameters, through_the_scale

    @cached_property
    def at_origin(self) -> tuple[Parameters, Pullback]:
        return self.at(np.zeros(self.size))

    @cached_property
    def pullback(self) -> Pullback:
        """From a gradient at the origin, as if no step changed the scale."""
        return self.expanded(np.zeros(self.size))[1]

    @cached_property
    def gauge(self) -> Floats:
        """The gradient of the log of the variance that `normalized` divides by."""
        slope = self.problem.scale_slope(self.origin.covariance)
        return np.zeros(self.size) if slope is None else self.pullback({"covariance": slope})

    @cached_property
    def scaling(self) -> Floats:
        """The direction that changes only the scale, at the rate 1 in that log variance."""
        locations = as_locations(self._growth(self.origin))
        return np.concatenate([locations, [1.0], self.structure.scaling])

    @cached_property
    def log_sd_jacobian(self) -> Floats:
        """Of the log of the identified scale's unit, in the structure: shape (coordinate, bin)."""
        variances = self.problem.variances
        changes = variances(self.structure.jacobian) * self.problem.is_pointwise
        return changes / (2 * variances(self.origin.covariance))

    def through_scale(self, curvature: Floats) -> Floats:
        """A curvature in the expanded parameters, as one in the normalized."""
        across = np.outer(self.gauge, self.scaling @ curvature)
        along = np.outer(self.gauge, self.gauge) * (self.scaling @ curvature @ self.scaling)
        return curvature - across - across.T + along

    @cached_property
    def spreads(self) -> Floats:
        """Roughly the least standard error that each coordinate can have."""
        units = np.ones(self.size)
        units[: self.n_locations] = np.sqrt(self.problem.total_variance(self.origin))
        return units / np.sqrt(self.problem.panel.n_subjects)

    def _pulled(self, gradient: Gradient, parameters: Parameters, placed: list[Placed]) -> Floats:
        vector, places = np.zeros(self.size), self.places
        for name in gradient.keys() & LOCATIONS:
            vector[places[name]] = np.ravel(gradient[name])
        by_noise = gradient.get("noise_variance", 0.0)
        vector[places["noise_variance"]] = by_noise * parameters.noise_variance
        vector[places["covariance"]] = self.structure.pulled(placed, gradient)
        return vector

    def _growth(self, parameters: Parameters) -> Gradient:
        """Each field's derivative in the log of the variance that `normalized` divides by."""
        link = parameters.link
        if link.size:
            link = (self.problem.link.update(link, 0 * link, 1 - NUDGE) - link) / NUDGE
        return {
            "coef": parameters.coef / 2,
            "row_coef": parameters.row_coef / 2,
            "link": link / 2,
            "noise_variance": parameters.noise_variance,
            "covariance": parameters.covariance,
            "units": parameters.units,
            "process": parameters.process * self.structure.scaling if self.family else 0,
        }
