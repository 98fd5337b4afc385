"""Independent fits, run through joblib."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from fpmodel.base.progress import progress_bar
from fpmodel.base.warnings import is_silent
from fpmodel.compiled.threads import serial_blas

_Result = TypeVar("_Result")
_TASKS_PER_WORKER = 8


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
    with serial_blas(), progress_bar(progress, total=len(calls), desc=label) as bar:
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
    token = is_silent.set(True)
    try:
        return function(*task)
    finally:
        is_silent.reset(token)
