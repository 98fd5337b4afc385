"""The contract of a basis."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, gauss_rule
from fpmodel.base.validators import whole
from fpmodel.base.warnings import warn
from fpmodel.data.panel import Panel

MAX_BASIS = 64
MAX_CHOSEN = 20


EVEN_RULE = gauss_rule(np.linspace(0, 1, 121))


class Basis(ABC):
    """The functions e_1, ..., e_J on [0, 1] that every curve is built from.

    Subclass it and write `evaluate`.

    Attributes
    ----------
    is_local : bool
        True if the functions are meant to take any smooth shape, as splines are, and so claim
        nothing between visits. Bands then show no peak or dip there.
    """

    is_local: ClassVar[bool] = False

    @abstractmethod
    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        """Values, or first or second derivatives, at `times` in [0, 1]: shape (time, basis)."""

    def resolve(self, panel: Panel) -> Self:
        """A copy with any setting that was left open chosen from the data."""
        return self

    def read_clock(self, times: Floats, derivative: int = 0) -> Floats:
        """The clock u(t) on which curves are taken to be smooth, or one of its two derivatives.

        It rises from 0 to 1. By default it is time itself.
        """
        return np.full(len(times), float(derivative == 1)) if derivative else np.asarray(times)

    def gram(self) -> Floats:
        """Omega, the integrals of e_j e_k over time: shape (basis, basis)."""
        nodes, weights = self._rule()
        values = self.evaluate(nodes, 0)
        return (values.T * weights) @ values

    def roughness(self) -> Floats:
        """P, the integrals of e_j'' e_k'', both taken on the clock: shape (basis, basis)."""
        nodes, weights = self._rule()
        speed, change = (self.read_clock(nodes, order)[:, None] for order in (1, 2))
        bends = self.evaluate(nodes, 2)
        if change.any():
            bends = bends - self.evaluate(nodes, 1) * change / speed
        return (bends * weights[:, None] / speed**3).T @ bends

    def _rule(self) -> tuple[Floats, Floats]:
        """Nodes and weights that integrate these functions over time."""
        return EVEN_RULE


def time_rule(basis: Basis) -> tuple[Floats, Floats]:
    """Nodes and weights for integrals over time of curves built on `basis`."""
    return basis._rule()


def times_at(basis: Basis, readings: Floats) -> Floats:
    """The times, nearly, at which the basis's clock shows `readings`."""
    times = np.concatenate([[0], time_rule(basis)[0], [1]])
    return np.interp(readings, basis.read_clock(times), times)


@attrs.frozen
class SizedBasis(Basis):
    """A basis whose number of functions can be left to the data."""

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
        # As many functions as times leave only the prior to tell the noise from the curves. But a
        # few visits may each have a mean of their own, which fewer functions would miss.
        by_times = min(panel.n_times, max(8, round(0.8 * panel.n_times)))
        return min(by_amount, by_density, by_times, MAX_CHOSEN)

    @property
    def _size(self) -> int:
        if self.n_basis is None:
            raise ValueError(f"give {type(self).__name__} an n_basis to use it outside a fit")
        return self.n_basis
