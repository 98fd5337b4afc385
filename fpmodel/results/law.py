"""What bands and tests need of a law of the estimates, be it normal or a bootstrap's.

Both are centred on a less smoothed estimate than the fit's, which allows for smoothing bias.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, fdtrc, logit, ndtr, ndtri, stdtr, stdtrit

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.model.parameters import Parameters
from fpmodel.results.record import Record

Quantity = Callable[[Parameters], Floats]
_TINY = 1e-12
# A function and its inverse. A band is symmetric after the first.
Transform = tuple[Callable[[Any], Any], Callable[[Any], Any]]
PLAIN: Transform = (np.asarray, np.asarray)
LOG: Transform = (np.log, np.exp)
PROBIT: Transform = (lambda p: ndtri(np.clip(p, _TINY, 1 - _TINY)), ndtr)
LOGIT: Transform = (lambda p: logit(np.clip(p, _TINY, 1 - _TINY)), expit)


class Wald(NamedTuple):
    """A test that several quantities are all 0, but for the `left_out` that cannot be judged."""

    statistic: float
    left_out: int
    df: float
    p_value: float


def hotelling(estimates: Floats, deviations: Floats, freedom: float) -> Wald | None:
    """`deviations` (part, quantity) give a covariance that has `freedom`, if that is enough."""
    size = len(estimates)
    if not (df := freedom - size + 1) >= 1 or not size:
        return None
    whitened = np.linalg.lstsq(deviations.T, estimates)[0]
    statistic = float(whitened @ whitened)
    return Wald(statistic, 0, df, float(fdtrc(size, df, statistic * df / (size * freedom))))


class Law(ABC):
    """How the estimates vary about their centre."""

    _record: Record
    _centre: Parameters

    @abstractmethod
    def _deviations(self, quantity: Quantity) -> Floats:
        """(part, ...): the quantity's changes along the law's axes, or over its replicates."""

    @abstractmethod
    def _largest(self, deviations: Floats, level: float) -> Floats:
        """The `level` quantile of the largest standardized error along the last axis."""

    @abstractmethod
    def _wald(self, estimates: Floats, deviations: Floats) -> Wald | None:
        """The test that they are all 0, if there can be one."""

    @property
    @abstractmethod
    def _freedom(self) -> float:
        """The degrees of freedom that `_largest` allows for."""

    def _errors(self, deviations: Floats) -> Floats:
        """Standard errors."""
        return np.linalg.norm(deviations, axis=0)

    def _freedoms(self, deviations: Floats) -> Floats:
        """Those of each standard error. They are NaN where it cannot be trusted."""
        return np.full(deviations.shape[1:], float(self._freedom))

    def _p_values(self, quantity: Quantity, transform: Transform = PLAIN) -> Floats:
        """For each entry, of the null that it is 0 after `transform`. They agree with `_limits`."""
        forward = transform[0]
        deviations = self._deviations(lambda each: forward(quantity(each)))
        ratios = np.abs(forward(quantity(self._centre))) / self._errors(deviations)
        return 2 * stdtr(self._freedoms(deviations), -ratios)

    def _limits(
        self,
        quantity: Quantity,
        centre: Parameters,
        level: float,
        transform: Transform,
        largest: Floats | None = None,
    ) -> dict[str, Floats]:
        """The centre plus or minus a multiple of the standard error, after `transform`."""
        check_between("level", level, 0, 1)
        forward, back = transform

        def on_both_scales(parameters: Parameters) -> Floats:
            return np.array([values := quantity(parameters), forward(values)])

        deviations = self._deviations(on_both_scales)
        (error, sd), df = self._errors(deviations), self._freedoms(deviations[:, 1])
        middle, estimate = forward(quantity(centre)), quantity(self._record.parameters)
        tails = {"": (1 - level) / 2}
        if largest is not None:
            tails["simultaneous_"] = np.minimum(stdtr(self._freedom, -largest), tails[""])
        limits = {"estimate": estimate}
        for prefix, tail in tails.items():
            reach = -stdtrit(df, tail) * sd
            limits[f"{prefix}lower"] = np.minimum(back(middle - reach), estimate)
            limits[f"{prefix}upper"] = np.maximum(back(middle + reach), estimate)
        return limits | {"se": np.where(np.isnan(df), np.nan, error), "df": df}
