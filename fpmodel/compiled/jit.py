"""Compiling a loop with numba."""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numba

from fpmodel.compiled.cache import LoopCache
from fpmodel.compiled.pool import uninterrupted

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, *, allocates: bool = False, inline: bool = False) -> _Function:
    """Compile a loop, cached on disk if possible. Infinities keep their meaning.

    Unless it `allocates` arrays, numba counts no references in it. That shortens compiling.
    Python must not run while it is entered or left, or Ctrl-C could crash the interpreter there.
    So it takes no Generator (see `bits`), and gives Python only numbers.
    """
    if numba.config.DISABLE_JIT:
        return function
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}
    options |= {"_nrt": allocates, "no_cfunc_wrapper": True, "forceinline": inline}
    loop = numba.njit(**options)(function)
    loop._compile_for_args = partial(uninterrupted, _without_collecting, loop._compile_for_args)
    with suppress(RuntimeError):  # numba found no folder that it can write to
        loop._cache = LoopCache(function)
    return loop


def inlined(function: _Function) -> _Function:
    """`compiled`, for a short step that is taken for every row."""
    return compiled(function, inline=True)


def allocating(function: _Function) -> _Function:
    """`compiled`, for a loop that makes arrays for its own use."""
    return compiled(function, allocates=True)


def _without_collecting(compile_for: Callable[..., Any], *arguments: Any) -> Any:
    """Pausing the garbage collector saves a tenth of the time of compiling."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        return compile_for(*arguments)
    finally:
        if was_on:
            gc.enable()
