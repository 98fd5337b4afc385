"""The step that an iteration takes on its Monte Carlo score.

EM's own step is I^-1 g, for the objective's gradient g and the complete data's information I. The
completed curves say far more than the outcomes do of a small component or a small sigma^2, so there
it takes hundreds of iterations. Newton's step, H^-1 g with the observed information H, leads to the
same maximum in a few (Louis 1982).
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.amcem.estep.expectation import Expectation
from fpmodel.amcem.stopping.monitor import is_large
from fpmodel.base.arrays import Floats
from fpmodel.compiled.held import Held
from fpmodel.marginal.ascent import Iterate, Objective, curvature_of, with_prior, within_reach
from fpmodel.marginal.information import information_at
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.matrices import inverse_of
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.coordinates import Point
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors import FlatPrior, Prior

# Those further steps end when they promise less than this share of what the first did.
_MAX_STEPS, _LEFT = 6, 0.05
# On a large table, EP's bias can be a standard error in the average coordinate, which is far more
# than the draws' noise. Further steps then go on until they are this share of that.
_LEFT_OF_BIAS = 0.1


class Step(NamedTuple):
    """Where a step leads.

    Attributes
    ----------
    target : Parameters or None
        None if B, Sigma and sigma^2 are left to the statistics as they are.
    rest : Parameters
        Holds the parameters that the statistics do not.
    sites : Held
        EP's, at the end of the step.
    failed : bool
        Whether the line search found no higher point.
    """

    target: Parameters | None
    rest: Parameters
    sites: Held | None
    failed: bool = False


@attrs.frozen(eq=False)
class LocalObjective:
    """The objective near the `point` that an E-step drew at."""

    point: Point
    expectation: Expectation

    @cached_property
    def curvature(self) -> Floats:
        """H: EP's information (observed for locations, Fisher's for Sigma), plus the prior's.

        Where the prior holds up a small variance, the score gives most of the curvature in its log.
        Without that term, the steps on a large table swing to and fro.
        """
        coordinates = self.point.coordinates
        noise = coordinates.places["noise_variance"]
        second_order = coordinates.second_order(self._score)
        second_order[noise] = self._correction[noise] / 2
        return self._expected_curvature() + np.diag(np.maximum(-second_order, 0))

    def _expected_curvature(self) -> Floats:
        assert self.expectation.propagation.information
        information = information_at(self.point, self.expectation.propagation.information)
        return curvature_of(self.point.coordinates, information, self._prior)

    @property
    def newton_decrement(self) -> float:
        """sqrt(g' H^-1 g). No quantity is more standard errors than this from the maximum."""
        return float(np.sqrt(np.maximum(self._start.gradient @ self._full_step, 0)))

    @property
    def maximum(self) -> Parameters:
        """Where the draws put the objective's maximum, to first order."""
        coordinates = self.point.coordinates
        return coordinates.at(within_reach(coordinates, self._full_step)).parameters

    @property
    def log_posterior(self) -> float:
        """EP's value, plus the change in EP's error from its own maximum to here, to first
        order."""
        coordinates = self.point.coordinates
        to_mode = coordinates.step_to(find_mode(coordinates.problem).parameters)
        return float(self._start.value - self._error_after(to_mode)[0])

    def newton_step(self) -> Step:
        """H^-1 g, cut short until it raises a function that has the Monte Carlo gradient g here:

            EP's objective + the change in EP's error, as the Monte Carlo score measures it

        That change is known only to first order. Steps that went on to the function's maximum would
        magnify the draws' noise where the objective is flatter than H, and diverge. But H knows
        little of how a likelihood's named parameters trade against the variances, so with those a
        few more steps follow. So they do on a large table, while the maximum is far away.
        """
        likelihood = MarginalLikelihood(
            self.point.coordinates.problem, self.expectation.chains.sites
        )

        def log_likelihood(point: Point) -> tuple[float, Floats]:
            evaluation = likelihood.evaluate(point.model)
            change, gradient = self._error_after(point.step)
            return evaluation.log_likelihood + change, point.pullback(evaluation.score) + gradient

        objective = Objective(self.point.coordinates, self._prior, log_likelihood)
        max_steps, tolerance = self._max_steps, max(_LEFT * self.newton_decrement**2 / 2, 1e-9)
        size, panel = self.point.coordinates.size, self.point.coordinates.problem.panel
        if is_large(panel) and self.newton_decrement**2 > size:
            max_steps, tolerance = _MAX_STEPS, size * _LEFT_OF_BIAS**2 / 2
        ascent = objective.ascend(self._start, self.curvature, max_steps, tolerance)
        step = ascent.end.point.step
        # If the derivative along the step has changed its sign, go back to the secant's root.
        before, after = float(self._start.gradient @ step), float(ascent.end.gradient @ step)
        share = before / (before - after) if after < 0 < before else 1.0
        target = self.point.coordinates.at(share * step).parameters
        return Step(target, target, likelihood.sites, ascent.failed)

    def em_step(self) -> Step:
        """Of the EM gradient algorithm (Lange 1995), with H added to I so that it never
        overshoots."""
        coordinates = self.point.coordinates
        curvature = self.curvature + _complete_information(self.point)
        step = within_reach(coordinates, inverse_of(curvature) @ self._start.gradient)
        target = coordinates.at(step).parameters
        return Step(target, target, self.expectation.chains.sites)

    def published_step(self) -> Step:
        """Only the thresholds and the terms of the row, which the paper lacks, take Newton's
        step."""
        coordinates, step = self.point.coordinates, np.zeros(self.point.coordinates.size)
        moved = slice(coordinates.places["coef"].stop, coordinates.n_locations)
        step[moved] = inverse_of(self.curvature[moved, moved]) @ self._start.gradient[moved]
        rest = coordinates.at(within_reach(coordinates, step)).parameters
        return Step(None, rest, self.expectation.chains.sites)

    def resisted(self, change: Floats) -> Floats:
        """The part of a `change` in the statistics' B that the prior would undo in EM's own step:

        (I + P)^-1 P change, for the complete data's information I and the prior's curvature P.
        """
        place = self.point.coordinates.places["coef"]
        penalty = self._prior.curvature(self.point.coordinates)[place, place]
        total = _complete_information(self.point)[place, place] + penalty
        return (inverse_of(total) @ penalty @ change.ravel()).reshape(change.shape)

    @property
    def _max_steps(self) -> int:
        return _MAX_STEPS if self.point.coordinates.problem.latent_scale.stretch.size else 1

    @property
    def _prior(self) -> Prior:
        return self.point.coordinates.problem.prior or FlatPrior()

    @cached_property
    def _correction(self) -> Floats:
        """The Monte Carlo score less EP's."""
        return self.point.pullback(self.expectation.score - self.expectation.propagation.score)

    def _error_after(self, step: Floats) -> tuple[float, Floats]:
        """The change in the log-likelihood less EP's, and its gradient. It is linear in the step.

        But the part that grows as the intervals' ends get sharper is linear in sigma, and not in
        its log. Taken in the log it would have no limit, and on `toenail` overshoots tenfold.
        """
        noise, gradient = self.point.coordinates.places["noise_variance"], self._correction.copy()
        value, falling = gradient @ step, np.minimum(gradient[noise], 0)
        growth = np.expm1(step[noise] / 2)
        gradient[noise] += falling * growth
        return float(value + falling @ (2 * growth - step[noise])), gradient

    @cached_property
    def _score(self) -> Floats:
        return self.point.pullback(self.expectation.score)

    @cached_property
    def _start(self) -> Iterate:
        log_likelihood = self.expectation.propagation.log_likelihood
        return with_prior(self._prior, self.point, log_likelihood, self._score)

    @cached_property
    def _full_step(self) -> Floats:
        return inverse_of(self.curvature) @ self._start.gradient


def _complete_information(point: Point) -> Floats:
    """About B, sigma^2 and each level's Sigma, if the curves and W were seen:

    X'X (x) Sigma^-1,    rows / 2 for log sigma^2,    units * trace(Sigma^-1 S Sigma^-1 T) / 2
    """
    coordinates, problem = point.coordinates, point.coordinates.problem
    information, places = np.zeros((coordinates.size,) * 2), coordinates.places
    precision = np.linalg.pinv(point.parameters.covariance, hermitian=True)
    by_coef = point.jacobian[places["coef"]]
    information += by_coef.T @ np.kron(problem.design_products, precision) @ by_coef
    information[places["noise_variance"], places["noise_variance"]] += problem.panel.n_rows / 2
    counts = np.resize(problem.panel.nesting.counts, len(point.factors))
    for count, factor, derivatives in zip(
        counts * point.parameters.part_shares,
        point.factors,
        point.covariance_derivatives,
        strict=True,
    ):
        inverse = np.linalg.pinv(factor)
        whitened = (inverse @ derivatives @ inverse.T).reshape(len(derivatives), len(inverse) ** 2)
        information[places["covariance"], places["covariance"]] += count / 2 * whitened @ whitened.T
    return information
