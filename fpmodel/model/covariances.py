"""A level's covariance Sigma = L L', as a function of unconstrained parameters.

Each `Covariance` is anchored at a given Sigma, which is at the position 0. The columns of L run
from the least important to the most, so that a large effect is never written in terms of small
ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import expit, log_expit

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import LevelCovariance, factor_of


class Factor(NamedTuple):
    """A covariance at one position.

    Attributes
    ----------
    factor : (column, rank)
        L.
    process : (k,)
        A kernel's parameters, of which the first is its variance.
    pullback : callable
        From gradients in `factor`, of shape (..., column, rank), and in `process`, to the position.
    log_jacobian, log_jacobian_gradient
        Of the map from the position to the measure on which priors are densities.
    """

    factor: Floats
    process: Floats
    pullback: Callable[[Floats, Floats | float], Floats]
    log_jacobian: float
    log_jacobian_gradient: Floats


class Covariance(ABC):
    """The first entry of a position is the log variance of the leading component, or of all."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters."""

    @property
    @abstractmethod
    def degree(self) -> float:
        """The power of c by which the measure grows when Sigma is multiplied by c."""

    @abstractmethod
    def at(self, position: Floats) -> Factor: ...

    @abstractmethod
    def position_of(self, other: LevelCovariance) -> Floats:
        """The reverse of `at`, or nearly so for a covariance that it cannot reach."""

    def second_order(self, gradient: Floats) -> Floats:
        """The second derivative in each parameter of a linear function of Sigma with this gradient.
        By default it is left out."""
        return np.zeros(self.size)

    @property
    def leading(self) -> Ints:
        """The parameters that matter most: those of the three largest components."""
        return np.arange(min(self.size, 6))

    @property
    def slope_correlations(self) -> Ints:
        """The parameters by which a random slope is correlated with anything."""
        return np.arange(0)


@attrs.frozen(eq=False)
class Unstructured(Covariance):
    """Any covariance with the range of the anchor's factor L0: L = L0 U D.

    This is the modified Cholesky decomposition (Pourahmadi 1999). D is diagonal, and holds the
    change in each principal component's standard deviation. U is unit upper triangular, and
    regresses each component on the larger ones. So turning a large component leaves its variance
    alone, which the data know far better. The first k (k + 1) / 2 parameters involve only the k
    largest components. The measure is flat in the entries of Sigma.
    """

    anchor: Floats

    @property
    def size(self) -> int:
        return len(_triangle(self.anchor.shape[1]).rows)

    @property
    def degree(self) -> float:
        return self.size

    @property
    def log_variances(self) -> Ints:
        """The places of D's parameters."""
        return _triangle(self.anchor.shape[1]).diagonal

    def at(self, position: Floats) -> Factor:
        rank = self.anchor.shape[1]
        entries = _triangle(rank)
        unit_triangle = np.zeros((rank, rank))
        unit_triangle[entries.rows, entries.columns] = position * _OFF_DIAGONAL
        np.fill_diagonal(unit_triangle, 1)
        sds = np.exp(position[entries.diagonal] / 2)
        triangle = unit_triangle * sds

        def pullback(by_factor: Floats, _: Floats | float) -> Floats:
            by_triangle = self.anchor.T @ by_factor
            gradient = (by_triangle * sds)[..., entries.rows, entries.columns] * _OFF_DIAGONAL
            gradient[..., entries.diagonal] = np.sum(by_triangle * triangle, axis=-2) / 2
            return gradient

        # Each variance scales the entries of its own column of the triangle.
        powers = np.zeros(len(position))
        powers[entries.diagonal] = np.arange(1, rank + 1)
        log_jacobian = float(powers @ position)
        return Factor(self.anchor @ triangle, np.empty(0), pullback, log_jacobian, powers)

    def position_of(self, other: LevelCovariance) -> Floats:
        inverse, entries = np.linalg.pinv(self.anchor), _triangle(self.anchor.shape[1])
        triangle = _upper_factor(
            inverse @ other.covariance @ inverse.T + 1e-9 * np.eye(len(inverse))
        )
        position = (triangle / triangle.diagonal())[entries.rows, entries.columns] / _OFF_DIAGONAL
        position[entries.diagonal] = 2 * np.log(triangle.diagonal())
        return position

    def second_order(self, gradient: Floats) -> Floats:
        """Every entry of a row of U D adds to that row's variance, as its log variance does."""
        entries = _triangle(self.anchor.shape[1])
        return gradient[entries.diagonal[entries.rows]]


