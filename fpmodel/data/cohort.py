"""A table that has been read: its arrays, and the user's labels for them."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Ints, narrow
from fpmodel.data.covariates import Covariates
from fpmodel.data.panel import Panel
from fpmodel.data.sample import Sample


@attrs.frozen(eq=False)
class Times:
    """Each row's time, as a narrow code for one of the `distinct` ones, which are in order.

    So a fit neither copies the user's column nor shares its memory.
    """

    distinct: np.ndarray
    codes: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray) -> "Times":
        codes, distinct = pd.factorize(times, sort=True, use_na_sentinel=False)
        return cls(distinct, narrow(codes))

    def __getitem__(self, rows: Any) -> Any:
        return self.distinct[self.codes[rows]]


@attrs.frozen(eq=False)
class Cohort:
    """A panel with the user's labels.

    Attributes
    ----------
    ids : (subject,), sorted; with nested units, a MultiIndex
    times : (row,), in the user's units
    moved : (row,), the `positions`, or None if every row is where the table had it
    n_dropped : rows of the table that had a missing value
    covariates : what the panel's two designs were made from
    link_columns : (row, column), the columns that the link and the offsets read, if they are known
    clusters : (subject,), numbered from 0, if the subjects are not independent
    strata : (subject,), numbered from 0, if they were sampled within strata
    subject_items : (subject, crossed unit), as `Panel.items`, or -1 if the item changes
    """

    panel: Panel
    ids: pd.Index
    times: Times
    moved: Ints | None
    n_dropped: int
    covariates: Covariates
    link_columns: pd.DataFrame | None = None
    clusters: Ints | None = None
    strata: Ints | None = None
    subject_items: Ints = attrs.field(
        default=attrs.Factory(lambda self: _common_items(self.panel), takes_self=True)
    )

    @property
    def positions(self) -> Ints:
        """Each row's place in the user's table, counted from 0."""
        return narrow(np.arange(self.panel.n_rows)) if self.moved is None else self.moved

    @property
    def independent(self) -> Ints:
        """The independent unit of each subject: its cluster, or else its outermost unit."""
        return self.panel.nesting.owners() if self.clusters is None else self.clusters

    @property
    def sample(self) -> Sample:
        return Sample(self.independent, self.strata, self.panel.weights)

    @property
    def n_sampled_units(self) -> int:
        """The independent units, and the items."""
        return int(self.independent.max() + 1) + sum(self.panel.layout.item_counts)


def _common_items(panel: Panel) -> Ints:
    owners = panel.owners() if panel.items.size else panel.offsets[:0]
    return common_items(panel.items, owners, panel.n_subjects)


def common_items(items: Ints, owners: Ints, n_subjects: int) -> Ints:
    """For each crossed unit that is the same in all of each subject's rows, that item, and else
    -1."""
    common = np.full((n_subjects, items.shape[1]), -1)
    if items.size:
        common[owners] = items
        common[:, np.any(np.maximum(common[owners], -1) != np.maximum(items, -1), axis=0)] = -1
    return common
