"""The parameters that EM updates."""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Bools, Floats
from fpmodel.compiled.held import added

# Partial derivatives under the names of the fields of `Parameters`. One that is left out is 0.
Gradient = dict[str, Any]
# The fields that move the rows' means, or belong to their likelihood.
LOCATIONS = ("coef", "row_coef", "item_coef", "link", "link_coef")
# The fields that a run holds fixed.
_SETTINGS = ("group_shares", "item_variances")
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

    @property
    def has_slope(self) -> Bools:
        """(slope,): whether it is this level's. Another level's has a variance of 0 here."""
        variances = self.joint.diagonal()[len(self.covariance) :]
        return variances > _RANK_TOLERANCE**2 * self.covariance.trace()

    def with_joint(self, joint: Floats) -> "LevelCovariance":
        n_basis = len(self.covariance)
        return self._replace(covariance=joint[:n_basis, :n_basis], slopes=joint[n_basis:])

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
    item_coef : (k,)
        The coefficients of the crossed units' curves, item by item.
    item_variances : (crossed unit, k)
        Those coefficients' variances, over sigma^2.
    groups : (group, level, basis + slope, basis + slope)
        Each group's own covariances, if they differ. `process` then holds each group's in turn.
    group_shares : (group,)
        Of the subjects. `covariance`, `units` and `slopes` are the groups' means by these.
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
    item_coef: Floats = attrs.field(factory=_empty)
    item_variances: Floats = attrs.field(factory=_empty)
    groups: Floats = attrs.field(factory=_empty)
    group_shares: Floats = attrs.field(factory=_empty)

    @classmethod
    def of(
        cls, parts: Sequence[LevelCovariance], noise_variance: float, **rest: Any
    ) -> "Parameters":
        """The reverse of `parts`. The `rest` are as that method gives them."""
        n_basis, shares = len(parts[0].covariance), rest.get("group_shares", _empty())
        joints = np.array([part.joint for part in parts])
        groups = joints.reshape(len(shares), -1, *joints.shape[1:]) if shares.size else _empty()
        levels = np.tensordot(shares, groups, 1) if shares.size else joints
        units = levels[:, :n_basis, :n_basis]
        return cls(
            covariance=units.sum(axis=0),
            noise_variance=noise_variance,
            process=np.concatenate([part.process for part in parts]),
            units=units if len(levels) > 1 else _empty(),
            slopes=levels[:, n_basis:] if parts[0].slopes.size else _empty(),
            groups=groups,
            **rest,
        )

    @staticmethod
    def mean_of(sequence: Sequence["Parameters"]) -> "Parameters":
        names = attrs.fields_dict(Parameters)
        return Parameters(
            **{n: np.mean([getattr(each, n) for each in sequence], axis=0) for n in names}
        )

    def rest(self, locations: Floats | None = None) -> dict[str, Floats]:
        """The fields that are no variances of W, with these `locations` or else its own."""
        settings = {name: getattr(self, name) for name in _SETTINGS}
        return self.split(self.locations if locations is None else locations) | settings

    @cached_property
    def levels(self) -> list[LevelCovariance]:
        """One for each level of nesting, outermost first. Groups are averaged."""
        covariances = self.units if self.units.size else [self.covariance]
        shares = self.group_shares if self.groups.size else np.ones(1)
        size = len(self.process) // len(covariances) // len(shares)
        processes = np.tensordot(
            shares, self.process.reshape(len(shares), len(covariances), size), 1
        )
        slopes = self.slopes if self.slopes.size else [_empty()] * len(covariances)
        return [*map(LevelCovariance, covariances, processes, slopes)]

    @cached_property
    def parts(self) -> list[LevelCovariance]:
        """The covariances that are fitted: each group's levels in turn, or else the `levels`."""
        if not self.groups.size:
            return self.levels
        joints, n_basis = np.concatenate(self.groups), len(self.covariance)
        processes = self.process.reshape(len(joints), len(self.process) // len(joints))
        curves, slopes = joints[:, :n_basis, :n_basis], joints[:, n_basis:]
        return [*map(LevelCovariance, curves, processes, slopes)]

    @property
    def part_shares(self) -> Floats:
        """(part,): its group's share of the subjects."""
        return np.repeat(self.group_shares if self.groups.size else 1.0, len(self.levels))

    def with_parts(self, parts: Sequence[LevelCovariance]) -> "Parameters":
        return Parameters.of(parts, self.noise_variance, **self.rest())

    def with_levels(self, levels: Sequence[LevelCovariance]) -> "Parameters":
        """With these for all subjects, whatever their group."""
        return Parameters.of(
            levels, self.noise_variance, **self.rest() | {"group_shares": _empty()}
        )

    def in_groups(self, shares: Floats) -> "Parameters":
        """With the same covariances for each of the groups that have these `shares`."""
        parts = self.levels * max(len(shares), 1)
        return Parameters.of(parts, self.noise_variance, **self.rest() | {"group_shares": shares})

    @property
    def by_unit(self) -> list["Parameters"]:
        """For each level, these parameters with only its own covariance and process."""
        is_alone = not (self.units.size or self.groups.size)
        return [self] if is_alone else [self.with_levels([level]) for level in self.levels]

    @property
    def by_part(self) -> list["Parameters"]:
        """The same for each of the `parts`."""
        return [self] if len(self.parts) == 1 else [self.with_levels([p]) for p in self.parts]

    @property
    def by_group(self) -> list["Parameters"]:
        """For each group, these parameters as if all subjects were in it."""
        depth, firsts = len(self.levels), range(0, len(self.parts), len(self.levels))
        return [self.with_levels(self.parts[first : first + depth]) for first in firsts]

    @cached_property
    def factor(self) -> Floats:
        """L, of shape (basis, rank), with Sigma = L L'."""
        return factor_of(self.covariance)

    @cached_property
    def factors(self) -> list[Floats]:
        """The L of each part's curve and slopes together."""
        return [factor_of(part.joint) for part in self.parts]

    @property
    def locations(self) -> Floats:
        """B, gamma, the items' curves and the likelihood's parameters in one vector."""
        return np.concatenate([getattr(self, name).ravel() for name in LOCATIONS])

    def split(self, locations: Floats) -> dict[str, Floats]:
        """A vector like `locations`, by field."""
        parts, first = {}, 0
        for name in LOCATIONS:
            like = getattr(self, name)
            parts[name] = locations[first : (first := first + like.size)].reshape(like.shape)
        return parts

    def of_full_rank(self, share: float = 1e-10) -> "Parameters":
        """With this share of Sigma's trace added to the variance of every weight and slope."""
        jitter, parts = share * self.covariance.trace(), []
        for part in self.parts:
            varies = np.append(np.ones(len(self.covariance)), part.has_slope)
            parts.append(part.with_joint(part.joint + jitter * np.diag(varies)))
        return self.with_parts(parts)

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
        rest = {name: getattr(other, name) for name in (*LOCATIONS[1:], *_SETTINGS)}
        return attrs.evolve(self.with_levels_like(other), process=process, **rest)

    def with_levels_like(self, other: "Parameters") -> "Parameters":
        """With the `other`'s units, slopes and groups, stretched as little as gives this Sigma.

        Its own nested units are kept if it has them, and they add up to its Sigma.
        """
        has_more = other.slopes.size or other.groups.size
        if not (other.units.size or has_more):
            return attrs.evolve(self, units=other.units, slopes=other.slopes, groups=other.groups)
        is_whole = self.units.shape == other.units.shape and not has_more
        if is_whole and np.allclose(
            self.units.sum(axis=0), self.covariance, 0, 1e-12 * self.covariance.trace()
        ):
            return self
        base = other.of_full_rank()
        matrix = stretch(base.covariance, self.covariance)
        grouped = attrs.evolve(self, group_shares=other.group_shares)
        stretched = grouped.with_parts([part.mapped(matrix) for part in base.parts])
        return attrs.evolve(stretched, process=self.process)


def factor_of(covariance: Floats) -> Floats:
    """The principal components, smallest first, as the columns of L: shape (size, rank)."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > _RANK_TOLERANCE * values[-1]
    # Fixed signs keep a seeded run from changing course over a rounding error.
    signs = np.where(np.sqrt(np.arange(2, len(values) + 2)) @ vectors < 0, -1, 1)
    return (vectors * signs)[:, kept] * np.sqrt(values[kept])


def stretch(old: Floats, new: Floats) -> Floats:
    """The matrix M with M old M' = new that is symmetric where `old` is the identity.

    With old = L L' and T = L^+ new L^+', it is L T^1/2 L^+. If `old` is singular, a second term
    turns its range toward that of `new`, which is then reached if its rank is no higher.
    """
    factor = factor_of(old)
    inverse = (factor / np.sum(factor**2, axis=0)).T
    ratios, axes = np.linalg.eigh(inverse @ new @ inverse.T)
    sds = np.sqrt(np.maximum(ratios, 0))
    within = factor @ (axes * sds) @ axes.T @ inverse
    if len(inverse) == len(old):
        return within
    beyond = (new - factor @ inverse @ new) @ inverse.T
    return (
        within + beyond @ (axes / np.where(sds > DIFFERENCE_STEP, sds, np.inf)) @ axes.T @ inverse
    )


@cache
def symmetric_basis(size: int) -> Floats:
    """An orthonormal basis of the symmetric matrices: shape (direction, size, size)."""
    rows, columns = np.triu_indices(size)
    basis, index = np.zeros((len(rows), size, size)), np.arange(len(rows))
    entries = np.where(rows == columns, 1, 0.5**0.5)
    basis[index, rows, columns] = basis[index, columns, rows] = entries
    return basis


def in_parts(parameters: Parameters, gradients: Sequence[Floats]) -> Gradient:
    """From the symmetric gradient in each part's `joint`, or in its curve's block of that."""
    n_basis, size = len(parameters.covariance), len(parameters.parts[0].joint)
    joints = np.zeros((len(gradients), size, size))
    for joint, gradient in zip(joints, gradients, strict=True):
        joint[: len(gradient), : len(gradient)] = gradient
    if parameters.groups.size:
        return {"groups": joints.reshape(parameters.groups.shape)}
    curves = joints[:, :n_basis, :n_basis]
    result = {"units": curves} if parameters.units.size else {"covariance": curves[0]}
    if parameters.slopes.size:
        # A slope's covariances with the curve stand twice in `joint`.
        result["slopes"] = joints[:, n_basis:] * np.where(np.arange(size) < n_basis, 2, 1)
    return result


def average(sequence: Sequence[Parameters]) -> Parameters:
    """The element-wise mean."""
    return sequence[0].mean_of(sequence)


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
