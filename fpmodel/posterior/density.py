"""The joint density of the parameters and all units' effects, on one unconstrained vector."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.smoothing import SmoothPrior
from fpmodel.model.parameters import LOCATIONS, Parameters, joined
from fpmodel.model.problem import Problem
from fpmodel.posterior.effects import Effects, Given
from fpmodel.posterior.factors import Factor, FreeFactor, KernelFactor, Placed
from fpmodel.posterior.locations import Locations
from fpmodel.priors.variances import NOISE_POWER, UNIT_POWER

# Of a measured outcome's log variance about its first estimate. It only makes the law proper.
_VARIANCE_SD = 2.0
# The least curvature that the vector is scaled by, where the prior alone would give about 1.
_LEAST_CURVATURE = 0.5
_STEP = 1e-4


class _Point(NamedTuple):
    """What the parameters' numbers stand for. `variances` (unit, point) are the units' K(t, t)."""

    placed: list[Placed]
    loadings: list[Floats]
    variances: list[Floats]
    in_bins: Floats
    typical: float
    noise_variance: float
    unit: float
    offsets: Floats
    locations: Floats
    value: float
    pullback: Callable[[Floats], Floats]


class LogDensity:
    """What `Fit.log_density` returns. Call it with a vector for the log density and its gradient.

    The density is up to a constant, and every real vector is allowed. The vector is scaled and
    turned so that its posterior is roughly standard normal, and has no meaning of its own.

    Attributes
    ----------
    initial : (size,)
        The fit's estimate, with each unit's curve at its expected value.
    """

    def __init__(self, problem: Problem, estimate: Parameters, log_noise_sd: float = 0.0) -> None:
        self._problem, self._estimate = problem, estimate
        self._is_open, self._shares = problem.link.standardized, problem.bins[2]
        self._bins = slice(-len(self._shares), None)
        self._others = problem.prior._factors()
        smooth: Any = next((each for each in self._others if _is_smooth(each)), None)
        self._is_smooth = smooth is not None
        if smooth:
            self._others.remove(smooth)
        self._variance = (smooth and smooth.on_curves.variance) or problem.total_variance(estimate)
        penalty = (smooth.on_curves, smooth.coef_penalty) if smooth else (None, 0.0)
        self._locations = Locations(problem, estimate, self._variance**0.5, *penalty)
        self._effects = Effects(problem, _with_mean_noise(estimate, log_noise_sd * self._is_open))
        self._factors = self._unit_factors(smooth)
        noise = np.log([] if self._is_open else [estimate.noise_variance])
        parts = [self._locations.initial, *(each.initial for each in self._factors), noise]
        self._origin = np.concatenate(parts)
        self._places = [slice(*each) for each in pairwise(np.cumsum([0, *map(len, parts)]))]
        self.initial = np.zeros(len(self._origin) + self._effects.n_units * problem.n_basis)
        self._axes = self._whitening()

    @property
    def n_parameters(self) -> int:
        """The parameters depend on only so many numbers at the vector's start."""
        return len(self._origin)

    def __call__(self, vector: Any) -> tuple[float, Floats]:
        value, gradient, by_normals = self._finite(*self._split(vector))
        return value, np.concatenate([gradient @ self._axes, by_normals.ravel()])

    def parameters(self, vector: Any) -> Parameters:
        """Those that a vector stands for."""
        return self._parameters(self._point(self._split(vector)[0]))

    def weights(self, vector: Any) -> Floats:
        """(subject, basis): the weights of the subjects' whole curves, in their ids' order."""
        numbers, normals = self._split(vector)
        given = self._given(self._point(numbers), normals)
        means, effects = (each[:, : normals.shape[1]] for each in self._effects.density(given)[2])
        return (means + effects @ given.factors[-1].T) / given.frame

    def _parameters_of(self, first: Floats) -> Parameters:
        """From the first `n_parameters` numbers alone."""
        return self._parameters(self._point(self._origin + self._axes @ first))

    def _split(self, vector: Any) -> tuple[Floats, Floats]:
        vector, size = np.ascontiguousarray(vector, dtype=float), self.n_parameters
        if vector.shape != self.initial.shape:
            raise ValueError(
                f"the vector must have the shape {self.initial.shape}, not {vector.shape}"
            )
        normals = vector[size:].reshape(self._effects.n_units, -1)
        return self._origin + self._axes @ vector[:size], normals.copy()

    def _unit_factors(self, smooth: Any) -> list[Factor]:
        """Where the scale is open, sigma is 1 and Sigma is free."""
        problem, at = self._problem, self._estimate
        size = 1 / at.noise_variance if self._is_open else 1.0
        units = [
            attrs.evolve(u, covariance=size * u.covariance, process=_scaled(u.process, size))
            for u in at.of_full_rank().by_unit
        ]
        if problem.family:
            return [KernelFactor(unit, problem.family, self._is_smooth) for unit in units]
        kernels = smooth.on_covariance.kernels if smooth else [None] * len(units)
        pairs, strength = zip(units, kernels, strict=True), smooth.strength if smooth else 0.0
        return [FreeFactor(unit, problem.gram, kernel, strength) for unit, kernel in pairs]

    def _point(self, numbers: Floats) -> _Point:
        (first, *places, last), values = self._places, self._effects.values
        placed = [each.at(numbers[own]) for each, own in zip(self._factors, places, strict=True)]
        loadings: list[Floats] = [np.zeros(values.shape) for _ in placed]
        rank = len(placed[0].factor)
        for each, own in zip(placed, loadings, strict=True):
            own[:, :rank] = values[:, :rank] @ each.factor
        variances = [np.einsum("jk,jk->j", each, each) for each in loadings]
        in_bins = sum(variances[1:], variances[0])[self._bins] + 1e-300
        typical = math.exp(self._shares @ np.log(in_bins))
        noise = 1 / typical if self._is_open else math.exp(numbers[last].item())
        unit = math.sqrt(1 + noise if self._is_open else self._variance)
        offsets, value, pullback = self._locations.at(numbers[first])
        locations = self._locations.centre + unit * offsets
        sizes = in_bins, typical, noise, unit
        return _Point(placed, loadings, variances, *sizes, offsets, locations, value, pullback)

    def _parameters(self, point: _Point) -> Parameters:
        size = point.noise_variance if self._is_open else 1.0
        shared: dict[str, Any] = {
            **self._estimate.split(point.locations),
            "noise_variance": point.noise_variance,
        }
        return joined(
            [
                Parameters(
                    covariance=size * factor @ factor.T, process=_scaled(process, size), **shared
                )
                for factor, process, *_ in point.placed
            ]
        )

    def _given(self, point: _Point, normals: Floats) -> Given:
        per_noise = point.noise_variance**-0.5
        frame = per_noise if self._is_open else 1.0
        if self._problem.is_pointwise:
            per_sd = frame / np.sqrt(sum(point.variances))
        else:
            per_sd = np.full(len(point.variances[0]), per_noise / frame)
        factors, scales = [each.factor for each in point.placed], (per_sd, frame, per_noise)
        return Given(factors, point.loadings[-1], *scales, point.locations, normals)

    def _finite(self, numbers: Floats, normals: Floats) -> tuple[float, Floats, Floats]:
        """Where the arithmetic fails, the density is 0."""
        with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
            value, gradient, by_normals = self._evaluate(numbers, normals)
            if math.isfinite(value) and math.isfinite(gradient.sum()):
                return float(value), gradient, by_normals
        return -math.inf, 0 * numbers, 0 * normals

    def _evaluate(self, numbers: Floats, normals: Floats) -> tuple[float, Floats, Floats]:
        """`by_noise` and `by_typical` are slopes in the logs of sigma^2 and the typical K(t, t)."""
        point, is_open, shares = self._point(numbers), self._is_open, self._shares
        value, by, _ = self._effects.density(self._given(point, normals))
        by_variances, by_noise = np.zeros(len(by.per_sd)), -(by.per_noise + by.frame * is_open) / 2
        if self._problem.is_pointwise:
            by_variances = by.per_sd / (-2 * sum(point.variances))
        if self._problem.is_pointwise or not is_open:
            by_noise -= float(by.per_sd.sum()) / 2
        on_scales, noise_slope, by_typical, by_shares = self._on_scales(point)
        value += point.value + on_scales + sum(each.value for each in point.placed)
        by_noise, by_processes = by_noise + noise_slope, [0.0] * len(point.placed)
        if self._others:
            added, noise_slope, by_processes = self._add_priors(point, by)
            value, by_noise = value + added, by_noise + noise_slope
        if is_open:
            by_unit = float(by.locations @ point.offsets) * point.noise_variance / (2 * point.unit)
            by_typical -= by_noise + by_unit
        by_variances[self._bins] += by_typical * shares / point.in_bins
        parts, rank = [point.pullback(point.unit * by.locations)], normals.shape[1]
        for index, (placed, loadings) in enumerate(zip(point.placed, point.loadings, strict=True)):
            by_loadings = 2 * by_variances[:, None] * loadings
            if by_shares:
                by_bins = 2 * by_shares[index] * shares[:, None]
                by_loadings[self._bins] += by_bins * loadings[self._bins]
            if index == len(point.placed) - 1:
                by_loadings += by.loadings
            by_factor = by.factors[index] + (self._effects.values.T @ by_loadings)[:rank, :rank]
            parts.append(placed.pullback(by_factor, by_processes[index]))
        return value, np.concatenate(parts if is_open else [*parts, [by_noise]]), by.normals

    def _on_scales(self, point: _Point) -> tuple[float, float, float, list[float]]:
        """The log density of the sizes of the variances, and its slopes: in the logs of sigma^2 and
        the typical variance, and in each nested unit's mean variance."""
        noise, typical = point.noise_variance, 1.0 if self._is_open else point.typical
        share = noise / (noise + typical)
        if not self._is_smooth:
            # The measure is on the normalized parameters.
            count = len(point.offsets) * self._is_open
            growth = sum(each.growth for each in self._factors) * self._is_open
            value = count * math.log(point.unit) - growth * math.log(point.typical)
            return value, count * share / 2, -growth, []
        value = NOISE_POWER * np.log(share * (1 - share))
        by_noise, by_typical, by_shares = NOISE_POWER * (1 - 2 * share), 0.0, []
        if not self._is_open:
            gap = math.log((noise + typical) / self._variance) / _VARIANCE_SD
            by_typical = -by_noise - gap / _VARIANCE_SD * (1 - share)
            value, by_noise = value - gap**2 / 2, by_noise - gap / _VARIANCE_SD * share
        if len(point.placed) > 1:
            means = np.array([each[self._bins] @ self._shares for each in point.variances])
            value += UNIT_POWER * np.log(means / means.sum()).sum()
            by_shares = (UNIT_POWER * (1 / means - 1 / means.mean())).tolist()
        return value, by_noise, by_typical, by_shares

    def _add_priors(self, point: _Point, by: Given) -> tuple[float, float, list[Any]]:
        """The other priors' log density, and its slopes in log sigma^2 and in each process's own
        parameters. The rest of its gradient is added to `by`."""
        problem, at, count = self._problem, self._parameters(point), len(point.placed)
        size, value = point.noise_variance if self._is_open else 1.0, 0.0
        found = {
            name: np.zeros(np.shape(each)) for name, each in attrs.asdict(at, recurse=False).items()
        }
        for prior in self._others:
            value += prior.log_density(problem, at)
            for name, each in prior.gradient(problem, at).items():
                found[name] += each
        by.locations[:] += np.concatenate([found[name].ravel() for name in LOCATIONS])
        by_processes = [_scaled(each, size) for each in np.array_split(found["process"], count)]
        by_size = 0.0
        for index, placed in enumerate(point.placed):
            own = found["covariance"] + (found["units"][index] if count > 1 else 0)
            by_factor = size * (own + own.T) @ placed.factor
            by.factors[index] += by_factor
            by_size += np.vdot(by_factor, placed.factor) / 2
            by_size += by_processes[index][:1] @ placed.process[:1]
        by_noise = float(found["noise_variance"]) * at.noise_variance + by_size * self._is_open
        return value, by_noise, by_processes

    def _whitening(self) -> Floats:
        """Steps of one standard deviation, from the curvature at the mode for typical effects."""
        from scipy.optimize import minimize  # slow to import

        shape, size = (self._effects.n_units, self._problem.n_basis), len(self._origin)
        normals = np.random.default_rng(0).standard_normal(shape)
        reach = np.pad(own := self._locations.reach, (0, size - len(own)), constant_values=1)

        def loss(step: Floats, start: Floats, axes: Floats) -> tuple[float, Floats]:
            value, gradient, _ = self._finite(start + axes @ step, normals)
            return min(-value, 1e300), -gradient @ axes

        def axes_at(point: Floats) -> Floats:
            steps = _STEP * np.eye(size + 1, size, -1)
            first, *moved = (self._finite(point + step, normals)[1] for step in steps)
            curvature = (first - moved) / _STEP * np.outer(reach, reach)
            sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
            sds = np.maximum(np.abs(sizes), _LEAST_CURVATURE) ** -0.5
            axes, sds, _ = np.linalg.svd(reach[:, None] * axes * sds)
            return axes * sds @ axes.T

        if self._finite(self._origin, normals)[0] == -math.inf:
            raise ValueError("the density is not finite at the fit's estimate")
        axes, options = axes_at(self._origin), {"maxfun": size}
        found = minimize(
            loss, 0 * self._origin, (self._origin, axes), "L-BFGS-B", True, options=options
        )
        return axes_at(self._origin + axes @ found.x)


def _with_mean_noise(estimate: Parameters, sd: float) -> Parameters:
    """With the noise's share at its mean, if its logit is normal with this `sd` (MacKay 1992).

    The rows' stand-ins are best where they were made, and the draws of a noise variance that the
    data hardly bound lie far from its mode.
    """
    power = (1 + np.pi * sd**2 / 8) ** -0.5
    return attrs.evolve(estimate, noise_variance=estimate.noise_variance**power)


def _is_smooth(prior: Any) -> bool:
    """A subclass that has a density of its own is a user's prior like any other."""
    return isinstance(prior, SmoothPrior) and type(prior).log_density is SmoothPrior.log_density


def _scaled(process: Floats, size: float) -> Floats:
    """A kernel's parameters, of which the first is its variance."""
    return np.concatenate([size * process[:1], process[1:]])
