"""More zeros than another likelihood gives."""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.random import Generator

from fpmodel.base.arrays import Bools, Floats
from fpmodel.base.validators import role
from fpmodel.model.likelihoods.base import Columns, Likelihood
from fpmodel.model.likelihoods.numbers import numbers

# A density is not asked about the zeros, and sees this value in their place.
_INSIDE = 0.5


@attrs.frozen
class ZeroInflated(Likelihood):
    """Each row is 0 with the chance `zero`, and otherwise follows the `link`.

        p(y | eta) = zero [y = 0] + (1 - zero) p_link(y | eta)

    `"zero ~ female"` lets that chance depend on covariates, on the logit scale. The coefficient
    curves are the `link`'s, and means and comparisons include the zeros.

    Parameters
    ----------
    link : Likelihood
        Of counts, or of positive amounts such as `GammaLink()`.
    """

    link: Likelihood = attrs.field(validator=role(Likelihood))

    def __attrs_post_init__(self) -> None:
        if self.link.has_noise or "zero" in self.link.parameters:
            raise ValueError(
                f"ZeroInflated takes a likelihood of counts or of positive amounts, such as "
                f"PoissonLink(), and not {self.link!r}"
            )

    @property
    def parameters(self) -> Mapping[str, float]:  # type: ignore[override]
        return {**self.link.parameters, "zero": 0.1}

    @property
    def scales(self) -> Mapping[str, str]:  # type: ignore[override]
        return {**self.link.scales, "zero": "logit"}

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return self.link.quantity

    @property
    def is_positive(self) -> bool:  # type: ignore[override]
        return self.link.is_positive

    @property
    def columns(self) -> tuple[str, ...]:
        return self.link.columns

    @property
    def fixed_exposure(self) -> float:
        return self.link.fixed_exposure

    def defines(self, method: str) -> bool:
        return self.link.defines(method)

    def describe(self) -> str:
        return ", ".join(filter(None, [type(self.link).__name__, self.link.describe()]))

    def resolve(self, outcome: pd.Series) -> Self:
        if not np.any(numbers(outcome) == 0):
            raise ValueError(
                f"the data cannot identify the parameter 'zero', because {outcome.name!r} is never "
                f"0: use {self.link!r} alone"
            )
        return attrs.evolve(self, link=self.link.resolve(outcome))

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        if not self.link.is_continuous:
            return self.link.encode(outcome, table)
        values = pd.Series(numbers(outcome), outcome.index, name=outcome.name)
        outcomes = self.link.encode(values.mask(values == 0, _INSIDE), table)
        outcomes[values == 0, 0] = 0
        return outcomes

    def log_probability(self, y: Floats, latent: Floats, rows: Columns, **named: Any) -> Floats:
        zero, is_zero = named.pop("zero"), y == 0
        if self.link.is_continuous:
            of_link = self.link.log_probability(
                np.where(is_zero, _INSIDE, y), latent, rows, **named
            )
            return np.where(is_zero, np.log(zero), np.log1p(-zero) + of_link)
        of_link = np.log1p(-zero) + self.link.log_probability(y, latent, rows, **named)
        return np.where(is_zero, np.log(zero + np.exp(of_link)), of_link)

    def mean(self, latent: Floats, rows: Columns, **named: Any) -> Floats:
        return self.marginal_mean(latent, 0.0, rows, **named)

    def marginal_mean(self, mean: Floats, variance: Any, rows: Columns, **named: Any) -> Floats:
        return (1 - named.pop("zero")) * self.link.marginal_mean(mean, variance, rows, **named)

    def cdf(self, y: Floats, latent: Floats, rows: Columns, **named: Any) -> Floats:
        zero = named.pop("zero")
        return zero * (y >= 0) + (1 - zero) * self.link.cdf(y, latent, rows, **named)

    def draw(self, latent: Floats, rows: Columns, rng: Generator, **named: Any) -> Any:
        is_zero = rng.random(latent.shape) < named.pop("zero")
        return np.where(is_zero, 0, self.link.draw(latent, rows, rng, **named))

    def events(self, outcomes: Floats) -> Floats | None:
        return self.link.events(outcomes)

    def bounded_sides(self, outcomes: Floats) -> Bools:
        return self.link.bounded_sides(outcomes)
