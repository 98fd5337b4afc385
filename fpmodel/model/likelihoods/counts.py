"""Counts."""

from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import betainc, expit, gammaincc, gammaln

from fpmodel.base.arrays import Bools, Floats
from fpmodel.base.validators import check_whole
from fpmodel.model.likelihoods.base import Columns, Likelihood
from fpmodel.model.likelihoods.numbers import refuse_rows
from fpmodel.model.likelihoods.special import softplus, stirling_error

# Past it, y log(mean) and log(y!) cancel to fewer digits than the differences in eta need.
MAX_COUNT = 10**9
# NumPy draws no count with a larger mean.
_MAX_RATE = 1e18


class LogLinear(Likelihood):
    """E[y | eta] = exp(eta), so `offset(log(exposure))` makes exp(eta) a rate."""

    is_positive: ClassVar[bool] = True

    def mean(self, latent: Floats, rows: Columns, **parameters: Any) -> Floats:
        return np.exp(latent)

    def marginal_mean(self, mean: Floats, variance: Any, rows: Columns, **parameters: Any) -> Any:
        """The lognormal's mean, exp(mean + variance / 2). A subclass may have another `mean`."""
        if type(self).mean is not LogLinear.mean:
            return super().marginal_mean(mean, variance, rows, **parameters)
        return np.exp(mean + variance / 2)


class _Counts(Likelihood):
    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        outcomes = super().encode(outcome, table)
        _refuse_other_numbers(
            outcome,
            outcomes[:, 0],
            "For a rate, give the count and put offset(log(exposure)) in the formula. For a share, "
            "give the successes to BinomialLink(trials=...)",
        )
        return outcomes

    def bounded_sides(self, outcomes: Floats) -> Bools:
        return np.array([outcomes[:, 0] > 0, np.ones(len(outcomes), dtype=bool)])


@attrs.frozen
class PoissonLink(_Counts, LogLinear):
    """log p(y | eta) = y eta - exp(eta) - log y!"""

    def log_probability(self, y: Floats, latent: Floats, rows: Columns, **_: Any) -> Floats:
        return y * latent - np.exp(latent) - gammaln(y + 1)

    def cdf(self, y: Floats, latent: Floats, rows: Columns, **_: Any) -> Floats:
        return np.where(y < 0, 0, gammaincc(np.floor(y) + 1, np.exp(latent)))

    def draw(self, latent: Floats, rows: Columns, rng: Generator, **_: Any) -> Any:
        return rng.poisson(np.minimum(np.exp(latent), _MAX_RATE))


@attrs.frozen
class NegativeBinomialLink(_Counts, LogLinear):
    """Counts with the mean mu = exp(eta), and the variance mu + mu^2 / `size`.

        p(y | eta) = Gamma(y + size) / (Gamma(size) y!) (mu / size)^y / (1 + mu / size)^(y + size)

    A large size gives Poisson counts. `"size ~ arm"` lets it depend on covariates.
    """

    parameters: ClassVar = {"size": 2.0}
    scales: ClassVar = {"size": "log"}

    def log_probability(self, y: Floats, latent: Floats, rows: Columns, **named: Any) -> Floats:
        size = named["size"]
        # log(Gamma(y + size) / Gamma(size) / size^y), in a form that keeps its digits at any size.
        rising = (y + size - 0.5) * np.log1p(y / size) - y
        rising += stirling_error(y + size) - stirling_error(size)
        return y * latent - (y + size) * softplus(latent - np.log(size)) + (rising - gammaln(y + 1))

    def cdf(self, y: Floats, latent: Floats, rows: Columns, **named: Any) -> Floats:
        size = named["size"]
        return np.where(y < 0, 0, betainc(size, np.floor(y) + 1, expit(np.log(size) - latent)))

    def draw(self, latent: Floats, rows: Columns, rng: Generator, **named: Any) -> Any:
        rates = rng.gamma(named["size"], np.exp(latent) / named["size"])
        return rng.poisson(np.minimum(rates, _MAX_RATE))


@attrs.frozen
class BinomialLink(_Counts):
    """The number of successes in n trials, each with the chance p = 1 / (1 + exp(-eta)).

        log p(y | eta) = log C(n, y) + y eta - n log(1 + exp(eta))

    The coefficients are log odds, for a given subject.

    Parameters
    ----------
    trials : str or int
        The column that holds n, or one n for all rows.
    """

    quantity: ClassVar[str] = "probability"
    trials: str | int = attrs.field()

    @trials.validator
    def _check_trials(self, _: Any, trials: Any) -> None:
        if not isinstance(trials, str):
            check_whole("trials, if it is not the name of a column,", trials, 1, MAX_COUNT)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.trials,) if isinstance(self.trials, str) else ()

    def describe(self) -> str:
        return f"successes in {self.trials!r} trials"

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        outcomes = super().encode(outcome, table)
        trials = self._trials_of(outcomes)
        for name in self.columns:
            _refuse_other_numbers(table[name], trials)
            refuse_rows(table[name], trials == 0, "is 0", "Drop the rows without a trial")
        refuse_rows(
            outcome, outcomes[:, 0] > trials, f"has more successes than {self.trials!r} trials"
        )
        return outcomes

    def log_probability(self, y: Floats, latent: Floats, rows: Columns, **_: Any) -> Floats:
        n = self._trials(rows)
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return y * latent - n * softplus(latent) + ways

    def mean(self, latent: Floats, rows: Columns, **_: Any) -> Floats:
        return self._trials(rows) * expit(latent)

    def cdf(self, y: Floats, latent: Floats, rows: Columns, **_: Any) -> Floats:
        n, successes = self._trials(rows), np.floor(y)
        inner = betainc(n - successes, successes + 1, expit(-latent))
        return np.where(y < 0, 0, np.where(y >= n, 1, inner))

    def draw(self, latent: Floats, rows: Columns, rng: Generator, **_: Any) -> Any:
        return rng.binomial(np.asarray(self._trials(rows), dtype=np.int64), expit(latent))

    def events(self, outcomes: Floats) -> Floats:
        """The share of successes."""
        return outcomes[:, 0] / self._trials_of(outcomes)

    def bounded_sides(self, outcomes: Floats) -> Bools:
        return np.array([outcomes[:, 0] > 0, outcomes[:, 0] < self._trials_of(outcomes)])

    @property
    def fixed_exposure(self) -> float:
        return 1.0 if isinstance(self.trials, str) else self.trials

    def _trials(self, rows: Columns) -> Any:
        return rows[self.trials] if isinstance(self.trials, str) else self.trials

    def _trials_of(self, outcomes: Floats) -> Any:
        return outcomes[:, 1] if self.columns else self.trials


def _refuse_other_numbers(column: pd.Series, values: Floats, remedy: str = "") -> None:
    refuse_rows(column, values < 0, "is negative", "If that is a code for missing, empty the cell")
    refuse_rows(column, values != np.round(values), "is not a whole number", remedy)
    refuse_rows(column, values > MAX_COUNT, f"is past the limit of {MAX_COUNT:,} for a count")
