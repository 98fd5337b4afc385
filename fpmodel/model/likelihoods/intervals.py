"""Rows that say which interval W = eta + noise lies in, as those of every `Link` do."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, logsumexp, ndtri_exp, softmax

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.compiled import intervals as loops
from fpmodel.compiled.bits import bits_of
from fpmodel.compiled.intervals import Derivatives, Intervals, Mixture, Sweeps
from fpmodel.model.conditioning import Normal, Posterior, Sites
from fpmodel.model.likelihoods.rows import RowInformation, Rows, Stretch, Tilted

# Sweeps over a subject's rows before the conditioning is done afresh. Most need two or three.
_SWEEPS_AT_ONCE = 8


@attrs.frozen(eq=False, kw_only=True)
class IntervalRows(Rows):
    """p(y | eta) = P(lower < eta + noise < upper), or the noise's density if the ends are equal.

    A row's own parameters are its lower end, its upper end and log sigma^2.

    Attributes
    ----------
    lower, upper, noise_variance : (row,)
    mixture : Mixture
    end_derivatives : callable
        Gives the ends' derivatives in the link's parameters, of shape (2, row, parameter).
    """

    lower: Floats
    upper: Floats
    noise_variance: Floats
    mixture: Mixture
    end_derivatives: Callable[[], Floats]

    def log_probability(self, latent: Floats) -> Floats:
        return self.tilted(latent, np.zeros(latent.shape[-1])).log_mass

    def tilted(self, mean: Floats, variance: Floats, near: Normal | None = None) -> Tilted:
        return _TruncatedNormals(self, mean, variance)

    @cached_property
    def jacobian(self) -> Floats:  # type: ignore[override]
        of_ends = self.end_derivatives()
        jacobian = np.zeros((3, len(self.lower), of_ends.shape[2] + 1))
        jacobian[:2, :, :-1], jacobian[2, :, -1] = of_ends, 1
        return jacobian

    def take(self, rows: Ints | slice) -> Self:
        return attrs.evolve(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            noise_variance=self.noise_variance[rows],
            end_derivatives=lambda: self.jacobian[:2, rows, :-1],
        )

    @cached_property
    def is_measured(self) -> Bools:  # type: ignore[override]
        return self.lower == self.upper

    @cached_property
    def has_gaussian_noise(self) -> bool:
        return self.mixture.variances.tolist() == [1]

    @property
    def is_gaussian(self) -> Bools:
        return self.is_measured & self.has_gaussian_noise

    def with_exact_sites(self, sites: Sites) -> Sites:
        """tau = 1 / sigma^2 and nu = y / sigma^2."""
        if not (is_gaussian := self.is_gaussian).any():
            return sites
        return Sites(
            precision=np.where(is_gaussian, 1 / self.noise_variance, sites.precision),
            linear=np.where(is_gaussian, self.lower / self.noise_variance, sites.linear),
        )

    def updated_sites(
        self, posterior: Posterior, tolerance: float, damping: float
    ) -> tuple[Sites, float]:
        """One row at a time, which needs no damping and a fraction of the sweeps."""
        predictor, width = posterior.predictor, posterior.predictor.design.n_columns
        state = Sweeps(
            mean=predictor.mean,
            weights=posterior.means.weights[-1][:, 0],
            covariances=posterior.covariances.weights,
            precision=posterior.sites.precision.copy(),
            linear=posterior.sites.linear.copy(),
            tolerance=float(tolerance),
            # Subjects that share an outer unit must hear of each other between sweeps.
            max_sweeps=1 if len(predictor.factors) > 1 else _SWEEPS_AT_ONCE,
        )
        room = np.empty((width, width)), np.empty((2, width))
        move = loops.update_sites(*self._for_loops, predictor.design, state, *room)
        return Sites(state.precision, state.linear), move

    def quantile_residuals(self, mean: Floats, variance: Floats, uniforms: Floats) -> Floats:
        """Phi^-1((1 - U) F(lower) + U F(upper)), where F is the distribution function of W."""
        sds = np.sqrt(variance + self.noise_variance * self.mixture.variances[:, None])

        def log_below(ends: Floats) -> Floats:
            return logsumexp(log_ndtr(ends / sds), axis=0, b=self.mixture.chances[:, None])

        low, high = self.lower - mean, self.upper - mean
        # W is symmetric, so work in the lower tail, where small chances keep their digits.
        sign = np.where(low > -high, -1.0, 1.0)
        low, high = np.sort([sign * low, sign * high], axis=0)
        below = np.logaddexp(
            log_below(low) + np.log1p(-uniforms), log_below(high) + np.log(uniforms)
        )
        return sign * ndtri_exp(below)

    def expected_noise(self, mean: Floats, variance: Floats) -> Floats:
        """Within each part of the mixture it is the noise's variance times the score."""
        gaussian = Mixture(np.ones(1), np.ones(1))
        parts = [
            attrs.evolve(self, mixture=gaussian, noise_variance=self.noise_variance * ratio)
            for ratio in self.mixture.variances
        ]
        log_masses = np.array([part.tilted(mean, variance).log_mass for part in parts])
        shares = softmax(log_masses + np.log(self.mixture.chances)[:, None], axis=0)
        noise = [part.noise_variance * part.tilted(mean, variance).score for part in parts]
        return np.sum(shares * noise, axis=0)

    def measured_at(self, latent: Floats) -> Self:
        """The same rows, if W had been seen to have these values."""
        values = np.clip(latent, self.lower, self.upper)
        return attrs.evolve(self, lower=values, upper=values)

    def draw_variances(self, latent: Floats, rng: Generator) -> Floats:
        """(row,): the noise's variance from the mixture, given the interval and eta."""
        ratios = np.empty(len(latent))
        loops.draw_variances(*self._for_loops, latent, ratios, bits_of(rng))
        return self.noise_variance * ratios

    def add_noise(self, latent: Floats, noise_sd: Floats, rng: Generator) -> Floats:
        """(draw, row): W given the interval, `latent` values eta, and Gaussian noise."""
        draws = np.array(latent, order="C")
        loops.add_noise(self._for_loops[0], noise_sd, draws, bits_of(rng))
        return draws

    @cached_property
    def _for_loops(self) -> tuple[Intervals, Any, Floats]:
        """The first arguments of every loop: the rows, the mixture, and room for its shares."""
        rows = Intervals(self.lower, self.upper, self.noise_variance)
        mixture = None if self.has_gaussian_noise else self.mixture
        return rows, mixture, np.empty(len(self.mixture.chances))


