"""The joint density of the parameters and all units' effects, on one unconstrained vector."""

import math
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from fpmodel.base.arrays import Floats, offsets_of
from fpmodel.marginal.likelihood import evaluate
from fpmodel.marginal.propagation import approximate
from fpmodel.model.conditioning import Effects, Posterior
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors.base import Density
from fpmodel.model.problem import Problem
from fpmodel.model.terms import mean_weights
from fpmodel.posterior.joint import joint_density
from fpmodel.posterior.noncentred import Located, NoncentredLocations
from fpmodel.posterior.sites import MovingSites

# The least curvature that the vector is scaled by, where the prior alone would give about 1.
_LEAST_CURVATURE = 0.5
_DIFFERENCE_STEP = 1e-4


class LogDensity:
    """What `Fit.log_density` returns. Call it with a vector for the log density and its gradient.

    The density is up to a constant, and every real vector is allowed. The vector is scaled and
    turned so that its posterior is roughly standard normal, and has no meaning of its own.

    Attributes
    ----------
    initial : (size,)
        The fit's estimate, with each unit's curve at its expected value.
    """

    def __init__(self, problem: Problem, estimate: Parameters, of_prior: bool = False) -> None:
        """With `of_prior`, the rows and the effects are left out."""
        panel, self._problem = problem.panel, problem
        self._coordinates = self._about(estimate.of_full_rank())
        (self._block,) = problem.blocks(panel.n_rows + panel.n_subjects).each(lambda whole: whole)
        self._locations = self._noncentred(of_prior)
        self._sites = MovingSites.about(self._coordinates, self._block)

        # The parameters' numbers are z for B and gamma, the rest of a step, and the
        # hyperparameters.
        self._n_means, self._n_steps = len(self._locations.initial), self._coordinates.size
        rest = np.zeros(self._n_steps - self._n_means)
        self._origin = np.concatenate(
            [self._locations.initial, rest, self._locations.hyperparameters]
        )
        predictor = self._coordinates.at_origin.model.on(self._block).predictor
        self._shapes = [
            (len(predictor.row_offsets(level)) - 1, 1, factor.shape[-1])
            for level, factor in enumerate(predictor.factors)
        ]
        self._shapes = [] if of_prior else self._shapes
        self._offsets = offsets_of(
            np.array([math.prod(shape) for shape in self._shapes], int)
        ).tolist()
        self.initial = np.zeros(len(self._origin) + self._offsets[-1])
        self._axes = self._whitening()

    def _about(self, estimate: Parameters) -> Coordinates:
        return Coordinates.about(self._problem, estimate)

    def _noncentred(self, of_prior: bool) -> NoncentredLocations:
        model = self._coordinates.at_origin.model.on(self._block)
        evaluation = None if of_prior else evaluate(approximate(model), with_information=True)
        return NoncentredLocations(self._coordinates, self._problem.prior._penalty, evaluation)

    @property
    def n_parameters(self) -> int:
        """The parameters depend on only so many numbers at the vector's start."""
        return len(self._origin)

    def __call__(self, vector: Any) -> tuple[float, Floats]:
        value, gradient = self._where_finite(*self._split(vector))
        gradient[: self.n_parameters] = gradient[: self.n_parameters] @ self._axes
        return value, gradient

    def parameters(self, vector: Any) -> Parameters:
        """Those that a vector stands for."""
        return self._parameters_at(self._split(vector)[0])

    def weights(self, vector: Any) -> Floats:
        """(subject, basis): the weights of the subjects' whole curves, in their ids' order."""
        weights = self._effects(vector).weights[-1][:, 0, : self._problem.n_basis]
        return weights + mean_weights(self._block.panel.design, self.parameters(vector))

    def _effects(self, vector: Any) -> Effects:
        numbers, innovations = self._split(vector)
        point = self._point(numbers)[0]
        posterior = Posterior(point.model.on(self._block).predictor, self._sites.at(point.step))
        whitened = [*map(np.add, posterior.messages.whitened, self._by_level(innovations))]
        return posterior.conditioning.downward(whitened)

    def _parameters_of(self, first: Floats) -> Parameters:
        """From the first `n_parameters` numbers alone."""
        return self._parameters_at(self._origin + self._axes @ first)

    def _parameters_at(self, numbers: Floats) -> Parameters:
        parameters, penalty = self._point(numbers)[0].parameters, self._problem.prior._penalty
        if not penalty:
            return parameters
        return penalty.with_item_variances(parameters, numbers[self._n_steps :])

    def _split(self, vector: Any) -> tuple[Floats, Floats]:
        """The parameters' numbers, and the innovations."""
        vector, size = np.ascontiguousarray(vector, dtype=float), self.n_parameters
        if vector.shape != self.initial.shape:
            raise ValueError(
                f"the vector must have the shape {self.initial.shape}, not {vector.shape}"
            )
        return self._origin + self._axes @ vector[:size], vector[size:]

    def _by_level(self, innovations: Floats) -> list[Floats]:
        ends = zip(pairwise(self._offsets), self._shapes, strict=True)
        return [innovations[first:stop].reshape(shape) for (first, stop), shape in ends]

    def _point(self, numbers: Floats) -> tuple[Point, Located]:
        located = self._locations.at(numbers[: self._n_means], numbers[self._n_steps :])
        step = np.concatenate([located.step, numbers[self._n_means : self._n_steps]])
        return self._coordinates.at(step), located

    def _evaluate(self, numbers: Floats, innovations: Floats) -> tuple[float, Floats]:
        """The rows and the effects, times the prior, times the Jacobians of the coordinates."""
        point, located = self._point(numbers)
        prior = self._prior_at(point, numbers)
        value, by_step = point.log_jacobian()
        value += prior.value + located.log_jacobian
        by_innovations = []
        if self._shapes:
            sites = self._sites.at(point.step)
            joint = joint_density(point.model.on(self._block), sites, self._by_level(innovations))
            value, by_innovations = value + joint.value, joint.by_innovations
            by_step[self._sites.places] += self._sites.pullback(point.step, sites, joint.by_sites)
            by_step += point.pullback_both(joint.score, prior.gradient)
        else:
            by_step += point.pullback_fields(prior.gradient)
        by_normals, by_hyperparameters = located.pullback(by_step[: self._n_means])
        gradient = [
            by_normals,
            by_step[self._n_means :],
            by_hyperparameters + prior.by_hyperparameters,
            *(each.ravel() for each in by_innovations),
        ]
        return value, np.concatenate(gradient)

    def _prior_at(self, point: Point, numbers: Floats) -> Density:
        problem = self._problem
        return problem.prior._density(problem, point.parameters, numbers[self._n_steps :])

    def _log_prior_of(self, first: Floats) -> float:
        """As `_parameters_of`. It is up to a constant, and holds the smoothing weights' density."""
        numbers = self._origin + self._axes @ first
        return self._prior_at(self._point(numbers)[0], numbers).value

    def _where_finite(self, numbers: Floats, innovations: Floats) -> tuple[float, Floats]:
        """Where the arithmetic fails, the density is 0."""
        with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
            value, gradient = self._evaluate(numbers, innovations)
            if math.isfinite(value) and math.isfinite(gradient.sum()):
                return float(value), gradient
        return -math.inf, np.zeros(len(self.initial))

    def _whitening(self) -> Floats:
        """Steps of one standard deviation, from the curvature at the mode for typical effects."""
        from scipy.optimize import minimize  # slow to import

        size = self.n_parameters
        innovations = np.random.default_rng(0).standard_normal(self._offsets[-1])
        prior_sds = np.pad(self._locations.prior_sds, (0, size - self._n_means), constant_values=1)

        def loss(step: Floats, axes: Floats) -> tuple[float, Floats]:
            value, gradient = self._where_finite(self._origin + axes @ step, innovations)
            return min(-value, 1e300), -gradient[:size] @ axes

        def axes_at(numbers: Floats) -> Floats:
            steps = _DIFFERENCE_STEP * np.eye(size + 1, size, -1)
            first, *moved = (
                self._where_finite(numbers + step, innovations)[1][:size] for step in steps
            )
            curvature = (first - moved) / _DIFFERENCE_STEP * np.outer(prior_sds, prior_sds)
            sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
            sds = np.maximum(np.abs(sizes), _LEAST_CURVATURE) ** -0.5
            axes, sds, _ = np.linalg.svd(prior_sds[:, None] * axes * sds)
            return axes * sds @ axes.T

        if self._where_finite(self._origin, innovations)[0] == -math.inf:
            raise ValueError("the density is not finite at the fit's estimate")
        axes = axes_at(self._origin)
        mode = minimize(
            loss,
            np.zeros(size),
            args=(axes,),
            method="L-BFGS-B",
            jac=True,
            options={"maxfun": size},
        )
        return axes_at(self._origin + axes @ mode.x)
