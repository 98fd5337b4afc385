"""Tables of counts and amounts with a known truth, and likelihoods as a user would write them."""

from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import boxcox, expit, ndtr

import fpmodel as fp

EFFECT = 0.3


def latent_table(n_subjects, n_times, rng, level=1.0, sd=0.7, effect=EFFECT):
    """Half of the subjects have x = 1. Each has its own level and slope in `latent`."""
    subject = np.repeat(np.arange(n_subjects), n_times)
    time, x = np.tile(np.linspace(0, 1, n_times), n_subjects), subject % 2
    own = rng.standard_normal((n_subjects, 2))[subject]
    latent = (
        level + effect * x + 0.3 * np.sin(3 * time) + sd * (own[:, 0] + own[:, 1] * (time - 0.5))
    )
    return pd.DataFrame({"subject": subject, "time": time, "x": x, "latent": latent})


def negative_binomial(rng, latent, size):
    return rng.poisson(rng.gamma(size, np.exp(latent) / size))


def count_table(n_subjects=60, n_times=5, seed=1, size=3.0, **design):
    """Negative binomial `y` over `weeks`, and binomial `k` in `n` trials."""
    rng = np.random.default_rng(seed)
    table = latent_table(n_subjects, n_times, rng, **design)
    table["weeks"], table["n"] = rng.integers(1, 5, len(table)), rng.integers(5, 20, len(table))
    table["y"] = negative_binomial(rng, table["latent"] + np.log(table["weeks"]), size)
    return table.assign(k=rng.binomial(table["n"], expit(table["latent"] - 1)))


@attrs.frozen
class BoxCox(fp.Likelihood):
    parameters: ClassVar = {"power": 1.0, "log_sd": 0.0}

    def log_probability(self, y, latent, rows, power, log_sd):
        return stats.norm.logpdf(boxcox(y, power), latent, np.exp(log_sd)) + (power - 1) * np.log(y)


@attrs.frozen
class Misclassified(fp.Likelihood):
    parameters: ClassVar = {"flip": 0.1}
    scales: ClassVar = {"flip": "logit"}

    def log_probability(self, y, latent, rows, flip):
        return np.log(flip + (1 - 2 * flip) * ndtr((2 * y - 1) * latent))


@attrs.frozen
class Beta(fp.Likelihood):
    parameters: ClassVar = {"precision": 3.0}
    scales: ClassVar = {"precision": "log"}

    def log_probability(self, y, latent, rows, precision):
        return stats.beta.logpdf(y, expit(latent) * precision, expit(-latent) * precision)


@attrs.frozen
class SkewNormal(fp.Likelihood):
    """Its skewness starts where the likelihood has a saddle."""

    parameters: ClassVar = {"skew": 0.0, "log_sd": 0.0}

    def log_probability(self, y, latent, rows, skew, log_sd):
        return stats.skewnorm.logpdf(y, skew, latent, np.exp(log_sd))


@attrs.frozen
class Laplace(fp.Likelihood):
    parameters: ClassVar = {"log_scale": 0.0}

    def log_probability(self, y, latent, rows, log_scale):
        return -np.abs(y - latent) * np.exp(-log_scale) - log_scale - np.log(2)


@attrs.frozen
class Hurdle(fp.Likelihood):
    """A zero, or else a negative binomial count that is not 0."""

    parameters: ClassVar = {"size": 1.0, "zero": 0.3}
    scales: ClassVar = {"size": "log", "zero": "logit"}

    def log_probability(self, y, latent, rows, size, zero):
        chance = size / (size + np.exp(latent))
        positive = stats.nbinom.logpmf(y, size, chance) - np.log(-np.expm1(size * np.log(chance)))
        return np.where(y == 0, np.log(zero), np.log1p(-zero) + positive)


@attrs.frozen
class EllipticalSlice(fp.EffectSampler):
    """Murray, Adams and MacKay (2010), for all chains and units at once."""

    def sample(self, target, start, n_draws, rng):
        draws, state = np.empty((len(start), n_draws, *start.shape[1:])), start
        for draw in range(n_draws):
            level = target.log_ratio(state) + np.log(rng.random(state.shape[:2]))
            other, angle = rng.standard_normal(state.shape), rng.uniform(0, 2 * np.pi, level.shape)
            low, high, is_open = angle - 2 * np.pi, angle, np.ones(level.shape, dtype=bool)
            while is_open.any():
                proposal = state * np.cos(angle)[..., None] + other * np.sin(angle)[..., None]
                is_open = target.log_ratio(proposal) <= level
                low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
                angle = np.where(is_open, rng.uniform(low, high), angle)
            state = draws[:, draw] = proposal
        return draws, {}
