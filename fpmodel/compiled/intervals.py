"""Rows that say which interval W = eta + noise lies in: their probabilities and derivatives.

If eta ~ N(mean, variance) and the noise is Gaussian, then W is N(mean, variance + noise variance),
so the tilted distribution's mass and moments have closed forms. Other noise is a scale mixture of
Gaussians, and its row is the same mixture of those forms.
"""

import math
from typing import Any, NamedTuple

from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import Bits, standard_normal, uniform
from fpmodel.compiled.design import BandedDesign
from fpmodel.compiled.jit import compiled, inlined
from fpmodel.compiled.normal import LOG_ROOT_TAU, end_densities, finite, log_mass, normal_within
from fpmodel.compiled.vectors import add_outer, add_scaled, index


class Intervals(NamedTuple):
    """Each row's ends, which are equal if W was measured, and its noise's sigma^2."""

    lower: Floats
    upper: Floats
    noise_variance: Floats


class Mixture(NamedTuple):
    """The `chances` of the `variances` of noise / sigma. For Gaussian noise, loops take None."""

    chances: Floats
    variances: Floats


class Derivatives(NamedTuple):
    """Of a row's log probability, for one row or as arrays.

    Attributes
    ----------
    score, information
        The derivative in the mean, and minus the second derivative.
    lower_score, upper_score, noise_score
        The derivatives in the ends and in log sigma^2. A measured row has only a lower end. Moving
        both ends and the mean together changes nothing, so the first two add up to -score.
    lower_information
        Minus the second derivative in the lower end.
    """

    score: Any
    information: Any
    lower_score: Any
    upper_score: Any
    noise_score: Any
    lower_information: Any


@compiled
def _log_probability(lower: float, upper: float, variance: float) -> float:
    """log P(lower < N(0, variance) < upper), or the log density if the ends are equal."""
    sd = math.sqrt(variance)
    if lower == upper:
        return -0.5 * lower * lower / variance - math.log(sd) - LOG_ROOT_TAU
    return log_mass(lower / sd, upper / sd)


@inlined
def _gaussian_derivatives(lower: float, upper: float, noise: float, variance: float) -> Derivatives:
    """For ends that are measured from the mean. With a and b the standardized ends, f the truncated
    normal's density, and s^2 the variance of W:

        score = (f(a) - f(b)) / s,    information = score^2 + (b f(b) - a f(a)) / s^2

    The derivative in the variance is (score^2 - information) / 2, by the heat equation.
    """
    precision = 1 / (noise + variance)
    if lower == upper:
        score, information = lower * precision, precision
        lower_score, lower_information = -score, precision
    else:
        inverse_sd = math.sqrt(noise + variance) * precision
        a, b = lower * inverse_sd, upper * inverse_sd
        at_a, at_b = end_densities(a, b)
        score, lower_score = (at_a - at_b) * inverse_sd, -at_a * inverse_sd
        information = score * score + (finite(b) * at_b - finite(a) * at_a) * precision
        information = min(information, precision)
        lower_information = at_a * (at_a - finite(a)) * precision
    noise_score = 0.5 * noise * (score * score - information)
    upper_score = -score - lower_score
    return Derivatives(score, information, lower_score, upper_score, noise_score, lower_information)


@compiled
def _mixture_log_probability(
    lower: float, upper: float, noise: float, variance: float, mixture: Mixture, shares: Floats
) -> float:
    """Also writes each part's chance given the row to `shares`."""
    peak, total = -1e300, 0.0
    for part in range(len(shares)):
        shares[part] = _log_probability(lower, upper, variance + noise * mixture.variances[part])
        peak = max(peak, shares[part])
    for part in range(len(shares)):
        shares[part] = mixture.chances[part] * math.exp(shares[part] - peak)
        total += shares[part]
    for part in range(len(shares)):
        shares[part] /= total
    return peak + math.log(total)


@compiled
def _mixture_derivatives(
    lower: float, upper: float, noise: float, variance: float, mixture: Mixture, shares: Floats
) -> Derivatives:
    """Scores are means over the parts, and an information is its mean less the score's variance."""
    _mixture_log_probability(lower, upper, noise, variance, mixture, shares)
    score = information = lower_score = noise_score = lower_information = 0.0
    for part in range(len(shares)):
        share = shares[part]
        one = _gaussian_derivatives(lower, upper, noise * mixture.variances[part], variance)
        score += share * one.score
        information += share * (one.information - one.score**2)
        lower_score += share * one.lower_score
        noise_score += share * one.noise_score
        lower_information += share * (one.lower_information - one.lower_score**2)
    information += score**2
    lower_information += lower_score**2
    upper_score = -score - lower_score
    return Derivatives(score, information, lower_score, upper_score, noise_score, lower_information)


@inlined
def _derivatives(
    lower: float,
    upper: float,
    noise: float,
    variance: float,
    mixture: Mixture | None,
    shares: Floats,
) -> Derivatives:
    if mixture is None:
        return _gaussian_derivatives(lower, upper, noise, variance)
    return _mixture_derivatives(lower, upper, noise, variance, mixture, shares)


@compiled
def log_masses(
    rows: Intervals,
    mixture: Mixture | None,
    shares: Floats,
    means: Floats,
    variances: Floats,
    result: Floats,
) -> None:
    """Each row's log probability, for `means` (draw, row) and `variances` (row,) of eta."""
    for draw in range(len(means)):
        for j in range(len(variances)):
            lower, upper = rows.lower[j] - means[draw, j], rows.upper[j] - means[draw, j]
            noise = rows.noise_variance[j]
            if mixture is None:
                value = _log_probability(lower, upper, noise + variances[j])
            else:
                value = _mixture_log_probability(lower, upper, noise, variances[j], mixture, shares)
            result[draw, j] = value


