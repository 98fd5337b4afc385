"""What an outcome without a curve answers."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from fpmodel.results.answers import Answers
from fpmodel.results.intervals import all_intervals
from fpmodel.results.summary import Summary

_SHARED = ("coef", "bands", "contrast_bands", "smooth_bands", "tests", "thresholds", "converged")


class DependentOutcome:
    """A joint fit's outcome whose formula has current(), such as an event.

    It has `coef`, `bands`, `contrast_bands`, `smooth_bands`, `tests` and `thresholds`, as a `Fit`
    does. They are on the link's scale, so an event's are log hazard ratios. They compare subjects
    with the same current values: a covariate that acts through those has a further effect.
    """

    def __init__(self, answers: Answers, joint: Any, summarize: Callable[[], Summary]) -> None:
        self._answers, self._joint, self._summarize = answers, joint, summarize
        self._name = answers._record.schema.design.formula.outcome_name

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(self._answers, name)
        if name.startswith("_") or not hasattr(type(self._answers), name):
            raise AttributeError(name)
        raise AttributeError(
            f"{self._name!r} has no curve of its own, and so no {name}. It has "
            f"{', '.join(_SHARED[:-1])} and intervals, and the joint fit has staying"
        )

    def __dir__(self) -> list[str]:
        return [*_SHARED, "check", "intervals", "summary"]

    def intervals(self, level: float = 0.95) -> xr.Dataset:
        """(parameter,): each learned association, as `current(y)`, and any parameters of the
        link."""
        shared, prefix = self._joint.intervals(level), f"association[{self._name} ~ "
        names = [name for name in shared["parameter"].values if name.startswith(prefix)]
        labels = [name.removeprefix(prefix)[:-1] for name in names]
        parts = [shared.sel(parameter=names).assign_coords(parameter=labels)]
        own, link = (
            all_intervals(self._answers._distribution, level),
            self._answers._record.problem.link,
        )
        of_curve = ("share[", "noise_variance") if link.standardized else ("share[",)
        parts.append(
            own.isel(parameter=[not n.startswith(of_curve) for n in own["parameter"].values])
        )
        return xr.concat(
            [parts[0], parts[1].assign(p_value=parts[1]["se"] * float("nan"))], "parameter"
        )

    def check(self) -> pd.DataFrame:
        """As `Fit.check`, for the mean alone: by time, by covariate, and by the forecast."""
        return self._answers.check()

    def summary(self) -> Summary:
        """Its part of the joint fit's summary."""
        return self._summarize()

    def __repr__(self) -> str:
        return f"<DependentOutcome {self._answers._record.schema.design.formula.whole_text!r}>"
