"""The basis that leaves every visit free."""

from typing import Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.model.bases.base import Basis, gauss_rule


@attrs.frozen
class VisitBasis(Basis):
    """One function for each visit, which is 1 there and 0 at the others.

    So a curve's weights are its values at the visits, and a fit answers at no other times. The
    visits may be labels, such as "Week 8". `AMCEM.by_visit` pairs it with `VisitPrior`.

    Parameters
    ----------
    visits : optional
        On [0, 1]. A fit sets them.
    """

    visits: tuple[float, ...] = attrs.field(default=(), converter=tuple, kw_only=True, repr=False)

    def resolve(self, panel: Panel) -> Self:
        return attrs.evolve(self, visits=panel.time_counts[0].tolist())

    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        """Straight lines join the visits, for the sake of integrals over time."""
        if not self.visits:
            raise ValueError("VisitBasis takes its visits from a table, so it needs a fit")
        visits, times = np.array(self.visits), np.asarray(times)
        before = np.searchsorted(visits[1:-1], times, side="right")
        widths, units = np.diff(visits)[before, None], np.eye(len(visits))
        changes = units[before + 1] - units[before]
        if derivative:
            return changes / widths * (derivative == 1)
        return units[before] + (times - visits[before])[:, None] / widths * changes

    def _rule(self) -> tuple[Floats, Floats]:
        return gauss_rule(np.array(self.visits), 8)
