"""The locations, measured from their approximate posterior given the smoothing weights.

Otherwise a curve and its weight would form a funnel. Along the axes that make a penalty's forms
diagonal, a coefficient has the prior precision p, which depends on the weights, and the data's
information i and linear term l. It is written l / (p + i) + z / sqrt(p + i), for a new coordinate
z.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.likelihood import Evaluation
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.priors.penalty import CurvePenalty
from fpmodel.model.priors.penalty_groups import VAGUE

# A hyperparameter starts within these.
_FIRST = -3.0, 1.0


class Located(NamedTuple):
    """The `step` in B and gamma, the map's `log_jacobian`, and the chain rule, which adds its
    gradient.

    `pullback` takes a gradient in the step to those in z and in the hyperparameters.
    """

    step: Floats
    log_jacobian: float
    pullback: Callable[[Floats], tuple[Floats, Floats]]


class NoncentredLocations:
    """B and gamma, in standard deviations of W from the `penalty`'s centre.

    With no `evaluation`, there are no data.

    Attributes
    ----------
    initial, hyperparameters
        z and the hyperparameters at the origin.
    prior_sds
        Of z.
    """

    def __init__(
        self, coordinates: Coordinates, penalty: CurvePenalty | None, evaluation: Evaluation | None
    ) -> None:
        problem, origin = coordinates.problem, coordinates.origin
        size = coordinates.places["link"].start
        self._axes, self._base, forms = np.eye(size), np.zeros(size), []
        for group in penalty.groups if penalty else ():
            if group.kind == "link":
                continue
            assert penalty
            diagonals = np.einsum(
                "jk,ajl,lk->ak", group.axes, [group.base, *group.forms], group.axes
            )
            for places in group.places:
                self._axes[np.ix_(places, places)], self._base[places] = group.axes, diagonals[0]
            for term in range(len(group.weights)):
                for diagonal, usual in zip(diagonals[1:], group.usual_weights, strict=True):
                    forms.append(np.zeros(size))
                    places = group.places[group.terms == term]
                    forms[-1][places] = penalty.multiplier_of(group) * usual * diagonal.clip(0)
        self._forms = np.reshape(forms, (len(forms), size))
        self.hyperparameters = penalty.hyperparameters.clip(*_FIRST) if penalty else np.empty(0)

        whole = np.sqrt(problem.total_variance(origin))
        self._axes *= penalty.unit_sds(problem, origin)[:size, None] if penalty else whole
        self._offset = (origin.locations - penalty.centre)[:size] if penalty else np.zeros(size)
        information, score = np.zeros((size, size)), np.zeros(size)
        if evaluation and evaluation.information:
            information = evaluation.information.locations[:size, :size]
            score = evaluation.score[:size]
        # Only its diagonal is kept, which affects the mixing but not the posterior.
        self._information = np.einsum("jk,jk->k", self._axes, information @ self._axes).clip(1e-8)
        on_axes = np.linalg.solve(self._axes, self._offset)
        self._linear = self._information * on_axes + score @ self._axes
        precisions = self._base + np.exp(-2 * self.hyperparameters) @ self._forms
        total = self._information + precisions
        self.initial = (on_axes - self._linear / total) * np.sqrt(total)
        self.prior_sds = np.sqrt(total / (precisions if penalty else VAGUE))

    def at(self, normals: Floats, hyperparameters: Floats) -> Located:
        # A hyperparameter is -log(w / usual) / 2, for a smoothing weight w.
        weights = np.exp(-2 * hyperparameters)
        variances = 1 / (self._base + weights @ self._forms + self._information)
        mean, sds = variances * self._linear, np.sqrt(variances)

        def pullback(by_step: Floats) -> tuple[Floats, Floats]:
            by_along = by_step @ self._axes
            by_precisions = -variances * (by_along * (mean + sds * normals / 2) + 1 / 2)
            return by_along * sds, -2 * weights * (self._forms @ by_precisions)

        step = self._axes @ (mean + sds * normals) - self._offset
        return Located(step, float(np.log(sds).sum()), pullback)
