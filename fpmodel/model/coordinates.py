"""All parameters as one unconstrained vector, in which the search, AMCEM and NUTS take their steps.

A step holds the changes in B and gamma, in the likelihood's parameters, in log sigma^2, and in each
part's `Covariance`. Where the outcomes say nothing of the latent scale, three things differ. The
factors L are divided so that a typical K(t, t) is 1. One log variance is then redundant, and is
left out. And the locations follow the standard deviation of W, which the data fix far better than
sigma.

A likelihood's named parameter may change the unit of the latent values, as a Box-Cox power does.
The curves, the factors and sigma then follow that unit, which straightens a narrow, curved ridge.
"""

import math
from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.model.covariances import Covariance, Factor
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.model import Model
from fpmodel.model.parameters import LOCATIONS, Gradient, LevelCovariance, Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.slope_covariance import covariance_about


@attrs.frozen(eq=False)
class Coordinates:
    """About normalized parameters, the `origin`. Each Sigma stays in the `family`, or keeps the
    `rank`, if there is one."""

    problem: Problem
    origin: Parameters
    family: KernelFamily | None
    rank: int | None = None

    @classmethod
    def about(cls, problem: Problem, origin: Parameters) -> "Coordinates":
        """Those that the problem's process allows."""
        return cls(problem, origin, problem.family, problem.rank)

    @cached_property
    def covariances(self) -> list[Covariance]:
        return [covariance_about(part, self.family, self.rank) for part in self.origin.parts]

    @cached_property
    def places(self) -> dict[str, slice]:
        """The part of a step that moves each field of `Parameters`."""
        sizes = {name: np.size(getattr(self.origin, name)) for name in LOCATIONS}
        sizes["noise_variance"] = int(self.problem.link.has_noise)
        sizes["covariance"] = len(self.free_positions)
        ends = offsets_of(np.array([*sizes.values()])).tolist()
        places = {name: slice(*pair) for name, pair in zip(sizes, pairwise(ends), strict=True)}
        return places | dict.fromkeys(
            ["process", "units", "slopes", "groups"], places["covariance"]
        )

    @property
    def n_locations(self) -> int:
        return self.places["link_coef"].stop

    @property
    def size(self) -> int:
        return self.places["covariance"].stop

    @cached_property
    def position_offsets(self) -> Ints:
        """Where each part's position begins, when they are laid end to end."""
        return offsets_of(np.array([covariance.size for covariance in self.covariances]))

    @cached_property
    def free_positions(self) -> Ints:
        """The entries of the positions that a step moves."""
        return np.delete(np.arange(self.position_offsets[-1]), self._held_position)

    def at(self, step: Floats) -> "Point":
        pairs = zip(self.covariances, self._positions(step), strict=True)
        return Point(self, step, [covariance.at(position) for covariance, position in pairs])

    def above_floor(self, step: Floats) -> "Point":
        """As `at`, but a step that would take sigma^2 below its floor ends on that floor."""
        point = self.at(step)
        if not (shortfall := point.log_floor_ratio) > 0:
            return point
        step = step.copy()
        step[self.places["noise_variance"]] += shortfall
        return self.at(step)

    @property
    def leading(self) -> Ints:
        """The coordinates of the covariances that matter most."""
        pairs = zip(self.position_offsets, self.covariances, strict=False)
        positions = np.concatenate([first + each.leading for first, each in pairs])
        is_leading = np.isin(self.free_positions, positions)
        return self.places["covariance"].start + np.flatnonzero(is_leading)

    def second_order(self, gradient: Floats) -> Floats:
        """What a `gradient` adds to the Hessian's diagonal, because Sigma is not linear in a
        step."""
        pairs = zip(self.covariances, self._positions(gradient), strict=True)
        terms = np.concatenate([covariance.second_order(part) for covariance, part in pairs])
        return np.pad(terms[self.free_positions], (self.places["covariance"].start, 0))

    def _positions(self, step: Floats) -> list[Floats]:
        positions = np.zeros(self.position_offsets[-1])
        positions[self.free_positions] = step[self.places["covariance"]]
        return [positions[first:stop] for first, stop in pairwise(self.position_offsets.tolist())]

    @cached_property
    def at_origin(self) -> "Point":
        return self.at(np.zeros(self.size))

    def step_to(self, other: Parameters) -> Floats:
        """The reverse of `at`, or nearly so for parameters that no step reaches."""
        origin, places = self.origin, self.places
        locations = other.locations / self.latent_sd_ratio(other.noise_variance)
        unit = self.unit_ratio(other.link - origin.link)
        locations[: places["link"].start] /= unit
        step = np.zeros(self.size)
        step[: self.n_locations] = locations - origin.locations
        if self.problem.link.increasing:
            gaps = np.diff([locations[places["link"]], origin.link], prepend=0)
            step[places["link"]] = np.log(gaps[0] / gaps[1])
        step[places["noise_variance"]] = np.log(other.noise_variance / origin.noise_variance)

        def positions(ratio: float) -> Floats:
            pairs = zip(self.covariances, other.parts, strict=True)
            return np.concatenate([each.position_of(part.times(ratio)) for each, part in pairs])

        ratio = np.exp(-positions(1.0)[self._held_position].sum()) / unit**2
        step[places["covariance"]] = positions(ratio)[self.free_positions]
        return step

    def latent_sd_ratio(self, noise_variance: float) -> float:
        """The standard deviation of W over the origin's, if the outcomes are standardized."""
        if not self.problem.link.standardized:
            return 1.0
        return float(np.sqrt((1 + noise_variance) / (1 + self.origin.noise_variance)))

    @cached_property
    def stretch(self) -> Floats:
        """As in `LatentScale`."""
        stretch = self.problem.latent_scale.stretch
        return stretch if stretch.size else np.zeros(len(self.origin.link))

    def unit_ratio(self, link_step: Floats) -> float:
        """The unit of the latent values over the origin's."""
        return float(np.exp(self.stretch @ link_step))

    @cached_property
    def typical_variance(self) -> float:
        """The origin's. It is 1, unless a restriction or an average has moved it a little."""
        return self.problem.typical_variance(self.origin.covariance)

    @cached_property
    def least_errors(self) -> Floats:
        """Roughly the least standard error that each coordinate can have."""
        units = np.ones(self.size)
        units[: self.first_log_scale] = np.sqrt(self.problem.total_variance(self.origin))
        return units / np.sqrt(self.problem.panel.n_subjects)

    @property
    def first_log_scale(self) -> int:
        """The coordinates from here on are logs or ratios, and so have no units."""
        return self.places["link"].start if self.problem.link.increasing else self.first_dispersion

    @property
    def first_dispersion(self) -> int:
        """Those from here on are of the rows' spread and shape, and no longer move their means or
        their intervals' ends as a whole."""
        place = self.places["link"]
        return place.stop if self.problem.link.has_noise else place.start

    @cached_property
    def _held_position(self) -> list[int]:
        """The leading log variance of the most variable part, if the scale is open."""
        if not self.problem.link.standardized:
            return []
        largest = np.argmax([part.covariance.trace() for part in self.origin.parts])
        return [int(self.position_offsets[largest])]


