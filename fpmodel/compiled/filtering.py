"""The Kalman filter's effect on columns that are added to the mean."""

from typing import NamedTuple

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.jit import compiled


class Filter(NamedTuple):
    """A filter that has taken in each subject's rows in turn.

    Attributes
    ----------
    offsets : (subject + 1,)
    n_shared : (subject,)
        How many of its effects a subject has in common with the one before it.
    loadings, gains : (row, effect)
        Those of eta on the effects, and how far the effects' forecast moves with the row.
    """

    offsets: Ints
    n_shared: Ints
    loadings: Floats
    gains: Floats


@compiled
def to_innovations(kalman: Filter, effects: Floats, columns: Floats) -> None:
    """Take from `columns` (row, column) their forecasts from the earlier rows, in place.

    `effects` (effect, column) is room for the filter's state.
    """
    for i in range(len(kalman.n_shared)):
        effects[kalman.n_shared[i] :] = 0.0
        for j in range(kalman.offsets[i], kalman.offsets[i + 1]):
            row = columns[j]
            for k in range(len(effects)):
                loading, state = kalman.loadings[j, k], effects[k]
                for m in range(len(row)):
                    row[m] -= loading * state[m]
            for k in range(len(effects)):
                gain, state = kalman.gains[j, k], effects[k]
                for m in range(len(row)):
                    state[m] += gain * row[m]
