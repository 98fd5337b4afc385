"""A clock that runs fast where visits are close together, and slowly through long gaps."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.data.silence import silences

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


class Onset(NamedTuple):
    """The gap from `low` to `high` in which a changing covariate starts or stops varying, and the
    `n_pieces` of a cubic spline that it takes to make a step there."""

    low: float
    high: float
    n_pieces: int


def onsets(panel: Panel) -> list[Onset]:
    """All subjects may change at once there, as after a trial's baseline. If the intercept could
    not follow, the covariate's curve would take up the miss, and show it as an effect."""
    found = set[Onset]()
    for silence in silences(panel) if panel.layout.n_changing else ():
        if np.abs(silence.directions[panel.design.shape[1] :]).max() < 1e-6:
            continue
        # The spline at an end is alone there, and elsewhere three overlap.
        is_at_end = silence.first == silence.last and np.isinf(silence.after - silence.before)
        gaps = (silence.before, silence.first), (silence.last, silence.after)
        found |= {Onset(*gap, 1 if is_at_end else 3) for gap in gaps if np.isfinite(gap).all()}
    return sorted(found)


def with_room(clock: Clock, gaps: list[Onset], n_pieces: int) -> Clock:
    """The clock on which each gap takes its share of a spline's `n_pieces`."""
    lows, highs, wanted = np.transpose(gaps)
    times = np.union1d([time for time, _ in clock], np.concatenate([lows, highs]))
    # Without nodes next to a gap, the clock would take long to slow down.
    times = np.union1d(times, np.linspace(0, 1, _MAX_NODES))
    times = times[~np.any((lows[:, None] < times) & (times < highs[:, None]), axis=0)]
    times = times[np.append(np.diff(times) > 1e-12, True)]
    steps, places = np.diff(reading(clock)(times)), np.searchsorted(times, lows - 1e-12)
    steps[places] = 0
    steps *= (n_pieces - wanted.sum()) / steps.sum()
    np.add.at(steps, places, wanted)
    readings = np.cumsum([0, *steps])
    return tuple(zip(times.tolist(), (readings / readings[-1]).tolist(), strict=True))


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
