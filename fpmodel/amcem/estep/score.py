"""The Monte Carlo score of one block, from the remainders that its rows leave over their sites.

Given W, each row's remainder is averaged exactly over its own eta, with the subject's other values
of W held fixed, as in the Gibbs sampler. That is a Rao-Blackwell step, and far less noisy than taking
the remainder at the drawn curve. A sampler without W gives rows the variance 0, and the same formulas
then take it at the draw.
"""

from typing import NamedTuple

import numpy as np

from fpmodel.amcem.samplers.chains import Round
from fpmodel.base.arrays import Floats
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.conditioning import Effects, times
from fpmodel.model.gradient import Remainder, level_remainders, predictor_gradient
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
    p. With x = c - m, the site's score s at m, and e = b^2 - p, the row's own means are

        E[eta - m] = x + v b                    E[r] = b - s + tau E[eta - m]
        E[(eta - m)^2] = x^2 + 2 v x b + v + v^2 e
        E[r (eta - m)] = x b + v e - s E[eta - m] + tau E[(eta - m)^2]
    """
    posterior, n_draws = approximation.posterior, len(draws.latent)
    predictor, tau, s = posterior.predictor, posterior.sites.precision, posterior.site_scores
    deviations = [
        *map(np.subtract, [*draws.drawn.effects[:-1], draws.centres], posterior.means.effects)
    ]
    weights = predictor.weights_of(deviations)

    # Take each row's own W out of the distribution of its eta given all of W.
    spread = times(draws.roots, predictor.factors[-1].T)
    given_all = predictor.design.quadratic(spread.mT @ spread.copy())
    widening = 1 / np.maximum(1 - given_all / draws.noise_variance, 1e-12)
    v, x = given_all * widening, predictor.design.evaluate(weights[-1])
    surprise = (draws.latent - posterior.latent_mean - x) / draws.noise_variance
    x -= v * surprise
    tilted = approximation.model.rows.tilted(x + posterior.latent_mean, v)
    b = tilted.score
    remainders = (1 + tau * v) * b + (tau * x - s)

    def mean(first: Floats, second: Floats | None = None) -> Floats:
        return share * (
            first.sum(axis=0) if second is None else np.einsum("dj,dj->j", first, second)
        )

    mass = share * n_draws
    mean_b, mean_xb, mean_e = mean(b), mean(x, b), mean(b, b) - mean(tilted.information)
    shift = mean(x) + v * mean_b
    square = mean(x, x) + 2 * v * mean_xb + v * (mass + v * mean_e)

    # E[r (u - centre)] is Cov(u, eta) given the other rows, times this. Each row of `roots` carries
    # its part of that product as a further draw.
    covariation = (
        (1 + tau * v) * mean_e - s * mean_b + tau * (mean_xb + mass) - mean(remainders, surprise)
    )
    further = spread @ predictor.design.gram(covariation * widening)
    linear = np.concatenate([share * predictor.design.project(remainders), further], axis=1)
    padding = ((0, 0), (0, len(further[0])), (0, 0))
    both = Effects(
        effects=[
            *(np.pad(each, padding) for each in deviations[:-1]),
            np.hstack([deviations[-1], draws.roots]),
        ],
        weights=[
            *(np.pad(each, padding) for each in weights[:-1]),
            np.hstack([weights[-1], spread]),
        ],
    )
    remainder = Remainder(
        mean=mean_b - mass * s + tau * shift,
        with_latent=mean_xb + v * mean_e - s * shift + tau * square,
        levels=level_remainders(posterior, linear, both),
    )
    return ScoreSums(remainder, shift, square, share * tilted.parameter_scores.sum(axis=1))


def monte_carlo_score(
    approximation: Approximation, sums: ScoreSums, through_scale: bool = True
) -> MonteCarloScore:
    """A parameter of the rows has a control variate too: the quadratic in eta that is nearest to its
    score, whose mean Stein's identity gives better than the draws do."""
    posterior = approximation.posterior
    gradient = predictor_gradient(posterior, sums.remainder)
    shift_gap = gradient.latent_shift - sums.latent_shift
    square_gap = gradient.latent_square - sums.latent_square
    linear, quadratic = _nearest_quadratic(approximation)
    parameter_scores = sums.parameter_scores + linear * shift_gap + quadratic * square_gap
    return MonteCarloScore(
        score=approximation.model.scores(gradient, parameter_scores, through_scale=through_scale),
        discrepancy=-float(posterior.sites.precision @ square_gap),
        scale=float(posterior.sites.precision @ posterior.marginal.variance),
    )


def _nearest_quadratic(approximation: Approximation) -> tuple[Floats, Floats]:
    """The coefficients (k, row) of eta - m and of (eta - m)^2.

    Its tilted mean changes with the cavity's mean and variance as the parameter's score does. With
    k = 1 / (1 + tau v), those derivatives are k linear, and k s linear + k^2 quadratic.
    """
    posterior, rows = approximation.posterior, approximation.model.rows
    cavity, scores = posterior.cavity, approximation.tilted.parameter_scores
    sd = np.sqrt(cavity.variance + approximation.model.model.parameters.noise_variance)
    step = DIFFERENCE_STEP**0.5 * sd
    by_mean = (rows.tilted(cavity.mean + step, cavity.variance).parameter_scores - scores) / step
    step = step * sd
    by_variance = (
        rows.tilted(cavity.mean, cavity.variance + step).parameter_scores - scores
    ) / step
    widening = 1 + posterior.sites.precision * cavity.variance
    return by_mean * widening, (by_variance - by_mean * posterior.site_scores) * widening**2
