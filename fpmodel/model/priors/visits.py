"""The densities that a fit by visit needs: two that identify it, and REML's allowance."""

import attrs
import numpy as np
from scipy.special import logit

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Gradient, Parameters, add_gradients, in_parts
from fpmodel.model.priors.base import AnalyticPrior, Density
from fpmodel.model.problem import Problem


@attrs.frozen
class HeldVariances(AnalyticPrior):
    """-(n / 2) |c|^2 for n subjects, where c = 0 settles what the outcomes leave open.

    The covariance between visits is Sigma + sigma^2 I, so the data cannot divide it. The first
    entry of c holds the noise's share at `noise_share`, on the logit scale. Where the outcomes say
    nothing of the variance at a visit, the others are each group's log K(t, t) there, less their
    mean. No value of the likelihood is lost, and the density is as sharp as that is in a log
    variance.
    """

    noise_share: float

    def curvature(self, coordinates: Coordinates) -> Floats:
        problem, point = coordinates.problem, coordinates.at_origin
        pairs = self._restrictions(problem, point.parameters)
        jacobian = np.array([point.pullback_fields(gradient) for _, gradient in pairs])
        return problem.panel.n_subjects * jacobian.T @ jacobian

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        pairs, count = self._restrictions(problem, parameters), problem.panel.n_subjects
        gradients = (
            {name: -count * value * each for name, each in gradient.items()}
            for value, gradient in pairs
        )
        return Density(-count / 2 * sum(value**2 for value, _ in pairs), add_gradients(gradients))

    def _restrictions(
        self, problem: Problem, parameters: Parameters
    ) -> list[tuple[float, Gradient]]:
        """Each entry of c, with its gradient."""
        ratio = parameters.noise_variance / problem.typical_variance(parameters.covariance)
        pairs = [
            (np.log(ratio) - logit(self.noise_share), problem.noise_logit_gradient(parameters))
        ]
        # Two thresholds would fix the scale at each visit.
        if not (problem.is_pointwise or (problem.link.standardized and not parameters.link.size)):
            return pairs
        variances = np.array([group.covariance.diagonal() for group in parameters.by_group])
        for centring in np.eye(variances.size) - 1 / variances.size:
            by_groups = map(np.diag, centring.reshape(variances.shape) / variances)
            by_parts = [each for each in by_groups for _ in parameters.levels]
            pairs.append((centring @ np.log(variances).ravel(), in_parts(parameters, by_parts)))
        return pairs


@attrs.frozen(eq=False)
class Allowance(AnalyticPrior):
    """-(sum over parts of trace(A Sigma^-1) + a / sigma^2) / 2, for the `scatters` A and a.

    The restricted likelihood (REML; Patterson and Thompson 1971) adds -log |X' V^-1 X| / 2, for
    the p coefficients of the mean being estimated. This has that term's gradient, where A and a are
    what the errors in those coefficients would add to the effects' and the noise's sums of squares
    (Laird and Ware 1982). NUTS draws the coefficients, and so needs none of it.
    """

    scatters: Floats
    noise_scatter: float

    def curvature(self, coordinates: Coordinates) -> Floats:
        """It is p / N of the likelihood's, and is left out."""
        return np.zeros((coordinates.size, coordinates.size))

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        if hyperparameters is not None:
            return Density(0.0, {})
        duals = [factor / np.sum(factor**2, axis=0) for factor in parameters.factors]
        precisions = np.array([dual @ dual.T for dual in duals])
        of_noise = self.noise_scatter / parameters.noise_variance
        gradient = in_parts(parameters, list(precisions @ self.scatters @ precisions / 2))
        gradient["noise_variance"] = of_noise / parameters.noise_variance / 2
        return Density(-float(np.sum(self.scatters * precisions) + of_noise) / 2, gradient)
