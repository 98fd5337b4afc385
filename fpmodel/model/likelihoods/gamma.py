"""Positive measurements whose spread grows with their mean."""

from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import gammainc

from fpmodel.base.arrays import Floats
from fpmodel.model.likelihoods.base import Columns
from fpmodel.model.likelihoods.counts import LogLinear
from fpmodel.model.likelihoods.numbers import refuse_rows
from fpmodel.model.likelihoods.special import stirling_error


@attrs.frozen
class GammaLink(LogLinear):
    """Measurements with the mean mu = exp(eta), and the variance mu^2 / `shape`.

        p(y | eta) = (shape y / mu)^shape exp(-shape y / mu) / (y Gamma(shape))

    `"shape ~ arm"` lets the shape depend on covariates.
    """

    parameters: ClassVar = {"shape": 2.0}
    scales: ClassVar = {"shape": "log"}
    is_continuous: ClassVar[bool] = True

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        outcomes = super().encode(outcome, table)
        refuse_rows(
            outcome, outcomes[:, 0] < 0, "is negative", "For such values, use GaussianLink()"
        )
        remedy = "For amounts that may be 0, use ZeroInflated(GammaLink())"
        refuse_rows(outcome, outcomes[:, 0] <= 0, "is not positive", remedy)
        return outcomes

    def log_probability(self, y: Floats, latent: Floats, rows: Columns, **named: Any) -> Floats:
        shape, log_ratio = named["shape"], np.log(y) - latent
        constant = np.log(shape / (2 * np.pi)) / 2 - stirling_error(shape) - np.log(y)
        return shape * (log_ratio - np.expm1(log_ratio)) + constant

    def cdf(self, y: Floats, latent: Floats, rows: Columns, **named: Any) -> Floats:
        return gammainc(named["shape"], named["shape"] * np.maximum(y, 0) * np.exp(-latent))

    def draw(self, latent: Floats, rows: Columns, rng: Generator, **named: Any) -> Floats:
        draws = rng.gamma(named["shape"], np.exp(latent) / named["shape"])
        return np.maximum(draws, np.finfo(float).tiny)
