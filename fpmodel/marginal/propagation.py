"""A Gaussian approximation to each subject's posterior, by expectation propagation (EP)."""

from typing import NamedTuple

import numpy as np

from fpmodel.compiled.propagation import log_probabilities, propagate
from fpmodel.compiled.threads import in_parallel
from fpmodel.data.arrays import Floats
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.target import Target

BLOCK_ROWS = 2**14
_MAX_SWEEPS = 50


class Approximation(NamedTuple):
    """Scores u ~ N(means, covariances), and Z's mean and variance at each row without that row."""

    means: Floats
    covariances: Floats
    cavities: Floats
    log_likelihood: Floats


def approximate(target: Target) -> Approximation:
    """Run EP to its fixed point. It is exact where every row is, and otherwise a little low."""
    sites, rank = np.zeros((len(target.mean), 2)), target.rank
    propagate(target.packed, sites, _MAX_SWEEPS)
    tau, nu = sites[:, 0].copy(), sites[:, 1] - sites[:, 0] * target.mean
    means, covariances, cavities, log_volumes = propagate(target.packed, sites, 1)
    centre, spread = cavities[:, 0] - target.mean, cavities[:, 1]
    sd = np.sqrt(spread + target.grid_noise_sd[target.points] ** 2)
    centres = np.ascontiguousarray(cavities[None, :, 0])
    terms = log_probabilities(target.lower, target.upper, sd, centres)[0]
    terms += 0.5 * np.log1p(tau * spread)
    terms += (tau * centre**2 - 2 * nu * centre - nu**2 * spread) / (2 + 2 * tau * spread)
    log_likelihood = log_volumes + np.bincount(target.owners, terms, len(means))
    return Approximation(means[:, :rank], covariances[:, :rank, :rank], cavities, log_likelihood)


def approximate_all(problem: Problem, parameters: Parameters) -> Approximation:
    """`approximate` for every subject of a problem."""
    parts = in_parallel(
        lambda block: approximate(block.target(problem.link, parameters)[0]),
        problem.blocks(BLOCK_ROWS),
    )
    return Approximation._make(np.concatenate(values) for values in zip(*parts, strict=True))


def square_root(covariances: Floats) -> Floats:
    """Symmetric roots of a stack of matrices that rounding may have left slightly indefinite."""
    values, vectors = np.linalg.eigh(covariances)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)
