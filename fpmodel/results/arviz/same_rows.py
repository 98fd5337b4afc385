"""Warning when `az.compare` is given fits of different rows.

ArviZ checks only that the numbers of subjects agree, and has no hook for more. But `compare` begins
by deep-copying all its models in one call, so what they carry can meet in that copy's memo.
"""

import hashlib
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr

from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort
from fpmodel.data.units import as_text


@attrs.frozen
class _Rows:
    """Digests of the rows that a fit used."""

    count: int
    grouping: str
    visits: str
    outcomes: str
    weights: str

    def __deepcopy__(self, memo: dict[Any, Any]) -> Self:
        first = memo.setdefault(_Rows, self)
        # One fit may have transformed the times, or recoded the outcomes.
        is_alike = first.visits == self.visits or first.outcomes == self.outcomes
        if first.grouping != self.grouping and first.outcomes == self.outcomes:
            warn(
                "these fits take different units as the independent ones, so their log-likelihoods "
                "cannot be compared: give both the same cluster="
            )
        elif first.grouping != self.grouping or not is_alike:
            warn(
                f"these fits used different rows or units ({first.count:,} and {self.count:,} "
                "rows), so their log-likelihoods cannot be compared: the one with fewer rows tends "
                "to win. Drop the rows that either fit drops, and fit both again"
            )
        elif first.weights != self.weights:
            warn(
                "these fits have different sampling weights, so their log-likelihoods cannot be "
                "compared: give both the same weights="
            )
        return self


def rows_used(cohort: Cohort) -> xr.Variable:
    """Their number, as a scalar coordinate. The digests are in its encoding, which is not saved."""
    panel, ids = cohort.panel, as_text(cohort.ids).astype(str)
    parts = (cohort.independent[panel.owners()],), (ids, cohort.times[:]), (panel.outcomes,)
    # Weights that differ by a factor are scaled to the same ones, but for rounding.
    weights = (panel.weights.astype(np.float32),)
    digests = (
        hashlib.sha256(b"".join(map(np.ndarray.tobytes, p))).hexdigest() for p in (*parts, weights)
    )
    return xr.Variable((), panel.n_rows, encoding={"rows": _Rows(panel.n_rows, *digests)})
