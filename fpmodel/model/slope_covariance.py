"""The joint covariance of a unit's curve and its random slopes."""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.covariances import Covariance, Factor, Unstructured, curve_covariance
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import LevelCovariance, factor_of


@attrs.frozen(eq=False)
class WithSlopes(Covariance):
    """A curve's covariance, and random slopes that may be correlated with the curve.

        L = [0    L_curve]
            [S    C      ]

    S S' is the slopes' covariance given the curve, and is `Unstructured`. C holds their loadings on
    the curve's effects, and moves from `anchor` in units of the anchor's S. The measure is flat in
    C.
    """

    curve: Covariance
    given_curve: Unstructured
    anchor: Floats

    @classmethod
    def about(cls, curve: Covariance, level: LevelCovariance) -> "WithSlopes":
        n_basis, factor = len(level.covariance), curve.at(np.zeros(curve.size)).factor
        slopes = level.slopes * level.has_slope[:, None]
        loadings = slopes[:, :n_basis] @ np.linalg.pinv(factor).T
        given_curve = slopes[:, n_basis:] * level.has_slope - loadings @ loadings.T
        return cls(curve, Unstructured(factor_of(given_curve)), loadings)

    @property
    def size(self) -> int:
        return self.curve.size + self.given_curve.size + self._n_loadings

    @property
    def degree(self) -> float:
        return self.curve.degree + self.given_curve.degree + self._n_loadings / 2

    def at(self, position: Floats) -> Factor:
        of_curve, of_slopes, change = np.split(position, self._ends)
        curve, slopes, unit = self.curve.at(of_curve), self.given_curve.at(of_slopes), self._unit
        n_basis, rank = len(curve.factor), unit.shape[1]
        loadings = self.anchor + unit @ change.reshape(rank, self.anchor.shape[1])

        def pullback(by_factor: Floats, by_process: Floats | float) -> Floats:
            by_change = unit.T @ by_factor[..., n_basis:, rank:]
            parts = [
                curve.pullback(by_factor[..., :n_basis, rank:], by_process),
                slopes.pullback(by_factor[..., n_basis:, :rank], 0.0),
                by_change.reshape(*by_factor.shape[:-2], len(change)),
            ]
            return np.concatenate(parts, axis=-1)

        gradients = [curve.log_jacobian_gradient, slopes.log_jacobian_gradient, 0 * change]
        return Factor(
            factor=np.block([[np.zeros((n_basis, rank)), curve.factor], [slopes.factor, loadings]]),
            process=curve.process,
            pullback=pullback,
            log_jacobian=curve.log_jacobian + slopes.log_jacobian,
            log_jacobian_gradient=np.concatenate(gradients),
        )

    def position_of(self, other: LevelCovariance) -> Floats:
        of_curve, n_basis = self.curve.position_of(other), len(other.covariance)
        loadings = other.slopes[:, :n_basis] @ np.linalg.pinv(self.curve.at(of_curve).factor).T
        given_curve = other._replace(covariance=other.slopes[:, n_basis:] - loadings @ loadings.T)
        change = np.linalg.pinv(self._unit) @ (loadings - self.anchor)
        return np.concatenate([of_curve, self.given_curve.position_of(given_curve), change.ravel()])

    def second_order(self, gradient: Floats) -> Floats:
        of_curve, of_slopes, _ = np.split(gradient, self._ends)
        parts = self.curve.second_order(of_curve), self.given_curve.second_order(of_slopes)
        return np.pad(np.concatenate(parts), (0, self._n_loadings))

    @property
    def leading(self) -> Ints:
        """And the slopes' variances, and their loadings on the largest component."""
        rank, variances = self.anchor.shape[1], self.curve.size + self.given_curve.log_variances
        loadings = np.arange(self._ends[1] + rank - 1, self.size, rank)
        return np.concatenate([self.curve.leading, variances, loadings])

    @property
    def slope_correlations(self) -> Ints:
        return np.delete(np.arange(self.curve.size, self.size), self.given_curve.log_variances)

    @property
    def _ends(self) -> list[int]:
        return [self.curve.size, self.curve.size + self.given_curve.size]

    @property
    def _unit(self) -> Floats:
        return self.given_curve.anchor

    @property
    def _n_loadings(self) -> int:
        return self._unit.shape[1] * self.anchor.shape[1]


def covariance_about(
    level: LevelCovariance, family: KernelFamily | None, rank: int | None = None
) -> Covariance:
    """As `curve_covariance`, with any slopes that the level has."""
    curve = curve_covariance(level, family, rank)
    return WithSlopes.about(curve, level) if level.slopes.size else curve
