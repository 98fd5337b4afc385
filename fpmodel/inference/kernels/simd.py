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


def kernel(function: _Function) -> _Function:
    """Compile a loop, cached on disk. Infinities keep their meaning."""
    flags = {"contract", "arcp"}
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=flags)(function)


def pad(matrix: Floats) -> Floats:
    """A C-ordered copy with columns of zeros added, up to a multiple of `LANES`."""
    width = matrix.shape[-1]
    padded = np.zeros((*matrix.shape[:-1], width + -width % LANES))
    padded[..., :width] = matrix
    return padded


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


@intrinsic
def dot(_: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """`left[i] @ right[j]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, length = _row(context, builder, signature, arguments, 0)
        second, _ = _row(context, builder, signature, arguments, 2)
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        with cgutils.for_range(builder, length) as loop:
            pair = _load(builder, first, loop.index), _load(builder, second, loop.index)
            product = builder.fmul(*pair, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
        sums = builder.load(total)
        a, b, c, d = (builder.extract_element(sums, cgutils.int32_t(k)) for k in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    signature = types.float64(left, types.intp, right, types.intp)
    return (signature, generate) if _are_matrices(left, right) else None


@intrinsic
def add_scaled(_: Any, target: Any, i: Any, source: Any, j: Any, weight: Any) -> Any:
    """`target[i] += weight * source[j]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        into, length = _row(context, builder, signature, arguments, 0)
        values, _ = _row(context, builder, signature, arguments, 2)
        weights = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            weights = builder.insert_element(weights, arguments[4], cgutils.int32_t(lane))
        with cgutils.for_range(builder, length) as loop:
            product = builder.fmul(weights, _load(builder, values, loop.index), flags=_FUSED)
            total = builder.fadd(_load(builder, into, loop.index), product, flags=_FUSED)
            builder.store(total, builder.gep(into, [loop.index]), align=8)
        return context.get_dummy_value()

    signature = types.void(target, types.intp, source, types.intp, types.float64)
    return (signature, generate) if _are_matrices(target, source) else None
