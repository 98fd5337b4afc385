"""M-steps that use one E-step's statistics."""

import attrs

from fpmodel.amcem.msteps.base import MStep, Statistics
from fpmodel.model.parameters import Parameters


@attrs.frozen
class MLStep(MStep):
    """The maximum of the statistics, and so of the objective."""

    def maximize(self, statistics: Statistics) -> Parameters:
        coef, scatter = statistics.regress()
        covariance = (scatter + statistics.curve_covariance) / len(statistics.design)
        return Parameters(coef, covariance, statistics.mean_squared_noise)


@attrs.frozen
class REMLStep(MStep):
    """The paper's equations (11) to (13): REML on the completed curves, which is not lme4's."""

    def maximize(self, statistics: Statistics) -> Parameters:
        coef, scatter = statistics.regress()
        n_subjects, n_terms = statistics.design.shape
        # This is equation (11) without its N by N - q matrix.
        scatter = scatter + statistics.curve_covariance - statistics.leveraged_covariance
        covariance = scatter / max(n_subjects - n_terms, 1)
        return Parameters(coef, covariance, statistics.mean_squared_noise)
