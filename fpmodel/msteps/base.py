"""The contract of an M-step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import attrs

from fpmodel.base.arrays import Floats
from fpmodel.model.parameters import Parameters

Memory = dict[str, Floats | float]


class CurveMeans(NamedTuple):
    """E[z_i] as its regression on the design. The `residuals` are fetched if called for."""

    design: Floats
    projection: Floats
    coef: Floats
    scatter: Floats
    residuals: Callable[[], Floats]

    def moved(self, coef: Floats, stretch: Floats) -> "CurveMeans":
        """About `coef`, with the residuals mapped by `stretch`."""
        return self._replace(
            coef=coef,
            scatter=stretch @ self.scatter @ stretch.T,
            residuals=lambda: self.residuals() @ stretch.T,
        )


@attrs.frozen(eq=False)
class Statistics:
    """What an M-step is given. Expectations are given the outcomes.

    They already hold the prior, as pseudo-data: `MLStep` of them is EM's step on the objective.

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
        The mean over rows of E[(W - Z)^2], on the identified scale. Under a noise law other than
        the Gaussian, each row's square is divided by its own variance from the mixture.
    gram, roughness : (basis, basis)
        The basis's Omega and P.
    parameters : Parameters
        Those that the E-step drew at.
    n_settled : int
        The iterations made since the constraint stopped changing.
    """

    design: Floats
    projection: Floats
    _curve_means: Floats | CurveMeans
    curve_covariance: Floats
    leveraged_covariance: Floats
    mean_squared_noise: float
    gram: Floats
    roughness: Floats
    parameters: Parameters
    n_settled: int = 0

    @cached_property
    def curve_means(self) -> Floats:
        means = self._curve_means
        if isinstance(means, CurveMeans):
            return means.design @ means.coef + means.residuals()
        return means

    def regress(self) -> tuple[Floats, Floats]:
        """The least-squares B of equation (12), and the scatter R'R of the mean curves about it."""
        means = self._curve_means
        if (
            isinstance(means, CurveMeans)
            and means.design is self.design
            and means.projection is self.projection
        ):
            return means.coef.copy(), means.scatter.copy()
        coef = self.projection @ self.curve_means
        residuals = self.curve_means - self.design @ coef
        return coef, residuals.T @ residuals


class MStep(ABC):
    """Updates B, Sigma and sigma^2.

    Subclass it and write `maximize`. To carry state between iterations, also write `remember`.
    """

    @property
    def climbs_likelihood(self) -> bool:
        """Whether it adds no penalty of its own. The runner measures that, and does not ask."""
        return False

    @abstractmethod
    def maximize(self, statistics: Statistics) -> Parameters:
        """`Parameters(coef, covariance, noise_variance)`, from the statistics alone."""

    def remember(self, statistics: Statistics, memory: Memory) -> tuple[Parameters, Memory]:
        """The update that a run makes, and the next iteration's `memory`, which starts empty.

        The memory maps names to numbers and arrays. Numbers go into `fit.history` as
        `mstep_<name>`. An update that goes only part of the way must give that share as
        `step_size`, or `Settled` takes its slowness for precision.
        """
        return self.maximize(statistics), memory
