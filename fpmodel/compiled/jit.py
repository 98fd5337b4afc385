"""Compiling a loop with numba."""

import gc
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, *, allocates: bool = False, inline: bool = False) -> _Function:
    """Compile a loop, cached on disk if possible. Infinities keep their meaning.

    Unless it `allocates` arrays, numba counts no references in it. That shortens compiling.
    It must not be handed a Generator: see `bits`.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}
    options |= {"_nrt": allocates, "no_cfunc_wrapper": True, "forceinline": inline}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(**options)(function)


def inlined(function: _Function) -> _Function:
    """`compiled`, for a step that is taken for every row and returns many numbers."""
    return compiled(function, inline=True)


def allocating(function: _Function) -> _Function:
    """`compiled`, for a loop that makes arrays."""
    return compiled(function, allocates=True)


class _WithoutCollecting(event.Listener):
    """Pauses the garbage collector while one of our loops compiles, which saves a tenth."""

    _loop: Any = None

    def on_start(self, started: Any) -> None:
        loop = started.data["dispatcher"]
        if gc.isenabled() and (loop.py_func.__module__ or "").startswith("fpmodel."):
            self._loop = loop
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self._loop:
            self._loop = None
            gc.enable()


event.register("numba:compile", _WithoutCollecting())
