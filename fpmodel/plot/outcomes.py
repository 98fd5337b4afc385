"""Any link's outcomes as something to draw, from the intervals that they stand for."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Floats
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.plot.canvas import text
from fpmodel.results.record import Record
from fpmodel.results.scales import presentation

# How far past its threshold an open-ended category is drawn, in standard deviations.
_OVERHANG = 1.5


class Outcomes(NamedTuple):
    """The fitted rows.

    Attributes
    ----------
    lower, upper : (row,)
        The interval of each latent value.
    values : (row,)
        A point that stands for the interval.
    categories : dict
        The label of each such point, lowest first. Empty for measurements.
    """

    lower: Floats
    upper: Floats
    values: Floats
    categories: dict[float, str]

    def kinds(self) -> dict[str, Bools]:
        """The rows that were seen in each way, by its label."""
        if self.categories:
            return {"observed": np.ones(len(self.values), dtype=bool)}
        below, above = np.isinf(self.lower), np.isinf(self.upper)
        kinds = {
            "observed": self.lower == self.upper,
            "middle of an interval": (self.lower < self.upper) & ~below & ~above,
            "at or below": below & ~above,
            "at or above": above & ~below,
        }
        return {name: rows for name, rows in kinds.items() if rows.any()}


def read_outcomes(record: Record) -> Outcomes:
    link = record.problem.link
    lower, upper = link.intervals(record.cohort.panel.outcomes, record.parameters.link)
    ends = pd.DataFrame({"lower": lower, "upper": upper}).drop_duplicates().to_numpy()
    if len(ends) > presentation(record.problem).max_categories or np.any(lower == upper):
        return Outcomes(lower, upper, _inside(lower, upper, 0), {})
    points = _inside(ends[:, 0], ends[:, 1], _OVERHANG)
    categories = dict(sorted(zip(points.tolist(), _names(record, ends, points), strict=True)))
    return Outcomes(lower, upper, _inside(lower, upper, _OVERHANG), categories)


def _inside(lower: Floats, upper: Floats, overhang: float) -> Floats:
    low = np.where(np.isinf(lower), upper - 2 * overhang, lower)
    high = np.where(np.isinf(upper), lower + 2 * overhang, upper)
    return np.add(low, high, out=np.zeros(len(low)), where=np.isfinite(low)) / 2


def _names(record: Record, ends: Floats, points: Floats) -> list[str]:
    """The outcome that the link gives for each point, or else the interval itself."""
    link, no_columns = record.problem.link, pd.DataFrame(index=range(len(points)))
    noiseless, rng = Auxiliary(record.parameters.link, 0.0), np.random.default_rng(0)
    if not link.columns:
        with suppress(NotImplementedError):
            return list(map(text, link.draw_outcomes(points, noiseless, no_columns, rng)))
    return [f"{low:.2g} to {high:.2g}" for low, high in ends]
