"""The contract of a likelihood."""

from abc import ABC
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from fpmodel.base.arrays import Bools, Floats
from fpmodel.model.likelihoods.auxiliary import SCALES, Auxiliary, AuxiliaryModel
from fpmodel.model.likelihoods.density import DensityRows, keywords
from fpmodel.model.likelihoods.independent import LatentScale, fit_independent
from fpmodel.model.likelihoods.numbers import finite_numbers
from fpmodel.model.likelihoods.rows import Rows

Columns = Mapping[str, Floats]
# They integrate exp(eta) to 1e-6 for a variance of up to 25.
_NODES, _WEIGHTS = hermegauss(32)


class Likelihood(ABC):  # noqa: B024 (a Link writes its intervals in place of log_probability)
    """The distribution of a row's outcome y, given its latent value eta.

    Subclass it and write `log_probability`, which needs no derivatives. `mean`, `draw` and `cdf`
    are optional, and whatever needs one asks for it. In all four, `rows` holds the `columns`, each
    parameter comes by name, and all arguments broadcast against each other.

    Attributes
    ----------
    parameters : dict
        The starting value of each parameter. It should be of the order of 1 on its scale.
    scales : dict
        "log" for a parameter that is positive, and "logit" for a chance. It is estimated on that
        scale, and a formula acts there. Any other parameter must allow every real value.
    columns : tuple of str
        The other columns of the table that it reads, which hold numbers.
    quantity : {"mean", "probability"}
        What `mean` gives. Only a probability has odds.
    is_positive : bool
        Whether `mean` is positive, so that its bands can be built on the log scale.
    is_continuous : bool
        Whether `log_probability` is a density. Only `ZeroInflated` needs to know.
    """

    parameters: ClassVar[Mapping[str, float]] = {}
    scales: ClassVar[Mapping[str, str]] = {}
    quantity: ClassVar[str] = "mean"
    is_positive: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = False
    # The rest are for a `Link`. If the outcomes say nothing of the latent scale, K(t, t) is 1.
    standardized: ClassVar[bool] = False
    # Parameters that must rise from 0, as thresholds do, have their gaps on the log scale.
    increasing: ClassVar[bool] = False
    # Without noise, `Parameters.noise_variance` is only a unit, which `latent_scale` gives.
    has_noise: ClassVar[bool] = False
    # With current() in its formula, such an outcome says that the subject has left.
    is_yes_no: ClassVar[bool] = False

    @property
    def columns(self) -> tuple[str, ...]:
        return ()

    def log_probability(self, y: Floats, latent: Floats, rows: Columns, **parameters: Any) -> Any:
        """log p(y | latent), or the log density, with all its constants."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_probability")

    def mean(self, latent: Floats, rows: Columns, **parameters: Any) -> Any:
        """E[y | latent]. An average over time has no row, so there each of the `columns` is 1."""
        raise NotImplementedError(f"{type(self).__name__} does not define mean")

    def draw(
        self, latent: Floats, rows: Columns, rng: np.random.Generator, **parameters: Any
    ) -> Any:
        """One new outcome for each `latent` value."""
        raise NotImplementedError(f"{type(self).__name__} does not define draw")

    def cdf(self, y: Floats, latent: Floats, rows: Columns, **parameters: Any) -> Any:
        """P(outcome <= y | latent), for any real y."""
        raise NotImplementedError(f"{type(self).__name__} does not define cdf")

    def marginal_mean(self, mean: Floats, variance: Any, rows: Columns, **parameters: Any) -> Any:
        """E[y] when eta ~ N(mean, variance), by Gauss-Hermite quadrature of `mean`."""
        if not np.any(variance):
            return self.mean(mean, rows, **parameters)
        latent = mean + np.multiply.outer(_NODES, np.broadcast_to(np.sqrt(variance), mean.shape))
        return np.tensordot(_WEIGHTS / _WEIGHTS.sum(), self.mean(latent, rows, **parameters), 1)

    def resolve(self, outcome: pd.Series) -> Self:
        """A copy with any setting that was left open chosen from the training outcomes."""
        return self

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        """Numbers that stand for each row: its outcome, and then its `columns`.

        Extend it to raise ValueError for an outcome that makes no sense.
        """
        columns = outcome, *(table[name] for name in self.columns)
        return np.column_stack([*map(finite_numbers, columns)])

    def _described(self) -> str:
        """For the summary."""
        return ": ".join(filter(None, [type(self).__name__, self.describe()]))

    def describe(self) -> str:
        """The coding, in one line for the summary."""
        return ""

    # What the rest of the package asks. It follows from the methods above, unless this is a `Link`.

    @property
    def event_time(self) -> str | None:
        """The column of the event's time, if the outcome is an event that happens once."""
        return None

    def defines(self, method: str) -> bool:
        """Whether it has one of the optional methods."""
        return getattr(type(self), method) is not getattr(Likelihood, method)

    def validate(self, outcome: pd.Series, table: pd.DataFrame) -> None:
        """Refuse methods that contradict each other on the training rows."""
        name = type(self).__name__
        if not self.defines("log_probability"):
            raise ValueError(f"{name} needs a method log_probability(y, latent, rows, ...)")
        for parameter, scale in self.scales.items():
            if parameter not in self.parameters or scale not in SCALES:
                raise ValueError(
                    f'the scales of {name} must give "log" or "logit" for some of its parameters '
                    f"{list(self.parameters)}, not {scale!r} for {parameter!r}"
                )
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(self.initial_parameters(np.empty(0)))
        for parameter in np.array([*self.parameters])[~is_finite]:
            raise ValueError(f"{parameter} of {name} cannot start at {self.parameters[parameter]}")

    def initial_parameters(self, outcomes: Floats) -> Floats:
        """Starting values, of shape (k,), each on its scale."""
        named = self.parameters.items()
        return np.array([SCALES[self.scales.get(n)].forward(value) for n, value in named], float)

    def update(self, parameters: Floats, step: Floats, scale: float) -> Floats:
        """Take a `step`, and then follow the latent values as they are divided by `scale`."""
        if not self.increasing:
            return (parameters + step) / scale
        gaps = np.diff(parameters, prepend=0)
        return np.cumsum(gaps * positive_ratio(np.diff(step, prepend=0) / gaps)) / scale

    def formula_names(self) -> list[str]:
        """Those of the parameters that can have a formula."""
        own = ["thresholds"] if self.increasing else list(self.parameters)
        return own + ["noise"] * self.has_noise

    def auxiliary_model(self, names: Sequence[str], size: int) -> AuxiliaryModel:
        """For columns that belong to the formulas of these `names`, and `size` parameters."""
        targets = np.zeros((len(names), size + 1), dtype=bool)
        for row, name in zip(targets, names, strict=True):
            if self.has_noise and name == "noise":
                row[-1] = True
            else:
                row[slice(-1) if self.increasing else list(self.parameters).index(name)] = True
        return AuxiliaryModel(targets, self.increasing)

    def rows(self, outcomes: Floats, auxiliary: Auxiliary, mean: Floats) -> Rows:
        """These encoded outcomes at these parameters. `mean` is roughly where each eta lies."""
        return DensityRows(self, outcomes, auxiliary)

    def latent_scale(self, outcomes: Floats, offset: Floats) -> LatentScale:
        start = Auxiliary(self.initial_parameters(outcomes), 1.0)
        return fit_independent(DensityRows(self, outcomes, start), offset)

    def bounded_sides(self, outcomes: Floats) -> Bools:
        """(2, row): whether each outcome rules out a very low eta, and a very high one."""
        return np.ones((2, len(outcomes)), dtype=bool)

    def intervals(self, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The lower and upper ends of what each row has seen. By default both are its outcome."""
        return outcomes[:, 0], outcomes[:, 0]

    def thresholds(self, parameters: Floats) -> dict[str, float]:
        """The labelled values to report as `fit.thresholds`."""
        return {}

    @property
    def event_labels(self) -> tuple[Any, ...] | None:
        """Labels for the last axis of an event's probability, or None if it has no such axis."""
        return None

    def events(self, outcomes: Floats) -> Floats | None:
        """Whether each event happened: 0 or 1, of shape (row,) or (row, event)."""
        return None

    def event_probability(self, mean: Floats, variance: Any, auxiliary: Auxiliary) -> Floats | None:
        """The event's chance when eta ~ N(mean, variance), or None if no event is defined."""
        if self.quantity != "probability":
            return None
        return self.expected_outcome(mean, variance, auxiliary)

    def expected_outcome(
        self, mean: Floats, variance: Any, auxiliary: Auxiliary, outcomes: Floats | None = None
    ) -> Floats | None:
        """The `quantity` when eta ~ N(mean, variance), or None if there is no `mean`.

        It is for the `columns` that the encoded `outcomes` hold, or else per unit of exposure.
        """
        if not self.defines("mean"):
            return None
        values: Any = np.ones(len(self.columns)) if outcomes is None else outcomes.T[1:]
        rows = dict(zip(self.columns, values, strict=True))
        expected = self.marginal_mean(mean, variance, rows, **keywords(self, auxiliary))
        return expected / self.fixed_exposure if outcomes is None else expected

    @property
    def fixed_exposure(self) -> float:
        """The units of exposure, such as trials, in a row whose `columns` are all 1."""
        return 1.0

    def draw_outcomes(
        self, latent: Floats, auxiliary: Auxiliary, table: pd.DataFrame, rng: np.random.Generator
    ) -> Any:
        """New outcomes, as a table would hold them, for `latent` values eta of shape (row,)."""
        rows = {name: finite_numbers(table[name]) for name in self.columns}
        return self.draw(latent, rows, rng, **keywords(self, auxiliary))


def positive_ratio(change: Floats) -> Floats:
    """exp(arcsinh(change)), which is like exp near 0, and positive, but cannot overflow."""
    return np.exp(np.arcsinh(change))


def stored_dtype(likelihood: Likelihood) -> np.dtype:
    """Single precision is ample for standardized values, but not for arbitrary units."""
    return np.dtype(np.float32 if likelihood.standardized else np.float64)
