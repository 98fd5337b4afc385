"""The validated data, as ragged arrays."""

from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from fpmodel.data.arrays import Floats, Ints, offsets_of, ranges
from fpmodel.data.timeaxis import TimeAxis

_UNIT = TimeAxis(np.array([0.0, 1.0]))


@attrs.frozen(eq=False)
class Panel:
    """Observations grouped by subject and sorted by time.

    Attributes
    ----------
    offsets : (subject + 1,)
        Subject `i` owns the rows `offsets[i]:offsets[i + 1]`, which may be none.
    times : (row,)
        On [0, 1].
    outcomes : (row,) or (row, k)
        As the link encoded them.
    design : (subject, term)
        The covariates X, with columns orthonormalized over the fitted subjects.
    axis : TimeAxis
        The user's domain.
    """

    offsets: Ints
    times: Floats
    outcomes: Floats
    design: Floats
    axis: TimeAxis = _UNIT

    @property
    def n_subjects(self) -> int:
        return len(self.design)

    @property
    def n_rows(self) -> int:
        return len(self.times)

    @cached_property
    def counts(self) -> Ints:
        """Rows of each subject."""
        return np.diff(self.offsets)

    @cached_property
    def n_times(self) -> int:
        """Number of distinct times."""
        return len(pd.unique(self.times))

    def owners(self) -> Ints:
        """The subject of each row."""
        return np.repeat(np.arange(self.n_subjects), self.counts)

    def is_aliased(self) -> bool:
        """Whether these subjects leave some column of the design undetermined."""
        return bool(np.linalg.matrix_rank(self.design, tol=1e-6) < self.design.shape[1])

    def rows_of(self, subjects: Ints) -> Ints:
        return ranges(self.offsets[subjects], self.counts[subjects])

    def take(self, subjects: Ints) -> "Panel":
        """The given subjects in the given order. One listed twice counts as two."""
        rows = self.rows_of(subjects)
        offsets = offsets_of(self.counts[subjects])
        return Panel(offsets, self.times[rows], self.outcomes[rows], self.design[subjects])

    def span(self, first: int, stop: int) -> "Panel":
        """Subjects `first` to `stop - 1`, without copying."""
        rows = slice(self.offsets[first], self.offsets[stop])
        offsets = self.offsets[first : stop + 1] - self.offsets[first]
        return Panel(offsets, self.times[rows], self.outcomes[rows], self.design[first:stop])