class Point:
    """The `parameters` and the `model` after a `step`, with the chain rule back to the step."""

    def __init__(self, coordinates: Coordinates, step: Floats, factors: list[Factor]) -> None:
        self.coordinates, self.step, self._factors = coordinates, step, factors
        problem, origin, places = coordinates.problem, coordinates.origin, coordinates.places
        n_basis = len(origin.covariance)

        self._unit = coordinates.unit_ratio(step[places["link"]])
        self._variance: float = np.float64(self._unit) ** -2  # what Sigma is divided by
        if problem.link.standardized:
            pairs = zip(factors, np.sqrt(origin.part_shares), strict=True)
            curves = np.hstack([each.factor[:n_basis] * root for each, root in pairs])
            self._variance = (
                problem.typical_variance(curves @ curves.T) / coordinates.typical_variance
            )
        self.factors = [each.factor / np.sqrt(self._variance) for each in factors]
        parts = [
            LevelCovariance.of(each.factor, n_basis, each.process).times(1 / self._variance)
            for each in factors
        ]

        noise_variance = origin.noise_variance * np.exp(step[places["noise_variance"]].sum())
        noise_variance *= np.float64(self._unit) ** 2
        self._ratio = coordinates.latent_sd_ratio(noise_variance)
        locations = origin.locations + step[: coordinates.n_locations]
        locations[: places["link"].start] *= self._unit
        if problem.link.increasing:
            self._gaps = np.diff(origin.link, prepend=0) * np.exp(step[places["link"]])
            locations[places["link"]] = np.cumsum(self._gaps)
        self._locations = self._ratio * locations
        self.parameters = Parameters.of(parts, noise_variance, **origin.rest(self._locations))

    @property
    def model(self) -> Model:
        problem = self.coordinates.problem
        stretch = self.coordinates.stretch
        return Model(problem.link, problem.is_pointwise, self.parameters, self.factors, stretch)

    def pullback(self, score: Floats, by_process: Floats | None = None) -> Floats:
        """From a score in the order of `BlockModel.scores`, along the last axis, to the step."""
        coordinates, n_locations = self.coordinates, self.coordinates.n_locations
        by_locations, by_noise = score[..., :n_locations], score[..., n_locations]

        gradient = np.empty((*score.shape[:-1], coordinates.size))
        gradient[..., :n_locations] = self._ratio * by_locations
        if coordinates.problem.link.increasing:
            by_link = gradient[..., coordinates.places["link"]]
            by_link[:] = np.cumsum(by_link[..., ::-1], axis=-1)[..., ::-1] * self._gaps
        by_noise = by_noise + by_locations @ self._locations * self.ratio_derivative
        gradient[..., coordinates.places["noise_variance"]] = np.asarray(by_noise)[..., None]
        gradient[..., coordinates.places["covariance"]] = self._in_positions(
            self.in_factors(score), by_process
        )
        if coordinates.stretch.any():
            gradient[..., : coordinates.places["link"].start] *= self._unit
            by_log_unit = self._in_log_unit(score, by_process)
            gradient[..., coordinates.places["link"]] += (
                by_log_unit[..., None] * coordinates.stretch
            )
        return gradient

    def _in_log_unit(self, score: Floats, by_process: Floats | None) -> Floats:
        """The derivative when the curves, the factors and sigma all grow together."""
        n_means, parts = self.coordinates.places["link"].start, self.parameters.parts
        total = score[..., :n_means] @ self._locations[:n_means]
        total = total + 2 * score[..., self.coordinates.n_locations]
        for by_factor, factor in zip(self.in_factors(score), self.factors, strict=True):
            total = total + np.sum(by_factor * factor, axis=(-2, -1))
        if by_process is not None and np.size(by_process):
            by_variances = np.reshape(by_process, (len(parts), -1))[:, 0]
            total = total + 2 * by_variances @ [part.process[0] for part in parts]
        return np.asarray(total)

    def in_factors(self, score: Floats) -> list[Floats]:
        """The part of a `score` that is in each part's L: (..., column, rank)."""
        by_factors, first = [], self.coordinates.n_locations + 1
        for factor in self.factors:
            entries = score[..., first : (first := first + factor.size)]
            by_factors.append(entries.reshape(*score.shape[:-1], *factor.shape))
        return by_factors

    def pullback_fields(self, gradient: Gradient) -> Floats:
        """From a gradient in the fields of the parameters, as a prior gives it, to the step."""
        return self.pullback(self.as_score(gradient), gradient.get("process"))

    def pullback_both(self, score: Floats, gradient: Gradient) -> Floats:
        """`pullback` of the one plus `pullback_fields` of the other."""
        return self.pullback(score + self.as_score(gradient), gradient.get("process"))

    @property
    def log_floor_ratio(self) -> float:
        """The log of the least sigma^2 that is allowed, over this one."""
        floor = self.coordinates.problem.least_noise_variance(self.parameters.covariance)
        return math.log(floor / self.parameters.noise_variance) if floor else -math.inf

    def along_floor(self, gradient: Floats) -> Floats:
        """If sigma^2 is on its floor and would fall, the part of a `gradient` along the floor."""
        problem, parameters = self.coordinates.problem, self.parameters
        by_noise = gradient[self.coordinates.places["noise_variance"]].sum()
        if not (by_noise < 0 and self.log_floor_ratio > -1e-6):
            return gradient
        floor = problem.least_noise_variance(parameters.covariance)
        curves_part = 1 - problem.least_noise_variance(1e-200 * parameters.covariance) / floor
        by_covariance = -curves_part * problem.log_variance_gradient(parameters.covariance)
        normal = {"noise_variance": 1 / parameters.noise_variance, "covariance": by_covariance}
        return gradient - by_noise * self.pullback_fields(normal)

    def as_score(self, gradient: Gradient) -> Floats:
        """A gradient in the fields, but for `process`, in the order of `BlockModel.scores`."""
        parameters, n_basis = self.parameters, len(self.parameters.covariance)
        parts = [
            np.ravel(gradient[name])
            if name in gradient
            else np.zeros(getattr(parameters, name).size)
            for name in LOCATIONS
        ]
        parts.append(np.ravel(gradient.get("noise_variance", 0.0)) * parameters.noise_variance)
        for part, (factor, share) in enumerate(
            zip(self.factors, parameters.part_shares, strict=True)
        ):
            group, level = divmod(part, len(parameters.levels))
            by_covariance = np.zeros((len(factor), len(factor)))
            by_covariance[:n_basis, :n_basis] = gradient.get("covariance", 0.0)
            if np.size(gradient.get("units", ())):
                by_covariance[:n_basis, :n_basis] += gradient["units"][level]
            if np.size(gradient.get("slopes", ())):
                by_covariance[n_basis:] = gradient["slopes"][level]
            by_covariance *= share
            if np.size(gradient.get("groups", ())):
                by_covariance += gradient["groups"][group, level]
            parts.append(((by_covariance + by_covariance.T) @ factor).ravel())
        return np.concatenate(parts)

    @cached_property
    def jacobian(self) -> Floats:
        """(entry of a score, coordinate): `pullback` as a matrix."""
        size = self.coordinates.n_locations + 1 + sum(factor.size for factor in self.factors)
        return self.pullback(np.eye(size))

    @cached_property
    def covariance_derivatives(self) -> list[Floats]:
        """Of each part's L L' in the coordinates of the covariances: (coordinate, column,
        column)."""
        changes = self.in_factors(self.jacobian[:, self.coordinates.places["covariance"]].T)
        halves = [change @ factor.T for change, factor in zip(changes, self.factors, strict=True)]
        return [half + half.mT for half in halves]

    def log_jacobian(self) -> tuple[float, Floats]:
        """Of the map from the step to the measure on which priors are densities, and its gradient.

        That measure is flat in the locations and in log sigma^2, and is each `Covariance`'s own.
        """
        coordinates, places = self.coordinates, self.coordinates.places
        degree = sum(each.degree for each in coordinates.covariances)
        value = sum(each.log_jacobian for each in self._factors) - degree * np.log(self._variance)
        value += coordinates.n_locations * np.log(self._ratio)
        value += places["link"].start * np.log(self._unit)
        gradient = np.zeros(coordinates.size)
        gradient[places["link"]] = (places["link"].start + 2 * degree) * coordinates.stretch
        gradient[places["noise_variance"]] = coordinates.n_locations * self.ratio_derivative
        by_positions = np.concatenate([each.log_jacobian_gradient for each in self._factors])
        gradient[places["covariance"]] = by_positions[coordinates.free_positions]
        if coordinates.problem.link.standardized and degree:
            gradient[places["covariance"]] -= degree * self._log_variance_gradient
        if coordinates.problem.link.increasing:
            value += np.log(self._gaps).sum()
            gradient[places["link"]] = 1
        return float(value), gradient

    @property
    def ratio_derivative(self) -> float:
        """Of the log of `latent_sd_ratio`, in log sigma^2."""
        noise = self.parameters.noise_variance
        return self.coordinates.problem.link.standardized * noise / (1 + noise) / 2

    def _in_positions(self, by_factors: list[Floats], by_process: Floats | None) -> Floats:
        """From the gradients in the divided factors and in the kernels' parameters."""
        by_log_variance = 0.0
        by_processes = np.zeros((len(by_factors), len(self._factors[0].process)))
        if by_process is not None and by_processes.size:
            by_processes[:] = np.reshape(by_process, by_processes.shape)
            by_processes[:, 0] /= self._variance
            by_log_variance -= by_processes[:, 0] @ [each.process[0] for each in self._factors]
        parts = [
            each.pullback(by_factor / np.sqrt(self._variance), by_kernel)
            for each, by_factor, by_kernel in zip(
                self._factors, by_factors, by_processes, strict=True
            )
        ]
        gradient = np.concatenate(parts, axis=-1)[..., self.coordinates.free_positions]
        if not self.coordinates.problem.link.standardized:
            return gradient
        for by_factor, factor in zip(by_factors, self.factors, strict=True):
            by_log_variance = by_log_variance - np.sum(by_factor * factor, axis=(-2, -1)) / 2
        return gradient + np.multiply.outer(by_log_variance, self._log_variance_gradient)

    @cached_property
    def _log_variance_gradient(self) -> Floats:
        """Of the log of the typical variance that Sigma is divided by, in the positions."""
        by_covariance = self.coordinates.problem.log_variance_gradient(self.parameters.covariance)
        parts, n_basis = [], len(by_covariance)
        for each, share in zip(self._factors, self.parameters.part_shares, strict=True):
            by_factor = np.zeros(each.factor.shape)
            by_factor[:n_basis] = 2 * share * by_covariance @ each.factor[:n_basis] / self._variance
            parts.append(each.pullback(by_factor, 0.0))
        return np.concatenate(parts)[self.coordinates.free_positions]
