"""Measurements, which may be censored."""

from numbers import Real
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtr

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import role
from fpmodel.model.likelihoods.link import Link
from fpmodel.model.likelihoods.noise import GaussianNoise, Noise
from fpmodel.model.likelihoods.numbers import numbers

# A limit written as log(0.8) must still catch an outcome that was rounded on its way there.
_ROUNDING = 1e-12
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# A variance squares the outcome, and an outlier's ratio to the rest: both must fit in a float.
_LARGEST = 1e70


def _as_limit(limit: object) -> float | str | None:
    if limit is None or isinstance(limit, str):
        return limit
    if isinstance(limit, bool) or not isinstance(limit, Real) or np.isnan(float(limit)):
        raise ValueError(f"a censoring limit is a number, a column name or None, not {limit!r}")
    return float(limit)


@attrs.frozen
class TobitLink(Link):
    """W is seen exactly between the limits. An outcome at or past a limit is censored there.

    With no limits this is `GaussianLink`. The event that `probability`
    refers to is being censored; it is left out with no limits, or when a limit is a column.

    Parameters
    ----------
    lower, upper : float or str, optional
        A number, or the name of a column with a limit for each row, on the scale of the
        formula's left side. A missing value in such a column means that the row has no limit.
    noise : Noise
        `StudentNoise()` resists outliers.
    """

    standardized: ClassVar[bool] = False
    lower: float | str | None = attrs.field(default=None, converter=_as_limit)
    upper: float | str | None = attrs.field(default=None, converter=_as_limit)
    noise: Noise = attrs.field(factory=GaussianNoise, validator=role(Noise), kw_only=True)

    def __attrs_post_init__(self) -> None:
        lower, upper = self.lower, self.upper
        if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
            raise ValueError(f"the lower limit {lower} must be below the upper limit {upper}")

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(limit for limit in (self.lower, self.upper) if isinstance(limit, str))

    @property
    def _has_event(self) -> bool:
        return not self.columns and (self.lower, self.upper) != (None, None)

    def resolve(self, outcome: pd.Series) -> Self:
        values = numbers(outcome)
        if values.min() == values.max():
            raise ValueError(
                f"the outcome {outcome.name!r} never varies: it is {values[0]:g} in every row"
            )
        if values.max() < values.min() + 1 / _LARGEST:
            raise ValueError(
                f"the outcome {outcome.name!r} varies by only {np.ptp(values):g}, which is too "
                "little to compute with: give it in smaller units"
            )
        return self

    def describe(self) -> str:
        sides = [("at or below", self.lower), ("at or above", self.upper)]
        limits = [
            f"{side} {limit:.6g}" if isinstance(limit, float) else f"{side} {limit!r}"
            for side, limit in sides
            if limit is not None
        ]
        return "censored " + " or ".join(limits) if limits else "not censored"

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        values = numbers(outcome)
        lower, upper = self._limits(table)
        single = any(each.dtype == np.float32 for each in (outcome, *map(table.get, self.columns)))
        slack = (_SINGLE_ROUNDING if single else _ROUNDING) * np.abs(values)
        slack[np.isinf(slack)] = 0
        below, above = values - slack <= lower, values + slack >= upper
        values = np.where(below, lower, np.where(above, upper, values))
        if not np.isfinite(values).all():
            raise ValueError(
                f"the outcome {outcome.name!r} holds infinite values, with no limit to censor them"
            )
        if (huge := np.flatnonzero(np.abs(values) > _LARGEST)).size:
            raise ValueError(
                f"the outcome {outcome.name!r} is {values[huge[0]]:g} in row "
                f"{outcome.index[huge[0]]}, which is too large to compute with: empty the cell if "
                "it marks a gap, or use larger units"
            )
        return np.column_stack([np.where(below, -np.inf, values), np.where(above, np.inf, values)])

    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        return outcomes[:, 0], outcomes[:, 1]

    def probability(self, mean: Floats, sd: Floats, parameters: Floats) -> Floats | None:
        if not self._has_event:
            return None
        lower, upper = self._limits(pd.DataFrame(index=[0]))
        return ndtr((lower[0] - mean) / sd) + ndtr((mean - upper[0]) / sd)

    def events(self, outcomes: Floats) -> Floats | None:
        return (outcomes[:, 0] < outcomes[:, 1]).astype(float) if self._has_event else None

    def simulate(self, latent: Floats, parameters: Floats, table: pd.DataFrame) -> Any:
        return np.clip(latent, *self._limits(table))

    def _limits(self, table: pd.DataFrame) -> tuple[Floats, Floats]:
        lower = _per_row(self.lower, table, -np.inf)
        upper = _per_row(self.upper, table, np.inf)
        if (crossed := np.flatnonzero(lower >= upper)).size:
            first = crossed[0]
            raise ValueError(
                f"the lower limit must be below the upper limit, but in {crossed.size} rows it is "
                f"not: row {table.index[first]} has {lower[first]:g} and {upper[first]:g}"
            )
        return lower, upper


@attrs.frozen
class GaussianLink(TobitLink):
    """Measurements: y = eta + noise. It is a `TobitLink` without limits.

    `"noise ~ arm"` lets the noise's variance depend on covariates.

    Parameters
    ----------
    noise : Noise
        `StudentNoise()` resists outliers.
    """

    lower: None = attrs.field(default=None, init=False, repr=False)
    upper: None = attrs.field(default=None, init=False, repr=False)

    def describe(self) -> str:
        return ""


def _per_row(limit: float | str | None, table: pd.DataFrame, default: float) -> Floats:
    if not isinstance(limit, str):
        return np.broadcast_to(default if limit is None else limit, len(table))
    values = numbers(table[limit])
    return np.where(np.isnan(values), default, values)
