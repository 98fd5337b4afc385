"""A quadratic that stands in for the log-likelihood between two passes over a large table.

It is a quadratic in Sigma itself, as the likelihood nearly is in components too small for one
subject to show. In their logs, where the steps are taken, it is far from one.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.likelihood import Evaluation
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Gradient, Parameters, in_units
from fpmodel.model.structure import symmetric_basis

# A step that met less than this share of the curvature is not learned from (Powell 1978).
_LEAST_BEND = 0.2


@attrs.frozen(eq=False)
class Quadratic:
    """What was `found` at the origin of some free `coordinates`, and the `information` there."""

    coordinates: Coordinates
    found: Evaluation
    information: Floats

    def gradient(self, at: Parameters) -> Evaluation:
        offset = self._offset(at)
        fall = self.information @ offset
        value = self.found.log_likelihood + (self._score - fall / 2) @ offset
        return Evaluation(float(value), self._by_field(self._score - fall, at))

    def learned(self, passes: Sequence[tuple[Parameters, Evaluation]]) -> "Quadratic":
        """With the BFGS updates that earlier passes give."""
        information = self.information
        points = [(self._offset(at), self._slope(at, found)) for at, found in passes]
        for (first, before), (second, after) in pairwise(points):
            step, fall = second - first, before - after
            expected = information @ step
            if step @ fall > _LEAST_BEND * step @ expected > 0:
                information = information + np.outer(fall, fall) / (step @ fall)
                information -= np.outer(expected, expected) / (step @ expected)
        return attrs.evolve(self, information=information)

    @cached_property
    def _score(self) -> Floats:
        return self._slope(self.coordinates.origin, self.found)

    @cached_property
    def _whiteners(self) -> Floats:
        return np.linalg.inv([unit.root for unit in self.coordinates.origin.by_unit])

    def _offset(self, at: Parameters) -> Floats:
        """The step that would lead there, if Sigma were linear in the step."""
        origin, whiteners = self.coordinates.origin, self._whiteners
        changes = whiteners @ [unit.covariance for unit in at.by_unit] @ whiteners.mT
        basis = symmetric_basis(len(at.covariance))
        structure = np.tensordot(changes - np.eye(len(at.covariance)), basis, ((1, 2), (1, 2)))
        noise = np.log(at.noise_variance / origin.noise_variance)
        return np.concatenate([at.locations - origin.locations, [noise], structure.ravel()])

    def _slope(self, at: Parameters, found: Evaluation) -> Floats:
        slope = self.coordinates.pullback(found.gradient)
        slope[self.coordinates.n_locations] = found.gradient["noise_variance"] * at.noise_variance
        return slope

    def _by_field(self, slope: Floats, at: Parameters) -> Gradient:
        size, whiteners = self.coordinates.n_locations, self._whiteners
        by_unit = slope[size + 1 :].reshape(len(whiteners), -1)
        changes = np.tensordot(by_unit, symmetric_basis(len(at.covariance)), 1)
        noise = {"noise_variance": slope[size] / at.noise_variance}
        return at.split(slope[:size]) | noise | in_units([*whiteners.mT @ changes @ whiteners])
