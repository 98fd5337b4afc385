"""Random numbers in compiled loops, which take `bits_of(rng)` and never `rng` itself.

numba unpacks a Generator by calling Python, and a Ctrl-C there crashes the interpreter.
"""

import math
from collections.abc import Callable
from ctypes import c_void_p, cast
from typing import Any, NamedTuple

import numpy as np
from numba import config
from numba.core import cgutils, types
from numba.extending import intrinsic, overload
from numba.np.random import _constants as ziggurat
from numba.np.random.generator_core import next_double, next_uint64
from numpy.random import Generator

from fpmodel.base.arrays import Floats
from fpmodel.compiled.jit import compiled, inlined

# NumPy's layers, so that the stream is NumPy's. A word's ninth bit is the sign, which is read with
# the width: a branch on it is mispredicted half of the time, and makes a draw four times as slow.
_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
_CORES, _HEIGHTS = ziggurat.ki_double.astype(np.int64), ziggurat.fi_double
_BASE = ziggurat.ziggurat_nor_r


class Bits(NamedTuple):
    """Addresses within a generator that the caller keeps alive, by numba's names for them."""

    state: int
    fnptr_next_uint64: int
    fnptr_next_uint32: int
    fnptr_next_double: int


def bits_of(rng: Generator) -> Any:
    if config.DISABLE_JIT:
        return rng
    interface = rng.bit_generator.ctypes
    functions = interface.next_uint64, interface.next_uint32, interface.next_double
    return Bits._make(
        [interface.state_address, *(cast(each, c_void_p).value for each in functions)]
    )


def uniform(bits: Any) -> float:
    return bits.random()


def _word(bits: Any) -> int:
    return int(bits.bit_generator.random_raw())


@inlined
def standard_normal(bits: Bits) -> float:
    """By the ziggurat of Marsaglia and Tsang (2000)."""
    word = _word(bits)
    if _place(word) < _CORES[word & 255]:
        return _place(word) * _WIDTHS[word & 511]
    return _past_the_core(word, bits)


@inlined
def _place(word: int) -> int:
    return (word >> 9) & (2**52 - 1)


@compiled
def _past_the_core(word: int, bits: Bits) -> float:
    """The one draw in 70 that falls in a layer's wedge, or in the tail."""
    while True:
        layer, value = word & 255, _place(word) * _WIDTHS[word & 511]
        if _place(word) < _CORES[layer]:
            return value
        while not layer:
            excess = -math.log1p(-uniform(bits)) / _BASE
            if excess * excess < -2 * math.log1p(-uniform(bits)):
                return -_BASE - excess if _place(word) & 256 else _BASE + excess
        height = _HEIGHTS[layer] + (_HEIGHTS[layer - 1] - _HEIGHTS[layer]) * uniform(bits)
        if height < math.exp(-0.5 * value * value):
            return value
        word = _word(bits)


@intrinsic
def _bit_generator(typing_context: Any, bits: Any) -> Any:
    kind = types.NumPyRandomBitGeneratorType("bit_generator")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        generator = cgutils.create_struct_proxy(kind)(context, builder)
        for place, name in enumerate(Bits._fields):
            setattr(generator, name, builder.extract_value(arguments[0], place))
        return generator._getvalue()

    return kind(bits), emit


# A strict overload would want the lambda to have the same annotations.
@overload(_word, strict=False)
def _compiled_word(bits: Any) -> Callable[..., Any]:
    return lambda bits: np.int64(next_uint64(_bit_generator(bits)))


@overload(uniform, strict=False)
def _compiled_uniform(bits: Any) -> Callable[..., float]:
    return lambda bits: next_double(_bit_generator(bits))


def standard_normals(shape: tuple[int, ...], rng: Generator) -> Floats:
    """`rng.standard_normal(shape)`, in half of its time."""
    result = np.empty(shape)
    _fill_with_normals(result.ravel(), bits_of(rng))
    return result


@compiled
def _fill_with_normals(result: Floats, bits: Bits) -> None:
    for j in range(len(result)):
        result[j] = standard_normal(bits)
