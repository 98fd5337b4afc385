"""What bands and tests need of the estimates' distribution: normal, bootstrap or posterior.

The first two are centred on a less smoothed estimate than the fit's, to allow for smoothing bias.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import expit, fdtrc, logit, ndtr, ndtri, stdtr, stdtrit

from fpmodel.base.arrays import Floats
from fpmodel.base.sizes import check_entries
from fpmodel.base.validators import check_between
from fpmodel.model.parameters import DIFFERENCE_STEP, Parameters
from fpmodel.results.crossing import Crossing
from fpmodel.results.curves import Quantity
from fpmodel.results.record import Record

_TINY = 1e-12
# They put the ends of a difference of chances within 0.2% of its half-width.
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

    def ends(self, middle: Floats, half_widths: Floats) -> Floats:
        """(2, ...): back(middle - half-width) and back(middle + half-width)."""
        return self.back(np.vstack([middle - half_widths, middle + half_widths]))

    def middle_and_errors(self, limits: dict[str, Floats], level: float) -> tuple[Floats, Floats]:
        """A band's estimates and standard errors, on the scale on which `moved` works."""
        widths = self.forward(limits["upper"]) - self.forward(limits["lower"])
        return self.forward(limits["estimate"]), widths / 2 / stdtrit(limits["df"], (1 + level) / 2)

    def moved(self, limit: Floats, old: Floats, new: Floats, ratio: Floats) -> Floats:
        """The limit that is `ratio` times as far from a `new` estimate as it was from the `old`."""
        return self.back(self.forward(new) + ratio * (self.forward(limit) - self.forward(old)))

    def p_values(self, limits: dict[str, Floats], level: float) -> Floats:
        """Of the test against 0 that agrees with these limits, by the one on the side of 0."""
        middle = self.forward(limits["estimate"])
        nearer = self.forward(np.where(middle > 0, limits["lower"], limits["upper"]))
        errors = np.abs(middle - nearer) / stdtrit(limits["df"], (1 + level) / 2)
        return 2 * stdtr(limits["df"], -np.abs(middle) / (errors + 1e-300))


class Difference(Transform):
    """Of the pair that a quantity gives, whose errors are jointly normal after `forward`.

    A difference of chances is far from normal on any one scale when events are few.
    """

    def symmetric(self, values: Floats) -> Floats:
        first, second = self.forward(values)
        return np.array([first - second, first, second])

    def shown(self, values: Floats) -> Floats:
        return values[0] - values[1]

    def ends(self, middle: Floats, half_widths: Floats) -> Floats:
        """The extremes of back(first) - back(second) around the pair's confidence ellipse.

        Var(first) = Var(gap) + Var(second) + 2 Cov(gap, second), so the three half-widths give the
        second's part `along` the gap, and its part `across` it.
        """
        of_gap, of_first, of_second = half_widths
        along = (of_first**2 - of_second**2 - of_gap**2) / (2 * of_gap + 1e-300)
        along = np.clip(along, -of_second, of_second)
        across, outer = np.sqrt(of_second**2 - along**2), np.multiply.outer
        second = middle[2] + outer(np.cos(_ANGLES), along) + outer(np.sin(_ANGLES), across)
        around = self.back(second + middle[0] + outer(np.cos(_ANGLES), of_gap)) - self.back(second)
        return np.array([around.min(axis=0), around.max(axis=0)])

    def middle_and_errors(self, limits: dict[str, Floats], level: float) -> tuple[Floats, Floats]:
        return limits["estimate"], limits["se"]

    def moved(self, limit: Floats, old: Floats, new: Floats, ratio: Floats) -> Floats:
        largest = self.back(np.inf)
        return np.clip(PLAIN.moved(limit, old, new, ratio), -largest, largest)

    def p_values(self, limits: dict[str, Floats], level: float) -> Floats:
        return PLAIN.p_values(limits, level)


PLAIN, LOG = Transform(np.asarray, np.asarray), Transform(np.log, np.exp)
# As LOG, but a posterior averages it on that scale: a ratio of small chances may have no mean.
RATIO = Transform(np.log, np.exp)
PROBIT = Transform(lambda p: ndtri(np.clip(p, _TINY, 1 - _TINY)), ndtr)
LOGIT = Transform(lambda p: logit(np.clip(p, _TINY, 1 - _TINY)), expit)

ATANH = Transform(lambda r: np.arctanh(np.clip(r, _TINY - 1, 1 - _TINY)), np.tanh)


class Wald(NamedTuple):
    """A test that several quantities are all 0, but for the `left_out` that cannot be judged."""

    statistic: float
    df: float
    p_value: float
    left_out: int = 0


def wald_statistic(estimates: Floats, deviations: Floats) -> float:
    """W = b' V^-1 b for the `estimates` b, with V = D'D for `deviations` D (axis, quantity)."""
    return float(np.sum(np.linalg.lstsq(deviations.T, estimates)[0] ** 2))


def hotelling(statistic: float, size: int, degrees_of_freedom: float) -> Wald | None:
    """Hotelling's (1931) test of q = `size` quantities, whose V has nu `degrees_of_freedom`:

        W (nu - q + 1) / (q nu) ~ F(q, nu - q + 1)

    There is none if nu < q.
    """
    if not (df := degrees_of_freedom - size + 1) >= 1:
        return None
    p_value = fdtrc(size, df, statistic * df / (size * degrees_of_freedom))
    return Wald(statistic, df=df, p_value=float(p_value))


