"""Random numbers in compiled loops, which take `rng.bit_generator` and never `rng` itself.

A loop that counts no references never lets go of a Generator, which leaks half a megabyte a fit.
"""

from collections.abc import Callable
from typing import Any

from numba.extending import overload
from numba.np.random.distributions import random_standard_normal
from numba.np.random.generator_core import next_double
from numpy.random import BitGenerator, Generator


def standard_normal(bits: BitGenerator) -> float:
    return Generator(bits).standard_normal()


def uniform(bits: BitGenerator) -> float:
    return Generator(bits).random()


# A strict overload would want the lambda to have the same annotations.
@overload(standard_normal, strict=False)
def _compiled_normal(bits: Any) -> Callable[..., float]:
    return lambda bits: random_standard_normal(bits)


@overload(uniform, strict=False)
def _compiled_uniform(bits: Any) -> Callable[..., float]:
    return lambda bits: next_double(bits)