@attrs.frozen(eq=False)
class ReducedRank(Covariance):
    """Any covariance with the rank r of the anchor's factor L0: L = (L0 + N A) T.

    T is the triangle U D of an `Unstructured` covariance M = T T' of r components. N spans what L0
    leaves out, so A turns the components, and its parameters are tangents of angles. The measure is
    |M|^((J - r) / 2) dM dA, which does not depend on the anchor.
    """

    anchor: Floats

    @property
    def size(self) -> int:
        return self._within.size + self._n_turns

    @property
    def degree(self) -> float:
        return self._within.degree + self._n_turns / 2

    def at(self, position: Floats) -> Factor:
        of_triangle, turns = np.split(position, [self._within.size])
        triangle, others = self._within.at(of_triangle), self._others
        axes = self.anchor + others @ turns.reshape(others.shape[1], len(self._sds)) * self._sds

        def pullback(by_factor: Floats, _: Floats | float) -> Floats:
            by_turns = others.T @ by_factor @ triangle.factor.T * self._sds
            by_turns = by_turns.reshape(*by_factor.shape[:-2], len(turns))
            return np.concatenate([triangle.pullback(axes.T @ by_factor, 0.0), by_turns], axis=-1)

        powers = np.pad(triangle.log_jacobian_gradient, (0, len(turns)))
        powers[self._within.log_variances] += others.shape[1] / 2
        return Factor(
            axes @ triangle.factor, np.empty(0), pullback, float(powers @ position), powers
        )

    def position_of(self, other: LevelCovariance) -> Floats:
        inverse = np.linalg.pinv(self.anchor)
        within = inverse @ other.covariance @ inverse.T
        turns = self._others.T @ other.covariance @ inverse.T @ np.linalg.pinv(within) / self._sds
        of_triangle = self._within.position_of(other._replace(covariance=within))
        return np.concatenate([of_triangle, turns.ravel()])

    def second_order(self, gradient: Floats) -> Floats:
        return np.pad(self._within.second_order(gradient[: self._within.size]), (0, self._n_turns))

    @cached_property
    def _within(self) -> Unstructured:
        return Unstructured(np.eye(self.anchor.shape[1]))

    @cached_property
    def _others(self) -> Floats:
        """N, whose columns are orthonormal."""
        return np.linalg.svd(self.anchor).U[:, self.anchor.shape[1] :]

    @cached_property
    def _sds(self) -> Floats:
        return np.linalg.norm(self.anchor, axis=0)

    @property
    def _n_turns(self) -> int:
        return self._others.shape[1] * self.anchor.shape[1]


@attrs.frozen(eq=False)
class Kernel(Covariance):
    """A member of a `family` of kernels. The measure is flat in the log variance and in each
    range."""

    family: KernelFamily
    anchor: Floats

    @property
    def size(self) -> int:
        return len(self.anchor)

    @property
    def degree(self) -> float:
        return 0

    def at(self, position: Floats) -> Factor:
        family, position = self.family, self.anchor + position
        covariance = family.covariance(position)
        triangle = _upper_factor(self._axes.T @ covariance @ self._axes)
        factor, logits = self._axes @ triangle, position[1:]

        @cache
        def derivatives() -> Floats:
            """Of a Cholesky factor (Murray 2016): shape (parameter, entry)."""
            inverse = np.linalg.inv(triangle) @ self._axes.T
            whitened = inverse @ family.jacobian(position, covariance) @ inverse.T
            changes = factor @ (np.triu(whitened) - whitened * np.eye(len(inverse)) / 2)
            return changes.reshape(len(position), -1)

        def pullback(by_factor: Floats, by_process: Floats | float) -> Floats:
            gradient = by_factor.reshape(*by_factor.shape[:-2], factor.size) @ derivatives().T
            return gradient + by_process * family.value_derivatives(position)

        return Factor(
            factor=factor,
            process=family.values_at(position),
            pullback=pullback,
            log_jacobian=float(np.sum(log_expit(logits) + log_expit(-logits))),
            log_jacobian_gradient=np.append(0, 1 - 2 * expit(logits)),
        )

    def position_of(self, other: LevelCovariance) -> Floats:
        return self.family.position_of(other.process) - self.anchor

    @cached_property
    def _axes(self) -> Floats:
        return np.linalg.eigh(self.family.covariance(self.anchor))[1]


def curve_covariance(
    level: LevelCovariance, family: KernelFamily | None, rank: int | None
) -> Covariance:
    """Those near this level's, within a `family` of kernels or of a `rank` if one is given."""
    if family:
        return Kernel(family, family.position_of(level.process))
    factor = factor_of(level.covariance)
    return ReducedRank(factor[:, -rank:]) if rank else Unstructured(factor)


# It gives a regression coefficient the same information as a log variance.
_OFF_DIAGONAL = 0.5**0.5


class _Entries(NamedTuple):
    """The row and column of each parameter of an upper triangle, and the places of the
    diagonal's."""

    rows: Ints
    columns: Ints
    diagonal: Ints


@cache
def _triangle(rank: int) -> _Entries:
    rows, columns = np.tril_indices(rank)
    return _Entries(rank - 1 - rows, rank - 1 - columns, np.flatnonzero(rows == columns)[::-1])


def _upper_factor(covariance: Floats) -> Floats:
    """The upper triangular T with T T' = `covariance`."""
    return np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
