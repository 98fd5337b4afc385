"""A clock that runs fast where visits are close together, and slowly through long gaps."""

from functools import lru_cache
from typing import Any

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Panel

# Pairs of a time and the clock's reading then, both on [0, 1].
Clock = tuple[tuple[float, float], ...]
IDENTITY: Clock = ((0.0, 0.0), (1.0, 1.0))

# More nodes than a default basis has functions, so that the clock is never the coarser.
_MAX_NODES = 25
# Visits are even if every gap is this close to the mean one, as calendar months are.
_EVEN = 0.1


def visit_clock(panel: Panel) -> Clock:
    """The clock that counts visits, averaged over the subjects who are being followed.

    A shared schedule is spaced evenly, whatever the dropout. Outside the times it is the identity.
    """
    times = panel.time_counts[0]
    gaps = np.diff(times)
    if not len(gaps) or np.abs(gaps / gaps.mean() - 1).max() <= _EVEN:
        return IDENTITY
    place = np.searchsorted(times, panel.times)
    is_next = (np.diff(panel.owners()) == 0) & (np.diff(place) > 0)
    first, last = place[:-1][is_next], place[1:][is_next]

    def spanning(weights: Floats) -> Floats:
        changes = np.bincount(first, weights, len(times)) - np.bincount(last, weights, len(times))
        return np.cumsum(changes)[:-1]

    followed = spanning(np.ones(len(first)))
    # Two rows a moment apart would swamp the running sum in rounding.
    rates = spanning(1 / np.maximum(times[last] - times[first], 1e-9))
    visits = np.where(followed > 0, gaps * np.abs(rates) / np.maximum(followed, 1), 1)
    readings = np.cumsum([0, *visits]) / visits.sum()
    nodes = _nodes(times, readings)
    readings = times[0] + np.ptp(times) * readings[nodes]
    readings[-1] = times[-1]
    pairs = zip(times[nodes].tolist(), readings.tolist(), strict=True)
    return tuple(sorted({*pairs, *IDENTITY}))


def _nodes(times: Floats, readings: Floats) -> list[int]:
    """A few points that outline the readings, added where the outline is furthest off."""
    if len(times) <= _MAX_NODES:
        return list(range(len(times)))
    nodes = [0, len(times) - 1]
    while len(nodes) < _MAX_NODES:
        errors = np.abs(np.interp(times, times[nodes], readings[nodes]) - readings)
        if errors.max() < 0.25 / _MAX_NODES:
            break
        nodes = sorted([*nodes, int(errors.argmax())])
    return nodes


@lru_cache(64)
def reading(clock: Clock) -> Any:
    """The monotone cubic through the pairs, called as `(times, derivative)`."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    return PchipInterpolator(*np.transpose(clock))
