"""From an E-step to the next parameters, under the whole objective.

The paper's M-step maximizes the expected log density of the curves and the noise. The objective has
more: the prior, the thresholds, the terms of the row, and the noise and the thresholds being
proportional to sqrt(K(t, t)). So one step of the EM gradient algorithm (Lange 1995) is taken on all
of it, and the statistics are moved to where their own maximum is that step's result. An M-step that
is given those follows the objective, and still has the last word.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from scipy.linalg import block_diag

from fpmodel.base.arrays import Floats
from fpmodel.marginal.ascent import Objective, Point, inverse_of, prior_at, within_reach
from fpmodel.marginal.search import DAMPING
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Gradient, Parameters, add_gradients, in_units
from fpmodel.model.problem import Problem
from fpmodel.msteps.base import CurveMeans, Statistics
from fpmodel.msteps.closed_form import MLStep
from fpmodel.priors import FlatPrior

# A step needs no more precision than this, since the next one corrects it.
_N_ASCENTS, _GAIN_SHARE = 10, 0.01


class RowGradients(NamedTuple):
    """Gradients and their information, as sums over rows.

    Attributes
    ----------
    covariance, scale_information : (basis, basis), (bin,)
        In Sigma through the scale's unit, and about that unit's log in each bin.
    noise, noise_information : float
        In log sigma^2, with each row's own W integrated out.
    link, link_information
        In the link's parameters.
    row_coef, row_information
        Of the density of W, with the curves integrated out. Given Z instead, a term that is
        constant within subjects would crawl. So would B with nested units, and then
        `row_information` is about both.
    """

    covariance: Floats
    scale_information: Floats
    noise: float
    noise_information: float
    link: Floats
    link_information: Floats
    row_coef: Floats
    row_information: Floats


class EffectSums(NamedTuple):
    """Sums over the units' own effects. The last two have a diagonal block for each kind of unit.

    Attributes
    ----------
    by_design : (term, rank)
        X'E[u], for the subjects.
    second : (effect, effect)
        Of E[u u'].
    unexplained : (effect, effect)
        Of Var(u | W), if the moments given W are exact, and otherwise 0.
    """

    by_design: Floats
    second: Floats
    unexplained: Floats


@attrs.frozen(eq=False, kw_only=True)
class Update:
    """What one E-step says of the objective. The parameters that it gives are not normalized.

    `follows_scale` is whether it allows for the noise and the thresholds following K(t, t).
    """

    problem: Problem
    statistics: Statistics
    means: CurveMeans
    rows: RowGradients
    effects: EffectSums
    follows_scale: bool
    has_frozen_bounds: bool

    @cached_property
    def target(self) -> Parameters:
        """EM's next parameters."""
        information = self._information(self.statistics.parameters.to_unit_effects)
        if self.has_frozen_bounds and self.follows_scale:
            # Bounds shrink whole curves too, which EM would hand to the noise in every iteration.
            return self._step(self._identified_score, information)
        if not self._is_closed_form:
            return self._step(self._score, information)
        own = slice(self.statistics.parameters.coef.size, self._coordinates.n_locations)
        step = np.zeros(self._coordinates.size)
        step[own] = inverse_of(information[own, own]) @ self._score[own]
        return MLStep().maximize(self.statistics).with_rest_of(self._coordinates.expanded(step)[0])

    def pseudo_data(self) -> Statistics:
        """The statistics, with the curves mapped linearly so that their maximum is `target`."""
        statistics, target = self.statistics, self.target
        if self._is_closed_form:
            return statistics
        plain = MLStep().maximize(statistics)
        stretch = target.root @ np.linalg.pinv(plain.root)
        # This is 0, unless rounding has taken a direction from the statistics.
        missing = target.covariance - stretch @ plain.covariance @ stretch.T
        spread = stretch @ statistics.curve_covariance @ stretch.T
        return attrs.evolve(
            statistics,
            curve_means=self.means.moved(target.coef, stretch),
            curve_covariance=spread + len(statistics.design) * missing,
            leveraged_covariance=stretch @ statistics.leveraged_covariance @ stretch.T,
            mean_squared_noise=target.noise_variance,
        )

    def accelerated(self) -> Parameters:
        """A longer step to the same fixed point, which takes less of the data to be missing."""
        return self._step(*self._less_missing)

    @property
    def gradient(self) -> Floats:
        """The objective's."""
        return self._identified_score + self._prior.gradient

    @property
    def _identified_score(self) -> Floats:
        """Without the part that would only change the scale, whose mean is 0 but for bounds."""
        (score, information), scaling = self._less_missing, self._coordinates.scaling
        if not self._coordinates.gauge.any():
            return score
        along = information @ scaling
        return score - along * (scaling @ score) / (scaling @ along)

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates.about(self.problem, self.statistics.parameters)

    @cached_property
    def _prior(self) -> Point:
        problem, coordinates = self.problem, self._coordinates
        origin = np.zeros(coordinates.size)
        return prior_at(problem, problem.prior or FlatPrior(), origin, *coordinates.at_origin)

    @property
    def _is_closed_form(self) -> bool:
        """Whether the statistics hold all that the objective says of B, Sigma and sigma^2."""
        is_plain = not (self.follows_scale or self.problem.family or self._prior.gradient.any())
        return is_plain and not self.statistics.parameters.units.size

    @cached_property
    def _score(self) -> Floats:
        """The log-likelihood's gradient, which is the expected one of the complete data."""
        statistics, rows, at = self.statistics, self.rows, self.statistics.parameters
        by_units = [
            inverse.T @ (second - count * np.eye(len(inverse))) @ inverse / 2
            for inverse, count, second in self._by_unit(self.effects.second)
        ]
        noise = self.problem.panel.n_rows * (statistics.mean_squared_noise / at.noise_variance - 1)
        gradient: Gradient = {
            "coef": self.effects.by_design @ at.inner.to_effects,
            "row_coef": rows.row_coef,
            "link": rows.link,
            "noise_variance": noise / 2 / at.noise_variance,
        }
        if self.follows_scale and self.problem.is_pointwise:
            # The overall level is the expansion's, under which the noise does not follow it.
            level = np.sum(rows.covariance * at.covariance)
            slope = self.problem.variance_slope(at.covariance)
            gradient["covariance"] = rows.covariance - level * slope
        return self._coordinates.pullback(add_gradients([gradient, in_units(by_units)]))

    def _by_unit(self, sums: Floats) -> Iterator[tuple[Floats, int, Floats]]:
        """Each kind of unit's `to_effects`, their number, and their block of `sums`."""
        inverses, first = self.statistics.parameters.to_unit_effects, 0
        for inverse, count in zip(inverses, self.problem.panel.nesting.counts, strict=True):
            own = slice(first, first := first + len(inverse))
            yield inverse, count, sums[own, own]

    @cached_property
    def _less_missing(self) -> tuple[Floats, Floats]:
        """The score, and an information between the complete data's and the observed.

        The curves tell far more of a small component than W does, and W far more of a small sigma^2
        than intervals do. EM is slow there. The shares are means over subjects, so their roots are
        taken, which keeps the step short enough for subjects with more than the usual rows.
        """
        inverses = []
        for inverse, count, unexplained in self._by_unit(self.effects.unexplained):
            shares, axes = np.linalg.eigh(np.eye(len(inverse)) - unexplained / count)
            inverses.append((axes * np.abs(shares) ** 0.25).T @ inverse)
        score, information = self._score.copy(), self._information(inverses)
        if self.follows_scale:
            own = self._coordinates.n_locations
            score[own], information[own, own] = self.rows.noise, self.rows.noise_information
        return score, information

    def _information(self, inverses: list[Floats]) -> Floats:
        """If each unit's weights were seen, with the precision inverse' inverse of its kind."""
        problem, rows, design = self.problem, self.rows, self.problem.design_products
        blocks, parts = [], self._coordinates.structure.parts
        for inverse, count, part in zip(inverses, problem.panel.nesting.counts, parts, strict=True):
            whitened = (inverse @ part.jacobian @ inverse.T).reshape(len(part.jacobian), -1)
            blocks.append(count / 2 * whitened @ whitened.T + DAMPING * np.eye(len(whitened)))
        about_structure = block_diag(*blocks)
        about_coef = [np.kron(design, inverses[0].T @ inverses[0])] * (len(parts) == 1)
        if self.follows_scale:
            used, _, shares = problem.bins
            log_sds = self._coordinates.log_sd_jacobian
            log_sds = log_sds - (log_sds @ shares)[:, None]
            about_structure += log_sds * rows.scale_information[used] @ log_sds.T
        return block_diag(
            *about_coef,
            rows.row_information,
            rows.link_information,
            problem.panel.n_rows / 2,
            about_structure,
        )

    def _step(self, score: Floats, information: Floats) -> Parameters:
        """To the maximum of the prior plus a quadratic with the log-likelihood's gradient."""
        coordinates, prior = self._coordinates, self.problem.prior

        def quadratic(step: Floats, *_: object) -> tuple[float, Floats]:
            fall = information @ step
            return float((score - fall / 2) @ step), score - fall

        objective = Objective(coordinates, prior or FlatPrior(), quadratic)
        curvature = information + (find_mode(self.problem).prior_curvature if prior else 0)
        start = self._prior.plus(0.0, score)
        end = objective.ascend(start, curvature, _N_ASCENTS, tolerance=0, share=_GAIN_SHARE)[0]
        return coordinates.expanded(within_reach(coordinates, end.step))[0]
