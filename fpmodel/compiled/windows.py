"""Runs of rows that load on the same few weights, as those between two knots of a spline do.

Such a run can be taken in those weights alone, and handed to all of the effects once.
"""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.instructions import LANES
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.simd import add_outer, add_scaled, dot, multiply, set_zero, zeros


class Windows(NamedTuple):
    """A point's loadings are `values[:LANES] @ factor[first : first + LANES]`.

    Attributes
    ----------
    firsts : (point,)
    values : (point, 2 * LANES)
        The second half is 0.
    factor : (basis, padded rank)
    """

    firsts: Ints
    values: Floats
    factor: Floats


NO_WINDOWS = Windows(np.empty(0, dtype=np.int64), zeros(0, 2 * LANES), zeros(0, LANES))


class Local(NamedTuple):
    """A `vector` and a `matrix` in one window's terms, and room to work."""

    vector: Floats
    matrix: Floats
    work: Floats
    across: Floats
    row: Floats


def local(width: int) -> Local:
    size = 2 * LANES
    own = zeros(1, size), zeros(size, size), zeros(2, size)
    return Local(*own, zeros(LANES, width), zeros(1, width))


@compiled
def run_end(firsts: Ints, start: int, stop: int) -> int:
    end = start + 1
    while end < stop and firsts[end] == firsts[start]:
        end += 1
    return end


@compiled
def enter(factor: Floats, means: Floats, i: int, covariance: Floats, own: Local) -> None:
    """The law of the window's weights w, and beside it that of v = Cov(w)^-1 w, less its own start.

    The effects are `across`' v plus what is independent of w, so they change as v does.
    """
    set_zero(own.vector)
    set_zero(own.matrix)
    for k in range(LANES):
        multiply(own.across, k, covariance, factor, k)
        own.vector[0, k] = dot(means, i, factor, k)
        own.matrix[k, LANES + k] = own.matrix[LANES + k, k] = 1
        for m in range(k + 1):
            own.matrix[k, m] = own.matrix[m, k] = dot(own.across, k, factor, m)


@compiled
def hand_over(
    own: Local, half: int, along: Floats, vectors: Floats, i: int, matrix: Floats
) -> None:
    """Add one `half` of the local vector and matrix to the effects', as weights of rows `along`."""
    for k in range(LANES):
        set_zero(own.row)
        for m in range(LANES):
            add_scaled(own.row, 0, along, m, own.matrix[half * LANES + k, half * LANES + m])
        add_outer(matrix, along, k, own.row, 0, 1.0)
        add_scaled(vectors, i, along, k, own.vector[0, half * LANES + k])
