"""A process whose covariance has a few named parameters."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from scipy.special import expit, logit

from fpmodel.base.arrays import Floats
from fpmodel.model.bases import Basis, gauss_rule, times_at
from fpmodel.model.parameters import DIFFERENCE_STEP, Parameters
from fpmodel.model.process import LatentGaussianProcess

Ranges = Mapping[str, tuple[float, float, float]]
# A trace of white noise keeps the smoothest kernels of full rank.
_JITTER = 1e-7


@attrs.frozen
class KernelProcess(LatentGaussianProcess):
    """K(s, t) is a variance times a kernel with a few parameters, projected on the basis.

    By default subjects differ by a random straight line, and wander about it as a Matern 3/2
    process. For another kernel, subclass it, set `ranges` and write `kernel`. The variance and the
    kernel's parameters are in `fit.history`, as `process_variance` and `process_<name>`.

    Parameters
    ----------
    basis : Basis
    pointwise, by : optional
        As for `LatentGaussianProcess`.

    Attributes
    ----------
    ranges : dict
        (low, start, high) for each parameter of `kernel`.
    """

    ranges: ClassVar[Ranges] = {
        "rough_share": (0.0, 0.5, 1.0),
        "length": (0.03, 0.3, 3.0),
        "slope_share": (0.0, 0.2, 1.0),
        "correlation": (-1.0, 0.0, 1.0),
    }

    def kernel(self, s: Floats, t: Floats, **values: float) -> Floats:
        """The covariance, up to its variance, between times on [0, 1] that broadcast together.

        The default's `rough_share` is the Matern's share of the variance, and `length` its length
        scale on the basis's clock. `slope_share` is the slope's share of the line's variance, and
        `correlation` is between the slope and the level halfway along the clock.
        """
        s, t = (self.basis.read_clock(each.ravel()).reshape(each.shape) for each in (s, t))
        return line_and_wander(s, t, **values)

    def own_parameters(self, parameters: Parameters) -> dict[str, float]:
        return dict(zip(["variance", *self.ranges], parameters.process.tolist(), strict=True))

    def kernel_family(self) -> "KernelFamily":
        return KernelFamily(self.basis, self.kernel, self.ranges)

    def restrict(self, parameters: Parameters) -> Parameters:
        """The kernel that is likeliest for curves whose covariance is the given one."""
        family = self.kernel_family()
        position = family.nearest(parameters.covariance, family.position_of(parameters.process))
        values = family.values_at(position)
        return attrs.evolve(parameters, covariance=family.covariance(position), process=values)


def line_and_wander(
    s: Floats,
    t: Floats,
    *,
    rough_share: float,
    length: float,
    slope_share: float,
    correlation: float,
    cycles: float = 0.0,
    overtone: float = 0.0,
) -> Floats:
    """A random line plus a Matern 3/2 on [0, 1], times so many `cycles` of a wave.

    A cycle is seldom a pure sine, so the wave of twice the frequency has the share `overtone`.
    """
    s, t = s - 0.5, t - 0.5
    tilt = correlation * np.sqrt(12 * slope_share * (1 - slope_share))
    line = 1 - slope_share + 12 * slope_share * s * t + tilt * (s + t)
    distance = np.sqrt(3) / length * np.abs(s - t)
    wander = (1 + distance) * np.exp(-distance)
    if cycles:
        wave = np.cos(2 * np.pi * cycles * (s - t))
        wander = wander * ((1 - overtone) * wave + overtone * (2 * wave**2 - 1))
    return (1 - rough_share) * line + rough_share * wander


class Projection(NamedTuple):
    """The `matrix` takes a function's values at the `times` to its nearest basis weights."""

    times: Floats
    matrix: Floats


