"""The Monte Carlo score of one block, from the remainders that its rows leave over their sites.

Given W, each row's remainder is averaged exactly over its own eta, with the subject's other values
of W held fixed, as in the Gibbs sampler. That is a Rao-Blackwell step, and far less noisy than
taking the remainder at the drawn curve. A sampler without W gives rows the variance 0, and the same
formulas then take it at the draw.
"""

from typing import NamedTuple

import numpy as np

from fpmodel.amcem.samplers.chains import Round
from fpmodel.base.arrays import Floats
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.conditioning import times
from fpmodel.model.gradient import Remainder, level_remainders, predictor_gradient
from fpmodel.model.likelihoods.rows import Tilted
from fpmodel.model.parameters import DIFFERENCE_STEP


class ScoreSums(NamedTuple):
    """Means over draws, which rounds add up in their shares. m is the mean under the sites.

    Attributes
    ----------
    remainder : Remainder
    latent_shift, latent_square : (row,)
        The draws' own eta - m and (eta - m)^2.
    parameter_scores : (k, row)
    """

    remainder: Remainder
    latent_shift: Floats
    latent_square: Floats
    parameter_scores: Floats


class MonteCarloScore(NamedTuple):
    """The `score`, and how far the draws are from Stein's identity.

    `discrepancy` is the sum of tau (eta - m)^2 under the draws less that under the identity, which
    is 0 for a valid sampler. `scale` is the same sum under the sites.
    """

    score: Floats
    discrepancy: float
    scale: float


def score_sums(approximation: Approximation, draws: Round, share: float) -> ScoreSums:
    """Of one round, in which each draw has this `share` of the E-step.

    Given the other rows' W, a row's eta is N(c, v), and its tilted score and information are b and
    p. With x = c - m, the site's score s at m, and e = b^2 - p, which is the tilted mass's
    second derivative over that mass, the row's own means are

        E[eta - m] = x + v b                    E[r] = b - s + tau E[eta - m]
        E[(eta - m)^2] = x^2 + 2 v x b + v + v^2 e
        E[r (eta - m)] = x b + v e - s E[eta - m] + tau E[(eta - m)^2]

    The product of r with the subject's u is that with u's mean given W, plus Cov(u, eta | W) k:

        k = ((1 + tau v) e - s b + tau (x b + 1) - E[r] (W - E[eta | W]) / sigma^2) v / Var(eta | W)
    """
    posterior, spread = approximation.posterior, draws.spread
    predictor, tau, s = posterior.predictor, posterior.sites.precision, posterior.site_scores
    round_share = share * len(draws.latent)

    def summed(first: Floats, second: Floats) -> Floats:
        """This round's part of the mean product."""
        return share * np.einsum("dj,dj->j", first, second)

    # Take each row's own W out of the distribution of its eta given all of W.
    widening = 1 / np.maximum(1 - spread.latent_variance / spread.noise_variance, 1e-12)
    v = spread.latent_variance * widening
    noise = draws.latent - draws.fitted
    centres = draws.fitted - noise * (v / spread.noise_variance)
    tilted = approximation.model.rows.tilted(centres, v)
    x, b = centres - posterior.latent_mean, tilted.score
    remainders = (1 + tau * v) * b + (tau * x - s)

    mean_b, mean_xb = share * b.sum(axis=0), summed(x, b)
    mean_e = summed(b, b) - share * tilted.information.sum(axis=0)
    shift = share * x.sum(axis=0) + v * mean_b
    square = summed(x, x) + 2 * v * mean_xb + v * (round_share + v * mean_e)

    deviations = [*map(np.subtract, draws.expected.effects, posterior.means.effects)]
    linear = share * predictor.design.project(remainders)
    *outer, inner = level_remainders(posterior, linear, deviations)
    covariation = (1 + tau * v) * mean_e - s * mean_b + tau * (mean_xb + round_share)
    covariation -= summed(remainders, noise) / spread.noise_variance
    loaded = times(predictor.design.gram(covariation * widening), predictor.factors[-1])
    inner = inner._replace(with_effects=inner.with_effects + loaded @ spread.covariances)

    remainder = Remainder(
        mean=mean_b - round_share * s + tau * shift,
        with_latent=mean_xb + v * mean_e - s * shift + tau * square,
        levels=(*outer, inner),
    )
    return ScoreSums(remainder, shift, square, share * tilted.parameter_scores.sum(axis=1))


def monte_carlo_score(
    approximation: Approximation, sums: ScoreSums, through_scale: bool = True
) -> MonteCarloScore:
    """The block's Monte Carlo score, with control variates for the likelihood's parameters.

    Each one's is the quadratic in eta that is nearest to its score, whose mean Stein's identity
    gives better than the draws do. For the linear part c'eta, the identity adds c' Cov(eta) E[r].
    On dense rows that nearly cancels the score itself, so E[r] must have the same kind of control
    variate there, or its noise would be left over.
    """
    posterior, model = approximation.posterior, approximation.model
    gradient = predictor_gradient(posterior, sums.remainder)
    shift_gap = gradient.latent_shift - sums.latent_shift
    square_gap = gradient.latent_square - sums.latent_square
    nearest = _nearest_quadratics(approximation)
    # The first row is for the score in eta, and so for r. The others are for the rows' parameters.
    linear, quadratic = nearest.linear[1:], nearest.quadratic[1:]
    parameter_scores = sums.parameter_scores + linear * shift_gap + quadratic * square_gap
    # Cov(eta) is symmetric, so one product with it serves every parameter.
    parameter_scores += linear * posterior.response(nearest.quadratic[0] * square_gap)
    return MonteCarloScore(
        score=model.scores(gradient, parameter_scores, through_scale=through_scale),
        discrepancy=-float(posterior.sites.precision @ square_gap),
        scale=float(posterior.sites.precision @ posterior.marginal.variance),
    )


class _Quadratics(NamedTuple):
    """The coefficients (score, row) of eta - m and of (eta - m)^2."""

    linear: Floats
    quadratic: Floats


def _nearest_quadratics(approximation: Approximation) -> _Quadratics:
    """To each row's score in eta, and then to its scores in its own parameters.

    A quadratic is nearest if its tilted mean changes with the cavity's mean and variance as the
    score's does. With k = 1 / (1 + tau v), those derivatives are k linear, and
    k s linear + k^2 quadratic.
    """
    posterior, rows = approximation.posterior, approximation.model.rows
    cavity = posterior.cavity

    def scores(tilted: Tilted) -> Floats:
        return np.vstack([tilted.score, tilted.parameter_scores])

    variance = cavity.variance + approximation.model.noise_variance
    mean_step, variance_step = np.sqrt(DIFFERENCE_STEP * variance), DIFFERENCE_STEP**0.5 * variance
    at_cavity = scores(approximation.tilted)
    near = posterior.marginal
    by_mean = scores(rows.tilted(cavity.mean + mean_step, cavity.variance, near)) - at_cavity
    by_variance = (
        scores(rows.tilted(cavity.mean, cavity.variance + variance_step, near)) - at_cavity
    )
    by_mean /= mean_step
    widening = 1 + posterior.sites.precision * cavity.variance
    quadratic = (by_variance / variance_step - by_mean * posterior.site_scores) * widening**2
    return _Quadratics(by_mean * widening, quadratic)
