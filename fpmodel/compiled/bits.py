"""Random numbers in compiled loops, which take `bits_of(rng)` and never `rng` itself.

numba unpacks a Generator by calling Python, and a Ctrl-C there crashes the interpreter.
"""

from collections.abc import Callable
from ctypes import c_void_p, cast
from typing import Any, NamedTuple

from numba import config
from numba.core import cgutils, types
from numba.extending import intrinsic, overload
from numba.np.random.distributions import random_standard_normal
from numba.np.random.generator_core import next_double
from numpy.random import Generator


class Bits(NamedTuple):
    """Addresses within a generator that the caller keeps alive, by numba's names for them."""

    state: int
    fnptr_next_uint64: int
    fnptr_next_uint32: int
    fnptr_next_double: int


def bits_of(rng: Generator) -> Any:
    if config.DISABLE_JIT:
        return rng
    own = rng.bit_generator.ctypes
    functions = own.next_uint64, own.next_uint32, own.next_double
    return Bits._make([own.state_address, *(cast(each, c_void_p).value for each in functions)])


def standard_normal(bits: Any) -> float:
    return bits.standard_normal()


def uniform(bits: Any) -> float:
    return bits.random()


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
@overload(standard_normal, strict=False)
def _compiled_normal(bits: Any) -> Callable[..., float]:
    return lambda bits: random_standard_normal(_bit_generator(bits))


@overload(uniform, strict=False)
def _compiled_uniform(bits: Any) -> Callable[..., float]:
    return lambda bits: next_double(_bit_generator(bits))
