"""Inverse Cholesky factors of many small precision matrices."""

import math

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.vectors import add_scaled


def inverse_roots(informations: Floats) -> Floats:
    """Lower triangular R with R'R = (I + H)^-1, for each positive semi-definite H in `informations`
    (unit, rank, rank), which are overwritten."""
    roots = np.zeros(informations.shape)
    _invert_each(np.ascontiguousarray(informations), roots)
    return roots


@compiled
def _invert_each(upper: Floats, roots: Floats) -> None:
    """Gaussian elimination turns each I + H into an `upper` triangle, and I into R."""
    size = upper.shape[1]
    for unit in range(len(upper)):
        for k in range(size):
            roots[unit, k, k] = 1.0
        for k in range(size):
            # I + H is at least the identity, so a smaller pivot is rounding.
            inverse = 1 / max(upper[unit, k, k] + 1, 1.0)
            # Whole vectors of four are quicker than runs that are cut to the triangles.
            stop = min(k | 3, size - 1) + 1
            for m in range(k + 1, size):
                multiplier, first = -upper[unit, k, m] * inverse, m & -4
                add_scaled(
                    upper, (unit, m, first), upper, (unit, k, first), size - first, multiplier
                )
                add_scaled(roots, (unit, m, 0), roots, (unit, k, 0), stop, multiplier)
            scale = math.sqrt(inverse)
            for m in range(k + 1):
                roots[unit, k, m] *= scale
