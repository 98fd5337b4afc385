"""The default densities of Sigma, of a kernel's parameters, and of the shares of the variance."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Gradient, Parameters, in_units
from fpmodel.model.priors.base import AnalyticPrior, Density
from fpmodel.model.problem import Problem

# When the basis is nearly as large as the number of times, the likelihood alone often lets the
# curves absorb all of the noise.
NOISE_POWER = 2.0
# A few visits cannot tell a kernel's parameters apart.
KERNEL_POWER = 0.5
# The least that keeps a standard deviation off 0 (Chung et al. 2013).
UNIT_POWER = 0.5


class _Relative(NamedTuple):
    """The eigenvalues of C^-1 Sigma within Sigma's range, and the map that whitens Sigma."""

    ratios: Floats
    whitener: Floats


@attrs.frozen(eq=False)
class InverseWishart(AnalyticPrior):
    """-(nu / 2) (log |C^-1 Sigma| + J log(trace(Sigma^-1 C) / J)), for each level's kernel C.

    This is the log-likelihood of nu pseudo-subjects with the covariance c C, at the multiple c that
    suits Sigma best: -nu KL(N(0, c C) || N(0, Sigma)). So the kernel can recede where a few
    components explain the data, and leaves the noise to sigma^2. Of a singular Sigma, only the
    range counts.
    """

    kernels: Floats
    strength: float

    def curvature(self, coordinates: Coordinates) -> Floats:
        """(nu J / 2) Var(S), for the whitened change S in Sigma, with weights 1 / `ratios`."""
        point, n_basis = coordinates.at_origin, len(self.kernels[0])
        result, place = np.zeros((coordinates.size,) * 2), coordinates.places["covariance"]
        for relative, derivatives in zip(
            self._relative(point.parameters), point.covariance_derivatives, strict=True
        ):
            weights = 1 / relative.ratios / np.sum(1 / relative.ratios)
            changes = relative.whitener @ derivatives[:, :n_basis, :n_basis] @ relative.whitener.T
            means = np.einsum("ajj,j->a", changes, weights)
            squares = np.tensordot(changes * weights, changes, ((1, 2), (1, 2)))
            variance = squares - np.outer(means, means)
            result[place, place] += self.strength / 2 * len(weights) * variance
        return result

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        """For NUTS it is the inverse Wishart density with nu + J + 1 degrees of freedom and the
        scale c C, integrated over dc / c. So nu rises by J + 1, and it gains |Sigma|^-(J + 1) /
        2."""
        jacobian_power = 0 if hyperparameters is None else problem.n_basis + 1
        power, value, gradients = (self.strength + jacobian_power) / 2, 0.0, []
        for relative in self._relative(parameters):
            log_ratios, inverses = np.log(relative.ratios), 1 / relative.ratios
            value -= power * (log_ratios.sum() + len(inverses) * np.log(inverses.mean()))
            value -= jacobian_power / 2 * log_ratios.sum()
            by_log_ratios = power * (inverses / inverses.mean() - 1) - jacobian_power / 2
            gradients.append(relative.whitener.T * by_log_ratios @ relative.whitener)
        return Density(value, in_units(gradients))

    @cached_property
    def _whiteners(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.kernels))

    def _relative(self, parameters: Parameters) -> list[_Relative]:
        result = []
        for whitener, level in zip(self._whiteners, parameters.by_unit, strict=True):
            axes, sds, _ = np.linalg.svd(whitener @ level.factor, full_matrices=False)
            result.append(_Relative(sds**2, (axes / sds).T @ whitener))
        return result


@attrs.frozen(eq=False)
class WithinRanges(AnalyticPrior):
    """Sum of log(p (1 - p)) / 2, where p is how far along its range a kernel's parameter is."""

    family: KernelFamily

    def curvature(self, coordinates: Coordinates) -> Floats:
        """The coordinates are the logits of p."""
        diagonal = np.zeros(coordinates.position_offsets[-1])
        for first, level in zip(
            coordinates.position_offsets, coordinates.origin.levels, strict=False
        ):
            shares = self.family.shares(level.process)
            diagonal[first + 1 : first + 1 + len(shares)] = 2 * KERNEL_POWER * shares * (1 - shares)
        first = coordinates.places["covariance"].start
        return np.diag(np.pad(diagonal[coordinates.free_positions], (first, 0)))

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        value, gradients = 0.0, []
        for level in parameters.levels:
            shares = self.family.shares(level.process)
            value += KERNEL_POWER * np.sum(np.log(shares * (1 - shares)))
            by_shares = KERNEL_POWER * (1 / shares - 1 / (1 - shares))
            gradients.append(np.append(0, by_shares / self.family.widths(level.process)))
        return Density(value, {"process": np.concatenate(gradients)})


@attrs.frozen
class UnitShares(AnalyticPrior):
    """Half the log of each nested level's share of the variance: a Dirichlet density."""

    def curvature(self, coordinates: Coordinates) -> Floats:
        problem, point = coordinates.problem, coordinates.at_origin
        variances = self._mean_variances(
            problem, [each.covariance for each in point.parameters.levels]
        )
        size, shares = problem.n_basis, variances / variances.sum()
        changes = [
            self._mean_variances(problem, each[:, :size, :size])
            for each in point.covariance_derivatives
        ]
        logs = np.array(changes) / variances[:, None]
        logs = np.pad(logs - shares @ logs, ((0, 0), (coordinates.places["covariance"].start, 0)))
        return UNIT_POWER * len(shares) * (logs.T * shares) @ logs

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        if not parameters.units.size:
            return Density(0.0, {})
        bins, variances = problem.bins, self._mean_variances(problem, parameters.units)
        by_variances = UNIT_POWER * (1 / variances - 1 / variances.mean())
        gradient = np.multiply.outer(by_variances, (bins.values.T * bins.shares) @ bins.values)
        return Density(
            UNIT_POWER * np.sum(np.log(variances / variances.sum())), {"units": gradient}
        )

    @staticmethod
    def _mean_variances(problem: Problem, covariances: Floats | list[Floats]) -> Floats:
        return problem.variances(np.asarray(covariances)) @ problem.bins.shares


@attrs.frozen
class NoiseShare(AnalyticPrior):
    """2 log(s (1 - s)) for the noise's share s of the variance: a Beta density on its logit.

    For a likelihood without noise, sigma^2 is the latent values' unit, so this keeps K(t, t) off 0.
    """

    def curvature(self, coordinates: Coordinates) -> Floats:
        problem, point = coordinates.problem, coordinates.at_origin
        share = problem.noise_share(point.parameters)
        along = point.pullback_fields(problem.noise_logit_gradient(point.parameters))
        return 2 * NOISE_POWER * share * (1 - share) * np.outer(along, along)

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        share = problem.noise_share(parameters)
        by_logit, logit = NOISE_POWER * (1 - 2 * share), problem.noise_logit_gradient(parameters)
        gradient: Gradient = {name: by_logit * each for name, each in logit.items()}
        return Density(NOISE_POWER * np.log(share * (1 - share)), gradient)
