"""A Gaussian approximation to each subject's posterior, by expectation propagation (EP)."""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.propagation import propagate
from fpmodel.compiled.threads import in_parallel
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.target import Target

# Small enough for the cache, and large enough to outweigh Python's overhead.
BLOCK_ROWS = 2**14


class Approximation(NamedTuple):
    """What EP says of some subjects.

    Attributes
    ----------
    means, covariances : (subject, rank), (subject, rank, rank)
        Of the effects u.
    cavities : (row, 2)
        The mean and variance of Z at each row, given the subject's other rows.
    slopes : (row, N_SLOPES)
        Of the row's log-probability given those.
    log_likelihood : (subject,)
    """

    means: Floats
    covariances: Floats
    cavities: Floats
    slopes: Floats
    log_likelihood: Floats


def approximate(
    target: Target, law: Floats, sites: Floats | None = None, tolerance: float = 1e-3
) -> Approximation:
    """Run EP to its fixed point. It is exact where every row is Gaussian, and otherwise a bit low.

    `sites` (row, 2) gives a warm start, and is updated in place.
    """
    sites = np.zeros((len(target.mean), 2)) if sites is None else sites
    means, covariances, *rest = propagate(target.packed, law, sites, tolerance)
    rank = target.rank
    return Approximation(means[:, :rank], covariances[:, :rank, :rank], *rest)


def log_likelihoods(problem: Problem, parameters: Parameters) -> Floats:
    """EP's, for every subject of a problem."""

    def on_block(block: Block) -> Floats:
        target = block.target(problem.link, parameters)[0]
        return approximate(target, problem.noise_law).log_likelihood

    return np.concatenate(in_parallel(on_block, problem.blocks(BLOCK_ROWS)))
