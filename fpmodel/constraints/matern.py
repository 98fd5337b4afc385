"""Matern 5/2 kernels on a basis, and their fit to the data."""

import attrs
import numpy as np

from fpmodel.data.arrays import Floats
from fpmodel.model.bases import gauss_rule, times_at
from fpmodel.model.problem import Problem

_NODES, _WEIGHTS = gauss_rule(np.linspace(0, 1, 21))
_DISTANCES = np.sqrt(5) * np.abs(_NODES[:, None] - _NODES)
_LENGTH_RANGE = (0.02, 5.0)


def projector(problem: Problem) -> Floats:
    """The matrix that takes a function's values at the nodes to its nearest weights in L2."""
    root = np.sqrt(_WEIGHTS)
    basis = problem.process.basis
    return np.linalg.pinv(basis.evaluate(times_at(basis, _NODES)) * root[:, None]) * root


@attrs.frozen(eq=False)
class Matern:
    """A kernel of the given variance and length scale, projected on the problem's basis."""

    problem: Problem
    projector: Floats
    variance: float
    length: float

    def covariance(self, stretch: float = 1.0) -> Floats:
        distance = _DISTANCES / (self.length * stretch)
        # A trace of white noise keeps the longest kernels of full rank.
        kernel = (1 + distance + distance**2 / 3) * np.exp(-distance) + 1e-7 * np.eye(len(_NODES))
        covariance = self.projector @ kernel @ self.projector.T
        return covariance * (self.variance / self.problem.typical_variance(covariance))

    def improve(self, factor: Floats, scatter: Floats, information: Floats) -> "Matern":
        """A damped Fisher scoring step on the marginal likelihood of Sigma = this kernel.

        With Sigma = `factor` factor', `scatter` is the mean outer product of the subjects'
        expected scores, and `information` is I less their mean posterior covariance.
        """
        inverse = np.linalg.pinv(factor)
        by_length = inverse @ (self.covariance(1.01) - factor @ factor.T) @ inverse.T / 0.01
        directions = np.array([np.eye(len(scatter)), by_length])
        gradient = np.einsum("ajk,jk->a", directions, scatter - information)
        weighted = information @ directions
        curvature = np.einsum("ajk,bkj->ab", weighted, weighted) + 1e-3 * np.eye(2)
        step = np.exp(np.clip(0.7 * np.linalg.solve(curvature, gradient), -0.4, 0.4))
        length = float(np.clip(self.length * step[1], *_LENGTH_RANGE))
        return attrs.evolve(self, variance=self.variance * step[0], length=length)
