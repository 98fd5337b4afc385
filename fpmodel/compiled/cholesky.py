"""Inverse Cholesky factors of many small precision matrices."""

import math

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.vectors import index


def inverse_roots(informations: Floats) -> Floats:
    """Lower triangular R with R'R = (I + H)^-1, for each positive semi-definite H in `informations`
    (unit, rank, rank). It works in their place."""
    roots = np.zeros(informations.shape)
    _invert_each(np.ascontiguousarray(informations), roots)
    return roots


@compiled
def _invert_each(upper: Floats, roots: Floats) -> None:
    """Gaussian elimination turns each I + H into an `upper` triangle, and I into R."""
    size, one = index(upper.shape[1]), index(1)
    for unit in range(len(upper)):
        matrix, root = upper[unit], roots[unit]
        for k in range(size):
            # I + H is at least the identity, so a smaller pivot is rounding.
            inverse, root[k, k] = 1 / max(matrix[k, k] + 1, 1.0), 1.0
            for row in range(k + one, size):
                multiplier, column = matrix[k, row] * inverse, index(row)
                while column < size:
                    matrix[row, column] -= multiplier * matrix[k, column]
                    column += one
                column = index(0)
                while column <= k:
                    root[row, column] -= multiplier * root[k, column]
                    column += one
            scale = math.sqrt(inverse)
            for entry in range(k + one):
                root[k, entry] *= scale
