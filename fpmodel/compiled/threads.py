"""Running blocks of subjects on all cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from fpmodel.compiled.interrupts import take_interrupt, watching

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_n_threads: ContextVar[int] = ContextVar("n_threads", default=1)
n_cores = cache(joblib.cpu_count)
_blas = cache(ThreadpoolController)
_blas_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    _release = _blas_lock.release
    os.register_at_fork(
        before=_blas_lock.acquire, after_in_parent=_release, after_in_child=_release
    )


@cache
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child does not inherit the threads."""
    return ThreadPoolExecutor(n_threads, thread_name_prefix="fpmodel")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread.

    The limit is often the whole process's. A library that another thread has limited is left to
    that thread, since saving its limit here would bring it back after the other has lifted it.
    """
    with ExitStack() as stack:
        with _blas_lock:
            for library in _blas().lib_controllers:
                if library.user_api == "blas" and (count := library.num_threads) != 1:
                    library.set_num_threads(1)
                    stack.callback(library.set_num_threads, count)
        yield


@contextmanager
def use_threads(n_threads: int | None) -> Iterator[None]:
    """Let `in_parallel` use `n_threads`, or every core, and take Ctrl-C safely.

    BLAS is held to one thread: its matrices here are small, and its sums would otherwise depend
    on the number of cores.
    """
    token = _n_threads.set(n_threads or n_cores())
    try:
        with watching(), serial_blas():
            yield
    finally:
        _n_threads.reset(token)


def in_parallel(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`map`, in order. A call from inside `function` runs serially."""
    is_serial = _n_threads.get() == 1 or len(items) == 1
    mapper: Any = map if is_serial else _pool(_n_threads.get(), os.getpid()).map
    results = []
    for result in mapper(function, items):
        take_interrupt()
        results.append(result)
    return results
