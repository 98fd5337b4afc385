"""The default densities of Sigma, of a kernel's parameters, and of sigma^2."""

from functools import cached_property, lru_cache

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Gradient, Parameters
from fpmodel.model.problem import Problem
from fpmodel.priors.base import Prior

# When the basis is nearly as large as the number of times, the likelihood alone often lets the
# curves absorb all of the noise.
_NOISE_POWER = 2.0
# A few visits cannot tell a kernel's parameters apart.
_KERNEL_POWER = 0.5


@attrs.frozen(eq=False)
class InverseWishart(Prior):
    """Worth `strength` subjects whose covariance is the multiple of `kernel` that suits Sigma best.

    So the kernel can recede where a few components explain the data, and leaves the noise to
    sigma^2. Of a singular Sigma, only the range counts.
    """

    kernel: Floats
    strength: float

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        ratios = self._relative(parameters)[0]
        return -self.strength / 2 * np.sum(np.log(ratios * np.mean(1 / ratios)))

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        ratios, whitener = self._relative(parameters)
        by_logs = self.strength / 2 * (1 / ratios / np.mean(1 / ratios) - 1)
        return {"covariance": whitener.T * by_logs @ whitener}

    def curvature(self, coordinates: Coordinates) -> Floats:
        ratios, whitener = self._relative(coordinates.origin)
        weights, own = 1 / ratios / np.sum(1 / ratios), coordinates.places["covariance"]
        changes = whitener @ coordinates.structure.jacobian @ whitener.T
        means = np.einsum("ajj,j->a", changes, weights)
        spread = np.tensordot(changes * weights, changes, ((1, 2), (1, 2))) - np.outer(means, means)
        curvature = np.zeros((coordinates.size, coordinates.size))
        curvature[own, own] = self.strength / 2 * len(ratios) * spread
        return curvature

    @cached_property
    def _whitener(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.kernel))

    @lru_cache(1)  # noqa: B019 (the gradient is asked for next)
    def _relative(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Sigma's eigenvalues relative to the kernel, and the map that makes it the identity."""
        axes, sds, _ = np.linalg.svd(self._whitener @ parameters.factor, full_matrices=False)
        return sds**2, (axes / sds).T @ self._whitener


@attrs.frozen(eq=False)
class WithinRanges(Prior):
    """A Beta density on each of a kernel's parameters, which keeps it off its range's ends."""

    family: KernelFamily

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        shares = self.family.shares(parameters.process)
        return _KERNEL_POWER * np.sum(np.log(shares * (1 - shares)))

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        shares = self.family.shares(parameters.process)
        by_shares = _KERNEL_POWER * (1 / shares - 1 / (1 - shares))
        return {"process": np.append(0, by_shares / self.family.widths(parameters.process))}


@attrs.frozen
class NoiseShare(Prior):
    """A Beta density on the noise's share of the variance."""

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        share = problem.noise_share(parameters)
        return _NOISE_POWER * np.log(share * (1 - share))

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        by_logit = _NOISE_POWER * (1 - 2 * problem.noise_share(parameters))
        return {
            name: by_logit * each for name, each in _logit_gradient(problem, parameters).items()
        }

    def curvature(self, coordinates: Coordinates) -> Floats:
        share = coordinates.problem.noise_share(coordinates.origin)
        along = coordinates.pullback(_logit_gradient(coordinates.problem, coordinates.origin))
        return 2 * _NOISE_POWER * share * (1 - share) * np.outer(along, along)


def _logit_gradient(problem: Problem, parameters: Parameters) -> Gradient:
    by_covariance = -problem.variance_slope(parameters.covariance)
    return {"noise_variance": 1 / parameters.noise_variance, "covariance": by_covariance}
