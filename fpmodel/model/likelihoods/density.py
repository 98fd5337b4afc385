"""Rows that are known only by their log probability."""

from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtri

from fpmodel.base.arrays import Bools, Floats, Ints, pieces
from fpmodel.model.conditioning import Normal
from fpmodel.model.likelihoods.auxiliary import SCALES, Auxiliary
from fpmodel.model.likelihoods.quadrature import AtPoints, Quadrature
from fpmodel.model.likelihoods.rows import Rows, Tilted

# The distribution function is integrated in panels that end at these standard deviations, with so
# many Gauss-Legendre nodes in each. That gives a normal score to about 0.001.
_EDGES, _PANEL = np.array([-8, -4.5, -2, 0, 2, 4.5, 8]), leggauss(4)
# Rows whose nodes are held at once.
_AT_ONCE = 2**11


class NotANumberError(ValueError, FloatingPointError):
    """A log probability is NaN. A line search takes it for a step that went too far."""


def keywords(likelihood: Any, auxiliary: Auxiliary) -> dict[str, Any]:
    """The parameters, as a likelihood's methods take them."""
    pairs = zip(likelihood.parameters, auxiliary.link, strict=True)
    return {name: SCALES[likelihood.scales.get(name)].back(value) for name, value in pairs}


@attrs.frozen(eq=False)
class DensityRows(Rows):
    """Of a `Likelihood`. A row's own parameters are the likelihood's, each on its scale."""

    likelihood: Any
    outcomes: Floats
    auxiliary: Auxiliary

    @property
    def size(self) -> int:
        return len(self.auxiliary.link)

    @property
    def unit(self) -> float:
        return float(np.sqrt(self.auxiliary.noise_variance))

    def log_probability(self, latent: Floats) -> Floats:
        values = self._call("log_probability", self._columns[0], latent)
        if not np.max(values, initial=-np.inf) < np.inf:
            self._refuse(values, latent)
        return values

    def tilted(self, mean: Floats, variance: Floats, near: Normal | None = None) -> Tilted:
        return Quadrature(self, mean, variance, near) if variance.any() else AtPoints(self, mean)

    def log_masses(self, means: Floats, variance: Floats) -> Floats:
        if not variance.any():
            return self.log_probability(means)
        flat, result = means.ravel(), np.empty(means.size)
        for part in pieces(means.size, _AT_ONCE):
            rows = np.arange(*part.indices(means.size)) % len(variance)
            result[part] = Quadrature(self.take(rows), flat[part], variance[rows], None).log_mass
        return result.reshape(means.shape)

    @property
    def jacobian(self) -> Floats:
        identity = np.eye(self.size, self.size + 1)[:, None]
        return np.broadcast_to(identity, (self.size, len(self.outcomes), self.size + 1))

    def take(self, rows: Ints | slice) -> Self:
        return attrs.evolve(self, outcomes=self.outcomes[rows], auxiliary=self.auxiliary.take(rows))

    def moved(self, step: Floats) -> Self:
        return attrs.evolve(self, auxiliary=self.auxiliary.moved(step))

    @property
    def is_measured(self) -> Bools:
        return np.zeros(len(self.outcomes), dtype=bool)

    def quantile_residuals(self, mean: Floats, variance: Floats, uniforms: Floats) -> Floats:
        """Phi^-1((1 - U) P(Y < y) + U P(Y <= y))."""
        if not self.likelihood.defines("cdf"):
            return np.empty(0)
        below, up_to = self.distribution_function(mean, variance)
        return ndtri(np.clip(below + uniforms * (up_to - below), 1e-16, 1 - 1e-16))

    def distribution_function(self, mean: Floats, variance: Floats) -> Floats:
        """(2, row): P(Y < y) and P(Y <= y), when eta ~ N(mean, variance).

        A large count makes P(Y <= y | eta) a step in eta. So the panels of the quadrature follow
        both that normal distribution and the tilted one, which lies at the step.
        """
        result = np.empty((2, len(mean)))
        for part in pieces(len(mean), _AT_ONCE):
            rows, sd = self.take(part), np.sqrt(variance[part]) + 1e-9 * self.unit
            rule = Quadrature(rows, mean[part], variance[part], None).rule
            at_step = (rule.centre - mean[part] + np.outer(_EDGES, rule.sd)) / sd
            edges = np.vstack([np.outer(_EDGES, np.ones(len(sd))), at_step.clip(*_EDGES[[0, -1]])])
            edges = np.sort(edges, axis=0)
            halves = np.diff(edges, axis=0) / 2
            nodes = edges[:-1] + halves * (1 + _PANEL[0][:, None, None])
            weights = halves * _PANEL[1][:, None, None] * np.exp(-(nodes**2) / 2)
            y, latent = rows._columns[0], mean[part] + sd * nodes
            for total, limit in zip(result, (y - 1e-10 * np.abs(y) - 1e-300, y), strict=True):
                chances = rows._call("cdf", limit, latent)
                total[part] = np.sum(weights * chances, axis=(0, 1)) / weights.sum(axis=(0, 1))
        return result

    def gives_zeros(self, latent: Floats) -> bool:
        """Whether 0 has a chance of its own at some of these `latent` values."""
        if not self.likelihood.defines("cdf"):
            return False
        below, up_to = (self._call("cdf", np.full(len(latent), y), latent) for y in (-1e-300, 0))
        return bool(np.any(up_to - below > 1e-6))

    def with_outcome(self, value: float) -> Self:
        """The same rows, if each had this outcome."""
        outcomes = self.outcomes.copy()
        outcomes[:, 0] = value
        return attrs.evolve(self, outcomes=outcomes)

    @cached_property
    def _columns(self) -> Floats:
        return np.ascontiguousarray(self.outcomes.T)

    def _call(self, method: str, y: Floats, latent: Floats) -> Floats:
        likelihood = self.likelihood
        rows = dict(zip(likelihood.columns, self._columns[1:], strict=True))
        with np.errstate(all="ignore"):
            named = keywords(likelihood, self.auxiliary)
            values = getattr(likelihood, method)(y, latent, rows, **named)
        if np.shape(values) != latent.shape:
            raise ValueError(
                f"{method} of {type(likelihood).__name__} must give one value for each latent "
                f"value, of shape {latent.shape}, but gave the shape {np.shape(values)}. Let y, "
                "which has one value for each row, broadcast against them, and sum nothing"
            )
        return np.asarray(values, dtype=float)

    def _refuse(self, values: Floats, latent: Floats) -> None:
        """Of the values that are NaN or infinite, it names the one whose eta is nearest to 0."""
        distances = np.where(values < np.inf, np.inf, np.nan_to_num(np.abs(latent), nan=1e300))
        place = np.unravel_index(distances.argmin(), values.shape)
        named = keywords(self.likelihood, self.auxiliary.take(int(place[-1])))
        at = {"y": self._columns[0, place[-1]], "latent": latent[place], **named}
        raise NotANumberError(
            f"log_probability of {type(self.likelihood).__name__} is {values[place]} at "
            f"{', '.join(f'{name} = {value:.6g}' for name, value in at.items())}. It must be a "
            "number, or -inf, for every outcome and every real latent value"
        )
