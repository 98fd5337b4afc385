"""Smoothing by the prior alone, with its strength chosen on held-out subjects."""

from typing import Self

import attrs
import numpy as np
from attrs.validators import optional
from scipy.special import softmax

from fpmodel.amcem.constraints.base import NoConstraint
from fpmodel.amcem.constraints.pilot import Pilot
from fpmodel.base.validators import between
from fpmodel.compiled.threads import in_parallel
from fpmodel.marginal.smoothing import STRENGTH, SmoothPrior, modes_along
from fpmodel.model.priors.penalty import LIGHT
from fpmodel.model.problem import Problem

_STRENGTHS = np.array([300, 100, 30, 10, 3.0])


@attrs.frozen
class KernelShrinkage(NoConstraint):
    """No bounds, and a `SmoothPrior` with these settings.

    Parameters
    ----------
    strength : float, optional
        nu, the number of subjects that the prior's kernel is worth. By default it is chosen from 3
        to 300 by held-out log-likelihood.
    coef_penalty : float
        As for `SmoothPrior`.
    """

    strength: float | None = attrs.field(default=None, validator=optional(between(0)))
    coef_penalty: float = attrs.field(default=1.0, validator=between(0), kw_only=True)

    def tune(self, pilot: Pilot) -> Self:
        if self.strength is not None:
            return self
        if pilot.problem.family or pilot.problem.prior:
            # A process with its own kernel ignores the strength, and so does another prior.
            return attrs.evolve(self, strength=STRENGTH)
        paths = in_parallel(lambda fold: modes_along(fold, _STRENGTHS), pilot.training)
        totals = [pilot.held_out(fits).sum() for fits in zip(*paths, strict=True)]
        # A likelihood-weighted mean is steadier than the best of a flat curve.
        return attrs.evolve(self, strength=float(np.exp(softmax(totals) @ np.log(_STRENGTHS))))

    def default_prior(self, problem: Problem) -> SmoothPrior:
        if self.strength is None:
            raise ValueError("KernelShrinkage has no strength yet: call tune first")
        return SmoothPrior(self.strength, coef_penalty=self.coef_penalty)

    def lighter(self) -> Self:
        return attrs.evolve(self, coef_penalty=min(self.coef_penalty, LIGHT))
