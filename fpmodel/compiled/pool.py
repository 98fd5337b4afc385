"""Threads that do work while the caller waits.

`concurrent.futures` refuses work once the main thread has ended, and a Ctrl-C inside its locks can
leave them held. The locks and the queue here are C's, which an exception cannot split.
"""

import os
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class _Task:
    def __init__(self, call: Callable[[], Any]) -> None:
        self.is_wanted, self.running = True, threading.Lock()
        self._call, self._outcome = call, SimpleQueue[tuple[Any, BaseException | None]]()

    def run(self) -> None:
        with self.running:
            try:
                self._outcome.put((self._call() if self.is_wanted else None, None))
            except BaseException as error:
                self._outcome.put((None, error))

    def result(self) -> Any:
        result, error = self._outcome.get()
        if error is not None:
            raise error
        return result


@cache
def _queue(n_threads: int, process: int) -> SimpleQueue[_Task]:
    """Keyed by process, because a forked child does not inherit the threads."""
    tasks = SimpleQueue[_Task]()

    def serve() -> None:
        while True:
            tasks.get().run()

    for _ in range(n_threads):
        threading.Thread(target=serve, name="fpmodel", daemon=True).start()
    return tasks


def on_threads(calls: Sequence[Callable[[], _Result]], n_threads: int) -> list[_Result]:
    """The results in order. After an error or Ctrl-C, only the calls under way are waited for."""
    tasks, queue = [*map(_Task, calls)], _queue(n_threads, os.getpid())
    try:
        for task in tasks:
            queue.put(task)
        return [task.result() for task in tasks]
    finally:
        for task in tasks:
            task.is_wanted = False
        for task in tasks:
            with task.running:
                pass


def uninterrupted(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Let a call end before Ctrl-C is raised, whoever's signal handler is in place.

    Handlers run on the main thread only. It is for work that must be whole, and for LLVM and HDF5,
    whose callbacks discard an exception.
    """
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    return on_threads([partial(function, *arguments)], 1)[0]
