"""The written-out vector instructions, against NumPy."""

import numpy as np
import pytest

from fpmodel.compiled.jit import compiled
from fpmodel.compiled.simd import add_outer, add_scaled, dot, multiply, set_identity, update_and_dot


@compiled
def apply_all(square, rows, lanes, values, identity):
    add_outer(square, rows, 0, rows, 1, 0.5)
    multiply(rows, 2, square, rows, 0)
    add_scaled(rows, 1, rows, 2, -2.0)
    update_and_dot(lanes, rows, 1, 2, values)
    set_identity(identity)
    return dot(rows, 1, square, 3)


@pytest.mark.parametrize("width", [4, 12, 20])
def test_each_operation_is_what_numpy_gives(width):
    shapes = (width, width), (3, width), (width, 4), (1, 4), (width, width)
    given = [*map(np.random.default_rng(width).standard_normal, shapes)]
    square, (first, second, _), lanes, values, _ = (each.copy() for each in given)
    product = apply_all(*given)

    square += np.outer(first, second) / 2
    third = square @ first
    second -= 2 * third
    lanes += np.outer(second, values)
    expected = square, [first, second, third], lanes, [third @ lanes], np.eye(width)
    for found, each in zip(given, expected, strict=True):
        np.testing.assert_allclose(found, each, rtol=1e-10)
    assert product == pytest.approx(second @ square[3])
