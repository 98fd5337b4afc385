"""Dot products and updates of matrix rows, for use within compiled loops.

The rows have about ten entries, so these are `while` loops over unsigned indices. LLVM would spend
more on preparing a `for` loop for long rows than the whole product takes.
"""

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.jit import inlined

# An unsigned index spares numba its test for a negative one.
index = np.uint64


@inlined
def dot(left: Floats, i: int, right: Floats, j: int) -> float:
    """left[i] @ right[j]."""
    total, k = 0.0, index(0)
    while k < index(left.shape[1]):
        total += left[index(i), k] * right[index(j), k]
        k += index(1)
    return total


@inlined
def add_scaled(target: Floats, i: int, source: Floats, j: int, weight: float) -> None:
    """target[i] += weight * source[j]."""
    k = index(0)
    while k < index(target.shape[1]):
        target[index(i), k] += weight * source[index(j), k]
        k += index(1)


@inlined
def add_outer(target: Floats, source: Floats, j: int, weight: float) -> None:
    """target += weight * outer(source[j], source[j])."""
    for i in range(len(target)):
        add_scaled(target, i, source, j, weight * source[j, i])
