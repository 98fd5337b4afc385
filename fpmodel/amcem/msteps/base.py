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


@attrs.frozen(eq=False)
class Statistics:
    """What an M-step is given. Expectations are given the outcomes.

    They hold the iteration's step as pseudo-data: `MLStep` of them is Newton's step on the
    objective.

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
        The mean over rows of E[(W - Z)^2], on the identified scale. Under noise other than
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

    def moved(self, shift: Floats, stretch: Floats, noise_ratio: float) -> "Statistics":
        """Of curves whose mean has B + `shift`, and whose deviations from it are mapped by
        `stretch`."""
        means = self._curve_means
        assert isinstance(means, CurveMeans)
        return attrs.evolve(
            self,
            curve_means=means._replace(
                coef=means.coef + shift,
                scatter=stretch @ means.scatter @ stretch.T,
                residuals=lambda: means.residuals() @ stretch.T,
            ),
            curve_covariance=stretch @ self.curve_covariance @ stretch.T,
            leveraged_covariance=stretch @ self.leveraged_covariance @ stretch.T,
            mean_squared_noise=noise_ratio * self.mean_squared_noise,
        )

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
