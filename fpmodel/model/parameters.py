"""The parameters that EM updates."""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.held import added

# Partial derivatives under the names of the fields of `Parameters`. One that is left out is 0.
Gradient = dict[str, Any]
# The fields that move the rows' means, or belong to their likelihood.
LOCATIONS = ("coef", "row_coef", "link", "link_coef")
# The relative step of a finite difference.
DIFFERENCE_STEP = 1e-6
_RANK_TOLERANCE = 1e-13


def _empty() -> Floats:
    return np.empty(0)


class LevelCovariance(NamedTuple):
    """Of the weights of one level of nesting: its curve's, and any random slopes'.

    Attributes
    ----------
    covariance : (basis, basis)
        The curve's.
    process : (k,)
        The parameters of its kernel, if it has one. The first is the variance.
    slopes : (slope, basis + slope)
        The slopes' rows of the joint covariance.
    """

    covariance: Floats
    process: Floats
    slopes: Floats

    @classmethod
    def of(cls, factor: Floats, n_basis: int, process: Floats) -> "LevelCovariance":
        joint = factor @ factor.T
        return cls(joint[:n_basis, :n_basis], process, joint[n_basis:])

    @property
    def joint(self) -> Floats:
        if not self.slopes.size:
            return self.covariance
        return np.block(
            [[self.covariance, self.slopes[:, : len(self.covariance)].T], [self.slopes]]
        )

    def times(self, ratio: float) -> "LevelCovariance":
        process = np.concatenate([ratio * self.process[:1], self.process[1:]])
        return LevelCovariance(ratio * self.covariance, process, ratio * self.slopes)

    def mapped(self, matrix: Floats) -> "LevelCovariance":
        """After the curve's weights are multiplied by this `matrix`."""
        slopes, n_basis = self.slopes, len(self.covariance)
        if slopes.size:
            slopes = np.hstack([slopes[:, :n_basis] @ matrix.T, slopes[:, n_basis:]])
        return LevelCovariance(matrix @ self.covariance @ matrix.T, self.process, slopes)


