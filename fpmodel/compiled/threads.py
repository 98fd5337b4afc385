"""Running blocks of subjects on all cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_n_threads: ContextVar[int] = ContextVar("n_threads", default=1)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _cores() -> int:
    return joblib.cpu_count()


@cache
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child does not inherit the threads."""
    return ThreadPoolExecutor(n_threads, thread_name_prefix="fpmodel")


@contextmanager
def use_threads(n_threads: int | None) -> Iterator[None]:
    """Let `in_parallel` use `n_threads`, or every core.

    BLAS is held to one thread: its matrices here are small, and its sums would otherwise depend
    on the number of cores.
    """
    token = _n_threads.set(n_threads or _cores())
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _n_threads.reset(token)


def in_parallel(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`map`, in order. A call from inside `function` runs serially."""
    if _n_threads.get() == 1 or len(items) == 1:
        return [function(item) for item in items]
    return list(_pool(_n_threads.get(), os.getpid()).map(function, items))
