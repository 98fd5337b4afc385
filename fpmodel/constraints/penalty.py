"""Penalties on the coefficient curves, with weights chosen by Fellner-Schall updates."""

import attrs
import numpy as np
import scipy.linalg

from fpmodel.data.arrays import Bools, Floats
from fpmodel.model.problem import Problem

# Degrees of freedom that a covariate's weights borrow from the other covariates'.
_POOLING = 20.0
# Finite estimates for a group with no events: a vague prior, three total standard deviations wide.
_VAGUE = 1 / 9
_MAX_WEIGHTS = np.array([1e3, 1e2])


@attrs.frozen(eq=False)
class Penalty:
    """Two weights for each term: on its curve's roughness, and on its straight-line part.

    `matrices` (2, basis, basis) are those two quadratic forms, and `weights` is (term, 2), in
    units of 1 / `variance`.
    """

    matrices: Floats
    gram: Floats
    is_covariate: Bools
    weights: Floats
    variance: float

    @classmethod
    def light(cls, problem: Problem, variance: float) -> "Penalty":
        gram, n_rough = problem.clock_gram, len(problem.roughness_root)
        smooth = gram @ scipy.linalg.eigh(problem.roughness, gram)[1][:, : len(gram) - n_rough]
        rough = problem.roughness_root.T @ problem.roughness_root
        is_covariate = np.ptp(problem.panel.design, axis=0) > 1e-9
        weights = np.tile([1e-3, 1.0], (len(is_covariate), 1))
        weights[~is_covariate, 1] = 0
        return cls(np.array([rough, smooth @ smooth.T]), gram, is_covariate, weights, variance)

    def precisions(self, multiplier: float = 1.0) -> Floats:
        """Of each row of B: shape (term, basis, basis). A multiplier of 0 leaves only a jitter."""
        weighted = np.einsum("ka,ajm->kjm", self.weights, self.matrices)
        return (
            multiplier * weighted + (_VAGUE if multiplier else 1e-8) * self.gram
        ) / self.variance

    def improve(self, coef: Floats, coef_covariances: Floats, variance: float) -> "Penalty":
        """Set each weight to its effective degrees of freedom over its part's size."""
        explained = np.linalg.inv(self.precisions()) - coef_covariances
        freedom = np.einsum("kjm,ajm->ka", explained, self.matrices) * self.weights / self.variance
        freedom = np.maximum(freedom, 1e-12)
        sizes = np.maximum(np.einsum("kj,ajm,km->ka", coef, self.matrices, coef) / variance, 1e-30)
        own = self.is_covariate
        if own.any():
            pooled = sizes[own].sum(axis=0) / freedom[own].sum(axis=0)
            freedom[own] += _POOLING
            sizes[own] += _POOLING * pooled
        weights = np.clip(freedom / sizes, self.weights / 4, self.weights * 4)
        return attrs.evolve(self, weights=np.minimum(weights, _MAX_WEIGHTS), variance=variance)
