"""The Newton decrement: the length of a step in the metric of the objective's curvature."""

from functools import cached_property

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.matrices import inverse_of
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Parameters


@attrs.frozen(eq=False)
class Metric:
    """Minus the objective's Hessian, the `curvature` H, in some `coordinates`."""

    coordinates: Coordinates
    curvature: Floats

    def step_to(self, parameters: Parameters) -> Floats:
        return self.coordinates.step_to(parameters)

    def decrements(self, steps: Floats) -> Floats:
        """(..., group): sqrt(d' V^-1 d / k) for each group's k entries d of a step.

        V is the group's block of H^-1, so this is the step's root mean square in standard errors.
        The groups are the locations, the likelihood's named parameters, the noise and the
        covariances. Taken together, the many covariances would hide the noise, whose Monte Carlo
        error is the largest.
        """
        squares = [
            np.einsum("...j,jk,...k->...", steps[..., place], precision, steps[..., place])
            / len(precision)
            for place, precision in self._groups
        ]
        return np.sqrt(np.maximum(np.stack(squares, axis=-1), 0))

    @cached_property
    def _groups(self) -> list[tuple[slice, Floats]]:
        covariance, places = inverse_of(self.curvature), self.coordinates.places
        groups = (
            slice(0, self.coordinates.first_dispersion),
            slice(self.coordinates.first_dispersion, self.coordinates.n_locations),
            places["noise_variance"],
            places["covariance"],
        )
        return [
            (each, inverse_of(covariance[each, each])) for each in groups if each.stop > each.start
        ]
