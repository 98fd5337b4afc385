"""Stretches of time in which a covariate does not vary, so the rows say nothing of its curve.

A treatment that is 0 for all at baseline is the usual case. Within a stretch, the rows have the
design X and see the curves only as X beta(t). A combination l' beta(t) is estimable there if l is
orthogonal to the null space of X.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints, pieces
from fpmodel.data.panel import Panel

# The rows are cut into at most so many windows of time, and each has so many rows for each column.
_MAX_WINDOWS, _ROWS_PER_COLUMN = 40, 3
# The chance that a covariate which is mixed at random is taken to be absent from some stretch.
_FALSE_ALARMS = 0.01
# The designs are orthonormal, so this is far below any real value and far above rounding.
_ZERO = 1e-6


class Silence(NamedTuple):
    """No row from `first` to `last` sees the `directions` (column, k) of the curves.

    The nearest rows that do are at the times `before` and `after`, which are infinite if there are
    none. The columns are the subjects' design, and then the changing terms.
    """

    before: float
    first: float
    last: float
    after: float
    directions: Floats

    def hides(self, weights: Floats, times: Floats) -> Bools:
        """(..., time): whether the combinations `weights` (..., time, column) are not estimable."""
        weights = weights[..., : len(self.directions)]
        along = np.linalg.norm(weights @ self.directions, axis=-1)
        is_within = (self.before + 1e-12 < times) & (times < self.after - 1e-12)
        return is_within & (along > _ZERO * np.linalg.norm(weights, axis=-1))


class _Run(NamedTuple):
    """Consecutive windows, from the time `first` to `last`, with their rows' `products` X'X."""

    first: float
    last: float
    n_rows: int
    products: Floats

    @property
    def directions(self) -> Floats:
        values, vectors = np.linalg.eigh(self.products / self.n_rows)
        return vectors[:, values < _ZERO**2 * max(values[-1], 1)]


def silences(panel: Panel) -> list[Silence]:
    """Those at a whole visit, or too long to be chance.

    There are none if a covariate is a function of time, as a weekend is on a shared calendar. Its
    effect then rests on the smoothness of the other curves throughout, as its author must intend.
    """
    windows = list(_windows(panel))
    runs = [run for run in _joined(windows) if run.directions.size]
    if sum(run.n_rows for run in runs) == panel.n_rows:
        return []
    needed = np.log(len(windows) * len(windows[0].products) / _FALSE_ALARMS)
    distinct, found = panel.time_counts[0], []
    for run in runs:
        directions = run.directions
        seen_at = np.concatenate(
            [
                panel.times[rows][np.abs(_columns(panel, rows) @ directions).max(axis=1) > _ZERO]
                for rows in map(np.arange(panel.n_rows).__getitem__, pieces(panel.n_rows))
            ]
        )
        # If the covariate were mixed at random, so many of the run's rows would see a direction.
        expected = run.n_rows * len(seen_at) / panel.n_rows / directions.shape[1]
        if run.first == run.last or expected > needed:
            before = seen_at[seen_at < run.first].max(initial=-np.inf)
            after = seen_at[seen_at > run.last].min(initial=np.inf)
            within = distinct[(before < distinct) & (distinct < after)]
            found.append(Silence(before, within[0], within[-1], after, directions))
    return found


def _columns(panel: Panel, rows: Ints) -> Floats:
    changing = panel.row_design[rows, : panel.layout.n_changing]
    return np.hstack([panel.design[panel.owners(rows)], changing])


def _windows(panel: Panel) -> Iterator[_Run]:
    """Of about equal numbers of rows. The rows at one time stay together."""
    times, counts = panel.time_counts
    n_columns = panel.design.shape[1] + panel.layout.n_changing
    least = max(panel.n_rows / _MAX_WINDOWS, _ROWS_PER_COLUMN * n_columns)
    totals, first = np.cumsum(counts), 0
    while first < len(times):
        last = int(np.searchsorted(totals, totals[first] - counts[first] + least))
        if last >= len(times) or panel.n_rows - totals[last] < _ROWS_PER_COLUMN * n_columns:
            last = len(times) - 1
        rows = np.flatnonzero((times[first] <= panel.times) & (panel.times <= times[last]))
        columns = _columns(panel, rows)
        yield _Run(times[first], times[last], len(rows), columns.T @ columns)
        first = last + 1


def _joined(windows: list[_Run]) -> list[_Run]:
    """With neighbours made one wherever they have the same null space."""
    runs = windows[:1]
    for window in windows[1:]:
        run = runs[-1]
        both = _Run(
            run.first, window.last, run.n_rows + window.n_rows, run.products + window.products
        )
        is_same = both.directions.size == run.directions.size == window.directions.size
        # A visit stays apart, so that it counts however few its rows are.
        if is_same and window.first < window.last:
            runs[-1] = both
        else:
            runs.append(window)
    return runs
