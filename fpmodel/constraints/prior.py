"""A prior that draws Sigma toward a kernel and penalizes B."""

import attrs
import numpy as np

from fpmodel.data.arrays import Floats
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# Power of a Beta prior on the noise's share of the variance. When the basis is nearly as large as
# the number of times, the likelihood alone often lets the curves absorb all of the noise.
_NOISE_POWER = 2.0


def noise_pull(problem: Problem, current: Parameters) -> float:
    """The gradient of that prior in log(sigma^2 / K)."""
    return _NOISE_POWER * (1 - 2 * problem.noise_share(current))


@attrs.frozen(eq=False)
class Prior:
    """Pseudo-data on Sigma and B, and a weak prior that keeps sigma^2 from 0.

    Attributes
    ----------
    strength : float
        nu, the number of subjects that the kernel is worth.
    kernel : (basis, basis)
        K0.
    penalties : (term, basis, basis)
        The prior precision of each row of B.
    centre : (term, basis)
        The prior mean of B.
    """

    strength: float = attrs.field(converter=float)
    kernel: Floats
    penalties: Floats
    centre: Floats

    def shrink(self, problem: Problem, current: Parameters, covariance: Floats) -> Floats:
        """(scatter + nu K0) / (N + nu), for an M-step's `covariance` made at `current`."""
        if not self.strength:
            return covariance
        n_subjects = problem.panel.n_subjects
        shrunk = (n_subjects * covariance + self.strength * self.kernel) / (
            n_subjects + self.strength
        )
        if problem.link.standardized:
            # Only the kernel's shape may pull. Its pull on the open scale would pass to sigma^2.
            variances = np.sum(current.factor**2, axis=0)
            # A process may have restricted Sigma's rank, and the rest is then only jitter.
            whiten = (current.factor / variances)[:, variances > 1e-8 * variances.max()]
            shrunk *= np.sum(covariance @ whiten * whiten) / np.sum(shrunk @ whiten * whiten)
        information = (n_subjects + self.strength) * problem.n_basis / 2
        return shrunk * np.exp(-noise_pull(problem, current) / information)

    def apply(self, problem: Problem, current: Parameters, proposal: Parameters) -> Parameters:
        """Turn an M-step's `proposal`, made at `current`, into a step to the posterior mode."""
        design = problem.panel.design
        cross = np.kron(design.T @ design, np.eye(problem.n_basis))
        # The penalized normal equations, multiplied through by Sigma to avoid its inverse.
        system = cross + block_diagonal(current.covariance @ self.penalties)
        system += 1e-10 * np.eye(len(system))
        coef = np.linalg.solve(system, cross @ (proposal.coef - self.centre).ravel())
        noise_step = noise_pull(problem, current) / (problem.panel.n_rows / 2)
        return attrs.evolve(
            proposal,
            coef=self.centre + coef.reshape(self.centre.shape),
            covariance=self.shrink(problem, current, proposal.covariance),
            noise_variance=proposal.noise_variance * np.exp(noise_step),
        )


def block_diagonal(blocks: Floats) -> Floats:
    count, size, _ = blocks.shape
    matrix = np.zeros((count, size, count, size))
    matrix[np.arange(count), :, np.arange(count)] = blocks
    return matrix.reshape(count * size, count * size)