@attrs.frozen(eq=False)
class _TruncatedNormals(Tilted):
    rows: IntervalRows
    mean: Floats
    variance: Floats

    @cached_property
    def log_mass(self) -> Floats:  # type: ignore[override]
        result, mean = np.empty(self.mean.shape), _as_matrix(self.mean)
        loops.log_masses(*self.rows._for_loops, mean, self.variance, _as_matrix(result))
        return result

    @property
    def score(self) -> Floats:
        return self._derivatives.score

    @property
    def information(self) -> Floats:
        return self._derivatives.information

    @property
    def parameter_scores(self) -> Floats:
        """In the lower end, the upper end and the noise, which `Derivatives` holds in turn."""
        return self._stacked_derivatives[2:5]

    def parameter_information(
        self, jacobian: Floats, stretch: Stretch, weights: Floats
    ) -> RowInformation:
        """To a row that is not measured, more noise is the same as ends nearer its mean."""
        rows, about_lower = self.rows, self._derivatives.lower_information
        between = self.parameter_scores[0] * self.parameter_scores[1]
        about_upper = self.information - about_lower - 2 * between
        noise_share = rows.noise_variance / (rows.noise_variance + self.variance)
        ends = np.array([rows.lower, rows.upper]) - self.mean
        by_noise = np.where(np.isfinite(ends) & ~rows.is_measured, ends, 0) * (-noise_share / 2)
        lower, upper = jacobian[:2] + by_noise[:, :, None] * jacobian[2]
        with_lower = about_lower[:, None] * lower + between[:, None] * upper
        with_upper = about_upper[:, None] * upper + between[:, None] * lower
        total = (lower.T * weights) @ with_lower + (upper.T * weights) @ with_upper
        total += (jacobian[2].T * (weights * rows.is_measured * noise_share**2 / 2)) @ jacobian[2]
        return RowInformation(with_mean=-with_lower - with_upper, total=total)

    @property
    def _derivatives(self) -> Derivatives:
        return Derivatives._make(self._stacked_derivatives)

    @cached_property
    def _stacked_derivatives(self) -> Floats:
        result = np.empty((len(Derivatives._fields), *self.mean.shape))
        mean = _as_matrix(self.mean)
        matrices = Derivatives._make(result.reshape(len(result), *mean.shape))
        loops.derivatives(*self.rows._for_loops, mean, self.variance, matrices)
        return result


def _as_matrix(by_row: Floats) -> Floats:
    return np.ascontiguousarray(by_row).reshape(math.prod(by_row.shape[:-1]), by_row.shape[-1])
