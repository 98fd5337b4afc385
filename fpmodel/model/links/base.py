"""The contract of a link."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Floats, pieces
from fpmodel.model.noise import GaussianNoise, Noise, mixture_table


class Link(ABC):
    """What an outcome says about its latent value W: the interval that it lies in.

    Subclass it, set `standardized`, and write `encode` and `intervals`. The other methods are
    optional. Every latent value here is on the identified scale.

    Attributes
    ----------
    standardized : bool
        True if the outcomes say nothing of the latent scale: results then have K(t, t) = 1 and
        the raw noise variance is sigma^2 K(t, t). False if the intervals are in the outcome's
        units: the noise variance is then constant.
    noise : Noise, optional
        The law of the noise. Without this attribute it is Gaussian.
    increasing : bool
        True if the link's parameters must rise from 0, as thresholds do. `Fit.sample` then draws
        the logs of their gaps.
    """

    standardized: ClassVar[bool]
    increasing: ClassVar[bool] = False

    @abstractmethod
    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        """Numbers that stand for the outcomes: shape (row,) or (row, k).

        `outcome` has no missing values, and `table` holds `columns` for the same rows. Code each
        row on its own, and raise ValueError for one that makes no sense.
        """

    @abstractmethod
    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Lower and upper ends, each (row,), for encoded outcomes.

        Ends may be infinite. Equal ends mean that W was seen exactly.
        """

    @property
    def columns(self) -> tuple[str, ...]:
        """The other columns of the table that this link reads."""
        return ()

    def resolve(self, outcome: pd.Series) -> Self:
        """A copy with any setting that was left open chosen from the training outcomes."""
        return self

    def describe(self) -> str:
        """The coding, in one line for the summary."""
        return ""

    def initial_parameters(self, outcomes: Floats) -> Floats:
        """Starting values, shape (k,), of any parameters that `intervals` depends on."""
        return np.empty(0)

    def update(self, parameters: Floats, step: Floats, scale: float) -> Floats:
        """Take a Newton `step`, then follow the latent values as they are divided by `scale`."""
        return (parameters + step) / scale

    def thresholds(self, parameters: Floats) -> dict[str, float]:
        """The labelled values to report as `fit.thresholds`."""
        return {f"link[{index}]": float(value) for index, value in enumerate(parameters)}

    @property
    def event_labels(self) -> tuple[Any, ...] | None:
        """Labels for the last axis of `probability`, or None if it has no such axis."""
        return None

    def probability(self, mean: Floats, sd: Floats, parameters: Floats) -> Floats | None:
        """The chance of the event when W ~ N(mean, sd^2); None if no event is defined.

        `sd` broadcasts to `mean`. The result has `mean`'s shape, plus an axis for `event_labels`.
        """
        return None

    def events(self, outcomes: Floats) -> Floats | None:
        """Whether each event of `probability` happened: 0 or 1, (row,) or (row, event)."""
        return None

    def simulate(self, latent: Floats, parameters: Floats, table: pd.DataFrame) -> Any:
        """The outcomes, as a user's table would hold them, for latent values of shape (row,)."""
        raise NotImplementedError(f"{type(self).__name__} does not define simulate")


def noise_of(link: Link) -> Noise:
    """The law of a link's noise. A user's link may hold something else under that name."""
    noise = getattr(link, "noise", None)
    return noise if isinstance(noise, Noise) else GaussianNoise()


def event_probability(
    link: Link, mean: Floats, spread: Floats, noise_variance: float, parameters: Floats
) -> Floats | None:
    """`link.probability` when Z ~ N(mean, spread), and W is Z plus noise of the link's law."""
    total: Any = 0.0
    for chance, variance in mixture_table(noise_of(link)):
        part = link.probability(mean, np.sqrt(spread + noise_variance * variance), parameters)
        if part is None:
            return None
        total = total + chance * part
    return total


def stored_dtype(link: Link) -> np.dtype:
    """Single precision is ample for standardized values, but not for arbitrary units."""
    return np.dtype(np.float32 if link.standardized else np.float64)


def finite_ends(link: Link, outcomes: Floats) -> Bools:
    """(2, row): whether the lower and the upper end are finite. Refuses an empty interval."""
    parameters, found = link.initial_parameters(outcomes), np.empty((2, len(outcomes)), dtype=bool)
    for rows in pieces(len(outcomes)):
        lower, upper = link.intervals(outcomes[rows], parameters)
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(f"{type(link).__name__} gave an interval that is empty or NaN")
        found[0, rows], found[1, rows] = np.isfinite(lower), np.isfinite(upper)
    return found
