"""What bands and tests need of a law of the estimates, be it normal or a bootstrap's.

Both are centred on a less smoothed estimate than the fit's, which allows for smoothing bias.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import expit, fdtrc, logit, ndtr, ndtri, stdtr, stdtrit

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.model.parameters import Parameters
from fpmodel.results.record import Record

Quantity = Callable[[Parameters], Floats]
_TINY = 1e-12
# They put the ends of a difference of chances within 0.2% of its reach.
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)


@attrs.frozen
class Transform:
    """A function and its inverse. A band is symmetric after the first."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]

    def symmetric(self, values: Floats) -> Floats:
        """(part, ...): what the band is made from, of which the first part is tested against 0."""
        return self.forward(values)[None]

    def shown(self, values: Floats) -> Floats:
        return values

    def ends(self, middle: Floats, reach: Floats) -> Floats:
        """The lower and the upper limit, where each part may be off by its `reach`."""
        return self.back(np.vstack([middle - reach, middle + reach]))


class Difference(Transform):
    """Of the pair that a quantity gives, whose errors are jointly normal after `forward`.

    A difference of chances is far from normal on any one scale when events are few.
    """

    def symmetric(self, values: Floats) -> Floats:
        first, second = self.forward(values)
        return np.array([first - second, first, second])

    def shown(self, values: Floats) -> Floats:
        return values[0] - values[1]

    def ends(self, middle: Floats, reach: Floats) -> Floats:
        """The extremes around the pair's confidence ellipse."""
        of_gap, of_first, of_second = reach
        along = (of_first**2 - of_second**2 - of_gap**2) / (2 * of_gap + 1e-300)
        along = np.clip(along, -of_second, of_second)
        across, outer = np.sqrt(of_second**2 - along**2), np.multiply.outer
        second = middle[2] + outer(np.cos(_ANGLES), along) + outer(np.sin(_ANGLES), across)
        around = self.back(second + middle[0] + outer(np.cos(_ANGLES), of_gap)) - self.back(second)
        return np.array([around.min(axis=0), around.max(axis=0)])


PLAIN, LOG = Transform(np.asarray, np.asarray), Transform(np.log, np.exp)
# As LOG, but a posterior averages it on that scale: a ratio of small chances may have no mean.
RATIO = Transform(np.log, np.exp)
PROBIT = Transform(lambda p: ndtri(np.clip(p, _TINY, 1 - _TINY)), ndtr)
LOGIT = Transform(lambda p: logit(np.clip(p, _TINY, 1 - _TINY)), expit)


class Wald(NamedTuple):
    """A test that several quantities are all 0, but for the `left_out` that cannot be judged."""

    statistic: float
    left_out: int
    df: float
    p_value: float


def wald_statistic(estimates: Floats, deviations: Floats) -> float:
    """Where `deviations` (part, quantity) give their covariance."""
    return float(np.sum(np.linalg.lstsq(deviations.T, estimates)[0] ** 2))


def hotelling(statistic: float, size: int, freedom: float) -> Wald | None:
    """The test of so many quantities, if their covariance has the `freedom` for it."""
    if not (df := freedom - size + 1) >= 1:
        return None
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

    def _errors(self, deviations: Floats, freedoms: Floats) -> Floats:
        """Standard errors, which have these `freedoms`."""
        return np.linalg.norm(deviations, axis=0)

    def _freedoms(self, deviations: Floats) -> Floats:
        """Those of each standard error. They are NaN where it cannot be trusted."""
        return np.full(deviations.shape[1:], float(self._freedom))

    def _p_values(self, quantity: Quantity, transform: Transform = PLAIN) -> Floats:
        """For each entry, of the null that it is 0 after `transform`. They agree with `_limits`."""
        deviations = self._deviations(lambda each: transform.symmetric(quantity(each))[0])
        df, middle = self._freedoms(deviations), transform.symmetric(quantity(self._centre))[0]
        return 2 * stdtr(df, -np.abs(middle) / (self._errors(deviations, df) + 1e-300))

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

        def on_all_scales(parameters: Parameters) -> Floats:
            values = quantity(parameters)
            return np.array([transform.shown(values), *transform.symmetric(values)])

        deviations, estimate = (
            self._deviations(on_all_scales),
            on_all_scales(self._record.parameters)[0],
        )
        df, middle = self._freedoms(deviations[:, 1]), transform.symmetric(quantity(centre))
        errors, tails = self._errors(deviations, df), {"": (1 - level) / 2}
        if largest is not None:
            tails["simultaneous_"] = np.minimum(stdtr(self._freedom, -largest), tails[""])
        limits = {"estimate": estimate}
        for prefix, tail in tails.items():
            lower, upper = transform.ends(middle, -stdtrit(df, tail) * errors[1:])
            limits[f"{prefix}lower"] = np.minimum(lower, estimate)
            limits[f"{prefix}upper"] = np.maximum(upper, estimate)
        return limits | {"se": np.where(np.isnan(df), np.nan, errors[0]), "df": df}
