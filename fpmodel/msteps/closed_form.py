"""M-steps that use one E-step's statistics."""

import attrs

from fpmodel.model.parameters import Parameters
from fpmodel.msteps.base import MStep, Statistics


@attrs.frozen
class MLStep(MStep):
    """Maximum likelihood: the one to compare with outside software."""

    @property
    def climbs_likelihood(self) -> bool:
        return type(self).maximize is MLStep.maximize and not _has_own_memory(self)

    def maximize(self, statistics: Statistics) -> Parameters:
        coef, scatter = statistics.regress()
        covariance = (scatter + statistics.curve_covariance) / len(statistics.design)
        return Parameters(coef, covariance, statistics.mean_squared_noise)


@attrs.frozen
class REMLStep(MStep):
    """The paper's equations (11) to (13): REML on the completed curves, which is not lme4's."""

    @property
    def climbs_likelihood(self) -> bool:
        return type(self).maximize is REMLStep.maximize and not _has_own_memory(self)

    def maximize(self, statistics: Statistics) -> Parameters:
        coef, scatter = statistics.regress()
        n_subjects, n_terms = statistics.design.shape
        # This is equation (11) without its N by N - q matrix.
        scatter = scatter + statistics.curve_covariance - statistics.leveraged_covariance
        covariance = scatter / max(n_subjects - n_terms, 1)
        return Parameters(coef, covariance, statistics.mean_squared_noise)


def _has_own_memory(step: MStep) -> bool:
    return type(step).remember is not MStep.remember
