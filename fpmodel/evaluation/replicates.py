"""The distribution of the estimates that bootstrap replicates give.

Only the replicates' spread is used, not their location: a resample repeats subjects, which shifts
its estimate in a way that the original's is not shifted.
"""

import math
from typing import Any

import attrs
import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.warnings import warn
from fpmodel.model.parameters import Parameters
from fpmodel.results.bands import Uncertainty
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import (
    Distribution,
    Wald,
    deviations_of,
    hotelling,
    wald_statistic,
)
from fpmodel.results.record import Record
from fpmodel.results.scales import Asked


@attrs.frozen(eq=False)
class BootstrapDistribution(Distribution):
    """The spread of the `replicates`, about the `centre`."""

    record: Record
    centre: Parameters
    replicates: list[Parameters]

    @property
    def degrees_of_freedom(self) -> float:
        return min(len(self.replicates), self.record.cohort.independent.max() + 1) - 1

    def deviations(self, quantity: Quantity) -> Floats:
        return deviations_of(np.array([*map(quantity, self.replicates)]), ddof=1)

    def critical_value(self, deviations: Floats, level: float) -> Floats:
        """The quantile of max |replicate - mean| / sd, with the mean and sd of the others."""
        count, squares = len(deviations), deviations**2
        if (needed := math.ceil(level / (1 - level) - 1e-9)) > count:
            warn(f"a simultaneous band at level {level} needs {needed} replicates or more")
        # The truth is no part of the sd that it is judged by, so neither is each replicate.
        others = (squares.sum(axis=0) - squares * count / (count - 1)) / (count - 2)
        largest = np.sqrt(np.max(squares / np.maximum(others, 1e-300), axis=-1))
        return np.quantile(largest * count / (count - 1), level, axis=0, method="weibull")

    def wald(self, estimates: Floats, deviations: Floats) -> Wald | None:
        statistic = wald_statistic(estimates, deviations)
        wald = hotelling(statistic, len(estimates), self.degrees_of_freedom)
        return wald and wald._replace(p_value=max(wald.p_value, 1 / (len(self.replicates) + 1)))


@attrs.frozen(eq=False, repr=False)
class Bootstrap(Uncertainty):
    """What `bootstrap` returns. Its bands, intervals and tests are called as `Fit`'s are.

    No p-value is below 1 / (replicates + 1).

    Attributes
    ----------
    failures : tuple of str
        Why each replicate that is left out failed.
    """

    _record: Record
    _distribution: BootstrapDistribution
    failures: tuple[str, ...]

    @property
    def n_replicates(self) -> int:
        """Those that succeeded."""
        return len(self._distribution.replicates)

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    def coef(self, times: Any = None, *, scale: Asked = None) -> xr.DataArray:
        """(replicate, term, time): every replicate's coefficient curves."""
        grid, terms = self._record.grid(times), self._record.schema.design.terms
        curves = np.array([*map(self._record.coef(grid, scale), self._distribution.replicates)])
        coords = {"replicate": np.arange(len(curves)), "term": terms, "time": grid.times}
        return xr.DataArray(curves, coords, name="coef")

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.n_replicates} replicates, {self.n_failed} more failed>"
