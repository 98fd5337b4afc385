"""Bases of functions on [0, 1]."""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any, Self

import attrs
import numpy as np
from numpy.polynomial import legendre

from fpmodel.data.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.data.validators import whole
from fpmodel.data.warnings import warn

MAX_BASIS = 64
_MAX_CHOSEN = 20


@cache
def quadrature(n_panels: int = 120, order: int = 4) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]: `order` Gauss-Legendre points in each of `n_panels` panels."""
    nodes, weights = legendre.leggauss(order)
    nodes = (np.arange(n_panels)[:, None] + (nodes + 1) / 2) / n_panels
    return nodes.ravel(), np.tile(weights / (2 * n_panels), n_panels)


class Basis(ABC):
    """The functions e_1, ..., e_J on [0, 1] that every curve is built from.

    Subclass it and write `evaluate`.
    """

    @abstractmethod
    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        """Values, or first or second derivatives, at `times` in [0, 1]: shape (time, basis)."""

    def resolve(self, panel: Panel) -> Self:
        """A copy with any setting that was left open chosen from the data."""
        return self

    def gram(self) -> Floats:
        """Omega, the integrals of e_j e_k: shape (basis, basis)."""
        return self._inner_products(0, *quadrature())

    def roughness(self) -> Floats:
        """P, the integrals of e_j'' e_k'': shape (basis, basis)."""
        return self._inner_products(2, *quadrature())

    def _inner_products(self, derivative: int, nodes: Floats, weights: Floats) -> Floats:
        values = self.evaluate(nodes, derivative)
        return (values.T * weights) @ values


@attrs.frozen
class _SizedBasis(Basis):
    n_basis: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(whole(1, MAX_BASIS))
    )

    def resolve(self, panel: Panel) -> Self:
        if self.n_basis is None:
            return attrs.evolve(self, n_basis=self._size_for(panel))
        if self.n_basis <= panel.n_times:
            return self
        warn(
            f"n_basis={self.n_basis} is more than the {panel.n_times} distinct times can "
            f"determine, so {panel.n_times} basis functions are used"
        )
        return attrs.evolve(self, n_basis=panel.n_times)

    def _size_for(self, panel: Panel) -> int:
        by_amount = round(4 + panel.n_rows**0.25)
        by_density = max(12, round(panel.n_rows / panel.n_subjects / 3))
        # As many functions as times would leave nothing to tell the noise from the curves.
        by_times = min(panel.n_times, max(5, round(0.8 * panel.n_times)))
        return min(by_amount, by_density, by_times, _MAX_CHOSEN)

    @property
    def _size(self) -> int:
        if self.n_basis is None:
            raise ValueError(f"give {type(self).__name__} an n_basis to use it outside a fit")
        return self.n_basis


@attrs.frozen
class BSplineBasis(_SizedBasis):
    """B-splines on evenly spaced knots: cubic, or of degree `n_basis - 1` if that is lower.

    Parameters
    ----------
    n_basis : int, optional
        At most 64. By default it grows with the amount of data, up to 20.
    """

    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        return _splines(self._size)(times, nu=derivative)

    def _inner_products(self, derivative: int, nodes: Floats, weights: Floats) -> Floats:
        # One panel for each polynomial piece makes the quadrature exact.
        return super()._inner_products(derivative, *quadrature(max(self._size - 3, 1)))


@cache
def _splines(size: int) -> Any:
    from scipy.interpolate import BSpline  # slow to import

    degree = min(3, size - 1)
    knots = np.pad(np.linspace(0, 1, size - degree + 1), degree, mode="edge")
    return BSpline(knots, np.eye(size), degree)


@attrs.frozen
class FourierBasis(_SizedBasis):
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
class PolynomialBasis(_SizedBasis):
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

    def _inner_products(self, derivative: int, nodes: Floats, weights: Floats) -> Floats:
        # One Gauss rule of this order is exact.
        return super()._inner_products(derivative, *quadrature(1, self._size))
