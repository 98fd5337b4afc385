"""Ctrl-C, taken only where it is safe.

numba calls Python code while it converts a loop's arguments and results, and an exception raised
there can crash the interpreter. NumPy discards one that is raised while it inspects a pandas dtype.
So the signal is noted, and raised between pieces of work.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_UNSAFE = ("numba", "llvmlite", "namedtuple_")


class _Watch:
    pending = False
    n_holds = 0


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _handle(_: int, frame: FrameType | None) -> None:
    is_repeated, _Watch.pending = _Watch.pending, True
    while is_repeated and frame:
        if frame.f_globals.get("__name__", "").startswith(_UNSAFE):
            return
        frame = frame.f_back
    # Whoever presses twice wants out now, perhaps from a component that never returns.
    if is_repeated:
        _Watch.pending = False
        raise Insistent


class Insistent(KeyboardInterrupt):
    """A second Ctrl-C before the first was taken."""


@contextmanager
def watching() -> Iterator[None]:
    """Put Ctrl-C off until `take_interrupt`, or the end. A user's own handler is left alone."""
    if not _is_main() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
    else:
        _Watch.pending, _Watch.n_holds = False, 0
        try:
            signal.signal(signal.SIGINT, _handle)
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    take_interrupt()


@contextmanager
def in_one_piece() -> Iterator[None]:
    """Within `watching`, let this work finish before an interrupt is taken."""
    step = int(_is_main())
    _Watch.n_holds += step
    try:
        yield
    finally:
        _Watch.n_holds -= step


def take_interrupt() -> None:
    if _Watch.pending and not _Watch.n_holds and _is_main():
        _Watch.pending = False
        raise KeyboardInterrupt
