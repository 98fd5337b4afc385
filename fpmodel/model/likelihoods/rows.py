"""What every reader of the model may ask of some rows, whatever their likelihood."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.model.conditioning import Posterior, Sites

# The share of its step that a site takes when all move at once. Whole steps can oscillate.
_DAMPING = 0.7


class Tilted(NamedTuple):
    """Derivatives of log Z, where Z is the integral of p(y | eta) N(eta; mean, variance).

    The tilted distribution is that integrand over Z. Its mean is mean + variance * score, and its
    variance is variance - variance^2 * information.

    Attributes
    ----------
    score, information : (..., row)
        The derivative in the mean, and minus the second derivative.
    parameter_scores : (k, ..., row)
        The derivatives in each row's own k parameters, such as the ends of its interval.
    """

    score: Floats
    information: Floats
    parameter_scores: Floats


class RowInformation(NamedTuple):
    """Minus the second derivatives of log Z in the likelihood's parameters and log sigma^2.

    `with_mean` (row, parameter) is between them and each row's mean, and `total`
    (parameter, parameter) is among them, summed over the rows.
    """

    with_mean: Floats
    total: Floats


class Rows(ABC):
    """A likelihood with its parameters fixed and its outcomes filled in: p(y_j | eta_j).

    A `mean` has the shape (..., row), and a `variance` the shape (row,). A variance may be 0.
    """

    @abstractmethod
    def log_mass(self, mean: Floats, variance: Floats) -> Floats:
        """log Z, as in `Tilted`."""

    @abstractmethod
    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        """The derivatives of `log_mass`."""

    @abstractmethod
    def chain_rule(self, parameter_scores: Floats) -> Floats:
        """From the rows' own parameters (k, row) to the likelihood's and log sigma^2: (row, m)."""

    @abstractmethod
    def information(self, mean: Floats, variance: Floats) -> RowInformation:
        """For one `mean` at each row."""

    @abstractmethod
    def take(self, rows: Ints | slice) -> Self:
        """Some of the rows."""

    @property
    @abstractmethod
    def is_measured(self) -> Bools:
        """(row,): whether the outcome is eta plus symmetric noise."""

    def log_probability(self, latent: Floats) -> Floats:
        """log p(y | eta), for `latent` values eta of shape (..., row)."""
        return self.log_mass(latent, np.zeros(latent.shape[-1]))

    @property
    def is_gaussian(self) -> Bools:
        """(row,): whether the row is its own site, so that no approximation is needed."""
        return np.zeros_like(self.is_measured)

    def with_exact_sites(self, sites: Sites) -> Sites:
        """With the sites of the rows that are Gaussian."""
        return sites

    def updated_sites(self, posterior: Posterior, tolerance: float) -> tuple[Sites, float]:
        """A sweep of expectation propagation, and the largest move in standard deviations.

        By moment matching, every site moves toward the one that gives the tilted moments:

            tau = information / (1 - information * v),    nu = tau * mean + score * (1 + tau * v)

        with the cavity's mean and variance v. A row that is not log-concave may ask for a negative
        tau, which could leave no Gaussian at all. It then matches the mean alone.
        """
        sites, cavity = posterior.sites, posterior.cavity
        tilted = self.tilted(cavity.mean, cavity.variance)
        information = np.maximum(tilted.information, 0)
        precision = information / np.maximum(1 - information * cavity.variance, 1e-12)
        linear = precision * cavity.mean + tilted.score * (1 + precision * cavity.variance)
        d_precision, d_linear = precision - sites.precision, linear - sites.linear
        marginal = posterior.marginal
        shift = (d_linear - d_precision * marginal.mean) * np.sqrt(marginal.variance)
        move = np.max(np.hypot(shift, d_precision * marginal.variance), initial=0)
        moved = Sites(sites.precision + _DAMPING * d_precision, sites.linear + _DAMPING * d_linear)
        return moved, float(move)

    def quantile_residuals(self, mean: Floats, variance: Floats, uniforms: Floats) -> Floats:
        """Normal scores of the outcomes (Dunn and Smyth 1996); none if the rows cannot say."""
        return np.empty(0)

    def expected_noise(self, mean: Floats, variance: Floats) -> Floats:
        """E[W - eta] under the tilted distribution."""
        raise ValueError("only a Link has a latent value apart from the curve, and so a residual")
