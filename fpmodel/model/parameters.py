"""The parameters that EM updates."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.held import added

# Partial derivatives under the names of the fields of `Parameters`. One that is left out is 0.
Gradient = dict[str, Any]
# The fields that move the intervals' distances from the mean.
LOCATIONS = ("coef", "row_coef", "link")
# The relative step of a finite difference.
NUDGE = 1e-6
_RANK_TOLERANCE = 1e-13
# Outer units act by shifting the innermost effects, so those must span the whole curves.
_SPANNING_SHARE = 1e-8


@attrs.frozen(eq=False)
class Parameters:
    """The model's parameters, on the raw scale.

    Attributes
    ----------
    coef : (term, basis)
        B, for the orthonormalized design.
    covariance : (basis, basis)
        Sigma, of a whole curve. It may be singular, so work from `factor` and never invert it.
    noise_variance : float
        sigma^2.
    link : (k,)
        The link's own parameters.
    row_coef : (k,)
        gamma, for the terms of the row, on the identified scale.
    process : (k,)
        The process's own parameters, for each kind of unit in turn.
    units : (unit, basis, basis)
        The covariances of nested units, outermost first, which add up to Sigma. Otherwise empty.
    """

    coef: Floats
    covariance: Floats
    noise_variance: float = attrs.field(converter=float)
    link: Floats = attrs.field(factory=lambda: np.empty(0))
    row_coef: Floats = attrs.field(factory=lambda: np.empty(0))
    process: Floats = attrs.field(factory=lambda: np.empty(0))
    units: Floats = attrs.field(factory=lambda: np.empty(0))

    @property
    def by_unit(self) -> tuple["Parameters", ...]:
        """For each kind of unit, these parameters with only its own covariance and process."""
        return self._nested if self.units.size else (self,)

    @cached_property
    def _nested(self) -> tuple["Parameters", ...]:
        own = np.array_split(self.process, len(self.units))
        return tuple(
            attrs.evolve(self, covariance=covariance, process=process, units=np.empty(0))
            for covariance, process in zip(self.units, own, strict=True)
        )

    @property
    def inner(self) -> "Parameters":
        """Those of the innermost unit, whose `factor` gives a target's loadings."""
        return self._spanning if self.units.size else self

    @cached_property
    def _spanning(self) -> "Parameters":
        covariance = self.units[-1] + _SPANNING_SHARE * self.covariance
        return attrs.evolve(self.by_unit[-1], covariance=covariance)

    @property
    def to_unit_effects(self) -> list[Floats]:
        """Each kind of unit's `to_effects`."""
        return [each.to_effects for each in (*self.by_unit[:-1], self.inner)]

    @cached_property
    def factor(self) -> Floats:
        """L, of shape (basis, rank), with Sigma = L L'."""
        values, vectors = np.linalg.eigh(self.covariance)
        kept = values > _RANK_TOLERANCE * values[-1]
        # Fixed signs keep a seeded run from changing course over a rounding error.
        signs = np.where(np.sqrt(np.arange(2, len(values) + 2)) @ vectors < 0, -1, 1)
        return (vectors * signs)[:, kept] * np.sqrt(values[kept])

    @cached_property
    def root(self) -> Floats:
        """Sigma's Cholesky factor, with columns of zeros past its rank: shape (basis, basis)."""
        triangle, root = np.linalg.qr(self.factor.T).R.T, np.zeros(self.covariance.shape)
        root[:, : triangle.shape[1]] = triangle * np.where(triangle.diagonal() < 0, -1, 1)
        return root

    @cached_property
    def to_effects(self) -> Floats:
        """The pseudo-inverse of `factor`, which takes z - B'x to u: shape (rank, basis)."""
        return (self.factor / np.sum(self.factor**2, axis=0)).T

    @property
    def locations(self) -> Floats:
        """B, gamma and the link's parameters in one vector."""
        return np.concatenate([self.coef.ravel(), self.row_coef, self.link])

    def split(self, locations: Floats) -> dict[str, Floats]:
        """A vector like `locations`, by field."""
        first, second = self.coef.size, self.coef.size + self.row_coef.size
        coef = locations[:first].reshape(self.coef.shape)
        return {"coef": coef, "row_coef": locations[first:second], "link": locations[second:]}

    def of_full_rank(self, share: float = 1e-10) -> "Parameters":
        """With this share of Sigma's trace added to its diagonal, as B's gradient needs."""
        jitter = share * self.covariance.trace() * np.eye(len(self.covariance))
        return joined([attrs.evolve(u, covariance=u.covariance + jitter) for u in self.by_unit])

    def variances(self, values: Floats) -> Floats:
        """K(t, t), shape (time,), for basis `values` of shape (time, basis)."""
        return np.sum((values @ self.factor) ** 2, axis=1)

    def is_finite(self) -> bool:
        return all(np.isfinite(each).all() for each in attrs.astuple(self, recurse=False))

    def is_close(self, other: "Parameters") -> bool:
        """Whether B, Sigma and sigma^2 differ by no more than rounding."""
        pairs = [
            (getattr(self, n), getattr(other, n)) for n in ("coef", "covariance", "noise_variance")
        ]
        return all(np.abs(a - b).max() <= NUDGE * np.abs(a).max() for a, b in pairs)

    def with_rest_of(self, other: "Parameters") -> "Parameters":
        """These B, Sigma and sigma^2, which are all that a component need return, and the rest."""
        process = self.process if self.process.size else other.process
        rest = {"link": other.link, "row_coef": other.row_coef, "process": process}
        return attrs.evolve(self.shared_like(other), **rest)

    def shared_like(self, other: "Parameters") -> "Parameters":
        """Unless its own units add up to Sigma, with `other`'s, stretched as little as can be."""
        if not other.units.size:
            return attrs.evolve(self, units=other.units) if self.units.size else self
        if self.units.shape == other.units.shape and np.allclose(
            self.units.sum(axis=0), self.covariance, 0, 1e-12 * self.covariance.trace()
        ):
            return self
        base = other.of_full_rank()
        ratios, axes = np.linalg.eigh(base.to_effects @ self.covariance @ base.to_effects.T)
        stretch = base.factor @ (axes * np.sqrt(np.maximum(ratios, 0))) @ axes.T @ base.to_effects
        units = stretch @ base.units @ stretch.T
        return attrs.evolve(self, covariance=units.sum(axis=0), units=units)


