"""The joint covariance of several outcomes' curves, as a factor L.

Each curve is a smoothing of white noise, and the white noises are correlated (Ver Hoef and Barry
1998; Majumdar and Gelfand 2007). In the orthonormal shapes Phi,

    w_k = S_k z_k,    S_k = Phi (Phi^-1 Sigma_k Phi^-T)^1/2,    z = Q u

So each outcome keeps its own Sigma_k, whatever the correlation Q Q'. With Gamma, which gives the
dependent outcomes their multiples of those curves,

    L = (Gamma (x) I) diag(S_k) Q
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.joint.correlations import derivatives
from fpmodel.model.joint.structure import Structure


class SymmetricRoot:
    """S for one outcome, whose Sigma has this `factor`."""

    def __init__(self, shapes: Floats, factor: Floats) -> None:
        in_shapes = np.linalg.inv(shapes)
        self._axes, sds, _ = np.linalg.svd(in_shapes @ factor)
        sds = np.pad(sds, (0, len(shapes) - len(sds)))
        self._factor, self._to_axes = factor, self._axes.T @ in_shapes
        self._from_axes = shapes @ self._axes
        self.root = self._from_axes * sds @ self._axes.T
        # Sigma changes only to second order where it is 0.
        sums = np.add.outer(sds, sds)
        self._gains = np.divide(1, sums, out=np.zeros(sums.shape), where=sums > 0)

    def changes(self, of_covariance: Floats) -> Floats:
        """Of S, for changes in Sigma. On the axes, a change in a root is that in its square over
        the sum of two standard deviations."""
        on_axes = self._to_axes @ of_covariance @ self._to_axes.T * self._gains
        return self._from_axes @ on_axes @ self._axes.T

    def pullback(self, by_root: Floats) -> Floats:
        """From a gradient in S to that in the factor of Sigma."""
        on_axes = self._from_axes.T @ by_root @ self._axes * self._gains
        return self._to_axes.T @ (on_axes + on_axes.mT) @ (self._to_axes @ self._factor)


class FactorGradient(NamedTuple):
    """In each curve's own `factors`, in Gamma, the `mixing`, and in the `correlation`'s
    position."""

    factors: list[Floats]
    mixing: Floats
    correlation: Floats


@attrs.frozen(eq=False, slots=False)
class JointFactor:
    """For the `own` factors of the outcomes that have curves, and the `shared` parameters."""

    structure: Structure
    own: Sequence[Floats]
    shared: Floats

    @cached_property
    def roots(self) -> list[SymmetricRoot]:
        return [SymmetricRoot(self.structure.shapes, factor) for factor in self.own]

    @cached_property
    def mixing(self) -> Floats:
        return self.structure.mixing(self.shared)

    @cached_property
    def smoother(self) -> Floats:
        """(Gamma (x) I) diag(S_k), which takes the white noises to the weights."""
        blocks = np.einsum("mk,kab->makb", self.mixing, self._stacked_roots)
        return blocks.reshape(len(self.mixing) * len(self.structure.shapes), -1)

    @cached_property
    def correlation_root(self) -> Floats:
        """Q."""
        return self.structure.curves.root(self._position)

    @cached_property
    def correlation_changes(self) -> Floats:
        """Of Q, in each entry of its position."""
        return derivatives(self.structure.curves.root, self._position)

    @cached_property
    def factor(self) -> Floats:
        """L, of shape (outcome and basis, effect)."""
        return self.smoother @ self.correlation_root

    def pullback(self, by_factor: Floats) -> FactorGradient:
        """From gradients (unit, column, effect) in L."""
        (n_outcomes, n_curves), n_basis = self.mixing.shape, len(self.structure.shapes)
        by_smoother = by_factor @ self.correlation_root.T
        by_smoother = by_smoother.reshape(-1, n_outcomes, n_basis, n_curves, n_basis)
        by_roots = np.einsum("mk,imakb->kiab", self.mixing, by_smoother)
        return FactorGradient(
            factors=[root.pullback(each) for root, each in zip(self.roots, by_roots, strict=True)],
            mixing=np.einsum("imakb,kab->imk", by_smoother, self._stacked_roots),
            correlation=np.tensordot(
                self.smoother.T @ by_factor, self.correlation_changes, ((1, 2), (1, 2))
            ),
        )

    @property
    def _stacked_roots(self) -> Floats:
        return np.array([each.root for each in self.roots])

    @property
    def _position(self) -> Floats:
        return self.shared[self.structure.places["curve_correlation"]]
