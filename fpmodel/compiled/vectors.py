"""Dot products and updates of short runs of numbers, for use within compiled loops.

A run is `length` numbers along an array's last axis, from an index such as (row, column). Most have
4 to 20. LLVM would spend more on preparing a loop for long runs than the whole product takes, so
the two operations are given to it as vector instructions. Nothing checks their bounds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from fpmodel.base.arrays import Floats

Index = tuple[Any, ...]
# An unsigned index spares numba its test for a negative one.
index = np.uint64
_LANES = 4


def dot(left: Floats, i: Index, right: Floats, j: Index, length: int) -> float:
    """left[i:] @ right[j:]."""
    return float(_run(left, i, length) @ _run(right, j, length))


def add_scaled(
    target: Floats, i: Index, source: Floats, j: Index, length: int, weight: float
) -> None:
    """target[i:] += weight * source[j:]."""
    _run(target, i, length)[:] += weight * _run(source, j, length)


def _run(array: Floats, first: Index, length: int) -> Floats:
    return array[first[:-1]][first[-1] :][:length]


@type_callable(dot)
def _type_dot(context: Any) -> Callable[..., Any]:
    return lambda left, i, right, j, length: types.float64 if _are_plain(left, right) else None


@type_callable(add_scaled)
def _type_add_scaled(context: Any) -> Callable[..., Any]:
    def result(target: Any, i: Any, source: Any, j: Any, length: Any, weight: Any) -> Any:
        return types.none if _are_plain(target, source) and weight == types.float64 else None

    return result


def _are_plain(*arrays: Any) -> bool:
    return all(each.layout == "C" and each.dtype == types.float64 for each in arrays)


@lower_builtin(dot, types.VarArg(types.Any))
def _emit_dot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    totals = {
        lanes: cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), lanes)(None))
        for lanes in (_LANES, 1)
    }

    def add_products(left: Any, right: Any, lanes: int) -> None:
        total = _multiply_add(builder, _load(builder, left), right, totals[lanes])
        builder.store(total, totals[lanes])

    _for_each_piece(context, builder, signature, arguments, add_products)
    a, b, c, d, rest = (
        builder.extract_element(builder.load(total), cgutils.int32_t(lane))
        for lanes, total in totals.items()
        for lane in range(lanes)
    )
    return builder.fadd(builder.fadd(builder.fadd(a, c), builder.fadd(b, d)), rest)


@lower_builtin(add_scaled, types.VarArg(types.Any))
def _emit_add_scaled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def add(target: Any, source: Any, lanes: int) -> None:
        weights = ir.VectorType(ir.DoubleType(), lanes)(None)
        for lane in range(lanes):
            weights = builder.insert_element(weights, arguments[5], cgutils.int32_t(lane))
        builder.store(_multiply_add(builder, weights, source, target), target, align=8)

    _for_each_piece(context, builder, signature, arguments, add)
    return context.get_dummy_value()


def _for_each_piece(
    context: Any, builder: Any, signature: Any, arguments: Any, emit: Callable[..., None]
) -> None:
    """Loops over the two runs, four numbers at a time and then singly. `emit` is given pointers to
    a piece of each, and its number of lanes."""
    kinds = signature.args
    starts = [_pointer(context, builder, kinds[k : k + 2], arguments[k : k + 2]) for k in (0, 2)]
    length, done = context.cast(builder, arguments[4], kinds[4], types.intp), cgutils.intp_t(0)
    for lanes in (_LANES, 1):
        stop = builder.and_(length, cgutils.intp_t(-lanes))
        piece = ir.VectorType(ir.DoubleType(), lanes).as_pointer()
        with cgutils.for_range_slice(builder, done, stop, cgutils.intp_t(lanes)) as (place, _):
            emit(*(builder.bitcast(builder.gep(each, [place]), piece) for each in starts), lanes)
            body = builder.block
        _forbid_unrolling(builder, body.terminator)
        done = stop


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """To the entry that an array and an index name."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    places = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    indices = [context.cast(builder, place, kind, types.intp) for place, kind in places]
    return cgutils.get_item_pointer(context, builder, kinds[0], array, indices)


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(pointer, align=8)


def _multiply_add(builder: Any, factor: Any, other: Any, term: Any) -> Any:
    """The last two are pointers."""
    product = builder.fmul(factor, _load(builder, other), flags=["contract"])
    return builder.fadd(product, _load(builder, term), flags=["contract"])


def _forbid_unrolling(builder: Any, branch: Any) -> None:
    """A loop's metadata must begin with a reference to itself."""
    module = builder.module
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = loop, module.add_metadata(["llvm.loop.unroll.disable"])
    branch.set_metadata("llvm.loop", loop)
