"""Distributions of the noise, as scale mixtures of Gaussians."""

from abc import ABC, abstractmethod
from functools import cache
from typing import ClassVar

import attrs
import numpy as np
from scipy.special import chdtri, kolmogorov, softmax

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import between
from fpmodel.compiled.intervals import Mixture

MAX_PARTS = 64
# The spacing of Student's log variances, which gives its density to about 0.1%.
_SPACING = 0.8
# A part that is rarer than this would be lost to underflow in the compiled loops.
_LEAST_CHANCE = 1e-200
# A mixture is continued this many times as far as the farthest outcome, so that its end plays no
# part.
_MARGIN = 100


class Noise(ABC):
    """The distribution of noise / sigma: a Gaussian whose variance is drawn afresh for each row.

    Subclass it and write `mixture`.

    Attributes
    ----------
    link_unit : float
        The unit of `fit.coef(scale="link")` for yes/no and graded outcomes, as a multiple of sigma.
    """

    link_unit: ClassVar[float] = 1.0

    @abstractmethod
    def mixture(self) -> tuple[Floats, Floats]:
        """The chance of each variance, and the variances: each (part,), with at most 64 parts."""

    def wider_parts(self, reach: float) -> tuple[Floats, Floats]:
        """Those that an endless mixture needs for noise as large as `reach` sigma."""
        return np.empty(0), np.empty(0)


@attrs.frozen
class GaussianNoise(Noise):
    """The paper's noise, with variance sigma^2."""

    def mixture(self) -> tuple[Floats, Floats]:
        return np.ones(1), np.ones(1)


@attrs.frozen
class LogisticNoise(Noise):
    """Logistic noise with variance sigma^2. On the link's scale, coefficients are log odds."""

    link_unit: ClassVar[float] = float(np.sqrt(3) / np.pi)

    def mixture(self) -> tuple[Floats, Floats]:
        chances, variances = _logistic_mixture()
        return chances.copy(), variances * self.link_unit**2


@cache
def _logistic_mixture(n_parts: int = 6) -> tuple[Floats, Floats]:
    """A standard logistic has the standard deviation 2K, where K follows Kolmogorov's distribution.

    This is the Gauss rule for log K. Six parts give probabilities to within 1e-5.
    """
    edges = np.linspace(-2, 1.7, 2001)
    logs, masses = (edges[1:] + edges[:-1]) / 2, -np.diff(kolmogorov(np.exp(edges)))
    polynomials = np.linalg.qr(np.vander(logs, n_parts, True) * np.sqrt(masses)[:, None])[0]
    nodes, vectors = np.linalg.eigh((polynomials.T * logs) @ polynomials)
    return vectors[0] ** 2, 4 * np.exp(2 * nodes)


@attrs.frozen
class StudentNoise(Noise):
    """sigma times Student's t, which gives outliers little weight.

    `fit.noise_variance` is the squared scale sigma^2; the variance is df / (df - 2) times that.

    Parameters
    ----------
    df : float
        The degrees of freedom, from 1 up. They are not estimated.
    """

    df: float = attrs.field(default=4, validator=between(1 - 1e-9))

    def mixture(self) -> tuple[Floats, Floats]:
        # The variance is df / chi-square.
        low, high = np.log(self.df / chdtri(self.df, [1e-9, 1 - 1e-14]))
        logs = np.arange(low, min(high, 20), _SPACING * min(1, np.sqrt(5 / (self.df + 1))))
        return softmax(-self.df / 2 * (logs + np.exp(-logs))), np.exp(logs)

    def wider_parts(self, reach: float) -> tuple[Floats, Floats]:
        # Past the widest part the tail is Gaussian, and one far value would decide the whole fit.
        chances, variances = self.mixture()
        before, last = np.log(variances[-2:])
        logs = np.arange(last, max(last, 2 * np.log1p(reach) + 2) + 1e-9, _SPACING)
        falls = self.df / 2 * (logs + np.exp(-logs))
        more = chances[-1] * _SPACING / (last - before) * np.exp(falls[0] - falls[1:])
        return np.maximum(more, _LEAST_CHANCE), np.exp(logs[1:])


def mixture_of(noise: Noise, reach: float = 0.0) -> Mixture:
    """The noise's mixture, checked. It holds for noise as large as `reach` sigma."""
    chances, variances = (np.asarray(each, dtype=float) for each in noise.mixture())
    if not (
        chances.ndim == 1
        and chances.shape == variances.shape
        and len(chances) <= MAX_PARTS
        and np.all((chances >= 0) & (variances > 0) & np.isfinite(variances))
        and abs(chances.sum() - 1) < 1e-6
    ):
        raise ValueError(
            f"{type(noise).__name__} must give up to {MAX_PARTS} chances that add up to 1, and a "
            "positive, finite variance for each"
        )
    parts = np.array([chances / chances.sum(), variances])[:, chances > 0]
    if reach:
        parts = np.hstack([parts, noise.wider_parts(_MARGIN * reach)])
    return Mixture(*np.ascontiguousarray(parts))


def draw_noise(noise: Noise, size: int | tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Draws of noise / sigma."""
    mixture, normals = mixture_of(noise), rng.standard_normal(size)
    if len(mixture.chances) == 1:
        return normals * np.sqrt(mixture.variances)
    return normals * np.sqrt(rng.choice(mixture.variances, size, p=mixture.chances))
