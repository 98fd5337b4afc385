"""Inverse Cholesky factors of many small precision matrices."""

import math
from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.vectors import add_scaled


class InverseRoots(NamedTuple):
    """Lower triangular `roots` R with R'R = Q^-1, and the `log_determinants` of the matrices Q."""

    roots: Floats
    log_determinants: Floats


def inverse_roots(informations: Floats) -> InverseRoots:
    """Of Q = I + H, for each positive semi-definite H in `informations` (unit, rank, rank)."""
    result = InverseRoots(np.empty(informations.shape), np.empty(len(informations)))
    _invert_each(np.ascontiguousarray(informations), np.empty(informations.shape[1:]), result)
    return result


@compiled
def _invert_each(informations: Floats, upper: Floats, result: InverseRoots) -> None:
    """Gaussian elimination turns Q into its Cholesky factor `upper`, and I into `root`."""
    size = informations.shape[1]
    for unit in range(len(informations)):
        root = result.roots[unit]
        for k in range(size):
            for m in range(size):
                upper[k, m] = informations[unit, k, m] + (k == m)
                root[k, m] = k == m
        log_determinant = 0.0
        for k in range(size):
            # Q is at least the identity, so a smaller pivot is rounding.
            pivot = max(upper[k, k], 1.0)
            log_determinant += math.log(pivot)
            inverse = 1 / pivot
            for m in range(k + 1, size):
                multiplier = -upper[k, m] * inverse
                add_scaled(upper, m, upper, k, multiplier)
                add_scaled(root, m, root, k, multiplier)
            scale = math.sqrt(inverse)
            for m in range(size):
                root[k, m] *= scale
        result.log_determinants[unit] = log_determinant
