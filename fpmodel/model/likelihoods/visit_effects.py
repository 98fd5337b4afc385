"""A likelihood without noise of its own, whose rows share some with other outcomes."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.random import Generator

from fpmodel.base.arrays import Bools, Floats
from fpmodel.model.conditioning import Normal
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.likelihoods.base import Columns, Likelihood
from fpmodel.model.likelihoods.density import DensityRows
from fpmodel.model.likelihoods.independent import LatentScale
from fpmodel.model.likelihoods.rows import Rows, Tilted


@attrs.frozen
class WithVisitEffects(Likelihood):
    """p(y | eta) is the mean of p_link(y | eta + e), for a normal e with the sd `visit_sd`.

    It is what a joint fit's outcome follows when the others are integrated out. It gives that
    outcome's results, and is never fitted.
    """

    link: Likelihood

    @property
    def parameters(self) -> Mapping[str, float]:  # type: ignore[override]
        return {**self.link.parameters, "visit_sd": 1.0}

    @property
    def scales(self) -> Mapping[str, str]:  # type: ignore[override]
        return {**self.link.scales, "visit_sd": "log"}

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return self.link.quantity

    @property
    def is_positive(self) -> bool:  # type: ignore[override]
        return self.link.is_positive

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        return self.link.is_continuous

    @property
    def columns(self) -> tuple[str, ...]:
        return self.link.columns

    @property
    def fixed_exposure(self) -> float:
        return self.link.fixed_exposure

    def defines(self, method: str) -> bool:
        return self.link.defines(method)

    def _described(self) -> str:
        return f"{self.link._described()}, with a random effect for each visit"

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        return self.link.encode(outcome, table)

    def rows(self, outcomes: Floats, auxiliary: Auxiliary, mean: Floats) -> Rows:
        variance = float(np.exp(2 * np.ravel(auxiliary.link[-1])[:1].sum()))
        return _Widened(self.link, outcomes, auxiliary._replace(link=auxiliary.link[:-1]), variance)

    def latent_scale(self, outcomes: Floats, offset: Floats) -> LatentScale:
        return self.link.latent_scale(outcomes, offset)

    def mean(self, latent: Floats, rows: Columns, **named: Any) -> Floats:
        return self.marginal_mean(latent, 0.0, rows, **named)

    def marginal_mean(self, mean: Floats, variance: Any, rows: Columns, **named: Any) -> Floats:
        return self.link.marginal_mean(mean, variance + named.pop("visit_sd") ** 2, rows, **named)

    def draw(self, latent: Floats, rows: Columns, rng: Generator, **named: Any) -> Any:
        latent = latent + named.pop("visit_sd") * rng.standard_normal(latent.shape)
        return self.link.draw(latent, rows, rng, **named)

    def events(self, outcomes: Floats) -> Floats | None:
        return self.link.events(outcomes)

    def bounded_sides(self, outcomes: Floats) -> Bools:
        return self.link.bounded_sides(outcomes)


def without_visit_effects(link: Likelihood) -> Likelihood:
    return link.link if isinstance(link, WithVisitEffects) else link


@attrs.frozen(eq=False)
class _Widened(DensityRows):
    """Every distribution of eta gains the visit effects' `variance`."""

    variance: float

    @property
    def _given_effects(self) -> DensityRows:
        return DensityRows(self.likelihood, self.outcomes, self.auxiliary)

    def log_probability(self, latent: Floats) -> Floats:
        return self.log_masses(latent, np.zeros(latent.shape[-1]))

    def log_masses(self, means: Floats, variance: Floats) -> Floats:
        return self._given_effects.log_masses(means, variance + self.variance)

    def tilted(self, mean: Floats, variance: Floats, near: Normal | None = None) -> Tilted:
        return self._given_effects.tilted(mean, variance + self.variance)

    def distribution_function(self, mean: Floats, variance: Floats) -> Floats:
        return self._given_effects.distribution_function(mean, variance + self.variance)
