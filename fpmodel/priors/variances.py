"""The default densities of Sigma, of a kernel's parameters, and of sigma^2."""

from functools import cached_property, lru_cache

import attrs
import numpy as np
from scipy.linalg import block_diag

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Gradient, Parameters, in_units
from fpmodel.model.problem import Problem
from fpmodel.priors.base import Prior

# When the basis is nearly as large as the number of times, the likelihood alone often lets the
# curves absorb all of the noise.
NOISE_POWER = 2.0
# A few visits cannot tell a kernel's parameters apart.
KERNEL_POWER = 0.5
# The least that keeps a standard deviation off 0 (Chung et al. 2013).
UNIT_POWER = 0.5


@attrs.frozen(eq=False)
class InverseWishart(Prior):
    """Worth `strength` subjects whose covariance is the multiple of a kernel that suits Sigma best.

    So the kernel can recede where a few components explain the data, and leaves the noise to
    sigma^2. Of a singular Sigma, only the range counts. Each kind of unit has one of the `kernels`.
    """

    kernels: Floats
    strength: float

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        units = (ratios for ratios, _ in self._relative(parameters))
        return -self.strength / 2 * sum(np.log(r * (1 / r).mean()).sum() for r in units)

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        gradients = []
        for ratios, whitener in self._relative(parameters):
            by_logs = self.strength / 2 * (1 / ratios / np.mean(1 / ratios) - 1)
            gradients.append(whitener.T * by_logs @ whitener)
        return in_units(gradients)

    def curvature(self, coordinates: Coordinates) -> Floats:
        blocks = [np.zeros((coordinates.n_locations + 1,) * 2)]
        for (ratios, whitener), part in zip(
            self._relative(coordinates.origin), coordinates.structure.parts, strict=True
        ):
            weights, changes = (
                1 / ratios / np.sum(1 / ratios),
                whitener @ part.jacobian @ whitener.T,
            )
            means = np.einsum("ajj,j->a", changes, weights)
            squares = np.tensordot(changes * weights, changes, ((1, 2), (1, 2)))
            blocks.append(self.strength / 2 * len(ratios) * (squares - np.outer(means, means)))
        return block_diag(*blocks)

    @cached_property
    def _whiteners(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.kernels))

    @lru_cache(1)  # noqa: B019 (the gradient is asked for next)
    def _relative(self, parameters: Parameters) -> list[tuple[Floats, Floats]]:
        """Each Sigma's eigenvalues relative to its kernel, and the map that whitens it."""
        found = []
        for whitener, unit in zip(self._whiteners, parameters.by_unit, strict=True):
            axes, sds, _ = np.linalg.svd(whitener @ unit.factor, full_matrices=False)
            found.append((sds**2, (axes / sds).T @ whitener))
        return found


@attrs.frozen(eq=False)
class WithinRanges(Prior):
    """A Beta density on each of a kernel's parameters, which keeps it off its range's ends."""

    family: KernelFamily

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        shares = np.array([self.family.shares(unit.process) for unit in parameters.by_unit])
        return KERNEL_POWER * np.sum(np.log(shares * (1 - shares)))

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        parts = []
        for unit in parameters.by_unit:
            shares = self.family.shares(unit.process)
            by_shares = KERNEL_POWER * (1 / shares - 1 / (1 - shares))
            parts.append(np.append(0, by_shares / self.family.widths(unit.process)))
        return {"process": np.concatenate(parts)}


@attrs.frozen
class UnitShares(Prior):
    """A Dirichlet density on nested units' shares of the variance, which keeps each off 0."""

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        if not parameters.units.size:
            return 0.0
        variances = problem.variances(parameters.units) @ problem.bins[2]
        return UNIT_POWER * np.sum(np.log(variances / variances.sum()))

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        if not parameters.units.size:
            return {}
        _, values, shares = problem.bins
        variances = problem.variances(parameters.units) @ shares
        by_variances = UNIT_POWER * (1 / variances - 1 / variances.mean())
        return {"units": np.multiply.outer(by_variances, (values.T * shares) @ values)}

    def curvature(self, coordinates: Coordinates) -> Floats:
        problem, units = coordinates.problem, coordinates.origin.by_unit
        variances = np.array([problem.variances(u.covariance) @ problem.bins[2] for u in units])
        changes = [
            problem.variances(u.jacobian) @ problem.bins[2] for u in coordinates.structure.parts
        ]
        logs = np.pad(block_diag(*changes), ((0, 0), (coordinates.n_locations + 1, 0)))
        logs, shares = logs / variances[:, None], variances / variances.sum()
        logs -= shares @ logs
        return UNIT_POWER * len(units) * (logs.T * shares) @ logs


@attrs.frozen
class NoiseShare(Prior):
    """A Beta density on the noise's share of the variance."""

    def log_density(self, problem: Problem, parameters: Parameters) -> float:
        share = problem.noise_share(parameters)
        return NOISE_POWER * np.log(share * (1 - share))

    def gradient(self, problem: Problem, parameters: Parameters) -> Gradient:
        by_logit = NOISE_POWER * (1 - 2 * problem.noise_share(parameters))
        logits = problem.noise_logit_gradient(parameters)
        return {name: by_logit * each for name, each in logits.items()}

    def curvature(self, coordinates: Coordinates) -> Floats:
        share = coordinates.problem.noise_share(coordinates.origin)
        along = coordinates.pullback(coordinates.problem.noise_logit_gradient(coordinates.origin))
        return 2 * NOISE_POWER * share * (1 - share) * np.outer(along, along)
