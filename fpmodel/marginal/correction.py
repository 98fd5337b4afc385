"""What expectation propagation leaves out of the log-likelihood, measured by importance sampling.

That part grows as the noise shrinks and the intervals' ends get sharper, and it depends on little
else. So it is taken to be linear in the noise's share of the variance, and one slope corrects it.
"""

from functools import partial

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator
from fpmodel.compiled.mixture import log_probabilities
from fpmodel.marginal.posterior import WIDE_SHARE, _given_others, normal_points
from fpmodel.marginal.propagation import approximate
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters

import os
_N_POINTS = int(os.environ.get("K", 256))


def left_out(at: Parameters, seed, block: Block) -> Floats:
    target, law = block.target(at)[0], block.model.noise_law
    found = approximate(target, law)
    shifts, roots, (means, covariances) = _given_others(found)
    (count, rank), n_narrow = means.shape, round(_N_POINTS * (1 - WIDE_SHARE))
    # From the largest component on, which the best coordinates of the points go to.
    own = np.linalg.cholesky(covariances[:, ::-1, ::-1] + 1e-12 * np.eye(rank))[:, ::-1]
    signs = generator((seed,), block.subjects.start).choice([-1.0, 1.0], (count, 1, rank))
    points = normal_points(rank, _N_POINTS) * signs
    steps = np.concatenate([points[:, :n_narrow] @ own.mT, points[:, n_narrow:, ::-1]], axis=1)
    points[:, n_narrow:] = steps[:, n_narrow:] @ np.linalg.inv(own).mT
    log_volumes = np.linalg.slogdet(own)[1][:, None]
    narrow = np.log1p(-WIDE_SHARE) - log_volumes - _half_squares(points)
    proposal = np.logaddexp(narrow, np.log(WIDE_SHARE) - _half_squares(steps))
    effects = means[:, None] + steps
    curves = target.mean + block.curves((shifts[:, None] + effects @ roots.mT) @ at.inner.factor.T)
    sd = target.grid_noise_sd[block.points]
    rows = log_probabilities(target.lower, target.upper, sd, curves, law)
    logs = np.add.reduceat(rows, target.offsets[:-1], axis=1).T - _half_squares(effects) - proposal
    logs -= (found.of_rows - _half_squares(means))[:, None] + log_volumes
    peak = logs.max(axis=1)
    return peak + np.log(np.exp(logs - peak[:, None]).mean(axis=1))


def _half_squares(vectors: Floats) -> Floats:
    return np.einsum("...k,...k->...", vectors, vectors) / 2
