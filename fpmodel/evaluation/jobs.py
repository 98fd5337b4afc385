"""Independent fits, run through joblib."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from tqdm import tqdm

from fpmodel.compiled.threads import serial_blas

_Result = TypeVar("_Result")
_TASKS_PER_WORKER = 8


class _Silence:
    """Ignores user warnings from when the first thread enters until the last one leaves.

    If each thread saved and restored the filters, one would restore what another had changed.
    """

    def __init__(self) -> None:
        self._stack, self._users = ExitStack(), 0
        self._new_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                ignoring = warnings.catch_warnings(action="ignore", category=UserWarning)
                self._stack.enter_context(ignoring)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


_silence = _Silence()


def run_jobs(
    function: Callable[..., _Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
    progress: bool,
) -> Iterator[_Result]:
    """`function(*task)` for each task, in order, on the active joblib backend."""
    calls = [delayed(_quietly)(function, *task) for task in tasks]
    # Held here, the limit outlasts every job that runs on a thread.
    with serial_blas(), tqdm(total=len(calls), desc=label, disable=not progress) as bar:
        for result in _results(calls, n_jobs):
            bar.update()
            yield result


def _results(calls: list[Any], n_jobs: int | None) -> Iterator[Any]:
    backend, configured = get_active_backend()
    n_jobs = n_jobs or configured
    if backend.supports_return_generator:
        yield from Parallel(n_jobs, return_as="generator")(calls)
        return
    # Such a backend reports only when a whole call is done, so give it a batch at a time.
    size = _TASKS_PER_WORKER * backend.effective_n_jobs(n_jobs)
    for first in range(0, len(calls), size):
        yield from Parallel(n_jobs)(calls[first : first + size])


def _quietly(function: Callable[..., _Result], *task: Any) -> _Result:
    """A worker's warnings would be lost or repeated, so the results say what went wrong."""
    with _silence:
        return function(*task)
