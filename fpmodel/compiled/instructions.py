"""The LLVM instructions behind the operations in `simd`."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from fpmodel.base.arrays import Floats

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)
_KINDS = {Floats: types.float64[:, ::1], int: types.intp, float: types.float64, None: types.void}
_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Matrix:
    """A C-ordered matrix of the function that is being compiled, read in vectors of `LANES`."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self._builder, self._array = builder, context.make_array(kind)(context, builder, value)
        self.n_rows, self._width = cgutils.unpack_tuple(builder, self._array.shape)
        self.n_vectors = builder.udiv(self._width, self._width.type(LANES))

    def entry(self, row: Any, column: Any) -> Any:
        """A pointer to one number."""
        place = self._builder.add(self._builder.mul(row, self._width), column)
        return self._builder.gep(self._array.data, [place])

    def vector(self, row: Any, index: Any) -> Any:
        """A pointer to a row's `index`-th vector."""
        start = self.entry(row, self._builder.mul(index, index.type(LANES)))
        return self._builder.bitcast(start, _VECTOR.as_pointer())


def emitted_by(emit: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """In compiled loops, replace the decorated function by the instructions that `emit` writes.

    The function's own body says what they do, and runs under NUMBA_DISABLE_JIT.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            _Matrix(context, builder, kind, value) if kind == _KINDS[Floats] else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *arguments) or context.get_dummy_value()

    def decorate(plain: _Function) -> Any:
        *kinds, result = (_KINDS[hint] for hint in plain.__annotations__.values())

        def typed(*_: Any) -> Any:
            return result(*kinds), generate

        typed.__dict__["__signature__"] = inspect.signature(emit)
        return plain if numba.config.DISABLE_JIT else intrinsic(typed)

    return decorate


@contextmanager
def _short_loop(builder: Any, count: Any) -> Iterator[Any]:
    """LLVM would unroll it for long runs, which makes a few turns a fifth slower."""
    with cgutils.for_range(builder, count) as loop:
        yield loop
        last = builder.block
    module = builder.module
    option = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    # A loop's metadata must begin with itself, and the name keeps llvmlite from sharing it.
    own = module.add_metadata([ir.MetaDataString(module, f"loop {len(module.metadata)}")])
    own.operands = own, option
    last.terminator.set_metadata("llvm.loop", own)


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(pointer, align=8)


def _spread(builder: Any, number: Any) -> Any:
    vector = builder.insert_element(_VECTOR(ir.Undefined), number, cgutils.int32_t(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(cgutils.int32_t, LANES)(None))


def _add_product(builder: Any, pointer: Any, first: Any, second: Any) -> Any:
    product = builder.fmul(first, second, flags=_FUSED)
    total = builder.fadd(_load(builder, pointer), product, flags=_FUSED)
    builder.store(total, pointer, align=8)
    return total


def _zeros(builder: Any, count: int) -> list[Any]:
    """Separate running sums, so that one addition need not wait for the last."""
    totals = [cgutils.alloca_once(builder, _VECTOR) for _ in range(count)]
    for total in totals:
        builder.store(_VECTOR(None), total)
    return totals


def _sum(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


def _products(builder: Any, left: _Matrix, rows: list[Any], right: _Matrix, j: Any) -> list[Any]:
    """For each row, a vector whose lanes add up to its dot product."""
    totals = _zeros(builder, len(rows))
    with _short_loop(builder, left.n_vectors) as loop:
        other = _load(builder, right.vector(j, loop.index))
        for row, total in zip(rows, totals, strict=True):
            _add_product(builder, total, _load(builder, left.vector(row, loop.index)), other)
    return [*map(builder.load, totals)]


def _fold(builder: Any, first: Any, second: Any, *picks: list[int]) -> Any:
    """The sum of two picks of lanes from two vectors laid end to end."""
    masks = map(ir.VectorType(cgutils.int32_t, LANES), picks)
    return builder.fadd(*(builder.shuffle_vector(first, second, mask) for mask in masks))


def dot(builder: Any, left: _Matrix, i: Any, right: _Matrix, j: Any) -> Any:
    (total,) = _products(builder, left, [i], right, j)
    return _sum(
        builder, *(builder.extract_element(total, cgutils.int32_t(k)) for k in range(LANES))
    )


def add_scaled(builder: Any, target: _Matrix, i: Any, source: _Matrix, j: Any, weight: Any) -> None:
    weights = _spread(builder, weight)
    with _short_loop(builder, target.n_vectors) as loop:
        added = _load(builder, source.vector(j, loop.index))
        _add_product(builder, target.vector(i, loop.index), weights, added)


@contextmanager
def _in_fours(builder: Any, count: Any) -> Iterator[list[Any]]:
    """A loop over `LANES` consecutive indices at a time."""
    lanes = count.type(LANES)
    with _short_loop(builder, builder.udiv(count, lanes)) as loop:
        first = builder.mul(loop.index, lanes)
        yield [builder.add(first, count.type(offset)) for offset in range(LANES)]


def add_outer(
    builder: Any, target: _Matrix, left: _Matrix, i: Any, right: _Matrix, j: Any, weight: Any
) -> None:
    with _in_fours(builder, target.n_rows) as rows:
        own = [builder.fmul(weight, builder.load(left.entry(i, row))) for row in rows]
        with _short_loop(builder, target.n_vectors) as loop:
            added = _load(builder, right.vector(j, loop.index))
            for row, number in zip(rows, own, strict=True):
                into = target.vector(row, loop.index)
                _add_product(builder, into, _spread(builder, number), added)


def multiply(
    builder: Any, target: _Matrix, i: Any, matrix: _Matrix, source: _Matrix, j: Any
) -> None:
    with _in_fours(builder, matrix.n_rows) as rows:
        a, b, c, d = _products(builder, matrix, rows, source, j)
        pairs = [_fold(builder, *pair, [0, 4, 2, 6], [1, 5, 3, 7]) for pair in ((a, b), (c, d))]
        into = target.vector(i, builder.udiv(rows[0], i.type(LANES)))
        builder.store(_fold(builder, pairs[0], pairs[1], [0, 1, 4, 5], [2, 3, 6, 7]), into, align=8)


def set_zero(builder: Any, target: _Matrix) -> None:
    zero = target.n_rows.type(0)
    size = builder.mul(builder.mul(target.n_rows, target.n_vectors), zero.type(8 * LANES))
    cgutils.memset(builder, target.entry(zero, zero), size, 0)


def set_identity(builder: Any, target: _Matrix) -> None:
    set_zero(builder, target)
    with _short_loop(builder, target.n_rows) as loop:
        builder.store(ir.DoubleType()(1), target.entry(loop.index, loop.index))


def update_and_dot(
    builder: Any, lanes: _Matrix, matrix: _Matrix, i: Any, j: Any, values: _Matrix
) -> None:
    zero = i.type(0)
    change, totals = _load(builder, values.vector(zero, zero)), _zeros(builder, LANES)
    with _in_fours(builder, lanes.n_rows) as rows:
        for k, total in zip(rows, totals, strict=True):
            old, new = (_spread(builder, builder.load(matrix.entry(row, k))) for row in (i, j))
            moved = _add_product(builder, lanes.vector(k, zero), old, change)
            _add_product(builder, total, new, moved)
    builder.store(_sum(builder, *map(builder.load, totals)), values.vector(zero, zero), align=8)
