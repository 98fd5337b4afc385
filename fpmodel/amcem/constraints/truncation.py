"""The paper's smoothing: an adaptive bound on each curve's roughness."""

from typing import Literal, Self

import attrs
import numpy as np
from attrs.validators import instance_of, optional

from fpmodel.amcem.constraints.base import ConstraintState, SmoothnessConstraint, Step
from fpmodel.amcem.constraints.pilot import Pilot
from fpmodel.amcem.estep.bounds import MAX_TRIES
from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between, whole
from fpmodel.marginal.smoothing import SmoothPrior, find_mode, needed_penalty
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors import Prior
from fpmodel.model.problem import Problem

# The values of delta among which the validation function chooses.
_VALIDATED_RATES = (0.0, 0.05, 0.1, 0.2, 0.4)
# What the rates add up to, unless the number of iterations is given.
_USUAL_TOTAL = 0.05
# Frozen bounds that reject more than this cannot be met: the mean holds nearly all the roughness,
# so that every curve meets its bound at once. Keeping them costs `max_tries` draws for each.
_MAX_REJECTION = 0.4


@attrs.frozen
class AdaptiveTruncation(SmoothnessConstraint):
    """Tighten each subject's roughness bound for some iterations, freeze it, and settle.

    The bounds act beside the runner's prior, which by default is `SmoothPrior()`.

    Parameters
    ----------
    rejection_rate : float or "validation"
        delta: while tightening, a bound falls to the 1 - delta quantile of its subject's last
        draws. "validation" picks delta at each iteration by the paper's function AV(delta).
    freeze_after : int, optional
        The number of tightening iterations. By default, as many as make the rates add up to 0.05,
        and at least one.
    first_bounded : int
        The first iteration whose curves are bounded. The paper's is the third.
    max_tries : int
        The candidates for a curve, after which the first is kept. The paper has no limit.
    release : bool
        Drop the frozen bounds, and let the prior smooth, if they reject over 40% of the curves.
    """

    rejection_rate: float | Literal["validation"] = 0.1
    freeze_after: int | None = attrs.field(default=None, validator=optional(whole(0)))
    first_bounded: int = attrs.field(default=2, validator=whole(2), kw_only=True, repr=False)
    max_tries: int = attrs.field(default=MAX_TRIES, validator=whole(1), kw_only=True, repr=False)
    release: bool = attrs.field(default=True, validator=instance_of(bool), kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.rejection_rate != "validation":
            check_between('rejection_rate, unless "validation",', self.rejection_rate, 0, 1)

    def tune(self, pilot: Pilot) -> Self:
        if self.freeze_after is not None:
            return self
        rate = self.rejection_rate
        length = 1 if rate == "validation" else max(round(_USUAL_TOTAL / rate), 1)
        # A basis of straight lines has no roughness to bound.
        return attrs.evolve(self, freeze_after=length if len(pilot.problem.roughness_root) else 0)

    def default_prior(self, problem: Problem) -> Prior | None:
        return SmoothPrior()

    def start(self, problem: Problem) -> tuple[Parameters, ConstraintState]:
        return find_mode(problem).parameters, self.first_state(problem)

    def first_state(self, problem: Problem) -> ConstraintState:
        return ConstraintState(settled=False, max_tries=self.max_tries)

    def adapt(self, state: ConstraintState, step: Step) -> tuple[Parameters, ConstraintState]:
        if self.freeze_after is None:
            raise ValueError("AdaptiveTruncation has no freeze_after yet: call tune first")
        n_tightened, bounds = state.memory.get("tightened", 0), state.bounds
        memory = state.memory | {"rate": 0.0, "tightened": n_tightened}
        prior, is_frozen = step.problem.prior, bool(n_tightened >= self.freeze_after)
        has_prior = prior is not None and not prior._is_flat
        if is_frozen and self.release and has_prior and step.rejection_rate > _MAX_REJECTION:
            bounds = np.inf
        if not is_frozen and step.iteration + 1 >= self.first_bounded:
            rate = self.rejection_rate
            memory["rate"] = rate = _validated_rate(state, step) if rate == "validation" else rate
            bounds, memory["tightened"] = _tightened(state, step, rate), n_tightened + 1
        return step.proposal, attrs.evolve(state, bounds=bounds, settled=is_frozen, memory=memory)

    def lighter(self) -> Self:
        half = self.freeze_after and self.freeze_after // 2
        return attrs.evolve(self, freeze_after=half)


@attrs.frozen
class PublishedTruncation(AdaptiveTruncation):
    """The same bounds with no prior beside them, as in the paper. A surface keeps its penalty."""

    def default_prior(self, problem: Problem) -> Prior | None:
        return needed_penalty(problem)


def _tightened(state: ConstraintState, step: Step, rate: float) -> Floats:
    """lambda_i of Algorithm 1: the 1 - delta quantile of the subject's last draws of h."""
    n_subjects, n_draws = step.roughness.shape
    quantiles = np.quantile(step.roughness, 1 - rate, axis=1, method="weibull")
    # Even the largest draw cuts off 1 / (draws + 1), so for a lower rate the subjects take turns.
    period = max(round(1 / (rate * (n_draws + 1))), 1) if rate else 1
    has_turn = (np.arange(n_subjects) + step.iteration) % period == 0
    return np.minimum(state.bounds, np.where(has_turn, quantiles, np.inf))


def _validated_rate(state: ConstraintState, step: Step) -> float:
    """The delta that minimizes AV(delta) of equation (19): the noise variance that it leads to."""

    def validation(rate: float) -> float:
        proposal = step.retry(_tightened(state, step, rate))
        return proposal.noise_variance / step.problem.normalized(proposal)[1] ** 2

    return min(_VALIDATED_RATES, key=validation)
