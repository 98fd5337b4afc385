"""Finding a few times that lie far from all the others."""

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import warn
from fpmodel.data.timeaxis import show

# The gap to a stray, in ranges of the other times. Lognormal times seldom leave one so wide.
_FAR = 3
_FEW = 0.05
_N_SHOWN = 3


def warn_of_strays(name: str, times: np.ndarray, unit: Floats, owners: Ints) -> None:
    """`unit` is `times` on [0, 1], and `owners` numbers each row's subject from 0."""
    n_subjects = owners.max() + 1
    few_subjects = max(1, min(3, n_subjects // 5), int(_FEW * n_subjects))
    few_rows = min(max(3, int(_FEW * len(unit))), (len(unit) - 1) // 2)
    low, high = np.partition(unit, [few_rows, -few_rows - 1])[[few_rows, -few_rows - 1]]
    stray = _above(unit, low, high, owners, few_subjects)
    stray |= _above(-unit, -high, -low, owners, few_subjects)
    if not stray.any():
        return
    found, rest, count = np.unique(times[stray]), times[~stray], stray.sum()
    shown = ", ".join(map(show, found[:_N_SHOWN])) + " and more" * (len(found) > _N_SHOWN)
    warn(
        f"{count:,} {'row lies' if count == 1 else 'rows lie'} at {name} {shown}, far from all the "
        f"others ({show(rest.min())} to {show(rest.max())}). Correct the time if it is a mistake; "
        "otherwise drop such rows, since so few cannot settle the curves that far out"
    )


def _above(unit: Floats, low: float, high: float, owners: Ints, few_subjects: int) -> np.ndarray:
    """The rows past the first wide gap above `high` that only a few subjects cross."""
    tail = np.unique(np.append(unit[unit > high], high))
    spans = tail[:-1] - low
    for edge in tail[:-1][(np.diff(tail) > _FAR * spans) & (spans > 0)]:
        if len(np.unique(owners[unit > edge])) <= few_subjects:
            return unit > edge
    return np.zeros(len(unit), dtype=bool)
