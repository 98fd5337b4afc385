"""A table that has been read: its arrays, and the user's labels for them."""

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Ints
from fpmodel.data.covariates import Covariates
from fpmodel.data.panel import Panel


@attrs.frozen(eq=False)
class Cohort:
    """A panel with the user's labels.

    Attributes
    ----------
    ids : (subject,), sorted; with nested units, a MultiIndex
    times : (row,), in the user's units
    positions : (row,), each row's place in the user's table, counted from 0
    n_dropped : rows of the table that had a missing value
    covariates : what the panel's two designs were made from
    link_columns : (row, column), the other columns that the link reads, if they are known
    clusters : (subject,), numbered from 0, if the subjects are not independent
    """

    panel: Panel
    ids: pd.Index
    times: np.ndarray
    positions: Ints
    n_dropped: int
    covariates: Covariates
    link_columns: pd.DataFrame | None = None
    clusters: Ints | None = None

    @property
    def independent(self) -> Ints:
        """The independent unit of each subject: its cluster, or else its outermost unit."""
        return self.panel.nesting.owners() if self.clusters is None else self.clusters
