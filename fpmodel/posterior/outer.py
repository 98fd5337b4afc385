"""The outer units' effects, each measured from its approximate posterior given those above it."""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats, offsets_of
from fpmodel.compiled.conditional import inverse_roots
from fpmodel.model.blocks import Block
from fpmodel.model.outer import OuterUnit
from fpmodel.model.parameters import Parameters


class Outer(NamedTuple):
    """What the rows tell of a kind of outer unit's weights, near the estimate: the `information`,
    and a linear term that is `constant` + `slopes` @ the framed locations."""

    unit: OuterUnit
    place: slice
    information: Floats
    constant: Floats
    slopes: Floats


def outer_units(
    block: Block, at: Parameters, values: Floats, precisions: Floats, linear: Floats
) -> list[Outer]:
    """Integrating the units out from the inside, with the covariances held as they are `at`.

    The rows have these basis `values` and `precisions`. `linear` (row, 1 + parameter) holds their
    linear terms, and the slopes of those in the locations after B.
    """
    panel, rank = block.panel, len(at.covariance)

    def by_subject(columns: Floats) -> Floats:
        sums = [np.add.reduceat(values * each[:, None], panel.offsets[:-1]) for each in columns.T]
        return np.stack(sums, axis=2)

    information, terms = by_subject(values * precisions[:, None]), by_subject(linear)
    of_coef = -panel.design[:, None, :, None] * information[:, :, None]
    parts = information, terms[:, :, :1], of_coef.reshape(len(terms), rank, -1), terms[:, :, 1:]
    told, stops, found = (
        np.concatenate(parts, axis=2),
        offsets_of(panel.nesting.counts),
        list[Outer](),
    )
    for index, offsets in reversed([*enumerate(panel.nesting.children)]):
        unit, place = OuterUnit(offsets, np.empty(0)), slice(stops[index], stops[index + 1])
        blur = np.eye(rank) + told[:, :, :rank] @ at.units[index + 1]
        told = unit.sums(np.linalg.solve(blur, told))
        information = (told[:, :, :rank] + told[:, :, :rank].mT) / 2
        slopes = told[:, :, rank + 1 :].reshape(len(told) * rank, -1)
        found.insert(0, Outer(unit, place, information, told[:, :, rank], slopes))
    return found


class OuterEffects:
    """A kind of outer unit's effects, in the notation of `compiled.joint`."""

    def __init__(
        self, outer: Outer, factor: Floats, framed: Floats, above: Floats, normals: Floats
    ) -> None:
        self._outer, self._factor, self._normals = outer, factor, normals
        self._linear = outer.constant + (outer.slopes @ framed).reshape(above.shape)
        self._linear -= _times(outer.information, above)
        self._loaded = outer.information @ factor
        self._roots, log_determinants = inverse_roots(factor.T @ self._loaded)
        self._white = _times(self._roots, self._linear @ factor)
        self._effects = _times(self._roots.mT, self._white + normals)
        self.value = -(log_determinants.sum() + np.vdot(self._effects, self._effects)) / 2
        self.passed_on = outer.unit.repeated(above + self._effects @ factor.T)

    def pulled(self, by_passed_on: Floats, by_framed: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradients in `above`, `factor` and `normals`. That in `framed` is added in place."""
        outer, factor, roots = self._outer, self._factor, self._roots
        by_weights = outer.unit.sums(by_passed_on)
        turned = _times(roots, by_weights @ factor - self._effects)
        both = (self._normals + self._white)[:, :, None] * turned[:, None]
        both += turned[:, :, None] * self._white[:, None] + np.eye(len(factor))
        middle = np.where(np.tri(len(factor), dtype=bool), both, both.mT)
        by_own = _times(roots.mT, turned)
        by_factor = by_weights.T @ self._effects + self._linear.T @ by_own
        by_factor -= np.sum(self._loaded @ roots.mT @ middle @ roots, axis=0)
        by_linear = by_own @ factor.T
        by_framed += by_linear.ravel() @ outer.slopes
        return by_weights - _times(outer.information, by_linear), by_factor, turned


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]
