"""The observed information, where the Gaussian sites' Fisher information is a poor guide to it.

That is in the noise and in the largest components, which a few yes/no rows see far from linearly.
Each such direction costs one more pass over the rows.
"""

import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.matrices import inverse_of
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.priors import Prior

# The largest change in a log variance across which the gradient is differenced.
_STEP = 0.05
# A small study may be flat along one of them by chance. It keeps this share of the expected
# curvature.
_LEAST_RATIO = 0.2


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
    directions *= _STEP / np.abs(directions).max(axis=0)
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


def _measured(coordinates: Coordinates) -> np.ndarray:
    """The coordinates of the noise and the other dispersions, and the leading ones of each
    covariance."""
    pairs = zip(coordinates.position_offsets, coordinates.covariances, strict=False)
    positions = np.concatenate([first + each.leading for first, each in pairs])
    covariance = coordinates.places["covariance"]
    leading = covariance.start + np.flatnonzero(np.isin(coordinates.free_positions, positions))
    return np.concatenate([np.arange(coordinates.first_dispersion, covariance.start), leading])


def _gradient_falls(
    likelihood: MarginalLikelihood, coordinates: Coordinates, prior: Prior, steps: Floats
) -> Floats:
    """Across each column of `steps`. All passes start from the same sites, so EP's lag cancels."""
    problem, sites = coordinates.problem, likelihood.sites

    def gradient(step: Floats) -> Floats:
        point = coordinates.at(step)
        score = MarginalLikelihood(problem, sites).evaluate(point.model).score
        return point.pullback(score) + point.pullback_fields(
            prior.gradient(problem, point.parameters)
        )

    at_origin = gradient(np.zeros(len(steps)))
    return np.column_stack([at_origin - gradient(step) for step in steps.T])
