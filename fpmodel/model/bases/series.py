"""Bases whose functions each span the whole domain."""

import attrs
import numpy as np
from numpy.polynomial import legendre

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.model.bases.base import SizedBasis, gauss_rule


@attrs.frozen
class FourierBasis(SizedBasis):
    """A constant, then sine and cosine pairs whose period is the whole domain.

    Every curve takes the same value at both ends, so pass the full cycle as `domain`.

    Parameters
    ----------
    n_basis : int, optional
        At most 64. By default an odd number that grows with the amount of data.
    """

    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        index = np.arange(self._size)
        frequency = 2 * np.pi * ((index + 1) // 2)
        phase = np.pi / 2 * (derivative - index % 2)
        amplitude = np.where(index == 0, 1, np.sqrt(2)) * frequency**derivative
        return amplitude * np.cos(np.outer(times, frequency) + phase)

    def _size_for(self, panel: Panel) -> int:
        size = super()._size_for(panel)
        return size if size % 2 else size - 1


@attrs.frozen
class PolynomialBasis(SizedBasis):
    """Orthonormal Legendre polynomials of degree below `n_basis`.

    One function gives a random intercept, and two a random intercept and slope.

    Parameters
    ----------
    n_basis : int, optional
        At most 64. By default it grows with the amount of data, up to 20.
    """

    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        series = np.diag(np.sqrt(2 * np.arange(self._size) + 1))
        series = legendre.legder(series, derivative, scl=2)
        return legendre.legvander(2 * np.asarray(times) - 1, len(series) - 1) @ series

    def _rule(self) -> tuple[Floats, Floats]:
        # One Gauss rule of this order is exact for products of two functions.
        return gauss_rule(np.array([0.0, 1.0]), max(self._size, 96))
