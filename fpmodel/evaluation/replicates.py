"""The law of the estimates that bootstrap replicates give.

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
from fpmodel.fitting.fit import Fit
from fpmodel.model.parameters import Parameters
from fpmodel.results.answers import Answers
from fpmodel.results.bands import Uncertainty, coef_at
from fpmodel.results.distribution import Law, Quantity, Wald, hotelling, wald_statistic
from fpmodel.results.record import Record
from fpmodel.results.scales import Asked


@attrs.frozen(eq=False, repr=False)
class Bootstrap(Uncertainty, Law):
    """What `bootstrap` returns. Its bands, intervals and tests are called as `Fit`'s are.

    No p-value is below 1 / (replicates + 1).

    Attributes
    ----------
    failures : tuple of str
        Why each replicate that is left out failed.
    """

    _record: Record
    _centre: Parameters
    _replicates: list[Parameters]
    failures: tuple[str, ...]

    @property
    def n_replicates(self) -> int:
        """Those that succeeded."""
        return len(self._replicates)

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    def coef(self, times: Any = None, *, scale: Asked = None) -> xr.DataArray:
        """(replicate, term, time): every replicate's coefficient curves."""
        times, terms = self._record.times(times)[0], self._record.schema.design.terms
        curves = np.array([*map(coef_at(self._record, times, scale), self._replicates)])
        coords = {"replicate": np.arange(len(curves)), "term": terms, "time": times}
        return xr.DataArray(curves, coords, name="coef")

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.n_replicates} replicates, {self.n_failed} more failed>"

    @property
    def _law(self) -> Law:
        return self

    def _deviations(self, quantity: Quantity) -> Floats:
        values = np.array([*map(quantity, self._replicates)])
        return (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)

    def _largest(self, deviations: Floats, level: float) -> Floats:
        count, squares = len(deviations), deviations**2
        if (needed := math.ceil(level / (1 - level) - 1e-9)) > count:
            warn(f"a simultaneous band at level {level} needs {needed} replicates or more")
        # The truth is no part of the sd that it is judged by, so neither is each replicate.
        others = (squares.sum(axis=0) - squares * count / (count - 1)) / (count - 2)
        largest = np.sqrt(np.max(squares / np.maximum(others, 1e-300), axis=-1))
        return np.quantile(largest * count / (count - 1), level, axis=0, method="weibull")

    def _wald(self, estimates: Floats, deviations: Floats) -> Wald | None:
        wald = hotelling(wald_statistic(estimates, deviations), len(estimates), self._freedom)
        return wald and wald._replace(p_value=max(wald.p_value, 1 / (self.n_replicates + 1)))

    @property
    def _freedom(self) -> float:
        return min(self.n_replicates, self._record.cohort.independent.max() + 1) - 1


def check_made_from(bootstrap: Bootstrap, fit: Answers) -> None:
    if not isinstance(bootstrap, Bootstrap):
        raise ValueError(f"bootstrap must be a Bootstrap, not {type(bootstrap).__name__}")
    ours, theirs = fit.coef(), Fit(bootstrap._record).coef()
    if ours.shape != theirs.shape or not np.allclose(ours, theirs):
        raise ValueError("this bootstrap was made from another fit")
