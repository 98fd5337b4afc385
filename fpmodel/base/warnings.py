"""The package's warnings."""

import inspect
import warnings
from contextvars import ContextVar

# The standard filters are the whole process's, so they cannot silence one thread.
is_silent = ContextVar("is_silent", default=False)


class DataWarning(UserWarning):
    """The table was usable, but something in it changes what the results mean."""


class ConvergenceWarning(UserWarning):
    """A run ended before its estimates had settled."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside this package, which is the one the user can change."""
    if is_silent.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "fpmodel":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