@compiled
def derivatives(
    rows: Intervals,
    mixture: Mixture | None,
    shares: Floats,
    means: Floats,
    variances: Floats,
    result: Derivatives,
) -> None:
    """The derivatives of `log_masses`. A row's draws come together, and share its spread."""
    for j in range(index(len(variances))):
        lower, upper = rows.lower[j], rows.upper[j]
        noise, variance = rows.noise_variance[j], variances[j]
        for draw in range(index(len(means))):
            mean = means[draw, j]
            row = _derivatives(lower - mean, upper - mean, noise, variance, mixture, shares)
            result.score[draw, j] = row.score
            result.information[draw, j] = row.information
            result.lower_score[draw, j] = row.lower_score
            result.upper_score[draw, j] = row.upper_score
            result.noise_score[draw, j] = row.noise_score
            result.lower_information[draw, j] = row.lower_information


class Sweeps(NamedTuple):
    """What sequential expectation propagation starts from, and the sites that it updates in place.

    Attributes
    ----------
    mean : (row,)
        Of eta, without the subject's weights.
    weights, covariances : (subject, column), (subject, column, column)
        The weights' posterior mean and covariance under the sites.
    precision, linear : (row,)
        The sites' tau and nu.
    """

    mean: Floats
    weights: Floats
    covariances: Floats
    precision: Floats
    linear: Floats
    tolerance: float
    max_sweeps: int


@compiled
def update_sites(
    rows: Intervals,
    mixture: Mixture | None,
    shares: Floats,
    design: BandedDesign,
    state: Sweeps,
    covariance: Floats,
    vectors: Floats,
) -> float:
    """Sequential expectation propagation within each subject (Rasmussen and Williams 2006, 3.6).

    Each site in turn is set so that the cavity times the site has the tilted moments, and the
    weights' Gaussian follows by a rank-one update. Returns the largest move of a subject in its
    last sweep, in standard deviations. `covariance` and `vectors` are room to work.
    """
    weights, gain, largest = 0, 1, 0.0  # the first two name the rows of `vectors`
    for i in range(len(state.weights)):
        to_point, moved = design.grid_starts[i] - design.offsets[i], 0.0
        for k in range(design.n_columns):
            vectors[weights, k] = state.weights[i, k]
            for m in range(design.n_columns):
                covariance[k, m] = state.covariances[i, k, m]
        for _ in range(state.max_sweeps):
            moved = 0.0
            for j in range(design.offsets[i], design.offsets[i + 1]):
                if mixture is None and rows.lower[j] == rows.upper[j]:
                    continue
                first, values = design.firsts[j + to_point], design.values[j + to_point]
                for k in range(design.n_columns):
                    vectors[gain, k] = 0.0
                for k in range(len(values)):
                    add_scaled(vectors, gain, covariance, first + k, values[k])
                centre = variance = 0.0
                for k in range(len(values)):
                    centre += values[k] * vectors[weights, first + k]
                    variance += values[k] * vectors[gain, first + k]

                # All that follows is measured from the row's mean.
                tau = state.precision[j]
                nu = state.linear[j] - tau * state.mean[j]
                widening = 1 / max(1 - tau * variance, 1e-12)
                cavity_mean = (centre - nu * variance) * widening
                cavity_variance = variance * widening
                lower = rows.lower[j] - state.mean[j] - cavity_mean
                upper = rows.upper[j] - state.mean[j] - cavity_mean
                noise = rows.noise_variance[j]
                row = _derivatives(lower, upper, noise, cavity_variance, mixture, shares)
                # An outlier's information is negative, and could leave no Gaussian at all.
                information = max(row.information, 0.0)
                narrowing = 1 / max(1 - information * cavity_variance, 1e-12)
                new_tau = information * narrowing
                new_nu = (row.score + information * cavity_mean) * narrowing
                state.precision[j], state.linear[j] = new_tau, new_nu + new_tau * state.mean[j]

                factor = 1 / (1 + (new_tau - tau) * variance)
                shrinkage = (new_tau - tau) * factor
                step = (new_nu - nu) * factor - shrinkage * centre
                add_scaled(vectors, weights, vectors, gain, step)
                add_outer(covariance, vectors, gain, -shrinkage)
                moved += step**2 * variance + (shrinkage * variance) ** 2
            if moved < state.tolerance**2:
                break
        largest = max(largest, moved)
    return math.sqrt(largest)


@compiled
def draw_variances(
    rows: Intervals, mixture: Mixture, shares: Floats, latent: Floats, result: Floats, bits: Bits
) -> None:
    """Each row's variance of noise / sigma, given its interval and its eta, `latent` (row,)."""
    for j in range(len(latent)):
        lower, upper = rows.lower[j] - latent[j], rows.upper[j] - latent[j]
        _mixture_log_probability(lower, upper, rows.noise_variance[j], 0.0, mixture, shares)
        part, left = 0, uniform(bits) - shares[0]
        while left > 0 and part < len(shares) - 1:
            part += 1
            left -= shares[part]
        result[j] = mixture.variances[part]


@compiled
def add_noise(rows: Intervals, noise_sd: Floats, latent: Floats, bits: Bits) -> None:
    """Turn draws of eta, `latent` (draw, row), into draws of W given eta and the intervals."""
    for j in range(index(len(noise_sd))):
        sd, lower, upper = noise_sd[j], rows.lower[j], rows.upper[j]
        for draw in range(index(len(latent))):
            mean = latent[draw, j]
            value = mean + sd * standard_normal(bits)
            if not ((lower <= value) & (value <= upper)):
                value = normal_within(mean, sd, lower, upper, bits)
            latent[draw, j] = value