def joined(by_unit: Sequence[Parameters]) -> Parameters:
    """The reverse of `Parameters.by_unit`. All that the units share is taken from the last."""
    if len(by_unit) == 1:
        return by_unit[0]
    units = np.array([each.covariance for each in by_unit])
    process = np.concatenate([each.process for each in by_unit])
    return attrs.evolve(by_unit[-1], covariance=units.sum(axis=0), process=process, units=units)


def in_units(gradients: Sequence[Floats]) -> Gradient:
    """From the gradient in each kind of unit's own covariance."""
    return {"units": np.array(gradients)} if len(gradients) > 1 else {"covariance": gradients[0]}


def average(sequence: Sequence[Parameters]) -> Parameters:
    """The element-wise mean."""
    fields = zip(*(attrs.astuple(each, recurse=False) for each in sequence), strict=True)
    return Parameters(*(np.mean(values, axis=0) for values in fields))


def check_shapes(
    proposal: Parameters, previous: Parameters, names: Sequence[str] = ("coef", "covariance")
) -> None:
    """Refuse an update that broadcasting would silently accept."""
    for name in names:
        found, wanted = (np.shape(getattr(each, name)) for each in (proposal, previous))
        if found != wanted:
            raise ValueError(f"a component gave {name} the shape {found}, not {wanted}")


def as_locations(gradient: Gradient) -> Floats:
    """Its part that is like `Parameters.locations`."""
    return np.concatenate([np.ravel(gradient[name]) for name in LOCATIONS])


def add_gradients(parts: Iterable[Gradient]) -> Gradient:
    return reduce(added, parts, {})
