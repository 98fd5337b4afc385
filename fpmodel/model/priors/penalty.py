"""The Gaussian density of the locations, with smoothing weights from Fellner-Schall updates."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from scipy.sparse import csr_array

from fpmodel.base.arrays import Bools, Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import flat_guess
from fpmodel.model.parameters import Gradient, Parameters, add_gradients
from fpmodel.model.priors.base import AnalyticPrior, Density
from fpmodel.model.priors.penalty_groups import (
    SIZE,
    Kind,
    PenaltyGroup,
    first_groups,
    with_free_level,
)
from fpmodel.model.problem import Problem

# The unit of a measured outcome's penalty is at least this share of the outcomes' spread. Where
# covariates explain nearly all, the prior would otherwise shrink their effects into the subjects'
# curves, and then to nothing.
_LEAST_UNIT = 0.1
# Of the log of a measured outcome's variance about that unit. It only makes the posterior proper.
_LOG_VARIANCE_SD = 2.0
# Bands are built on at most this share of the fitted weights, which leaves little bias.
LIGHT = 0.03
# A share of a weight that leaves a straight line still leaves one, and bands around a step or a
# peak would cover 75%. So they also allow a stationary wander, whose sd is this share of W's, and
# whose length is so many basis functions.
_WANDER_SD, _WANDER_LENGTH = 0.2, 1.5
# A weight creeps when its part is nearly absent, so it takes many updates between two passes over
# the data. They end at a change of this share, or when they have cost about this many operations.
_WEIGHT_TOLERANCE, _UPDATE_WORK, _MAX_UPDATES = 0.08, 1e9, 25


@attrs.frozen(eq=False)
class CurvePenalty(AnalyticPrior):
    """-(b - centre)' Lambda (b - centre) / (2 v), for the locations b and the variance v of W.

    A subject's term is penalized for its roughness, and for its size next to the subjects' own
    curves, direction by direction. A changing term is drawn toward a constant, and a surface is
    smoothed in both directions. An item's level, its trend and its bends each have a variance. For
    an outcome with units, v is the setting `variance`, or a large effect would inflate it.

    The items have sigma^2 in place of v. Integrating them out would add -log |I + H / Lambda| / 2,
    for the information H, which then hardly depends on the other parameters (Bates et al. 2015).

    Its hyperparameters are the logs of 1 / sqrt(w / usual) for the smoothing weights w, and those
    ratios are exponential with the mean 1.
    """

    centre: Floats = attrs.field(repr=False)
    wander: Floats = attrs.field(repr=False)
    groups: tuple[PenaltyGroup, ...] = attrs.field(repr=False)
    variance: float | None = None
    multiplier: float = 1.0

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """With the first weights. The penalty on size waits for `relative_to`."""
        guess = flat_guess(problem)
        centre = attrs.evolve(guess, link=guess.link * (not problem.link.increasing)).locations
        return cls(centre, _wander(problem), first_groups(problem))

    def relative_to(self, problem: Problem, covariance: Floats) -> Self:
        """Take Sigma, scaled to a typical variance of 1, as the shape of the subjects' curves."""

        def changed(group: PenaltyGroup) -> PenaltyGroup:
            if group.kind not in ("intercept", "covariate"):
                return group
            forms, weights = group.forms.copy(), group.weights.copy()
            forms[-1], weights[:, -1] = np.linalg.inv(covariance), SIZE.first
            if group.kind == "intercept":
                forms[-1] = with_free_level(problem, forms[-1])
            return attrs.evolve(group, forms=forms, weights=weights)

        return attrs.evolve(self, groups=tuple(map(changed, self.groups)))

    def unsmoothed(self, share: float) -> Self:
        """With no penalty over time, and with this `share` of the vague part that is left."""

        def changed(group: PenaltyGroup) -> PenaltyGroup:
            if group.kind in ("surface", "smooth", "item"):
                return group
            none: dict[str, Any] = {"forms": group.forms[:0], "weights": group.weights[:, :0]}
            return attrs.evolve(group, base=share * group.base, ranges=(), **none)

        return attrs.evolve(self, groups=tuple(map(changed, self.groups)))

    def of_kinds(self, *kinds: Kind) -> Self:
        return attrs.evolve(self, groups=tuple(each for each in self.groups if each.kind in kinds))

    def multiplier_of(self, group: PenaltyGroup) -> float:
        """Items and smooth terms keep their likeliest weights. The first are variances of the
        model, and the second have no sharp change to keep, such as a trial's after baseline."""
        return 1.0 if group.kind in ("item", "smooth") else self.multiplier

    def with_item_variances(
        self, parameters: Parameters, hyperparameters: Floats | None = None
    ) -> Parameters:
        """Those that the chosen weights stand for, or else these `hyperparameters`."""
        pairs = zip(self.groups, self._weights(hyperparameters), strict=True)
        precisions = [g.precisions(w)[0].diagonal() for g, w in pairs if g.kind == "item"]
        if not precisions:
            return parameters
        return attrs.evolve(parameters, item_variances=1 / np.array(precisions))

    def reweighted(
        self, problem: Problem, parameters: Parameters, score: Floats, information: Floats
    ) -> Self:
        """With the likeliest weights, given the `score` and the `information` in the locations."""
        variance, groups = problem.total_variance(parameters), self.groups
        if has_units := not (problem.link.standardized or problem.latent_scale.stretch.any()):
            variance = max(variance, (_LEAST_UNIT * problem.latent_scale.spread) ** 2)
        sds = np.sqrt(np.where(self._is_item, parameters.noise_variance, variance))
        linear = (score + information @ (parameters.locations - self.centre)) * sds
        information = information * sds * sds[:, None]
        # Outcomes that are fitted exactly give information whose rounding exceeds the whole prior.
        jitter = max(1e-8, len(score) * np.finfo(float).eps * information.trace())
        for _ in range(min(int(_UPDATE_WORK / len(score) ** 3) + 1, _MAX_UPDATES)):
            precision = information + jitter * np.eye(len(score))
            for group in groups:
                precision[group.blocks] += group.precisions(group.weights)
            covariance, before = np.linalg.inv(precision), groups
            groups = tuple(
                group.updated(covariance @ linear, covariance) if group.ranges else group
                for group in groups
            )
            pairs = zip(before, groups, strict=True)
            if all((abs(a.weights / b.weights - 1) <= _WEIGHT_TOLERANCE).all() for a, b in pairs):
                break
        return attrs.evolve(self, groups=groups, variance=variance if has_units else None)

    @cached_property
    def precision(self) -> Floats:
        """Lambda at the chosen weights: shape (location, location)."""
        precision = np.zeros((len(self.centre), len(self.centre)))
        for group, weights in zip(self.groups, self._weights(None), strict=True):
            precision[group.blocks] = self._widened(group, weights)[1]
        return precision

    @property
    def hyperparameters(self) -> Floats:
        """Those of the chosen weights."""
        ratios = [(group.usual_weights / group.weights).ravel() for group in self.groups]
        return np.log(np.concatenate(ratios)) / 2

    def unit_sds(self, problem: Problem, parameters: Parameters) -> Floats:
        """(location,): sqrt(v), or sigma for an item."""
        variance = self.variance or problem.total_variance(parameters)
        return np.sqrt(np.where(self._is_item, parameters.noise_variance, variance))

    def curvature(self, coordinates: Coordinates) -> Floats:
        """The locations follow sqrt(v), so only for the items does the noise change this
        density."""
        size = coordinates.first_dispersion
        point = coordinates.at_origin
        items = coordinates.places["item_coef"]
        jacobian = point.jacobian[:size] * (np.arange(coordinates.size) < size)
        by_log_noise = point.jacobian[coordinates.n_locations]
        jacobian[items] = point.jacobian[items] - np.outer(
            point.parameters.item_coef / 2, by_log_noise
        )
        # It is nearly diagonal, and may be large.
        scaled = csr_array(
            jacobian / self.unit_sds(coordinates.problem, point.parameters)[:size, None]
        )
        return scaled.T @ self.precision[:size, :size] @ scaled

    def lighter(self) -> Self:
        return attrs.evolve(self, multiplier=min(self.multiplier, LIGHT))

    def _evaluate(
        self, problem: Problem, parameters: Parameters, hyperparameters: Floats | None
    ) -> Density:
        sds = self.unit_sds(problem, parameters)
        standardized = (parameters.locations - self.centre) / sds
        if hyperparameters is None:
            penalized: Floats = self.precision @ standardized
            value = 0.0
            by_hyperparameters: Floats = np.zeros(())
        else:
            penalized, value, by_hyperparameters = self._under(hyperparameters, standardized)
        halves = standardized * penalized / 2
        value -= halves.sum()
        by_logs = halves
        if hyperparameters is not None:
            value -= np.log(sds[self._is_penalized]).sum()
            by_logs = halves - self._is_penalized / 2
        by_log_variance = 0.0 if self.variance else by_logs[~self._is_item].sum()
        if hyperparameters is not None and self.variance:
            log_ratio = (
                np.log(problem.total_variance(parameters) / self.variance) / _LOG_VARIANCE_SD
            )
            value, by_log_variance = value - log_ratio**2 / 2, -log_ratio / _LOG_VARIANCE_SD
        gradients: list[Gradient] = [parameters.split(-penalized / sds)]
        if by_log_variance:
            gradients.append(through_total_variance(problem, parameters, by_log_variance))
        if self._is_item.any():
            gradients.append(
                {"noise_variance": by_logs[self._is_item].sum() / parameters.noise_variance}
            )
        return Density(float(value), add_gradients(gradients), by_hyperparameters)

    def _under(self, hyperparameters: Floats, standardized: Floats) -> tuple[Floats, float, Floats]:
        """For b = `standardized`: Lambda b; log |Lambda| / 2 plus the hyperparameters' log density;
        and the whole density's gradient in them, by d/dw = trace((Lambda^-1 - b b') S) / 2."""
        penalized, ratios, first = np.zeros(len(standardized)), np.exp(hyperparameters), 0
        value, gradient = float(np.sum(hyperparameters - ratios)), 1 - ratios
        for group, weights in zip(self.groups, self._weights(hyperparameters), strict=True):
            place = slice(first, first := first + group.weights.size)
            (plain, precisions), vectors = self._widened(group, weights), standardized[group.places]
            penalized[group.places] = (precisions @ vectors[:, :, None])[:, :, 0]
            if group.ranges:
                value += np.linalg.slogdet(precisions)[1].sum() / 2
                excess = np.linalg.inv(precisions) - vectors[:, :, None] * vectors[:, None]
                if plain is not precisions:
                    carried = np.linalg.solve(plain, precisions)
                    excess = carried @ excess @ carried.mT
                by_weights = group.traces(excess) / 2
                gradient[place] -= 2 * (weights * by_weights).ravel()
        return penalized, value, gradient

    def _weights(self, hyperparameters: Floats | None) -> Iterator[Floats]:
        """Each group's in use: the chosen ones, or else those of the `hyperparameters`."""
        first = 0
        for group in self.groups:
            weights, place = group.weights, slice(first, first := first + group.weights.size)
            if hyperparameters is not None:
                logs = hyperparameters[place].reshape(weights.shape)
                weights = group.usual_weights * np.exp(-2 * logs)
            yield self.multiplier_of(group) * weights

    @cached_property
    def _is_penalized(self) -> Bools:
        return self._places_of(self.groups)

    @cached_property
    def _is_item(self) -> Bools:
        return self._places_of([group for group in self.groups if group.kind == "item"])

    def _places_of(self, groups: Sequence[PenaltyGroup]) -> Bools:
        is_held = np.zeros(len(self.centre), dtype=bool)
        for group in groups:
            is_held[group.places] = True
        return is_held

    @property
    def _penalty(self) -> Self:
        return self

    def _widened(self, group: PenaltyGroup, weights: Floats) -> tuple[Floats, Floats]:
        """The group's blocks of Lambda, without and with the wander that a light penalty allows."""
        plain = group.precisions(weights)
        if self.multiplier > LIGHT or group.kind not in ("intercept", "covariate", "changing"):
            return plain, plain
        return plain, np.linalg.inv(np.linalg.inv(plain) + self.wander)


def through_total_variance(problem: Problem, parameters: Parameters, by_log: float) -> Gradient:
    """From a derivative in the log of v, which is the typical K(t, t) plus sigma^2."""
    total = problem.total_variance(parameters)
    curves_share = 1 - parameters.noise_variance / total
    by_covariance = by_log * curves_share * problem.log_variance_gradient(parameters.covariance)
    return {"noise_variance": by_log / total, "covariance": by_covariance}


def _wander(problem: Problem) -> Floats:
    """The covariance of a Matern 3/2's weights. It is no wider at the ends than in the middle."""
    readings = np.linspace(0, problem.n_basis / _WANDER_LENGTH, len(problem.grid))
    gaps = np.sqrt(3) * np.abs(readings[:, None] - readings)
    to_weights = np.linalg.pinv(problem.process.basis.evaluate(problem.grid))
    return _WANDER_SD**2 * to_weights @ ((1 + gaps) * np.exp(-gaps)) @ to_weights.T
