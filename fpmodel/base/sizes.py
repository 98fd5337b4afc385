"""The sizes that a call may ask for. A larger request is refused before anything is made."""

import math
from collections.abc import Mapping, Sized

import numpy as np

from fpmodel.base.memory import machine_megabytes
from fpmodel.base.validators import check_whole

# A day has 86,400 seconds.
MAX_TIMES = 100_000
# Of draws in a chain, of resamples, and of simulated data sets.
MAX_REPEATS = 100_000
MAX_ENTRIES = 200_000_000
MAX_WORKERS = 1024
# Measured: a prediction or a band holds up to so many numbers for each entry while it is made.
_COPIES = 10


def check_length(name: str, values: object, most: int = MAX_TIMES) -> None:
    """Refuse a long list of `values` without reading it, which would be slow for a long range."""
    if isinstance(values, Sized) and not isinstance(values, str):
        count = values.size if isinstance(values, np.ndarray) else len(values)
        if count > most:
            raise ValueError(
                f"{name} holds {count:,} values, and the limit is {most:,}: give fewer"
            )


def check_entries(sizes: Mapping[str, int], copies: float = _COPIES) -> None:
    """Refuse a result whose entries are the product of these `sizes`, if they are too many.

    The work holds `copies` numbers for each entry.
    """
    count = math.prod(map(int, sizes.values()))
    needed, available = 8e-6 * copies * count, machine_megabytes()
    if count > MAX_ENTRIES:
        reason = f"and the limit is {MAX_ENTRIES:,}"
    elif needed > available:
        reason = f"which need about {needed / 1e3:,.1f} GB of the {available / 1e3:,.1f} GB here"
    else:
        return
    factors = " by ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1)
    raise ValueError(f"{factors} make {count:,} entries, {reason}: ask for fewer at once")


def check_jobs(n_jobs: int | None) -> None:
    """As in joblib, a negative number counts back from the number of cores."""
    if n_jobs is not None:
        check_whole("n_jobs", n_jobs, -MAX_WORKERS, MAX_WORKERS)
