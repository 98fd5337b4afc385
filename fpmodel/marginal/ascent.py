"""Quasi-Newton ascent of a log-likelihood, or of a stand-in for one, plus the log prior."""

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates, Pullback
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.priors import Prior

# No step changes a log-variance by more than this; the curvature is only local.
_REACH = 1.5
# A step that does not rise is cut to a third, so many times.
_MAX_CUTS = 8
# Nor is it cut until it promises under this share of the gain that is worth taking. EP goes on from
# its last pass, so such a step can seem to rise without moving, and would limit all later ones.
_LEAST_PROMISE = 0.01


class Point(NamedTuple):
    """A step, the normalized parameters there, and the objective's value and gradient."""

    step: Floats
    parameters: Parameters
    value: float
    gradient: Floats

    def plus(self, value: float, gradient: Floats) -> "Point":
        return self._replace(value=self.value + value, gradient=self.gradient + gradient)


def prior_at(
    problem: Problem, prior: Prior, step: Floats, at: Parameters, pullback: Pullback
) -> Point:
    return Point(step, at, prior.log_density(problem, at), pullback(prior.gradient(problem, at)))


@attrs.frozen(eq=False)
class Objective:
    """`log_likelihood(step, parameters, pullback)` gives a value, and its gradient in the step."""

    coordinates: Coordinates
    prior: Prior
    log_likelihood: Callable[[Floats, Parameters, Pullback], tuple[float, Floats]]

    def at(self, step: Floats) -> Point:
        parameters, pullback = self.coordinates.at(step)
        point = prior_at(self.coordinates.problem, self.prior, step, parameters, pullback)
        return self.feasible(point.plus(*self.log_likelihood(step, parameters, pullback)), pullback)

    def feasible(self, point: Point, pullback: Pullback) -> Point:
        """Without the part of the gradient that promises a gain from noise below its floor."""
        if (gradient := self.coordinates.problem.floor_gradient(point.parameters)) is None:
            return point
        along, own = pullback(gradient), self.coordinates.n_locations
        return point.plus(0.0, -min(point.gradient[own], 0) / along[own] * along)

    def ascend(
        self, point: Point, curvature: Floats, n_steps: int, tolerance: float, share: float = 0.0
    ) -> tuple[Point, bool]:
        """Where up to `n_steps` BFGS steps lead, and whether no further one is worth taking.

        One is not if it promises a gain under `tolerance`, or under this `share` of the first's.
        """
        inverse, radius = inverse_of(curvature), np.inf
        tolerance = max(tolerance, share * float(point.gradient @ inverse @ point.gradient) / 2)
        for _ in range(n_steps):
            step = inverse @ point.gradient
            if not step @ point.gradient > 2 * tolerance:
                return point, True
            step /= max(1, math.sqrt(abs(step @ curvature @ step)) / radius)
            tried = within_reach(self.coordinates, step)
            higher, was_cut = self._line_search(point, tried, _LEAST_PROMISE * tolerance)
            if not higher:
                return point, True
            taken = higher.step - point.step
            # In a curved valley BFGS keeps overshooting, so a step that was cut limits the next.
            length = math.sqrt(abs(taken @ curvature @ taken))
            radius = length if was_cut else max(radius, 2 * length)
            inverse, point = _bfgs(inverse, taken, point.gradient - higher.gradient), higher
        return point, False

    def _line_search(self, point: Point, step: Floats, least: float) -> tuple[Point | None, bool]:
        """A higher point in this direction, if one is found, and whether the step was cut."""
        for cuts in range(_MAX_CUTS):
            if cuts and step @ point.gradient / 3**cuts <= least:
                break
            try:
                moved = self.at(point.step + step / 3**cuts)
            except FloatingPointError:
                continue
            if moved.value > point.value and np.isfinite(moved.gradient).all():
                return moved, cuts > 0
        return None, True


def within_reach(coordinates: Coordinates, step: Floats) -> Floats:
    return step / max(1, np.abs(step[coordinates.n_locations :]).max() / _REACH)


def _bfgs(inverse: Floats, step: Floats, fall: Floats) -> Floats:
    """The next inverse curvature, after a `step` along which the gradient fell by `fall`."""
    if (bend := step @ fall) <= 1e-10:
        return inverse
    moved = inverse @ fall
    mixed = np.outer(moved, step)
    return inverse + ((1 + fall @ moved / bend) * np.outer(step, step) - mixed - mixed.T) / bend


def inverse_of(curvature: Floats) -> Floats:
    """With its eigenvalues made positive, on a scale that gives it a unit diagonal."""
    diagonal = np.abs(np.diag(curvature))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled, identity = curvature * scale * scale[:, None], np.eye(len(scale))
    try:
        inverse = scipy.linalg.cho_solve(
            scipy.linalg.cho_factor(scaled + 1e-10 * identity), identity
        )
    except ValueError:
        values, vectors = np.linalg.eigh(scaled)
        inverse = vectors / np.maximum(np.abs(values), 1e-10) @ vectors.T
    return inverse * scale * scale[:, None]


def root_of(covariance: Floats) -> Floats:
    """Rows whose outer products add up to `covariance`, whatever the units of its entries."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    # A variance that rounding has left at 0 or less can have no covariances.
    varies = np.diag(covariance) > 0
    values, vectors = np.linalg.eigh(covariance * np.outer(varies, varies) / scale / scale[:, None])
    return (vectors * np.sqrt(np.maximum(values, 1e-14))).T * scale
