"""Quasi-Newton ascent of EP's log-likelihood plus the priors."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats
from fpmodel.constraints.penalty import Penalty
from fpmodel.constraints.shapes import Shape
from fpmodel.marginal.likelihood import (
    Gradient,
    Information,
    Likelihood,
    inverse_of,
    locations_of,
    with_locations,
)
from fpmodel.model.parameters import MIN_NOISE_VARIANCE, Parameters
from fpmodel.model.problem import Problem

# Power of a Beta prior on the noise's share of the variance. When the basis is nearly as large as
# the number of times, the likelihood alone often lets the curves absorb all of the noise.
NOISE_POWER = 2.0
# No step changes a log-variance by more than this; the curvature is only local.
_REACH = 1.5
# After a step that was not cut, the next may be this many times as long.
_GROWTH = 2
# With this many subjects for each parameter, their outer products get half their most weight. The
# rest damps steps along the curved valley in which K(t, t) changes and the likelihood does not.
_DOUBT, _MAX_TRUST = 2, 0.7
# Passes over the rows that one climb may make, and rows that it may visit in all.
_MAX_PASSES, _MIN_PASSES, _MAX_VISITS = 300, 4, 1.5e7
# When a covariate repeats an outcome, the likelihood has no maximum and the noise collapses. Below
# this share the gradient is rounding error: one step along it took coefficients from 2 to 100,000.
_COLLAPSED = 1e-8


class _Point(NamedTuple):
    position: Floats
    parameters: Parameters
    value: float
    gradient: Floats
    log_likelihood: float


@attrs.define(eq=False)
class Search:
    """A position is the locations, then log sigma^2, then the shape's own position.

    Attributes
    ----------
    centre : (location,)
        The prior mean of the locations.
    smooth : bool
        Whether sigma^2 has its prior.
    unit : float
        The variance that the penalty is relative to, for an outcome with units.
    multiplier : float
        Of the penalty's fitted weights.
    """

    likelihood: Likelihood
    parameters: Parameters
    shape: Shape
    penalty: Penalty
    centre: Floats
    smooth: bool
    unit: float
    multiplier: float
    precision: Floats = attrs.field(init=False)
    log_likelihood: float = attrs.field(init=False)
    _about_locations: Floats = attrs.field(init=False)
    _passes: int = attrs.field(init=False, default=0)

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    def climb(self, tolerance: float, reweigh: bool) -> Parameters:
        """Go on until a step promises under `tolerance`. With `reweigh`, fit the penalties too."""
        self._passes = int(
            np.clip(_MAX_VISITS / self.problem.panel.n_rows, _MIN_PASSES, _MAX_PASSES)
        )
        # The first weights are a guess, so they are revised soon.
        n_steps = 3 if reweigh else _MAX_PASSES
        while self._passes > 0:
            start, curvature = self._restart(reweigh)
            point, is_done = self._steps(start, curvature, n_steps, tolerance)
            self.parameters, self.log_likelihood = point.parameters, point.log_likelihood
            self.shape = self.shape.moved_to(point.position[len(self.centre) + 1 :])
            if is_done and (not reweigh or point.value - start.value < 5 * tolerance):
                break
            n_steps = max(15, 2 * n_steps)
        if self.problem.noise_share(self.parameters) < _COLLAPSED:
            return self.parameters
        # Along a stiff penalty the least misstep is a large gradient, which a run would inherit.
        locations, size = (
            locations_of(self.parameters),
            len(self.centre) - self.parameters.link.size,
        )
        locations[:size] += inverse_of(self._about_locations[:size, :size]) @ point.gradient[:size]
        self.parameters = with_locations(self.parameters, locations)
        return self.parameters

    def _steps(
        self, point: _Point, curvature: Floats, count: int, tolerance: float
    ) -> tuple[_Point, bool]:
        """Where up to `count` BFGS steps lead, and whether no further one is worth taking."""
        inverse, radius = inverse_of(curvature), np.inf
        for _ in range(count):
            step = inverse @ point.gradient
            if not step @ point.gradient > 2 * tolerance:
                return point, True
            step /= max(1, math.sqrt(abs(step @ curvature @ step)) / radius)
            moved, was_cut = self._along(point, step)
            if not moved:
                return point, True
            taken = moved.position - point.position
            # In the curved valley BFGS keeps overshooting, so a step that was cut limits the next.
            length = math.sqrt(abs(taken @ curvature @ taken))
            radius = length if was_cut else max(radius, _GROWTH * length)
            inverse, point = _updated(inverse, taken, point.gradient - moved.gradient), moved
        return point, False

    def variance(self, parameters: Parameters) -> float:
        """Of W. A prior relative to it has no say in how it divides into signal and noise."""
        return 1 + parameters.noise_variance if self.problem.link.standardized else self.unit

    def log_prior(self, parameters: Parameters, position: Floats) -> tuple[Gradient, Floats]:
        """The log prior with its gradient, and its gradient in the shape's own `position`."""
        problem, covariance = self.problem, parameters.covariance
        offset, share = locations_of(parameters) - self.centre, problem.noise_share(parameters)
        pull = self.precision @ offset / self.variance(parameters)
        value, by_position, by_covariance = self.shape.log_prior(position, covariance)
        power = NOISE_POWER * self.smooth
        value += power * np.log(share * (1 - share)) - offset @ pull / 2
        by_noise = power * (1 - 2 * share) + problem.link.standardized * share * offset @ pull / 2
        by_covariance = by_covariance - by_noise * problem.variance_slope(covariance)
        if problem.link.standardized:
            by_covariance = self._at_unit_scale(by_covariance, covariance)
        return Gradient(value, -pull, float(by_noise), by_covariance), by_position

    def _at_unit_scale(self, gradient: Floats, covariance: Floats) -> Floats:
        """A gradient in Sigma, allowing for Sigma being brought back to a typical variance of 1."""
        return gradient - np.sum(gradient * covariance) * self.problem.variance_slope(covariance)

    def _at(self, position: Floats) -> tuple[Parameters, Floats]:
        """The parameters, and Sigma's derivatives in the shape's position."""
        size = len(self.centre)
        covariance = self.shape.covariance(position[size + 1 :])
        slopes = self.shape.slopes(position[size + 1 :], covariance)
        level = self.problem.typical_variance(covariance) if self.problem.link.standardized else 1
        parameters = with_locations(self.parameters, position[:size])
        changes = {"covariance": covariance / level, "noise_variance": np.exp(position[size])}
        return attrs.evolve(parameters, **changes), slopes / level

    def _point(
        self, position: Floats, parameters: Parameters, slopes: Floats, data: Gradient
    ) -> _Point:
        self._passes -= 1
        prior, by_position = self.log_prior(parameters, position[len(self.centre) + 1 :])
        by_covariance = data.covariance
        if self.problem.link.standardized:
            by_covariance = self._at_unit_scale(by_covariance, parameters.covariance)
        by_position = by_position + np.tensordot(slopes, by_covariance + prior.covariance, 2)
        gradient: list[Any] = [
            data.locations + prior.locations,
            [data.noise + prior.noise],
            by_position,
        ]
        value = data.log_likelihood + prior.log_likelihood
        return _Point(position, parameters, value, np.concatenate(gradient), data.log_likelihood)

    def _restart(self, reweigh: bool) -> tuple[_Point, Floats]:
        """The current point, and a first guess at its curvature."""
        problem, locations = self.problem, locations_of(self.parameters)
        noise = self.parameters.noise_variance
        position = np.concatenate([locations, [np.log(noise)], self.shape.position])
        parameters, slopes = self._at(position)
        moves = slopes
        if problem.link.standardized:
            levels = np.tensordot(slopes, problem.variance_slope(parameters.covariance), 2)
            moves = slopes - levels[:, None, None] * parameters.covariance
        data, information, products = self.likelihood.information(parameters, moves)
        if reweigh:
            self.unit = problem.total_variance(parameters)
            pull = data.locations + information.locations @ (locations - self.centre)
            self.penalty.improve(information.locations * self.unit, pull * np.sqrt(self.unit))
        self.precision = self.penalty.matrix(self.multiplier)
        self._about_locations = information.locations + self.precision / self.variance(parameters)
        curvature = self._curvature(parameters, slopes, information, products)
        return self._point(position, parameters, slopes, data), curvature

    def _curvature(
        self, parameters: Parameters, slopes: Floats, information: Information, products: Floats
    ) -> Floats:
        """The subjects' outer `products` know how the parameters trade off, but are noisy unless
        the subjects far outnumber them. So they are blended with each part's own information."""
        n_subjects, size = self.problem.panel.n_subjects, len(self.centre)
        # This is the information of Gaussian rows. An interval holds about half as much.
        weighted = information.weights @ slopes
        about_shape = np.tensordot(weighted, weighted, ((1, 2), (2, 1))) * n_subjects / 4
        own = scipy.linalg.block_diag(information.locations, information.noise / 2, about_shape)
        prior = (
            self.precision / self.variance(parameters),
            1.0,
            np.diag(self.shape.curvature() + 1e-3),
        )
        trust = _MAX_TRUST * n_subjects / (n_subjects + _DOUBT * len(own))
        curvature = (1 - trust) * own + scipy.linalg.block_diag(*prior)
        if self.problem.link.standardized:
            # The data fix the locations relative to the sd of W, so they follow the noise.
            follow, share = np.eye(len(own)), self.problem.noise_share(parameters)
            follow[:size, size] = -locations_of(parameters) * share / 2
            curvature = follow.T @ curvature @ follow
        return curvature + trust * products

    def _along(self, point: _Point, step: Floats) -> tuple[_Point | None, bool]:
        """A higher point in this direction, if one is found, and whether the step was cut."""
        size, link = len(self.centre), point.parameters.link
        step = step / max(1, np.abs(step[size:]).max() / _REACH)
        floor = MIN_NOISE_VARIANCE if self.problem.link.standardized else 1e-14 * self.unit
        for length in 3.0 ** -np.arange(8):
            if self._passes <= 0:
                break
            position, own = point.position + length * step, slice(size - link.size, size)
            position[size] = max(position[size], np.log(floor))
            if link.size:
                position[own] = self.problem.link.update(link, length * step[own], 1.0)
            parameters, slopes = self._at(position)
            if parameters.factor.shape[1] < len(parameters.covariance):
                continue
            try:
                moved = self._point(
                    position, parameters, slopes, self.likelihood.gradient(parameters)
                )
            except FloatingPointError:
                continue
            if moved.value > point.value and np.isfinite(moved.gradient).all():
                return moved, length < 1
        return None, True


def _updated(inverse: Floats, step: Floats, fall: Floats) -> Floats:
    """The BFGS update, for a `step` along which the gradient fell by `fall`."""
    if (bend := step @ fall) <= 1e-10:
        return inverse
    moved = inverse @ fall
    mixed = np.outer(moved, step)
    return inverse + ((1 + fall @ moved / bend) * np.outer(step, step) - mixed - mixed.T) / bend
