"""Crossed units in the errors: their curves are profiled out, and they count as a sample.

Let gamma be the items' coefficients, Lambda their prior precision, and C the objective's curvature.
When the other parameters move by d, gamma gives way by -R d, where R = C_gg^-1 C_go. Along those
directions the information is that of the mixed model with the items integrated out (Henderson
1975). Item k then has the score R_k' Lambda gamma_k, and is one more independent unit of the
sandwich.
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.leverage import ABSORBED, magnified
from fpmodel.marginal.matrices import inverse_of
from fpmodel.model.coordinates import Point
from fpmodel.model.model import Model


class ItemScores(NamedTuple):
    """Rows whose outer products add up to the items' part of J, and for each item a root of the
    information that its own rows hold, which sets the degrees of freedom."""

    scores: Floats
    roots: list[Floats]


@attrs.frozen(eq=False)
class Profile:
    """At a `point`, where the objective has this `curvature`, of which `penalty` is the prior's.

    Without crossed units it changes nothing.
    """

    point: Point
    curvature: Floats
    penalty: Floats

    @property
    def n_means(self) -> int:
        """The number of coordinates that are B and gamma."""
        return self._items.start

    @cached_property
    def directions(self) -> Floats:
        """(coordinate, kept coordinate): each of the others, with the items giving way."""
        directions = np.eye(len(self.curvature))[:, self._others]
        directions[self._items] = -self._regression
        return directions

    @property
    def model(self) -> Model:
        if not self._precision.size:
            return self.point.model
        return attrs.evolve(self.point.model, item_regression=self._regression[:, : self.n_means])

    @property
    def information(self) -> Floats:
        """Along the `directions`. The items' own density is part of it."""
        return self.directions.T @ self.curvature @ self.directions - self.prior_curvature

    @property
    def prior_curvature(self) -> Floats:
        return self.penalty[np.ix_(self._others, self._others)]

    @property
    def prior_score(self) -> Floats:
        """The gradient of the items' own density along the `directions`."""
        return (self._precision * self.point.parameters.item_coef) @ self._regression

    def item_scores(self, whitener: Floats, total: Floats) -> ItemScores:
        """In the coordinates of B and gamma that the `whitener` leads to.

        An item's estimate is shrunk, and has only the share M = I - Lambda^1/2 V Lambda^1/2 of the
        variance of gamma_k, where V is its block of C_gg^-1. So z = M^-1/2 Lambda^1/2 gamma_k is a
        standardized residual, whose design is M^-1/2 Lambda^1/2 R_k. CR2 is applied to that, and
        the score is R_k' Lambda^1/2 z. `total` is the objective's score without the prior.
        """
        count = sum(self.point.coordinates.problem.panel.layout.item_counts)
        if not count:
            return ItemScores(np.empty((0, len(whitener))), [])
        places = np.arange(len(self._precision)).reshape(count, -1)
        roots = np.sqrt(self._precision[places])
        unexplained = self._covariance[places[:, :, None], places[:, None]]
        shares, axes = np.linalg.eigh(
            np.eye(places.shape[1]) - roots[:, :, None] * unexplained * roots[:, None]
        )
        standardizer = axes / np.sqrt(np.maximum(shares, 1e-9))[:, None] @ axes.mT
        loadings = roots[:, :, None] * self._regression[places, : self.n_means] @ whitener.T
        design = standardizer @ loadings
        residuals = np.vecdot(
            standardizer, (roots * self.point.parameters.item_coef[places])[:, None]
        )
        residuals -= design @ (whitener @ total)

        leverages, axes = np.linalg.eigh(design @ design.mT)
        loadings, residuals = axes.mT @ loadings, np.vecdot(axes.mT, residuals[:, None])
        scores = np.vecdot(loadings.mT, (magnified(leverages) * residuals)[:, None])
        return ItemScores(np.vstack([scores, loadings[leverages > ABSORBED]]), list(design))

    @property
    def _items(self) -> slice:
        return self.point.coordinates.places["item_coef"]

    @cached_property
    def _others(self) -> Ints:
        return np.delete(np.arange(len(self.curvature)), self._items)

    @property
    def _precision(self) -> Floats:
        """The diagonal of Lambda."""
        return self.penalty.diagonal()[self._items]

    @cached_property
    def _covariance(self) -> Floats:
        return inverse_of(self.curvature[self._items, self._items])

    @cached_property
    def _regression(self) -> Floats:
        return self._covariance @ self.curvature[self._items, self._others]
