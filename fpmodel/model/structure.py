"""The latent structure: Sigma as a function of unconstrained numbers, and gradients back again."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, offsets_of
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Gradient, Parameters, add_gradients


class Placed(NamedTuple):
    """Sigma and the process's own parameters at a step, and the chain rule back to the step."""

    covariance: Floats
    process: Floats
    pullback: Callable[[Gradient], Floats]


class Structure(Protocol):
    """The covariances near one that is given, which is at the step 0."""

    @property
    def scaling(self) -> Floats:
        """The step that multiplies Sigma by e."""

    @property
    def jacobian(self) -> Floats:
        """The derivatives of Sigma at 0: shape (step, basis, basis)."""

    def at(self, step: Floats) -> Placed: ...


@attrs.frozen(eq=False)
class FreeStructure:
    """Sigma = L (I + S) L' to first order, for the origin's Cholesky factor L and a symmetric S.

    A step changes the principal components' log variances, and regresses each on the larger ones.
    So turning a large component leaves its variance alone, which the data know far better.
    """

    origin: Parameters

    @property
    def scaling(self) -> Floats:
        return np.einsum("ajj->a", symmetric_basis(len(self.origin.root)))

    @cached_property
    def jacobian(self) -> Floats:
        root = self.origin.root
        return root @ symmetric_basis(len(root)) @ root.T

    def at(self, step: Floats) -> Placed:
        components, change = self.principal(step)
        sds, (identity, below) = np.exp(change.diagonal() / 2), _masks(len(change))
        triangle = (change * below + identity) * sds
        loadings = components @ triangle

        def pullback(gradient: Gradient) -> Floats:
            if (own := gradient.get("covariance")) is None:
                return np.zeros(len(step))
            moved, back = components.T @ (own + own.T) @ loadings, self._turned[1]
            by_change = moved * below * sds + identity * ((moved * triangle).sum(axis=0) / 2)
            return self._basis @ (back.T @ by_change @ back).ravel()

        return Placed(loadings @ loadings.T, self.origin.process, pullback)

    def principal(self, step: Floats) -> tuple[Floats, Floats]:
        """The origin's principal components, largest first, and S in their terms."""
        components, back = self._turned
        return components, back @ (step @ self._basis).reshape(back.shape) @ back.T

    @cached_property
    def _turned(self) -> tuple[Floats, Floats]:
        axes, sds, back = np.linalg.svd(self.origin.root)
        return axes * sds, back

    @property
    def _basis(self) -> Floats:
        return symmetric_basis(len(self.origin.root)).reshape(-1, self.origin.root.size)


@attrs.frozen(eq=False)
class GeodesicStructure(FreeStructure):
    """Sigma = L exp(S) L'. A curvature along this path adds to a Fisher information."""

    def at(self, step: Floats) -> Placed:
        logs, vectors = np.linalg.eigh((step @ self._basis).reshape(self.origin.root.shape))
        turned = self.origin.root @ vectors
        loadings = turned * np.exp(logs / 2)

        def pullback(gradient: Gradient) -> Floats:
            if "covariance" not in gradient:
                return np.zeros(len(step))
            # The derivative of a matrix exponential, by the Daleckii-Krein formula.
            gaps = (logs[:, None] - logs) / 2 + 1e-12
            divided = np.exp((logs[:, None] + logs) / 2) * np.sinh(gaps) / gaps
            by_logs = turned.T @ gradient["covariance"] @ turned * divided
            return self._basis @ (vectors @ by_logs @ vectors.T).ravel()

        return Placed(loadings @ loadings.T, self.origin.process, pullback)


@attrs.frozen(eq=False)
class KernelStructure:
    """A kernel's log variance, and the logits of its parameters within their ranges."""

    family: KernelFamily
    position: Floats

    @property
    def scaling(self) -> Floats:
        return np.eye(len(self.position))[0]

    @cached_property
    def jacobian(self) -> Floats:
        return self.family.jacobian(self.position)

    def at(self, step: Floats) -> Placed:
        position = self.position + step

        def pullback(gradient: Gradient) -> Floats:
            by_position = gradient.get("process", 0) * self.family.value_derivatives(position)
            if "covariance" not in gradient:
                return by_position
            jacobian = self.family.jacobian(position) if step.any() else self.jacobian
            return by_position + (jacobian * gradient["covariance"]).sum(axis=(1, 2))

        return Placed(self.family.covariance(position), self.family.values_at(position), pullback)


@attrs.frozen(eq=False)
class UnitStructures:
    """One for each kind of unit, with their steps end to end. `jacobian` is that of their sum."""

    parts: tuple[Structure, ...]

    @cached_property
    def places(self) -> list[slice]:
        ends = offsets_of(np.array([len(part.scaling) for part in self.parts]))
        return [slice(*pair) for pair in pairwise(ends.tolist())]

    @cached_property
    def scaling(self) -> Floats:
        return np.concatenate([part.scaling for part in self.parts])

    @cached_property
    def jacobian(self) -> Floats:
        return np.concatenate([part.jacobian for part in self.parts])

    def at(self, step: Floats) -> list[Placed]:
        return [part.at(step[own]) for part, own in zip(self.parts, self.places, strict=True)]

    @staticmethod
    def pulled(placed: list[Placed], gradient: Gradient) -> Floats:
        """The chain rule back to the step at which the units were `placed`."""
        shares: list[Gradient] = [{} for _ in placed]
        for unit, share in enumerate(shares):
            if "process" in gradient:
                share["process"] = np.reshape(gradient["process"], (len(placed), -1))[unit]
            if np.size(gradient.get("units", ())):
                share["covariance"] = gradient["units"][unit]
        whole = {"covariance": gradient["covariance"]} if "covariance" in gradient else {}
        pairs = zip(placed, shares, strict=True)
        return np.concatenate([each.pullback(add_gradients([own, whole])) for each, own in pairs])


@cache
def _masks(size: int) -> tuple[Floats, Floats]:
    """Ones on the diagonal, and ones below it."""
    return np.eye(size), np.tri(size, k=-1)


@cache
def symmetric_basis(size: int) -> Floats:
    """An orthonormal basis of the symmetric matrices: shape (direction, size, size)."""
    rows, columns = np.triu_indices(size)
    basis, index = np.zeros((len(rows), size, size)), np.arange(len(rows))
    entries = np.where(rows == columns, 1, 0.5**0.5)
    basis[index, rows, columns] = basis[index, columns, rows] = entries
    return basis
