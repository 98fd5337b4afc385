"""Any outcomes as something to draw: a link's by their intervals, and others per exposure."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.plot.canvas import latent_name, outcome_name, text
from fpmodel.plot.exposure import exposure_of, offsets_at
from fpmodel.results.record import Record
from fpmodel.results.scales import presentation

# How far past its threshold an open-ended category is drawn, in standard deviations.
_OVERHANG = 1.5


class Outcomes(NamedTuple):
    """The fitted rows.

    Attributes
    ----------
    lower, upper : (row,)
        The interval of each latent value, less any offset. Without noise, both are the outcome per
        unit of exposure.
    values : (row,)
        A point that stands for the interval.
    label : str
        Of the axis that those lie on.
    categories : list of str
        Their labels, lowest first. Empty for measurements and counts.
    codes : (row,), or empty
        The number of each row's category.
    """

    lower: Floats
    upper: Floats
    values: Floats
    label: str
    categories: list[str]
    codes: Ints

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
    link, panel, no_codes = record.problem.link, record.cohort.panel, np.empty(0, dtype=np.int64)
    if not link.has_noise:
        exposure = exposure_of(record)
        rates = panel.outcomes[:, 0] / exposure.sizes
        return Outcomes(rates, rates, rates, outcome_name(record) + exposure.suffix, [], no_codes)
    lower, upper = _intervals(record, panel.outcomes, slice(None))
    label = latent_name(record) + " without its offset" * bool(offsets_at(record).any())
    # An average row's thresholds tell the categories apart, wherever each row's own lie.
    typical = np.transpose(link.intervals(panel.outcomes, record.parameters.link))
    codes = pd.DataFrame(typical).groupby([0, 1]).ngroup().to_numpy()
    if codes.max() >= presentation(record.problem).max_categories or np.any(lower == upper):
        return Outcomes(lower, upper, _inside(lower, upper, 0), label, [], no_codes)
    ends = typical[np.unique(codes, return_index=True)[1]]
    points = _inside(ends[:, 0], ends[:, 1], _OVERHANG)
    order = np.argsort(points)
    names, codes = _names(record, ends[order], points[order]), np.argsort(order)[codes]
    return Outcomes(lower, upper, _inside(lower, upper, _OVERHANG), label, names, codes)


def category_bounds(record: Record, outcomes: Outcomes, rows: Ints) -> tuple[Floats, Floats]:
    """The finite thresholds (threshold, row) at these rows, and the categories' points at the
    last."""
    examples = np.unique(outcomes.codes, return_index=True)[1]
    encoded = record.cohort.panel.outcomes[np.repeat(examples, len(rows))]
    ends = _intervals(record, encoded, np.tile(rows, len(examples))).reshape(2, -1, len(rows))
    thresholds = np.unique(np.vstack([*ends]), axis=0)
    points = _inside(ends[0, :, -1], ends[1, :, -1], _OVERHANG)
    return thresholds[np.isfinite(thresholds).all(axis=1)], points


def _intervals(record: Record, encoded: Floats, rows: Ints | slice) -> Floats:
    """(2, row): of `encoded` outcomes, under these rows' thresholds and less their offsets."""
    problem = record.problem
    auxiliary = problem.auxiliary(record.parameters, problem.panel.link_design[rows])
    return np.array(problem.link.intervals(encoded, auxiliary.link)) - offsets_at(record, rows)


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
