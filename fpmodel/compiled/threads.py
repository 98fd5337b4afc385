"""Running blocks of subjects on all cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from fpmodel.compiled.pool import on_threads

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_n_threads: ContextVar[int] = ContextVar("n_threads", default=1)
n_cores = cache(joblib.cpu_count)
_blas = cache(lambda: ThreadpoolController().select(user_api="blas"))
_blas_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    _release = _blas_lock.release
    os.register_at_fork(
        before=_blas_lock.acquire, after_in_parent=_release, after_in_child=_release
    )


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Every thread that works asks, since MKL's limit is for each thread.

    OpenBLAS's is the whole process's. A library that another thread has limited is left to that
    thread, since saving its limit here would bring it back after the other has lifted it.
    """
    with ExitStack() as stack:
        with _blas_lock:
            if free := [one.filepath for one in _blas().lib_controllers if one.num_threads != 1]:
                stack.enter_context(_blas().select(filepath=free).limit(limits=1))
        yield


@contextmanager
def use_threads(n_threads: int | None) -> Iterator[None]:
    """Let `in_parallel` use `n_threads`, or every core.

    BLAS is held to one thread: its matrices here are small, and its sums would otherwise depend
    on the number of cores.
    """
    token = _n_threads.set(n_threads or n_cores())
    try:
        with serial_blas():
            yield
    finally:
        _n_threads.reset(token)


def in_parallel(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`map`, in order. A call from inside `function` runs serially."""
    if _n_threads.get() == 1 or len(items) == 1:
        return [function(item) for item in items]
    return on_threads([partial(serial_blas()(function), item) for item in items], _n_threads.get())
