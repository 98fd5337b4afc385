"""A vague density for the parameters of a likelihood, which keeps them finite."""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import flat_guess
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors.base import AnalyticPrior, Density
from fpmodel.model.problem import Problem

# It is a multiple of the first guess, if that is over 1.
_SD = 10.0
# That of a chance's logit (Gelman et al. 2008). Much further out the likelihood is level, and a
# start that went there would never come back.
_LOGIT_SD = 2.5


@attrs.frozen
class VagueDispersions(AnalyticPrior):
    """Independent normals about the first guess, for the named parameters on their scales, and for
    the coefficients of their formulas. Poisson counts would otherwise leave a size no maximum.

    A `Link`'s own parameters have the units of W, and so belong to `CurvePenalty`.
    """

    def curvature(self, coordinates: Coordinates) -> Floats:
        place = slice(coordinates.first_dispersion, coordinates.n_locations)
        diagonal = np.zeros(coordinates.size)
        diagonal[place] = _precisions(coordinates.problem)
        return np.diag(diagonal)

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        if not (values := _dispersions(problem, parameters)).size:
            return Density(0.0, {})
        change = values - _dispersions(problem, flat_guess(problem))
        gradient = -_precisions(problem) * change
        in_locations = np.pad(gradient, (len(parameters.locations) - len(gradient), 0))
        return Density(float(gradient @ change / 2), parameters.split(in_locations))


def _dispersions(problem: Problem, parameters: Parameters) -> Floats:
    named = parameters.link[: 0 if problem.link.has_noise else None]
    return np.append(named, parameters.link_coef)


def _precisions(problem: Problem) -> Floats:
    link, sds = problem.link, _SD * np.abs(_dispersions(problem, flat_guess(problem))).clip(1)
    names = () if link.has_noise else link.parameters
    sds[[k for k, name in enumerate(names) if link.scales.get(name) == "logit"]] = _LOGIT_SD
    return sds**-2