def deviations_of(draws: Floats, ddof: int) -> Floats:
    """D = (draws - their mean) / sqrt(n - ddof), so that D'D is their covariance."""
    return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - ddof)


def carried(function: Callable[[Floats], Floats], values: Floats, deviations: Floats) -> Floats:
    """By the delta method: the deviations (axis, ...) of a `function` of the `values`."""
    moved = np.array([function(values + DIFFERENCE_STEP * each) for each in deviations])
    return (moved - function(values)) / DIFFERENCE_STEP


class Distribution(ABC):
    """How the estimates vary about their `centre`."""

    record: Record
    centre: Parameters

    @abstractmethod
    def deviations(self, quantity: Quantity) -> Floats:
        """D, of shape (axis or draw, ...), such that D'D is the quantity's covariance."""

    @abstractmethod
    def critical_value(self, deviations: Floats, level: float) -> Floats:
        """Of a simultaneous band: the `level` quantile of max |error| / se over the last axis."""

    @abstractmethod
    def wald(self, estimates: Floats, deviations: Floats) -> Wald | None:
        """The test that they are all 0, if there can be one."""

    @property
    @abstractmethod
    def degrees_of_freedom(self) -> float:
        """Those that `critical_value` allows for."""

    @property
    @abstractmethod
    def n_axes(self) -> int:
        """How many `deviations` each entry of a large quantity has."""

    def check_size(self, sizes: Mapping[str, int]) -> None:
        """Refuse a band whose axes have these `sizes`, if its deviations would be too many."""
        check_entries({**sizes, "parameters or draws": self.n_axes})

    def standard_errors(self, deviations: Floats, df: Floats) -> Floats:
        """sqrt(diag(D'D)). They have `df` degrees of freedom."""
        return np.linalg.norm(deviations, axis=0)

    def pointwise_df(self, deviations: Floats) -> Floats:
        """The degrees of freedom of each standard error, or NaN where too few units inform it."""
        return np.full(deviations.shape[1:], float(self.degrees_of_freedom))

    @property
    def crossing(self) -> Crossing | None:
        """Nested units that are crossed in truth, so that some comparisons have no errors."""
        return self.record.support.crossing

    def for_averages(self, weights: Floats | None = None) -> "Distribution":
        """The distribution that averaged outcomes are taken from.

        With `weights` (subject,), an effect that differs between subjects is averaged by them.
        """
        return self

    def for_tests(self) -> "Distribution":
        """The distribution that the tests of the terms are taken from."""
        return self

    def unshrunk(self, quantity: Quantity) -> Floats | None:
        """The further deviations that a light prior on the variances would give the quantity."""
        return None

    def limits(
        self,
        quantity: Quantity,
        level: float,
        transform: Transform = PLAIN,
        *,
        centre: Parameters | None = None,
        critical_value: Floats | None = None,
        spread: Floats | None = None,
    ) -> dict[str, Floats]:
        """The variables of a band, centre +- t_df(1 - tail) se after `transform`, and a `p_value`.

        The tail is (1 - level) / 2, or for the simultaneous limits that beyond `critical_value`.
        `spread` (axis, ...) has further deviations of the quantity, one entry at a time.
        """
        check_between("level", level, 0, 1)

        def on_all_scales(values: Floats) -> Floats:
            return np.array([transform.shown(values), *transform.symmetric(values)])

        values = quantity(centre or self.centre)
        deviations = self.deviations(lambda point: on_all_scales(quantity(point)))
        df = self.pointwise_df(deviations[:, 1])
        errors = self.standard_errors(deviations, df)
        if spread is not None:
            added = np.linalg.norm(carried(on_all_scales, values, spread), axis=0)
            errors = np.hypot(errors, added)
            share, most = (added[1] / (errors[1] + 1e-300)) ** 2, self.degrees_of_freedom
            df = np.minimum(1 / ((1 - share) ** 2 / df + share**2 / most), most)
        limits, middle = {"estimate": transform.shown(values)}, transform.symmetric(values)
        for prefix, tail in self._tails(level, critical_value).items():
            ends = transform.ends(middle, -stdtrit(df, tail) * errors[1:])
            limits[f"{prefix}lower"], limits[f"{prefix}upper"] = ends
        p_value = np.maximum(
            2 * stdtr(df, -np.abs(middle[0]) / (errors[1] + 1e-300)), self._least_p
        )
        return limits | {
            "se": np.where(np.isnan(df), np.nan, errors[0]),
            "df": df,
            "p_value": p_value,
        }

    @property
    def _least_p(self) -> float:
        return 0.0

    def _tails(self, level: float, critical_value: Floats | None) -> dict[str, Any]:
        """The probability beyond each limit, by the prefix of its name."""
        tails = {"": (1 - level) / 2}
        if critical_value is not None:
            beyond = stdtr(self.degrees_of_freedom, -critical_value)
            tails["simultaneous_"] = np.minimum(beyond, tails[""])
        return tails
