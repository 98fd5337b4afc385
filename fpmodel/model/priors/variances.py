"""The default densities of Sigma, of a kernel's parameters, and of the shares of the variance."""

from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Gradient, Parameters, in_parts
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
    """The eigenvalues of C^-1 Sigma within Sigma's range, and the map that whitens Sigma.

    `beyond` whitens C, and keeps only what lies outside that range.
    """

    ratios: Floats
    whitener: Floats
    beyond: Floats


@attrs.frozen(eq=False)
class InverseWishart(AnalyticPrior):
    """-(nu / 2) (log |C^-1 Sigma| + J log(trace(Sigma^-1 C) / J)), for each level's kernel C.

    This is the log-likelihood of nu pseudo-subjects with the covariance c C, at the multiple c that
    suits Sigma best: -nu KL(N(0, c C) || N(0, Sigma)). So the kernel can recede where a few
    components explain the data, and leaves the noise to sigma^2. Groups share their c, which draws
    them toward each other.

    Of a singular Sigma = L L', only the range counts. If the process has a reduced rank, that range
    has the matrix angular Gaussian density (Chikuse 1990) of r curves drawn from C:

        -(J / 2) (log |L' C^-1 L| - log |L' Omega L|)
    """

    kernels: Floats
    strength: float

    def curvature(self, coordinates: Coordinates) -> Floats:
        """(nu J / 2) Var(S), for the whitened change S in Sigma, with weights 1 / `ratios`."""
        point, n_basis = coordinates.at_origin, len(self.kernels[0])
        result, place = np.zeros((coordinates.size,) * 2), coordinates.places["covariance"]
        relatives, depth = self._relative(point.parameters), len(self.kernels)
        for level in range(depth):
            inverses = np.concatenate([1 / each.ratios for each in relatives[level::depth]])
            means, squares = np.zeros(len(result[place])), np.zeros(result[place, place].shape)
            for part in range(level, len(relatives), depth):
                relative = relatives[part]
                weights = 1 / relative.ratios / inverses.sum()
                halves = (
                    point.covariance_derivatives[part][:, :n_basis, :n_basis] @ relative.whitener.T
                )
                changes = relative.whitener @ halves
                means += np.einsum("ajj,j->a", changes, weights)
                squares += np.tensordot(changes * weights, changes, ((1, 2), (1, 2)))
                if coordinates.rank:
                    turns = relative.beyond @ halves / np.sqrt(relative.ratios)
                    result[place, place] += n_basis * np.tensordot(turns, turns, ((1, 2), (1, 2)))
            variance = squares - np.outer(means, means)
            result[place, place] += self.strength / 2 * len(inverses) * variance
        return result

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        """For NUTS it is the inverse Wishart density with nu + r + 1 degrees of freedom and the
        scale c C, integrated over dc / c. So nu rises by r + 1, and it gains |C^-1 Sigma| to the
        power -(J + 1) / 2, which holds the angular density too."""
        is_sampled = hyperparameters is not None and not problem.family
        power = (self.strength + is_sampled * ((problem.rank or problem.n_basis) + 1)) / 2
        relatives, depth, value = self._relative(parameters), len(self.kernels), 0.0
        by_level = [
            np.concatenate([1 / each.ratios for each in relatives[level::depth]])
            for level in range(depth)
        ]
        gradients = []
        for index, relative in enumerate(relatives):
            mean, log_determinant = by_level[index % depth].mean(), np.log(relative.ratios).sum()
            value -= power * (log_determinant + len(relative.ratios) * np.log(mean))
            by_log_ratios, by_gram = power * (1 / relative.ratios / mean - 1), 0.0
            if is_sampled:
                value -= (problem.n_basis + 1) / 2 * log_determinant
                by_log_ratios -= (problem.n_basis + 1) / 2
            elif len(relative.ratios) == problem.rank:
                factor = parameters.by_part[index].factor
                loaded = problem.clock_gram @ factor
                value -= (
                    problem.n_basis
                    / 2
                    * (log_determinant - np.linalg.slogdet(factor.T @ loaded)[1])
                )
                by_log_ratios -= problem.n_basis / 2
                dual = np.linalg.solve(factor.T @ loaded, loaded.T)
                by_gram = problem.n_basis / 2 * dual.T @ dual
            gradients.append(relative.whitener.T * by_log_ratios @ relative.whitener + by_gram)
        return Density(value, in_parts(parameters, gradients))

    @cached_property
    def _whiteners(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.kernels))

    def _relative(self, parameters: Parameters) -> list[_Relative]:
        """For each part."""
        result = []
        for whitener, part in zip(cycle(self._whiteners), parameters.by_part):
            axes, sds, _ = np.linalg.svd(whitener @ part.factor)
            within, beyond = np.split(axes, [len(sds)], axis=1)
            result.append(_Relative(sds**2, (within / sds).T @ whitener, beyond.T @ whitener))
        return result


@attrs.frozen(eq=False)
class WithinRanges(AnalyticPrior):
    """Sum of log(p (1 - p)) / 2, where p is how far along its range a kernel's parameter is."""

    family: KernelFamily

    def curvature(self, coordinates: Coordinates) -> Floats:
        """The coordinates are the logits of p."""
        diagonal = np.zeros(coordinates.position_offsets[-1])
        for first, level in zip(
            coordinates.position_offsets, coordinates.origin.parts, strict=False
        ):
            shares = self.family.shares(level.process)
            diagonal[first + 1 : first + 1 + len(shares)] = 2 * KERNEL_POWER * shares * (1 - shares)
        first = coordinates.places["covariance"].start
        return np.diag(np.pad(diagonal[coordinates.free_positions], (first, 0)))

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        value, gradients = 0.0, []
        for level in parameters.parts:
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
        by_part = np.array(changes) * point.parameters.part_shares[:, None]
        logs = np.sum(np.split(by_part, len(by_part) // len(shares)), axis=0) / variances[:, None]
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
