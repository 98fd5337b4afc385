"""Smoothing by a prior, which gives EM a true fixed point."""

from typing import Self

import attrs
import numpy as np
from scipy.special import softmax

from fpmodel.base.validators import between
from fpmodel.compiled.threads import in_parallel
from fpmodel.constraints.anchor import SHARE, Anchor, anchored
from fpmodel.constraints.base import ConstraintState, SmoothnessConstraint, Step
from fpmodel.constraints.mode import Mode, find_mode, modes_along
from fpmodel.constraints.penalty import LIGHT
from fpmodel.constraints.pilot import Pilot
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

_STRENGTHS = np.array([300, 100, 30, 10, 3.0])


@attrs.frozen
class KernelShrinkage(SmoothnessConstraint):
    """Sigma is drawn toward a kernel, and the coefficient curves are penalized.

    The kernel is a random line plus a Matern 3/2 that may oscillate. Its parameters, and each
    term's penalty weights, are fitted before the Monte Carlo iterations and then held fixed.

    Parameters
    ----------
    strength : float, optional
        nu, the number of subjects that the kernel is worth. By default it is chosen from 3 to 300
        by held-out log-likelihood.
    coef_penalty : float
        Multiplies the fitted penalties on the coefficient curves, so a lower value smooths less.
        A value of 0.03 or less also caps them, as the bands do, so that no shape is ruled out.
    """

    strength: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(between(0))
    )
    coef_penalty: float = attrs.field(default=1.0, validator=between(0), kw_only=True)

    @property
    def has_known_prior(self) -> bool:
        return type(self).adapt is KernelShrinkage.adapt

    def tune(self, pilot: Pilot) -> Self:
        if self.strength is not None:
            return self
        paths = in_parallel(lambda fold: modes_along(fold, _STRENGTHS), pilot.training)
        totals = [pilot.held_out(fits).sum() for fits in zip(*paths, strict=True)]
        # A likelihood-weighted mean is steadier than the best of a flat curve.
        return attrs.evolve(self, strength=float(np.exp(softmax(totals) @ np.log(_STRENGTHS))))

    def start(self, problem: Problem) -> tuple[Parameters, ConstraintState]:
        mode = self._mode(problem)
        anchor = Anchor.at(problem, mode, SHARE)
        memory = anchor.as_memory()
        return mode.parameters, ConstraintState(prior_subjects=anchor.weight, memory=memory)

    def adapt(self, state: ConstraintState, step: Step) -> tuple[Parameters, ConstraintState]:
        proposal, memory = anchored(step.problem, step.parameters, step.proposal, state.memory)
        return proposal, attrs.evolve(state, memory=memory)

    def _mode(self, problem: Problem) -> Mode:
        if self.strength is None:
            raise ValueError("KernelShrinkage has no strength yet: call tune first")
        return find_mode(problem, self.strength, self.coef_penalty)

    def lighter(self) -> Self:
        return attrs.evolve(self, coef_penalty=min(self.coef_penalty, LIGHT))
