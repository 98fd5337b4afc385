"""Newton's method on a log-likelihood plus the log prior, with BFGS updates and a line search."""

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.matrices import inverse_of
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.priors import Prior

# Added to the information about each log variance, some of which have next to no effect.
_DAMPING = 0.1
# No step changes a log variance by more than this, since the curvature is only local.
_MAX_LOG_STEP = 1.5
# A step that does not rise is cut to a third, so many times.
_MAX_CUTS = 8
# EP goes on from its last pass, so its values are not quite those of one function. A step that
# falls by less than this for each subject is judged by its gradients (Hager and Zhang 2005).
_VALUE_NOISE = 1e-4


class Iterate(NamedTuple):
    """A `point`, with the objective's `value` and `gradient` there."""

    point: Point
    value: float
    gradient: Floats


class Ascent(NamedTuple):
    """Where an ascent ended, and why.

    Attributes
    ----------
    end : Iterate
    converged : bool
        Whether no further step promises enough.
    failed : bool
        Whether a step that promised enough found no higher point.
    """

    end: Iterate
    converged: bool = False
    failed: bool = False


def curvature_of(coordinates: Coordinates, information: Floats, prior: Prior) -> Floats:
    """Minus the objective's Hessian, from the log-likelihood's `information`."""
    damping = _DAMPING * (np.arange(coordinates.size) >= coordinates.first_log_scale)
    return information + prior.curvature(coordinates) + np.diag(damping)


@attrs.frozen(eq=False)
class Objective:
    """The `prior` plus `log_likelihood(point)`, which gives a value and its gradient in the
    step."""

    coordinates: Coordinates
    prior: Prior
    log_likelihood: Callable[[Point], tuple[float, Floats]]

    def at(self, step: Floats) -> Iterate:
        point = self.coordinates.above_floor(step)
        return with_prior(self.prior, point, *self.log_likelihood(point))

    def ascend(self, start: Iterate, curvature: Floats, max_steps: int, tolerance: float) -> Ascent:
        """Newton steps H^-1 g, for the gradient g and the `curvature` H, which BFGS improves.

        They end when the gain that one promises, g' H^-1 g / 2, is under the `tolerance`. That gain
        is half the square of the Newton decrement.
        """
        inverse, radius, current = inverse_of(curvature), np.inf, start
        for _ in range(max_steps):
            step = inverse @ current.gradient
            if step @ current.gradient <= 2 * tolerance:
                return Ascent(current, converged=True)
            step /= max(1, math.sqrt(abs(step @ curvature @ step)) / radius)
            higher, was_cut = self._line_search(current, within_reach(self.coordinates, step))
            if higher is None:
                return Ascent(current, failed=True)
            taken = higher.point.step - current.point.step
            # In a curved valley BFGS keeps overshooting, so a cut step sets a trust region.
            length = math.sqrt(abs(taken @ curvature @ taken))
            radius = length if was_cut else max(radius, 2 * length)
            inverse = bfgs_update(inverse, taken, current.gradient - higher.gradient)
            current = higher
        return Ascent(current)

    def _line_search(self, start: Iterate, step: Floats) -> tuple[Iterate | None, bool]:
        """A higher point in this direction, if one is found, and whether the step was cut."""
        noise = _VALUE_NOISE * self.coordinates.problem.panel.n_subjects
        for n_cuts in range(_MAX_CUTS):
            try:
                moved = self.at(start.point.step + step / 3**n_cuts)
            except FloatingPointError:
                continue
            rise = moved.value - start.value
            by_gradients = (start.gradient + moved.gradient) @ step / 3**n_cuts / 2
            is_higher = rise > 0 or (rise > -noise and 0 < by_gradients < noise)
            # The maximum along this line may be a kink, which the shortest step crosses. BFGS then
            # learns its direction (Lewis and Overton 2013).
            is_at_kink = n_cuts == _MAX_CUTS - 1 and rise > -np.inf and moved.gradient @ step <= 0
            if (is_higher or is_at_kink) and np.isfinite(moved.gradient).all():
                return moved, n_cuts > 0
        return None, True


def with_prior(prior: Prior, point: Point, log_likelihood: float, score: Floats) -> Iterate:
    density = prior._density(point.coordinates.problem, point.parameters)
    gradient = point.along_floor(score + point.pullback_fields(density.gradient))
    return Iterate(point, log_likelihood + density.value, gradient)


def within_reach(coordinates: Coordinates, step: Floats) -> Floats:
    longest = np.abs(step[coordinates.first_log_scale :]).max(initial=0)
    return step / max(1, longest / _MAX_LOG_STEP)


def bfgs_update(inverse: Floats, step: Floats, fall: Floats) -> Floats:
    """The next inverse curvature, after a `step` along which the gradient fell by `fall`.

    Nocedal and Wright (2006), equation 6.17.
    """
    if (curvature := step @ fall) <= 1e-10:
        return inverse
    moved = inverse @ fall
    mixed = np.outer(moved, step)
    along = (1 + fall @ moved / curvature) * np.outer(step, step)
    return inverse + (along - mixed - mixed.T) / curvature