@attrs.frozen(eq=False)
class Parameters:
    """The model's parameters. B and Sigma are on the raw scale, and the rest on the identified one.

    Attributes
    ----------
    coef : (term, basis)
        B, for the orthonormalized design.
    covariance : (basis, basis)
        Sigma, of a whole curve. It may be singular, so work from `factor` and never invert it.
    noise_variance : float
        sigma^2.
    link : (k,)
        The likelihood's own parameters. Like sigma^2, they are those of an average row.
    row_coef : (k,)
        gamma, for the terms of the row.
    process : (k,)
        The process's own parameters, for each level of nesting in turn.
    units : (level, basis, basis)
        The covariances of nested units, outermost first, which add up to Sigma. Otherwise empty.
    slopes : (level, slope, basis + slope)
        The covariances of random slopes with the level's curve and with each other, if there are
        any.
    link_coef : (k,)
        delta, by which formulas make sigma^2 and `link` depend on covariates.
    """

    coef: Floats
    covariance: Floats
    noise_variance: float = attrs.field(converter=float)
    link: Floats = attrs.field(factory=_empty)
    row_coef: Floats = attrs.field(factory=_empty)
    process: Floats = attrs.field(factory=_empty)
    units: Floats = attrs.field(factory=_empty)
    slopes: Floats = attrs.field(factory=_empty)
    link_coef: Floats = attrs.field(factory=_empty)

    @classmethod
    def of(
        cls, levels: Sequence[LevelCovariance], noise_variance: float, **rest: Any
    ) -> "Parameters":
        """The reverse of `levels`. `rest` are the locations."""
        units = np.array([level.covariance for level in levels])
        return cls(
            covariance=units.sum(axis=0),
            noise_variance=noise_variance,
            process=np.concatenate([level.process for level in levels]),
            units=units if len(levels) > 1 else _empty(),
            slopes=np.array([level.slopes for level in levels])
            if levels[0].slopes.size
            else _empty(),
            **rest,
        )

    @cached_property
    def levels(self) -> list[LevelCovariance]:
        """One for each level of nesting, outermost first."""
        covariances = self.units if self.units.size else [self.covariance]
        processes = np.reshape(
            self.process, (len(covariances), len(self.process) // len(covariances))
        )
        slopes = self.slopes if self.slopes.size else [_empty()] * len(covariances)
        return [*map(LevelCovariance, covariances, processes, slopes)]

    def with_levels(self, levels: Sequence[LevelCovariance]) -> "Parameters":
        return Parameters.of(levels, self.noise_variance, **self.split(self.locations))

    @property
    def by_unit(self) -> list["Parameters"]:
        """For each level, these parameters with only its own covariance and process."""
        return [self.with_levels([level]) for level in self.levels] if self.units.size else [self]

    @cached_property
    def factor(self) -> Floats:
        """L, of shape (basis, rank), with Sigma = L L'."""
        return factor_of(self.covariance)

    @cached_property
    def factors(self) -> list[Floats]:
        """The L of each level's curve and slopes together."""
        return [factor_of(level.joint) for level in self.levels]

    @property
    def locations(self) -> Floats:
        """B, gamma and the likelihood's parameters in one vector."""
        return np.concatenate([self.coef.ravel(), self.row_coef, self.link, self.link_coef])

    def split(self, locations: Floats) -> dict[str, Floats]:
        """A vector like `locations`, by field."""
        parts, first = {}, 0
        for name in LOCATIONS:
            like = getattr(self, name)
            parts[name] = locations[first : (first := first + like.size)].reshape(like.shape)
        return parts

    def of_full_rank(self, share: float = 1e-10) -> "Parameters":
        """With this share of Sigma's trace added to the variance of every weight and slope."""
        jitter, n_basis = share * self.covariance.trace(), len(self.covariance)
        levels = []
        for level in self.levels:
            joint = level.joint + jitter * np.eye(len(level.joint))
            levels.append(
                level._replace(covariance=joint[:n_basis, :n_basis], slopes=joint[n_basis:])
            )
        return self.with_levels(levels)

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
        return all(np.abs(a - b).max() <= DIFFERENCE_STEP * np.abs(a).max() for a, b in pairs)

    def with_rest_of(self, other: "Parameters") -> "Parameters":
        """These B, Sigma and sigma^2, which are all that a component need return, and the rest."""
        process = self.process if self.process.size else other.process
        rest = {name: getattr(other, name) for name in LOCATIONS[1:]}
        return attrs.evolve(self.with_levels_like(other), process=process, **rest)

    def with_levels_like(self, other: "Parameters") -> "Parameters":
        """With the `other`'s nested units and slopes, stretched as little as gives this Sigma.

        Its own are kept if it has them, and they add up to its Sigma.
        """
        if not (other.units.size or other.slopes.size):
            return attrs.evolve(self, units=other.units, slopes=other.slopes)
        is_whole = self.units.shape == other.units.shape and not other.slopes.size
        if is_whole and np.allclose(
            self.units.sum(axis=0), self.covariance, 0, 1e-12 * self.covariance.trace()
        ):
            return self
        base = other.of_full_rank()
        levels = [level.mapped(stretch(base.covariance, self.covariance)) for level in base.levels]
        return attrs.evolve(self.with_levels(levels), process=self.process)


def factor_of(covariance: Floats) -> Floats:
    """The principal components, smallest first, as the columns of L: shape (size, rank)."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > _RANK_TOLERANCE * values[-1]
    # Fixed signs keep a seeded run from changing course over a rounding error.
    signs = np.where(np.sqrt(np.arange(2, len(values) + 2)) @ vectors < 0, -1, 1)
    return (vectors * signs)[:, kept] * np.sqrt(values[kept])


def stretch(old: Floats, new: Floats) -> Floats:
    """The matrix M with M old M' = new that is symmetric where `old` is the identity.

    If `old` is singular, only the part of `new` in its range is reached.
    """
    factor = factor_of(old)
    inverse = (factor / np.sum(factor**2, axis=0)).T
    ratios, axes = np.linalg.eigh(inverse @ new @ inverse.T)
    return factor @ (axes * np.sqrt(np.maximum(ratios, 0))) @ axes.T @ inverse


@cache
def symmetric_basis(size: int) -> Floats:
    """An orthonormal basis of the symmetric matrices: shape (direction, size, size)."""
    rows, columns = np.triu_indices(size)
    basis, index = np.zeros((len(rows), size, size)), np.arange(len(rows))
    entries = np.where(rows == columns, 1, 0.5**0.5)
    basis[index, rows, columns] = basis[index, columns, rows] = entries
    return basis


def in_units(gradients: Sequence[Floats]) -> Gradient:
    """From the gradient in each level's own covariance."""
    return {"units": np.array(gradients)} if len(gradients) > 1 else {"covariance": gradients[0]}


def average(sequence: Sequence[Parameters]) -> Parameters:
    """The element-wise mean."""
    names = attrs.fields_dict(Parameters)
    return Parameters(
        **{n: np.mean([getattr(each, n) for each in sequence], axis=0) for n in names}
    )


def check_shapes(
    proposal: Parameters, previous: Parameters, names: Sequence[str] = ("coef", "covariance")
) -> None:
    """Refuse an update that broadcasting would silently accept."""
    for name in names:
        given, wanted = (np.shape(getattr(each, name)) for each in (proposal, previous))
        if given != wanted:
            raise ValueError(f"a component gave {name} the shape {given}, not {wanted}")


def add_gradients(parts: Iterable[Gradient]) -> Gradient:
    return reduce(added, parts, {})
