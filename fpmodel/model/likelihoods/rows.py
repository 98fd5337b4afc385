"""What every reader of the model may ask of some rows, whatever their likelihood."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.model.conditioning import Normal, Posterior, Sites


class RowInformation(NamedTuple):
    """Minus the second derivatives of log Z in the parameters of the likelihood.

    `with_mean` (row, parameter) is between them and each row's mean, and `total`
    (parameter, parameter) is among them, summed over the rows.
    """

    with_mean: Floats
    total: Floats


class Stretch(NamedTuple):
    """As a parameter rises by h, each eta less its `offset` is multiplied by exp(h `rates`)."""

    rates: Floats | None
    offset: Floats


class Tilted(ABC):
    """log Z and its derivatives, where Z is the integral of p(y | eta) N(eta; mean, variance).

    The tilted distribution is that integrand over Z. Its mean is mean + variance * score, and its
    variance is variance - variance^2 * information. Each is worked out when it is first read.
    """

    @property
    @abstractmethod
    def log_mass(self) -> Floats:
        """(..., row): log Z."""

    @property
    @abstractmethod
    def score(self) -> Floats:
        """(..., row): its derivative in the mean."""

    @property
    @abstractmethod
    def information(self) -> Floats:
        """(..., row): minus its second derivative in the mean."""

    @property
    @abstractmethod
    def parameter_scores(self) -> Floats:
        """(own, ..., row): its derivatives in the row's own parameters, as `Rows.jacobian` has
        them."""

    @abstractmethod
    def parameter_information(
        self, jacobian: Floats, stretch: Stretch, weights: Floats
    ) -> RowInformation:
        """For one mean at each row, and the own parameters' `jacobian` (own, row, parameter). The
        rows count by their `weights` in the total."""


class Rows(ABC):
    """A likelihood with its parameters fixed and its outcomes filled in: p(y_j | eta_j)."""

    @abstractmethod
    def log_probability(self, latent: Floats) -> Floats:
        """log p(y | eta), for `latent` values eta of shape (..., row)."""

    @abstractmethod
    def tilted(self, mean: Floats, variance: Floats, near: Normal | None = None) -> Tilted:
        """`variance` has the shape (row,), and may be 0. The tilted distribution may be known to
        lie `near` another."""

    def log_masses(self, means: Floats, variance: Floats) -> Floats:
        """log Z of `tilted`, for many `means` (..., row) at each row."""
        return self.tilted(means, variance).log_mass

    @property
    @abstractmethod
    def jacobian(self) -> Floats:
        """(own, row, k + 1): the derivatives of each row's own parameters, such as the ends of its
        interval, in its `Auxiliary.link` and its log sigma^2."""

    @abstractmethod
    def take(self, rows: Ints | slice) -> Self:
        """Some of the rows."""

    @property
    @abstractmethod
    def is_measured(self) -> Bools:
        """(row,): whether the outcome is eta plus symmetric noise."""

    @abstractmethod
    def quantile_residuals(self, mean: Floats, variance: Floats, uniforms: Floats) -> Floats:
        """Normal scores of the outcomes (Dunn and Smyth 1996); none if the rows cannot say."""

    @property
    def is_gaussian(self) -> Bools:
        """(row,): whether the row is its own site, so that no approximation is needed."""
        return np.zeros_like(self.is_measured)

    def with_exact_sites(self, sites: Sites) -> Sites:
        """With the sites of the rows that are Gaussian."""
        return sites

    def updated_sites(
        self, posterior: Posterior, tolerance: float, damping: float
    ) -> tuple[Sites, float]:
        """A sweep of expectation propagation, and the largest move in standard deviations.

        All sites move at once, by the share `damping`, toward those that match the tilted moments:

            tau = information / (1 - information * v),    nu = tau * mean + score * (1 + tau * v)

        with the cavity's mean and variance v. A row that is not log-concave may ask for a negative
        tau, which could leave no Gaussian at all. It then matches the mean alone.
        """
        sites, cavity, marginal = posterior.sites, posterior.cavity, posterior.marginal
        tilted = self.tilted(cavity.mean, cavity.variance, near=marginal)
        information = np.maximum(tilted.information, 0)
        precision = information / np.maximum(1 - information * cavity.variance, 1e-12)
        linear = precision * cavity.mean + tilted.score * (1 + precision * cavity.variance)
        d_precision, d_linear = precision - sites.precision, linear - sites.linear
        shifts = (d_linear - d_precision * marginal.mean) ** 2 * marginal.variance
        move = np.sqrt(np.max(shifts + (d_precision * marginal.variance) ** 2, initial=0))
        moved = Sites(sites.precision + damping * d_precision, sites.linear + damping * d_linear)
        return moved, float(move)

    def expected_noise(self, mean: Floats, variance: Floats) -> Floats:
        """E[W - eta] under the tilted distribution."""
        raise ValueError(
            'only a Link has a latent value apart from the curve: ask for kind="quantile"'
        )
