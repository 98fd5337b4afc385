"""The user's times, and their map to [0, 1]."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats

_KINDS = {"M": "dates", "m": "durations"}
_ROUNDING = 1e-9
_WIDEN = "to reach it, fit with a wider domain=(low, high)"


def as_times(values: Any, name: str) -> np.ndarray:
    """A one-dimensional array of numbers, datetime64 or timedelta64. Time zones become UTC."""
    if np.ndim(values) > 1:
        raise ValueError(f"{name} must be one-dimensional")
    times = pd.Series(values if isinstance(values, pd.Series) else np.atleast_1d(values))
    if isinstance(times.dtype, pd.CategoricalDtype):
        times = pd.Series(np.asarray(times))
    held = pd.api.types.infer_dtype(times)
    if held == "period":
        times, held = pd.Series(pd.PeriodIndex(times).to_timestamp()), "datetime"
    if held in ("datetime64", "datetime", "date"):
        return _nanoseconds(
            pd.DatetimeIndex(pd.to_datetime(times, utc=True)).tz_convert(None), name
        )
    if held in ("timedelta64", "timedelta"):
        return _nanoseconds(pd.TimedeltaIndex(times), name)
    if held == "integer" and not times.hasnans:
        return times.to_numpy(np.int64)
    if held in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return times.to_numpy(float, na_value=np.nan)
    odd = times[pd.to_numeric(times.astype(str), errors="coerce").isna()]
    raise ValueError(
        f"{name} must hold numbers, dates or durations, but holds "
        f"{(odd if len(odd) else times).iloc[0]!r}: "
        "convert it with pandas.to_numeric, to_datetime or to_timedelta. Visits may have labels "
        "only in a fit by visit"
    )


def _nanoseconds(times: Any, name: str) -> np.ndarray:
    """NumPy's own conversion wraps round where a time is out of range."""
    try:
        return times.as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        raise ValueError(
            f"{name} runs from {times.min()} to {times.max()}, but dates must lie in the years "
            "1678 to 2261 and durations within 292 years: correct it, or use numbers"
        ) from None


def _parse(texts: list[str], kind: str, name: str) -> Any:
    """Text that could be read in two ways, such as 01/02/2020 or a bare 5, is refused."""
    try:
        if kind == "dates":
            return pd.to_datetime(texts, format="ISO8601", utc=True)
        if pd.isna(pd.to_numeric(texts, errors="coerce")).all():
            return pd.to_timedelta(texts)
    except ValueError:
        pass
    example = "2020-01-31" if kind == "dates" else "5 days"
    raise ValueError(f"{name} must be {kind}, or text like {example!r}, but starts {texts[0]!r}")


def _kind(times: np.ndarray) -> str:
    return _KINDS.get(times.dtype.kind, "numbers")


