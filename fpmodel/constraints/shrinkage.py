"""Smoothing by a prior, which gives EM a true fixed point."""

from typing import Self

import attrs
import numpy as np
from scipy.special import softmax

from fpmodel.compiled.threads import in_parallel
from fpmodel.constraints.base import ConstraintState, SmoothnessConstraint, Step
from fpmodel.constraints.pilot import Pilot
from fpmodel.constraints.prior import Prior
from fpmodel.constraints.warmup import WarmUp
from fpmodel.data.validators import between
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

_STRENGTHS = np.array([300, 100, 30, 10, 3, 1.0])


@attrs.frozen
class KernelShrinkage(SmoothnessConstraint):
    """Sigma = (scatter + nu K0) / (N + nu), with penalized coefficient curves.

    K0 is the Matern 5/2 kernel whose variance and length scale fit the data best. Those, and each
    term's penalty weights, are found before the Monte Carlo iterations and then held fixed.

    Parameters
    ----------
    strength : float, optional
        nu, the number of subjects that the kernel is worth. By default it is chosen from 1 to 300
        by held-out log-likelihood.
    coef_penalty : float
        Multiplies the fitted penalties on the coefficient curves.
    """

    strength: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(between(0))
    )
    coef_penalty: float = attrs.field(default=1.0, validator=between(0), kw_only=True)

    def tune(self, pilot: Pilot) -> Self:
        if self.strength is not None:
            return self
        folds = in_parallel(WarmUp, pilot.training)
        paths = in_parallel(lambda fold: [fold.relax(nu)[0] for nu in _STRENGTHS], folds)
        scores = [pilot.held_out(fits).sum() for fits in zip(*paths, strict=True)]
        # A likelihood-weighted mean is steadier than the best of a flat curve.
        return attrs.evolve(self, strength=float(np.exp(softmax(scores) @ np.log(_STRENGTHS))))

    def start(self, problem: Problem) -> tuple[Parameters, ConstraintState]:
        if self.strength is None:
            raise ValueError("KernelShrinkage has no strength yet: call tune first")
        warm_up = WarmUp(problem)
        parameters, prior = warm_up.relax(self.strength, self.coef_penalty)
        memory = {"length": warm_up.kernel.length, **attrs.asdict(prior)}
        return parameters, ConstraintState(prior_subjects=prior.strength, memory=memory)

    def adapt(self, state: ConstraintState, step: Step) -> tuple[Parameters, ConstraintState]:
        prior = Prior(*(np.asarray(state.memory[field.name]) for field in attrs.fields(Prior)))
        return prior.apply(step.problem, step.parameters, step.proposal), state

    def lighter(self) -> Self:
        return attrs.evolve(self, coef_penalty=self.coef_penalty / 30)
