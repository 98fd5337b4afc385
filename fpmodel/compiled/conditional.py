"""The Gaussian law of a subject's effects given its latent values."""

import math

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.simd import (
    add_outer,
    add_scaled,
    multiply,
    pad,
    set_identity,
    set_zero,
    zeros,
)


@compiled
def invert_root(precision: Floats, root: Floats) -> float:
    """Write the lower triangular `root` with root' root = precision^-1; return log |precision|.

    `precision` is overwritten with its Cholesky factor.
    """
    size = len(precision)
    log_determinant = 0.0
    set_zero(root)
    for k in range(size):
        # Every precision here is at least the identity, so a smaller pivot is rounding.
        pivot = math.sqrt(max(precision[k, k], 1.0))
        log_determinant += 2 * math.log(pivot)
        for m in range(size):
            precision[k, m] = precision[k, m] / pivot if m > k else 0.0
        for m in range(k + 1, size):
            add_scaled(precision, m, precision, k, -precision[k, m])
        root[k, k] = 1 / pivot
        for m in range(k):
            add_scaled(root, k, root, m, -precision[m, k] / pivot)
    return log_determinant


def inverse_roots(informations: Floats) -> tuple[Floats, Floats]:
    """`invert_root` of the identity plus each of `informations` (unit, rank, rank)."""
    precisions, rank = pad(informations, 2), informations.shape[1]
    precisions += np.eye(precisions.shape[1])
    roots, log_determinants = np.empty(precisions.shape), np.empty(len(precisions))
    _invert_each(precisions, roots, log_determinants)
    return np.ascontiguousarray(roots[:, :rank, :rank]), log_determinants


@compiled
def _invert_each(precisions: Floats, roots: Floats, log_determinants: Floats) -> None:
    for unit in range(len(roots)):
        log_determinants[unit] = invert_root(precisions[unit], roots[unit])


def factorize(offsets: Ints, loadings: Floats, noise_sd: Floats) -> tuple[Floats, Floats]:
    """For each grid, R with R'R = V = (I + A' D^-1 A)^-1, and the gains D^-1/2 A R'."""
    width = loadings.shape[1]
    roots, gains = zeros(len(offsets) - 1, width, width), zeros(*loadings.shape)
    _factorize(offsets, loadings / noise_sd[:, None], zeros(width, width), roots, gains)
    return roots, gains


@compiled
def _factorize(
    offsets: Ints, loadings: Floats, precision: Floats, roots: Floats, gains: Floats
) -> None:
    for grid in range(len(roots)):
        set_identity(precision)
        for j in range(offsets[grid], offsets[grid + 1]):
            add_outer(precision, loadings, j, loadings, j, 1.0)
        root = roots[grid]
        invert_root(precision, root)
        for j in range(offsets[grid], offsets[grid + 1]):
            multiply(gains, j, root, loadings, j)
