"""The joint density of the rows and the effects, given the parameters.

The effects are written as innovations e from the Gaussian that the sites give. That takes away the
funnels that either usual form has, with few rows or with many. With the change of variables,

    log p(y, e) = log (integral of the prior times the sites) - |e|^2 / 2
                  + sum over rows of (log p(y | eta) - log site(eta))
"""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.conditioning import Posterior, Sites
from fpmodel.model.gradient import Remainder, level_remainders, predictor_gradient
from fpmodel.model.model import BlockModel


class JointDensity(NamedTuple):
    """Its log, `value`, and that value's gradients.

    Attributes
    ----------
    value : float
    score : (entry,)
        As `BlockModel.scores` orders it.
    by_sites : Sites
    by_innovations : list of (unit, 1, rank)
    """

    value: float
    score: Floats
    by_sites: Sites
    by_innovations: list[Floats]


def joint_density(model: BlockModel, sites: Sites, innovations: list[Floats]) -> JointDensity:
    """`innovations` have the shape (unit, 1, rank) for each level."""
    posterior, design = Posterior(model.predictor, sites), model.predictor.design
    deviations = posterior.conditioning.downward(innovations)
    mean, deviation = posterior.latent_mean, design.evaluate(deviations.weights[-1])[0]
    latent = mean + deviation
    log_rows = model.rows.log_probability(latent) - posterior.log_site_ratios(latent)
    value = posterior.log_integral(log_rows).sum() - sum(np.vdot(e, e) for e in innovations) / 2

    tilted = model.rows.tilted(latent, np.zeros(len(latent)))
    remainder = tilted.score - posterior.site_scores + sites.precision * deviation
    levels = level_remainders(posterior, design.project(remainder[None]), deviations.effects)
    gradient = predictor_gradient(posterior, Remainder(remainder, remainder * deviation, levels))
    # A site enters through the Gaussian's moments, and leaves again through its row.
    by_linear = gradient.latent_shift - deviation
    by_precision = (deviation**2 - gradient.latent_square) / 2 - mean * by_linear
    return JointDensity(
        value=float(value),
        score=model.scores(gradient, tilted.parameter_scores),
        by_sites=Sites(precision=by_precision, linear=by_linear),
        by_innovations=[*map(np.subtract, gradient.innovations, innovations)],
    )
