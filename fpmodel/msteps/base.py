"""From sufficient statistics to parameters."""

from abc import ABC, abstractmethod

import attrs

from fpmodel.data.arrays import Floats
from fpmodel.model.parameters import Parameters


@attrs.frozen(eq=False)
class Statistics:
    """All that crosses from the E-step to the M-step. Expectations are given the outcomes.

    Attributes
    ----------
    design : (subject, term)
        X.
    projection : (term, subject)
        (X'X)^-1 X'.
    curve_means : (subject, basis)
        E[z_i].
    curve_covariance : (basis, basis)
        The sum of Var(z_i).
    leveraged_covariance : (basis, basis)
        The sum of l_i Var(z_i), with l_i the leverages of X.
    mean_squared_noise : float
        The mean over rows of E[(W - Z)^2], on the identified scale.
    """

    design: Floats
    projection: Floats
    curve_means: Floats
    curve_covariance: Floats
    leveraged_covariance: Floats
    mean_squared_noise: float

    def regress(self) -> tuple[Floats, Floats]:
        """The least-squares B, and the scatter R'R of the mean curves about it."""
        coef = self.projection @ self.curve_means
        residuals = self.curve_means - self.design @ coef
        return coef, residuals.T @ residuals


class MStep(ABC):
    """Updates B, Sigma and sigma^2.

    Subclass it and write `maximize`.
    """

    @abstractmethod
    def maximize(self, statistics: Statistics) -> Parameters:
        """`Parameters(coef, covariance, noise_variance)`, from the statistics alone."""


@attrs.frozen
class MLStep(MStep):
    """Maximum likelihood: the one to compare with outside software."""

    def maximize(self, statistics: Statistics) -> Parameters:
        coef, scatter = statistics.regress()
        covariance = (scatter + statistics.curve_covariance) / len(statistics.design)
        return Parameters(coef, covariance, statistics.mean_squared_noise)


@attrs.frozen
class REMLStep(MStep):
    """The paper's M-step: REML on the completed curves, which is not lme4's REML."""

    def maximize(self, statistics: Statistics) -> Parameters:
        coef, scatter = statistics.regress()
        n_subjects, n_terms = statistics.design.shape
        scatter = scatter + statistics.curve_covariance - statistics.leveraged_covariance
        covariance = scatter / max(n_subjects - n_terms, 1)
        return Parameters(coef, covariance, statistics.mean_squared_noise)