@attrs.frozen(eq=False)
class TimeAxis:
    """The domain, as an array of its two `ends`.

    In a fit by visit there are no other times than the `visits`. If the table gives them by their
    `labels`, then the visits are numbers that stand for those.
    """

    ends: np.ndarray
    visits: np.ndarray | None = None
    labels: tuple[str, ...] = ()

    def __attrs_post_init__(self) -> None:
        if self.ends.dtype.kind != "f" and np.ptp(self.ends.view(np.int64).astype(float)) >= 2**63:
            raise ValueError(f"the domain, {self}, is too long: give the times as decimal numbers")

    @classmethod
    def covering(cls, times: np.ndarray, domain: Any, name: str) -> "TimeAxis":
        """The user's `domain`, or else the range of `times`."""
        if not np.isfinite(times).all():
            raise ValueError(f"the time column {name!r} holds infinite values")
        observed = cls(np.array([times.min(), times.max()]))
        if observed.ends[0] == observed.ends[1]:
            raise ValueError(f"the time column {name!r} never varies: a curve needs two times")
        if domain is None:
            return observed
        ends = observed.read(domain, "domain")
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(f"domain must be (low, high) with low below high, not {domain!r}")
        axis = cls(ends)
        axis.to_unit(observed.ends, f"widen domain=, or drop those rows of {name!r}")
        return axis

    @property
    def length(self) -> float:
        """In the user's unit, or in days for dates and durations."""
        span = self.ends[1] - self.ends[0]
        return float(span if _kind(self.ends) == "numbers" else span / np.timedelta64(1, "D"))

    def read(self, values: Any, name: str = "times") -> np.ndarray:
        """`values` as times of this axis's kind. Durations and ISO dates may be given as text."""
        values = self.numbered(values, name)
        typed = isinstance(values, pd.Series | pd.Index)
        held = pd.api.types.infer_dtype(values if typed else np.atleast_1d(values))
        if held == "string" and _kind(self.ends) != "numbers":
            values = _parse(np.atleast_1d(values).tolist(), _kind(self.ends), name)
        times = as_times(values, name)
        if times.size == 0:
            return self.ends[:0]
        if _kind(times) != _kind(self.ends):
            raise ValueError(
                f"{name} must be {_kind(self.ends)}, as in the data, not {_kind(times)}"
            )
        if not np.isfinite(times).all():
            raise ValueError(f"{name} holds missing or infinite values")
        return times if self.visits is None else self._as_visits(times, name)

    def numbered(self, values: Any, name: str) -> Any:
        """`values`, with each visit's label replaced by its number."""
        if not self.labels or np.ndim(values) > 1:
            return values
        given = pd.Series(np.atleast_1d(np.asarray(values, dtype=object))).infer_objects()
        if given.dtype.kind in "iuf":
            return values
        numbers = given.map(dict(zip(self.labels, np.asarray(self.visits), strict=True)))
        if (unknown := given[numbers.isna() & given.notna()]).size:
            raise self._no_visit(name, repr(unknown.iloc[0]))
        return numbers.to_numpy()

    def labelled(self, times: np.ndarray) -> np.ndarray:
        """The reverse of `numbered`."""
        if not self.labels:
            return times
        return np.array(self.labels, dtype=object)[self._nearest_visits(times)]

    def show(self, time: Any) -> str:
        """One time, for a message."""
        return show(self.labelled(np.array([time]))[0])

    def _nearest_visits(self, times: np.ndarray) -> np.ndarray:
        visits = np.asarray(self.visits)
        return np.searchsorted(visits[:-1] + np.diff(visits) / 2, times)

    def _as_visits(self, times: np.ndarray, name: str) -> np.ndarray:
        nearest = np.asarray(self.visits)[self._nearest_visits(times)]
        if (others := times[np.abs((times - nearest) / np.ptp(self.ends)) > _ROUNDING]).size:
            raise self._no_visit(name, show(others[0]))
        return nearest

    def _no_visit(self, name: str, given: str) -> ValueError:
        visits = ", ".join(map(self.show, np.asarray(self.visits)))
        return ValueError(f"{name} holds {given}, but this fit has only the visits {visits}")

    def to_unit(self, times: np.ndarray, remedy: str = _WIDEN) -> Floats:
        """Map to [0, 1]. Nothing is known outside the domain, so times there are refused."""
        unit = (times - self.ends[0]) / (self.ends[1] - self.ends[0])
        if (outside := times[(unit < -_ROUNDING) | (unit > 1 + _ROUNDING)]).size:
            raise ValueError(
                f"time {show(outside[0])} is outside the domain, {self}; curves are not "
                f"extrapolated: {remedy}"
            )
        return np.clip(unit, 0, 1)

    def from_unit(self, unit: Floats) -> np.ndarray:
        times = self.ends[0] + (self.ends[1] - self.ends[0]) * unit
        times[unit == 1] = self.ends[1]
        return times

    def grid(self, size: int) -> np.ndarray:
        """Evenly spaced times over the domain, or else all the visits."""
        if self.visits is not None and size > 1:
            return self.visits.copy()
        return self.from_unit(np.linspace(0, 1, size))

    def __str__(self) -> str:
        return f"{self.show(self.ends[0])} to {self.show(self.ends[1])}"


def show(time: Any) -> str:
    """One time, for a message."""
    if isinstance(time, str):
        return time
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return str(pd.Timedelta(time)) if isinstance(time, np.timedelta64) else f"{time:.10g}"
