"""The log-likelihood's gradient in the predictor, by Fisher's identity.

The gradient of log p(y) is the posterior mean of that of log p(y | u). Write each row's derivative
in eta as its site's plus a remainder:

    d log p(y_j | eta_j) / d eta_j = (nu_j - tau_j eta_j) + r_j

With no remainder the mean is a Gaussian one, which is expectation propagation's gradient. Otherwise
Stein's identity gives the exact posterior's moments from means of r alone. For the innovations e of
the sites' Gaussian, and with k the whitened linear terms that r passes upward:

    E[e] = E[k],    E[e e'] = I + E[k e']

So the sites serve as a control variate, and Gaussian rows leave no Monte Carlo error. E[k e'] is
symmetric, and its upper triangle is used. For one draw, the result is then also the exact gradient
of the joint density at fixed innovations (Murray 2016), which is what NUTS needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.conditioning import Covariances, InnovationMoments, Level, Posterior, times


class LevelRemainder(NamedTuple):
    """Means of products of a level's linear terms h of r with the deviations from the Gaussian's
    mean.

    Attributes
    ----------
    with_effects : (unit, column, rank)
        With the unit's effects u.
    with_above : (unit, column, column) or None
        With the weights a of the levels above it.
    """

    with_effects: Floats
    with_above: Floats | None


class Remainder(NamedTuple):
    """E[r] and E[r (eta - m)] at each row, and each level's products. m is the Gaussian's mean."""

    mean: Floats
    with_latent: Floats
    levels: Sequence[LevelRemainder]


class PredictorGradient(NamedTuple):
    """The gradient of each unit's log-likelihood, and the moments of eta that come with it.

    Attributes
    ----------
    mean : (row,)
        In each row's mean.
    design : (row,)
        In the log of a multiplier on each row of Z.
    factors : list of (unit, column, rank)
        In each level's L, from each of its units.
    latent_shift, latent_square : (row,)
        E[eta - m] and E[(eta - m)^2].
    innovations : list of (unit, 1, rank)
        E[e]; empty without a remainder.
    """

    mean: Floats
    design: Floats
    factors: list[Floats]
    latent_shift: Floats | float
    latent_square: Floats
    innovations: list[Floats]


def level_remainders(
    posterior: Posterior, linear: Floats, deviations: Sequence[Floats]
) -> list[LevelRemainder]:
    """Sums over draws, for the subjects' `linear` terms Z'r and each level's u less its mean."""
    predictor, levels = posterior.predictor, []
    is_nested = len(deviations) > 1
    by_level = posterior.conditioning.upward(linear).linear if is_nested else [linear]
    outer_weights = predictor.weights_of(deviations[:-1]) if is_nested else []
    for index, its_linear in enumerate(by_level):
        with_above = None
        if index:
            with_above = its_linear.mT @ predictor.for_children(index, outer_weights[index - 1])
        levels.append(LevelRemainder(its_linear.mT @ deviations[index], with_above))
    return levels


def predictor_gradient(
    posterior: Posterior, remainder: Remainder | None = None
) -> PredictorGradient:
    """With g = h - P E[w] for each unit, the gradient in its level's L is g E[u]' - P Cov(w, u).

    A `remainder` changes those moments, and adds its own mean and its product with u.
    """
    conditioning, design = posterior.conditioning, posterior.predictor.design
    precision, site_scores = posterior.sites.precision, posterior.site_scores
    curve = posterior.latent_mean - posterior.predictor.mean
    if remainder is None:
        factors = _in_factors(posterior, posterior.covariances)
        variance = posterior.marginal.variance
        by_design = site_scores * curve - precision * variance
        return PredictorGradient(site_scores, by_design, factors, 0.0, variance, [])

    messages = conditioning.upward(design.project(remainder.mean[None]))
    shifts = conditioning.downward(messages.whitened)
    second_moments = conditioning.covariances(
        [*map(_innovation_moments, conditioning.levels, remainder.levels)]
    )
    factors = _in_factors(posterior, second_moments)
    for index, level in enumerate(conditioning.levels):
        score_shift = messages.linear[index] - shifts.weights[index] @ level.information
        factors[index] += score_shift.mT * posterior.means.effects[index]
        factors[index] += _weight_scores(posterior, index).mT * shifts.effects[index]
        factors[index] += remainder.levels[index].with_effects
    shift = design.evaluate(shifts.weights[-1])[0]
    square = design.quadratic(second_moments.weights)
    by_mean = site_scores + remainder.mean - precision * shift
    by_design = by_mean * curve + remainder.with_latent + site_scores * shift - precision * square
    return PredictorGradient(by_mean, by_design, factors, shift, square, messages.whitened)


def _weight_scores(posterior: Posterior, index: int) -> Floats:
    """g = h - P E[w], of shape (unit, 1, column)."""
    information = posterior.conditioning.levels[index].information
    return posterior.messages.linear[index] - posterior.means.weights[index] @ information


def _in_factors(posterior: Posterior, second_moments: Covariances) -> list[Floats]:
    """g E[u]' - P Cov(w, u) for each level, where w = a + L u."""
    gradients: list[Floats] = []
    for index, level in enumerate(posterior.conditioning.levels):
        gradient = _weight_scores(posterior, index).mT * posterior.means.effects[index]
        gradient -= level.loaded @ second_moments.effects[index]
        if (with_above := second_moments.with_above[index]) is not None:
            gradient -= level.information @ with_above.mT
        gradients.append(gradient)
    return gradients


def _innovation_moments(level: Level, remainder: LevelRemainder) -> InnovationMoments:
    """By Stein's identity, with k = R L'h and e = R (I + L'PL) u + G a."""
    of_effects = times(remainder.with_effects.mT, level.factor).mT
    products = level.roots @ (of_effects @ level.precision_roots)
    with_above = None
    if remainder.with_above is not None:
        with_above = level.roots @ (level.factor.mT @ remainder.with_above)
        products += with_above @ level.gains.mT
    size = products.shape[1]
    square = np.where(np.tri(size, dtype=bool), products.mT, products) + np.eye(size)
    return InnovationMoments(square, with_above)
