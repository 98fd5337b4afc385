"""Dot products and updates of short matrix rows, four numbers at a time.

The rows have about ten entries. LLVM's loop vectorizer leaves loops so short to its scalar
remainder, so the vector instructions are written out. Rows must be padded with `pad`. So must the
number of rows, in a matrix that an operation takes whole.
"""

import math

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled import instructions
from fpmodel.compiled.instructions import LANES, emitted_by


def zeros(*shape: int) -> Floats:
    """At an address where no vector straddles two cache lines, which saves a third of the time."""
    size = math.prod(shape)
    room = np.zeros(size + LANES)
    first = -(room.__array_interface__["data"][0] // room.itemsize) % LANES
    return room[first : first + size].reshape(shape)


def pad(array: Floats, n_axes: int = 1) -> Floats:
    """A C-ordered copy with zeros added along the last `n_axes`, up to multiples of `LANES`."""
    sizes = array.shape[-n_axes:]
    padded = zeros(*array.shape[:-n_axes], *(size + -size % LANES for size in sizes))
    padded[tuple(map(slice, array.shape))] = array
    return padded


@emitted_by(instructions.dot)
def dot(left: Floats, i: int, right: Floats, j: int) -> float:
    return float(left[i] @ right[j])


@emitted_by(instructions.add_scaled)
def add_scaled(target: Floats, i: int, source: Floats, j: int, weight: float) -> None:
    target[i] += weight * source[j]


@emitted_by(instructions.add_outer)
def add_outer(target: Floats, left: Floats, i: int, right: Floats, j: int, weight: float) -> None:
    target += weight * np.outer(left[i], right[j])


@emitted_by(instructions.multiply)
def multiply(target: Floats, i: int, matrix: Floats, source: Floats, j: int) -> None:
    target[i] = matrix @ source[j]


@emitted_by(instructions.set_zero)
def set_zero(target: Floats) -> None:
    target[:] = 0


@emitted_by(instructions.set_identity)
def set_identity(target: Floats) -> None:
    target[:] = np.eye(len(target))


@emitted_by(instructions.update_and_dot)
def update_and_dot(lanes: Floats, matrix: Floats, i: int, j: int, values: Floats) -> None:
    """`lanes` is (k, LANES) and `values` is (1, LANES): four chains side by side."""
    lanes += np.outer(matrix[i], values[0])
    values[0] = matrix[j] @ lanes
