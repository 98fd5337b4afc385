"""The contract of a likelihood."""

from abc import ABC
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Floats
from fpmodel.model.likelihoods.quadrature import QuadratureRows
from fpmodel.model.likelihoods.rows import Rows
from fpmodel.model.parameters import Parameters


class LatentScale(NamedTuple):
    """Roughly where the outcomes put the latent values, before anything is fitted.

    `level` is their mean, `variance` that of the curves, and `spread` a robust deviation.
    """

    level: float = 0.0
    variance: float = 1.0
    spread: float = 1.0


class Likelihood(ABC):  # noqa: B024 (a Link writes its intervals in place of log_probability)
    """The distribution of a row's outcome y, given its latent value eta.

    Subclass it and write `log_probability`, which needs no derivatives.

    Attributes
    ----------
    parameters : dict
        The starting value of each parameter of `log_probability`. Every real value must be allowed.
    standardized : bool
        True if the outcomes say nothing of the latent scale, so that results have K(t, t) = 1.
    increasing : bool
        True if the parameters must rise from 0, as thresholds do. Their gaps are then estimated on
        the log scale.
    has_noise : bool
        Whether `Parameters.noise_variance` is one of this likelihood's parameters. If not, it
        stays at 1.
    """

    parameters: ClassVar[Mapping[str, float]] = {}
    standardized: ClassVar[bool] = False
    increasing: ClassVar[bool] = False
    has_noise: ClassVar[bool] = False

    def log_probability(
        self, y: Floats, latent: Floats, rows: Mapping[str, Floats], **parameters: Any
    ) -> Floats:
        """log p(y | latent), or the log density, with all its constants.

        `y` and each of the `columns` in `rows` have the shape (row,). `latent` has the shape
        (..., row), and so has the result.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_probability")

    @property
    def columns(self) -> tuple[str, ...]:
        """The other columns of the table that this likelihood reads."""
        return ()

    def resolve(self, outcome: pd.Series) -> Self:
        """A copy with any setting that was left open chosen from the training outcomes."""
        return self

    def validate(self, outcome: pd.Series, table: pd.DataFrame) -> None:  # noqa: B027
        """Refuse methods that contradict each other on the training rows."""

    def describe(self) -> str:
        """The coding, in one line for the summary."""
        return ""

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        """Numbers that stand for each row: its outcome, and then its `columns`."""
        return np.column_stack([outcome, *(table[name] for name in self.columns)]).astype(float)

    def initial_parameters(self, outcomes: Floats) -> Floats:
        """Starting values, of shape (k,)."""
        return np.array([*self.parameters.values()], dtype=float)

    def update(self, parameters: Floats, step: Floats, scale: float) -> Floats:
        """Take a `step`, and then follow the latent values as they are divided by `scale`."""
        if not self.increasing:
            return (parameters + step) / scale
        gaps = np.diff(parameters, prepend=0)
        return np.cumsum(gaps * positive_ratio(np.diff(step, prepend=0) / gaps)) / scale

    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The lower and upper ends of what each row has seen. By default both are its outcome."""
        return outcomes[:, 0], outcomes[:, 0]

    def thresholds(self, parameters: Floats) -> dict[str, float]:
        """The labelled values to report as `fit.thresholds`."""
        return dict(zip(self.parameters, parameters.tolist(), strict=True))

    @property
    def event_labels(self) -> tuple[Any, ...] | None:
        """Labels for the last axis of an event's probability, or None if it has no such axis."""
        return None

    def events(self, outcomes: Floats) -> Floats | None:
        """Whether each event happened: 0 or 1, of shape (row,) or (row, event)."""
        return None

    def event_probability(
        self, mean: Floats, variance: Floats, parameters: Parameters
    ) -> Floats | None:
        """The event's chance when eta ~ N(mean, variance), or None if no event is defined."""
        return None

    def draw(
        self, latent: Floats, parameters: Parameters, table: pd.DataFrame, rng: np.random.Generator
    ) -> Any:
        """New outcomes, as a table would hold them, for `latent` values eta of shape (row,)."""
        raise NotImplementedError(f"{type(self).__name__} does not define draw")

    def rows(self, outcomes: Floats, parameters: Parameters, mean: Floats) -> Rows:
        """These encoded outcomes at these parameters. `mean` is roughly where each eta lies."""
        return QuadratureRows(self._log_probability_of, outcomes, parameters.link)

    def bounded_sides(self, outcomes: Floats) -> Bools:
        """(2, row): whether each outcome rules out a very low eta, and a very high one."""
        return np.ones((2, len(outcomes)), dtype=bool)

    def latent_scale(self, outcomes: Floats) -> LatentScale:
        """By default, the one value of eta that suits all rows best."""
        from scipy.optimize import minimize_scalar  # slow to import

        def loss(level: float) -> float:
            latent, parameters = np.full(len(outcomes), level), self.initial_parameters(outcomes)
            return -float(self._log_probability_of(outcomes, latent, parameters).mean())

        return LatentScale(level=float(minimize_scalar(loss).x))

    def _log_probability_of(self, outcomes: Floats, latent: Floats, parameters: Floats) -> Floats:
        columns = dict(zip(self.columns, outcomes.T[1:], strict=True))
        named = dict(zip(self.parameters, parameters, strict=True))
        return self.log_probability(outcomes[:, 0], latent, columns, **named)


def positive_ratio(change: Floats) -> Floats:
    """exp(arcsinh(change)), which is like exp near 0, and positive, but cannot overflow."""
    return np.exp(np.arcsinh(change))


def stored_dtype(likelihood: Likelihood) -> np.dtype:
    """Single precision is ample for standardized values, but not for arbitrary units."""
    return np.dtype(np.float32 if likelihood.standardized else np.float64)
