"""Independent fits, run through joblib."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from fpmodel.base.progress import progress_bar
from fpmodel.base.sizes import check_jobs
from fpmodel.base.warnings import is_silent
from fpmodel.compiled.threads import serial_blas
from fpmodel.data.panel import Panel
from fpmodel.fitting.workers import Code, Parcel, end_with

_Result = TypeVar("_Result")
_TASKS_PER_WORKER = 8
# They are large, and hold no code.
_DATA = (Panel, np.ndarray)


def run_jobs(
    function: Callable[..., _Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
    progress: bool,
) -> Iterator[_Result]:
    """`function(*task)` for each task, in order, on the active joblib backend."""
    check_jobs(n_jobs)
    code = Code.of([part for task in tasks for part in task if not isinstance(part, _DATA)])
    calls = [delayed(Parcel(code, partial(_quietly, function, *task)))() for task in tasks]
    # Held here, the limit outlasts every job that runs on a thread.
    with serial_blas(), progress_bar(progress, total=len(calls), desc=label) as bar:
        for result in _results(calls, n_jobs, code):
            bar.update()
            yield result


def _results(calls: list[Any], n_jobs: int | None, code: Code) -> Iterator[Any]:
    backend, configured = get_active_backend()
    n_jobs = n_jobs or configured
    if client := getattr(backend, "client", None):
        code.check_workers(client)
    # joblib keeps its processes for as long as these stay equal, so edited code gets new ones.
    start = {"initializer": end_with, "initargs": (os.getpid(), code)}
    if backend.supports_return_generator:
        yield from Parallel(n_jobs, return_as="generator", **start)(calls)
        return
    # Such a backend reports only when a whole call is done, so give it a batch at a time.
    size = _TASKS_PER_WORKER * backend.effective_n_jobs(n_jobs)
    for first in range(0, len(calls), size):
        yield from Parallel(n_jobs, **start)(calls[first : first + size])


def _quietly(function: Callable[..., _Result], *task: Any) -> _Result:
    """A worker's warnings would be lost or repeated, so the results say what went wrong."""
    token = is_silent.set(True)
    try:
        return function(*task)
    finally:
        is_silent.reset(token)
