"""Dot products and updates of short matrix rows, four numbers at a time.

The rows have about ten entries. LLVM's loop vectorizer leaves loops so short to its scalar
remainder, so the vector instructions are written out. Rows must be padded with `pad`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from fpmodel.data.arrays import Floats

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)
_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile a loop, cached on disk if possible. Infinities keep their meaning."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(**options)(function)


def pad(matrix: Floats) -> Floats:
    """A C-ordered copy with columns of zeros added, up to a multiple of `LANES`."""
    width = matrix.shape[-1]
    padded = np.zeros((*matrix.shape[:-1], width + -width % LANES))
    padded[..., :width] = matrix
    return padded


def _intrinsic_for(plain: Callable[..., Any]) -> Callable[[Any], Any]:
    """An intrinsic cannot be called from Python, so under NUMBA_DISABLE_JIT `plain` stands in."""
    return (lambda _: plain) if numba.config.DISABLE_JIT else intrinsic


def _plain_dot(left: Floats, i: int, right: Floats, j: int) -> Any:
    return left[i] @ right[j]


def _plain_add_scaled(target: Floats, i: int, source: Floats, j: int, weight: float) -> None:
    target[i] += weight * source[j]


def _plain_update_and_dot(lanes: Floats, matrix: Floats, i: int, j: int, values: Floats) -> None:
    lanes += np.outer(matrix[i, : len(lanes)], values[0])
    values[0] = matrix[j, : len(lanes)] @ lanes


def _are_matrices(*kinds: Any) -> bool:
    return all(k.ndim == 2 and k.layout == "C" and k.dtype == types.float64 for k in kinds)


def _row(context: Any, builder: Any, signature: Any, arguments: Any, at: int) -> tuple[Any, Any]:
    """A pointer to row `arguments[at + 1]` of matrix `arguments[at]`, and its length in vectors."""
    matrix = context.make_array(signature.args[at])(context, builder, arguments[at])
    width = builder.extract_value(matrix.shape, 1)
    start = builder.gep(matrix.data, [builder.mul(arguments[at + 1], width)])
    return builder.bitcast(start, _VECTOR.as_pointer()), builder.udiv(width, width.type(LANES))


def _load(builder: Any, row: Any, index: Any) -> Any:
    return builder.load(builder.gep(row, [index]), align=8)


def _spread(builder: Any, number: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


def _add_product(builder: Any, total: Any, first: Any, second: Any) -> Any:
    return builder.fadd(total, builder.fmul(first, second, flags=_FUSED), flags=_FUSED)


@_intrinsic_for(_plain_dot)
def dot(_: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """`left[i] @ right[j]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, length = _row(context, builder, signature, arguments, 0)
        second, _ = _row(context, builder, signature, arguments, 2)
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        with cgutils.for_range(builder, length) as loop:
            pair = _load(builder, first, loop.index), _load(builder, second, loop.index)
            builder.store(_add_product(builder, builder.load(total), *pair), total)
        sums = builder.load(total)
        a, b, c, d = (builder.extract_element(sums, cgutils.int32_t(k)) for k in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    signature = types.float64(left, types.intp, right, types.intp)
    return (signature, generate) if _are_matrices(left, right) else None


@_intrinsic_for(_plain_add_scaled)
def add_scaled(_: Any, target: Any, i: Any, source: Any, j: Any, weight: Any) -> Any:
    """`target[i] += weight * source[j]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        into, length = _row(context, builder, signature, arguments, 0)
        values, _ = _row(context, builder, signature, arguments, 2)
        weights = _spread(builder, arguments[4])
        with cgutils.for_range(builder, length) as loop:
            current, added = (_load(builder, row, loop.index) for row in (into, values))
            total = _add_product(builder, current, weights, added)
            builder.store(total, builder.gep(into, [loop.index]), align=8)
        return context.get_dummy_value()

    signature = types.void(target, types.intp, source, types.intp, types.float64)
    return (signature, generate) if _are_matrices(target, source) else None


@_intrinsic_for(_plain_update_and_dot)
def update_and_dot(_: Any, lanes: Any, matrix: Any, i: Any, j: Any, values: Any) -> Any:
    """`lanes += outer(matrix[i], values[0])`, then `values[0] = matrix[j] @ lanes`, in one pass.

    `lanes` is (k, LANES) and `values` is (1, LANES): four chains side by side.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        state, rows, both = (
            context.make_array(signature.args[at])(context, builder, arguments[at])
            for at in (0, 1, 4)
        )
        width = builder.extract_value(rows.shape, 1)
        old, new = (builder.gep(rows.data, [builder.mul(arguments[at], width)]) for at in (2, 3))
        into, result = (builder.bitcast(each.data, _VECTOR.as_pointer()) for each in (state, both))
        change = builder.load(result, align=8)
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        with cgutils.for_range(builder, builder.extract_value(state.shape, 0)) as loop:
            first, second = (
                _spread(builder, _load(builder, row, loop.index)) for row in (old, new)
            )
            moved = _add_product(builder, _load(builder, into, loop.index), first, change)
            builder.store(moved, builder.gep(into, [loop.index]), align=8)
            builder.store(_add_product(builder, builder.load(total), second, moved), total)
        builder.store(builder.load(total), result, align=8)
        return context.get_dummy_value()

    signature = types.void(lanes, matrix, types.intp, types.intp, values)
    return (signature, generate) if _are_matrices(lanes, matrix, values) else None
