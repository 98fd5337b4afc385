"""Each grade's own chance, where one shift of the latent mean cannot match them all.

Arms that differ in spread, or subjects who are not normal, move the outer grades against the inner
ones. So grade e's chance p_e becomes p_e (1 + X delta_e), where delta_e solves

    (sum over rows of p_e X'X + P) delta_e = U_e

U_e is the augmented equation of that grade with c = X, less what a shift explains.
"""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.augmented.design import products, projected
from fpmodel.marginal.augmented.equations import Equations
from fpmodel.marginal.augmented.responses import EventResponse, chances, events, unconditional
from fpmodel.model.parameters import Parameters

# A straight line can fall below 0, and a chance must not.
_LEAST_RATIO = 0.01


@attrs.frozen(eq=False)
class Calibrated(Parameters):
    """With `corrections` (event, location): each grade's delta."""

    corrections: Floats = attrs.field(kw_only=True)

    @classmethod
    def from_parts(cls, parameters: Parameters, corrections: Floats) -> Parameters:
        if not corrections.size:
            return parameters
        size = parameters.coef.size + parameters.row_coef.size
        fields = attrs.asdict(parameters, recurse=False)
        return cls(**fields, corrections=corrections.reshape(-1, size))

    def corrected(self, model_chances: Floats, changes: Floats) -> Floats:
        """The chances (row, event) of rows at which X delta is `changes` (row, event)."""
        corrected = model_chances * np.maximum(1 + changes, _LEAST_RATIO)
        return corrected / corrected.sum(axis=1, keepdims=True)


def grade_scores(equations: Equations) -> Floats:
    """(subject, event * location): each one's part of every U_e. Two events need none."""
    response, real, planned = equations.response, equations.approximation.model, equations.planned
    if not _has_grades(equations):
        return np.empty((real.block.panel.n_subjects, 0))
    assert isinstance(response, EventResponse)
    residuals = events(real) - chances(real, equations.approximation.posterior.marginal)
    gaps = chances(planned, equations.planned_latent) - chances(planned, unconditional(planned))
    residuals = response.beyond_shift(residuals, equations.row_bins).T * equations.row_weights
    gaps = response.beyond_shift(gaps, equations.planned_bins).T * equations.planned_weights
    scores = projected(real, residuals) + projected(planned, gaps)
    return scores.reshape(len(scores), -1)


def grade_information(equations: Equations) -> Floats:
    """(event, location, location): the sums of p_e X'X."""
    real = equations.approximation.model
    if not _has_grades(equations):
        return np.empty((0, 1, 1))
    expected = chances(real, unconditional(real)).T * equations.row_weights
    return np.array([products(real, each).of_mean for each in expected])


def _has_grades(equations: Equations) -> bool:
    response = equations.response
    return isinstance(response, EventResponse) and response.scores.shape[1] > 2
