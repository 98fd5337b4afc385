"""Compiling a loop with numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, *, allocates: bool = False) -> _Function:
    """Compile a loop, cached on disk if possible. Infinities keep their meaning.

    Unless it `allocates` arrays, numba counts no references in it. That shortens compiling, and
    counting those to a generator takes longer than drawing from it.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}
    options |= {"_nrt": allocates, "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(**options)(function)


def allocating(function: _Function) -> _Function:
    """`compiled`, for a loop that makes arrays."""
    return compiled(function, allocates=True)