@attrs.frozen(eq=False)
class KernelFamily:
    """Sigma as a function of a position, in which every real vector is allowed.

    Its first entry is the log of the variance, and the others are logits within the ranges, which
    are on the log scale for a positive parameter. With `takes_readings`, the kernel is given the
    clock's readings in place of times.
    """

    basis: Basis
    kernel: Callable[..., Floats]
    ranges: Ranges
    takes_readings: bool = False

    # Past this a logit's parameter is at its end for all purposes, and could not find its way back.
    LIMIT: ClassVar[float] = 6.0

    def __attrs_post_init__(self) -> None:
        for name, (low, start, high) in self.ranges.items():
            if name == "variance" or not -np.inf < low < start < high < np.inf:
                raise ValueError(
                    f"the range of {name!r} must be (low, start, high), finite and rising. "
                    "The variance has none, since it multiplies the kernel"
                )

    @cached_property
    def projection(self) -> Projection:
        n_basis = self.basis.evaluate(np.zeros(1)).shape[1]
        readings, weights = gauss_rule(np.linspace(0, 1, max(n_basis, 4) + 1))
        times, root = times_at(self.basis, readings), np.sqrt(weights)
        projector = np.linalg.pinv(self.basis.evaluate(times) * root[:, None]) * root
        return Projection(readings if self.takes_readings else times, projector)

    @cached_property
    def _ends(self) -> tuple[np.ndarray, Floats, Floats]:
        low, _, high = np.array([*self.ranges.values()], dtype=float).reshape(-1, 3).T
        logged = low > 0
        return logged, _log_where(logged, low), _log_where(logged, high)

    def values_at(self, position: Floats) -> Floats:
        logged, low, high = self._ends
        values = low + (high - low) * expit(position[1:])
        return np.concatenate([np.exp(position[:1]), np.exp(values, out=values, where=logged)])

    def value_derivatives(self, position: Floats) -> Floats:
        """Of each of `values_at`, in its own entry of the position."""
        values, shares = self.values_at(position), expit(position[1:])
        return np.append(values[0], self.widths(values) * shares * (1 - shares))

    def widths(self, values: Floats) -> Floats:
        """The derivatives of the parameters in their `shares`."""
        logged, low, high = self._ends
        return (high - low) * np.where(logged, values[1:], 1)

    def shares(self, values: Floats) -> Floats:
        """How far along its range each parameter but the variance is."""
        logged, low, high = self._ends
        return (_log_where(logged, values[1:]) - low) / (high - low)

    def position_of(self, values: Floats) -> Floats:
        """Of the kernel's parameters, or of their starting values if there are none yet."""
        if len(values) != len(self.ranges) + 1:
            values = np.array([1, *(start for _, start, _ in self.ranges.values())])
        logits = logit(np.clip(self.shares(values), 0, 1))
        return np.append(np.log(values[0]), np.clip(logits, -self.LIMIT, self.LIMIT))

    def covariance(self, position: Floats) -> Floats:
        times, projector = self.projection.times, self.projection.matrix
        variance, *values = self.values_at(position)
        named = dict(zip(self.ranges, values, strict=True))
        kernel = np.asarray(self.kernel(times[:, None], times[None], **named), dtype=float)
        if kernel.shape != (len(times), len(times)) or not np.isfinite(kernel).all():
            raise ValueError(
                f"a kernel must be finite, with the shape of s - t; it is not at {named}"
            )
        jitter = _JITTER * kernel.trace() / len(times)
        return variance * (projector @ kernel + jitter * projector) @ projector.T

    def jacobian(self, position: Floats, covariance: Floats) -> Floats:
        """The derivatives of the `covariance` at this position: shape (parameter, basis, basis)."""
        steps = DIFFERENCE_STEP * np.eye(len(position))[1:]
        rises = [self.covariance(position + step) - covariance for step in steps]
        return np.array([covariance, *(rise / DIFFERENCE_STEP for rise in rises)])

    def nearest(self, scatter: Floats, position: Floats) -> Floats:
        """Maximize -log |Sigma| - tr(Sigma^-1 scatter), from `position`."""
        from scipy.optimize import minimize  # slow to import

        def level(covariance: Floats) -> float:
            return float(np.trace(np.linalg.solve(covariance, scatter))) / len(scatter)

        def loss(shape: Floats) -> float:
            covariance = self.covariance(np.append(0, shape))
            return np.linalg.slogdet(covariance)[1] + len(scatter) * np.log(level(covariance))

        shape = position[1:]
        covariance = self.covariance(np.append(0, shape))
        misfit = np.abs(level(covariance) * covariance - scatter).max()
        if shape.size and misfit > 1e-7 * np.abs(scatter).max():
            bounds = [(-self.LIMIT, self.LIMIT)] * len(shape)
            shape = minimize(loss, shape, method="L-BFGS-B", jac="3-point", bounds=bounds).x
            covariance = self.covariance(np.append(0, shape))
        return np.append(np.log(level(covariance)), shape)


def _log_where(logged: np.ndarray, values: Floats) -> Floats:
    return np.log(values, out=values.astype(float), where=logged)
