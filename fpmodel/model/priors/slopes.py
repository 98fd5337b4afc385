"""The default density of the random slopes' variances and correlations."""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Parameters, add_gradients, in_parts
from fpmodel.model.priors.base import AnalyticPrior, Density
from fpmodel.model.priors.penalty import through_total_variance
from fpmodel.model.priors.variances import UNIT_POWER
from fpmodel.model.problem import Problem


@attrs.frozen
class SlopeShares(AnalyticPrior):
    """(nu / 2) log |R| + sum over slopes of log(s (1 - s)) / 2, which keeps both off the boundary.

    R is the correlation matrix of a unit's slopes and its curve's principal components, so this is
    the LKJ density (Lewandowski, Kurowicka and Joe 2009). A slope can go with any of r components
    by chance, so nu is r + 1, up to the `strength`. For a slope with the variance v, which is what
    it adds to an average row, s is v over v plus the variance of W.
    """

    strength: float

    def curvature(self, coordinates: Coordinates) -> Floats:
        """That of the first term, about no correlation."""
        diagonal = np.zeros(coordinates.position_offsets[-1])
        power = self._power(coordinates.problem)
        for first, covariance in zip(
            coordinates.position_offsets, coordinates.covariances, strict=False
        ):
            diagonal[first + covariance.slope_correlations] = 2 * power
        first = coordinates.places["covariance"].start
        return np.diag(np.pad(diagonal[coordinates.free_positions], (first, 0)))

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        """log |R| = log |M| - sum of log v, where M is the slopes' covariance given the curve.

        For NUTS, whose measure is flat in M and in the loadings on the components, each of m slopes
        gains v^-(r + m + 1) / 2.
        """
        if not parameters.slopes.size:
            return Density(0.0, {})
        n_basis = problem.n_basis
        total = problem.total_variance(parameters)
        power = self._power(problem)
        value, by_log_total, gradients = 0.0, 0.0, []
        for part, alone in zip(parameters.parts, parameters.by_part, strict=True):
            slopes = n_basis + np.flatnonzero(part.has_slope)
            joint, inverse = part.joint, alone.factor / np.sum(alone.factor**2, axis=0)
            loadings = joint[slopes, :n_basis] @ inverse
            given_curve = joint[np.ix_(slopes, slopes)] - loadings @ loadings.T
            variances = joint.diagonal()[slopes]
            shares = variances / (variances + total)
            jacobian = (hyperparameters is not None) * (inverse.shape[1] + len(slopes) + 1) / 2
            value += power * np.linalg.slogdet(given_curve)[1]
            value += np.sum(UNIT_POWER * np.log(shares * (1 - shares)))
            value -= (power + jacobian) * np.sum(np.log(variances))

            residuals = np.eye(len(joint))[slopes]  # each slope less its regression on the curve
            residuals[:, :n_basis] = -loadings @ inverse.T
            gradient = power * residuals.T @ np.linalg.solve(given_curve, residuals)
            by_logits = UNIT_POWER * (1 - 2 * shares)
            gradient[slopes, slopes] += (by_logits - power - jacobian) / variances
            by_log_total -= by_logits.sum()
            gradients.append(gradient)
        of_total = through_total_variance(problem, parameters, by_log_total)
        return Density(float(value), add_gradients([in_parts(parameters, gradients), of_total]))

    def _power(self, problem: Problem) -> float:
        """nu / 2."""
        return min((problem.rank or problem.n_basis) + 1, self.strength) / 2
