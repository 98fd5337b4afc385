"""The observed information, where the Gaussian sites' Fisher information is a poor guide to it.

That is in the noise and in the largest components, which a few yes/no rows see far from linearly.
Each such direction costs one more pass over the rows.
"""

import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats
from fpmodel.marginal.ascent import bfgs_update
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.matrices import inverse_of
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.priors import Prior

# The gradient is differenced across this change in a log variance, or in a mean over the sd of W.
_STEP = 0.05
# EP's sites must follow that change in full. At their usual tolerance, the shares of 32 subjects
# with 100 curves each had errors six times too large.
_TOLERANCE = 1e-4
# A small study may be flat along one of them by chance. It keeps this share of the expected
# curvature.
_LEAST_RATIO = 0.2
# Few units leave their scores' variance singular. So it raises no variance by more than this
# factor, which is twice the most that a misclassified outcome has needed.
_MOST_WIDENING = 20.0


def observed_curvature(
    likelihood: MarginalLikelihood, coordinates: Coordinates, prior: Prior, expected: Floats
) -> Floats:
    """Minus the Hessian of the log-likelihood plus the `prior`, from the `expected` one.

    With the locations profiled out, let A be the expected curvature in the variances, S the
    directions that are measured, and Y the measured A S. The block BFGS update (Schnabel 1983)

        A - A S (S'A S)^-1 S'A + Y (S'Y)^-1 Y'

    agrees with the measurements, once S'Y is made symmetric and kept off 0, and stays positive
    definite. Each step moves the locations by their regression on the variances, which would leave
    their gradient alone if the expected mixed block M were right. Their gradient's fall F corrects
    it to M + F (S'A S)^-1 S'A.
    """
    size, problem = coordinates.first_dispersion, coordinates.problem
    if not (measured := _measured(coordinates) - size).size:
        return expected
    of_locations = inverse_of(expected[:size, :size])
    regression = of_locations @ expected[:size, size:]
    profiled = expected[size:, size:] - expected[size:, :size] @ regression
    directions = inverse_of(profiled)[:, measured]
    in_sds = regression @ directions / np.sqrt(problem.total_variance(coordinates.origin))
    directions *= _STEP / np.abs(np.vstack([in_sds, directions])).max(axis=0)
    steps = np.vstack([-regression @ directions, directions])
    falls = _gradient_falls(likelihood, coordinates, prior, steps)

    # The part of each measurement that the locations would take up. Symmetric noise tells the mean
    # and the variances apart, so for measurements it is chance alone.
    location_falls = falls[:size] * bool(problem.unmeasured_share(coordinates.origin))
    expected_along = directions.T @ profiled @ directions  # S'A S
    dual = np.linalg.solve(expected_along, directions.T @ profiled)
    mixed_change = location_falls @ dual
    measured_falls = (
        falls[size:] - regression.T @ falls[:size] - mixed_change.T @ of_locations @ location_falls
    )

    measured_along = directions.T @ measured_falls
    # Y is changed as little as makes S'Y symmetric, and keeps it off 0.
    ratios, axes = scipy.linalg.eigh((measured_along + measured_along.T) / 2, expected_along)
    inverse = axes / np.maximum(ratios, _LEAST_RATIO) @ axes.T
    measured_falls += dual.T @ (np.linalg.inv(inverse) - measured_along)
    profiled = (
        profiled - dual.T @ expected_along @ dual + measured_falls @ inverse @ measured_falls.T
    )
    mixed = expected[:size, size:] + mixed_change
    return np.block(
        [[expected[:size, :size], mixed], [mixed.T, profiled + mixed.T @ of_locations @ mixed]]
    )


def with_empirical_ridges(
    likelihood: MarginalLikelihood, point: Point, curvature: Floats, penalty: Floats
) -> Floats:
    """The `curvature`, made flatter about a named parameter where the units' scores show it to be.

    A row that is not log-concave takes information away, which no site can. A parameter that trades
    against the curves then seems far better known than it is. The variance J of the scores
    estimates the information too (Berndt et al. 1974), so a BFGS update gives the covariance that
    parameter's column of (J + `penalty`)^-1.
    """
    coordinates, jacobian = point.coordinates, point.jacobian
    named = range(coordinates.first_dispersion, coordinates.places["link"].stop)
    if not named:
        return curvature

    def on_block(approximation: Approximation) -> tuple[Floats, int]:
        scores = approximation.scores(by_unit=True) @ jacobian
        cavity, rows = approximation.posterior.cavity, approximation.model.rows
        ends = cavity.mean + np.outer([-2, 2], np.sqrt(cavity.variance))
        is_convex = rows.tilted(ends, 0 * cavity.variance).information * cavity.variance < -1e-3
        return scores.T @ scores, int(is_convex.sum())

    empirical, n_convex = likelihood.total(point.model, on_block)
    # A power's information is a small difference of large terms, if the outcome is far below 1.
    if not (n_convex or np.any(coordinates.stretch < -1)):
        return curvature
    covariance = inverse_of(curvature)
    for place, column in zip(named, inverse_of(empirical + penalty)[named], strict=True):
        if (ratio := column[place] / covariance[place, place]) > 1:
            share = min((_MOST_WIDENING - 1) / (ratio - 1), 1)
            step = share * column + (1 - share) * covariance[place]
            covariance = bfgs_update(covariance, step, np.eye(len(step))[place])
    return inverse_of(covariance)


def _measured(coordinates: Coordinates) -> np.ndarray:
    """The coordinates of the noise and the other dispersions, and the leading ones of each
    covariance."""
    dispersions = np.arange(coordinates.first_dispersion, coordinates.places["covariance"].start)
    return np.concatenate([dispersions, coordinates.leading])


def _gradient_falls(
    likelihood: MarginalLikelihood, coordinates: Coordinates, prior: Prior, steps: Floats
) -> Floats:
    """Across each column of `steps`."""
    problem, sites = coordinates.problem, likelihood.sites

    def gradient(step: Floats) -> Floats:
        point = coordinates.at(step)
        score = MarginalLikelihood(problem, sites, _TOLERANCE).evaluate(point.model).score
        return point.pullback(score) + point.pullback_fields(
            prior.gradient(problem, point.parameters)
        )

    at_origin = gradient(np.zeros(len(steps)))
    return np.column_stack([at_origin - gradient(step) for step in steps.T])
