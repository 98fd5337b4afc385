"""The paper's smoothing: an adaptive bound on each curve's roughness."""

from typing import Literal, Self

import attrs
import numpy as np

from fpmodel.constraints.base import ConstraintState, SmoothnessConstraint, Step
from fpmodel.constraints.pilot import Pilot
from fpmodel.data.arrays import Floats
from fpmodel.data.validators import check_between, whole
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

_VALIDATED_RATES = (0.0, 0.05, 0.1, 0.2, 0.4)
# The path is searched until its rejection rates add up to this, by when the curves are lines.
_PATH_LENGTH = 3.0
_N_SCORED = 10
_NOISE_WIDTH = 2.0
_VALIDATED_PATH = 90
# Frozen bounds are released, and the anchor alone smooths, on either sign that they cannot be met.
# If the mean holds nearly all the roughness, every curve meets its bound at once.
_MAX_REJECTION = 0.4
# If Sigma's shape cannot give way, the curves shrink as a whole and the noise takes over.
_MIN_SIGNAL_KEPT = 0.4


@attrs.frozen
class AdaptiveTruncation(SmoothnessConstraint):
    """Tighten each subject's roughness bound for some iterations, freeze it, and settle.

    Parameters
    ----------
    rejection_rate : float or "validation"
        delta: while tightening, a bound falls to the 1 - delta quantile of its subject's last
        draws. "validation" picks delta at each iteration by the paper's function AV(delta).
    freeze_after : int, optional
        The number of tightening iterations. By default it is chosen by held-out log-likelihood.
    anchor : float
        While settling, the parameters at the freeze count as this share of the subjects. That
        gives EM a fixed point which it reaches quickly. With 0, only the bounds are frozen.
    """

    rejection_rate: float | Literal["validation"] = 0.1
    freeze_after: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(whole(0))
    )
    anchor: float = attrs.field(default=0.15, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.rejection_rate != "validation":
            check_between('rejection_rate, unless "validation",', self.rejection_rate, 0, 1)
        if self.anchor != 0:
            check_between("anchor, unless 0,", self.anchor, 0)

    def tune(self, pilot: Pilot) -> Self:
        if self.freeze_after is not None:
            return self
        rate = self.rejection_rate
        length = _VALIDATED_PATH if rate == "validation" else min(_PATH_LENGTH / rate, 300)
        if not len(pilot.problem.roughness_root) or length * pilot.share < 0.5:
            return attrs.evolve(self, freeze_after=0)
        stride = int(np.ceil(length / _N_SCORED))
        scores = []
        for iteration, fits in enumerate(pilot.iterates(attrs.evolve(self, freeze_after=10**6))):
            if iteration % stride == 0:
                scores.append(pilot.held_out(fits))
                if iteration >= length or _shortfalls(scores)[-3:].min() > 2 * _NOISE_WIDTH:
                    break
        # The curve is flat over a long stretch, so its highest point would be erratic.
        weights = np.exp(-0.5 * (_shortfalls(scores) / _NOISE_WIDTH) ** 2)
        # More smoothing than the best has a cost in bias, so it must also be nearly as likely.
        totals = np.sum(scores, axis=1)
        past_best = np.arange(len(totals)) > totals.argmax()
        weights *= np.exp(past_best * (totals - totals.max()) / 2)
        middle = stride * float(np.average(np.arange(len(scores)), weights=weights))
        # More subjects than the pilot saw need less smoothing.
        return attrs.evolve(self, freeze_after=round(middle * pilot.share))

    def start(self, problem: Problem) -> tuple[Parameters, ConstraintState]:
        return super().start(problem)[0], ConstraintState(settled=False)

    def adapt(self, state: ConstraintState, step: Step) -> tuple[Parameters, ConstraintState]:
        if self.freeze_after is None:
            raise ValueError("AdaptiveTruncation has no freeze_after yet: call tune first")
        if step.iteration <= self.freeze_after:
            rate = self.rejection_rate
            if rate == "validation":
                rate = _validated_rate(state, step)
            bounds = _tightened(state, step, rate)
            return step.proposal, ConstraintState(bounds, settled=False, memory={"rate": rate})
        if not state.settled:
            frozen = {"coef": step.parameters.coef, "covariance": step.parameters.covariance}
            weight = self.anchor * step.problem.panel.n_subjects
            state = ConstraintState(
                state.bounds,
                weight,
                memory=frozen | {"rate": 0.0, "signal_share": _signal_share(step)},
            )
        is_shrinking = _signal_share(step) < _MIN_SIGNAL_KEPT * state.memory["signal_share"]
        if self.anchor and (step.rejection_rate > _MAX_REJECTION or is_shrinking):
            state = attrs.evolve(state, bounds=np.inf)
        pull = self.anchor / (1 + self.anchor)
        coef = (1 - pull) * step.proposal.coef + pull * state.memory["coef"]
        covariance = (1 - pull) * step.proposal.covariance + pull * state.memory["covariance"]
        return attrs.evolve(step.proposal, coef=coef, covariance=covariance), state

    def lighter(self) -> Self:
        return attrs.evolve(self, freeze_after=self.freeze_after and self.freeze_after // 2)


def _signal_share(step: Step) -> float:
    return 1 - step.problem.noise_share(step.parameters)


def _tightened(state: ConstraintState, step: Step, rate: float) -> Floats:
    n_subjects, n_draws = step.roughness.shape
    quantiles = np.quantile(step.roughness, 1 - rate, axis=1, method="weibull")
    # Even the largest draw cuts off 1 / (draws + 1), so for a lower rate the subjects take turns.
    period = max(round(1 / (rate * (n_draws + 1))), 1) if rate else 1
    has_turn = (np.arange(n_subjects) + step.iteration) % period == 0
    return np.minimum(state.bounds, np.where(has_turn, quantiles, np.inf))


def _validated_rate(state: ConstraintState, step: Step) -> float:
    """The delta that minimizes AV(delta), the noise variance that its bounds lead to."""

    def validation(rate: float) -> float:
        proposal = step.retry(_tightened(state, step, rate))
        if not step.problem.link.standardized:
            return proposal.noise_variance
        return proposal.noise_variance / step.problem.typical_variance(proposal.covariance)

    return min(_VALIDATED_RATES, key=validation)


def _shortfalls(scores: list[Floats]) -> Floats:
    """How far each point of the path is below the best, in standard errors of the difference."""
    gaps = scores[int(np.argmax(np.sum(scores, axis=1)))] - np.array(scores)
    errors = gaps.std(axis=1) * np.sqrt(gaps.shape[1])
    return gaps.sum(axis=1) / np.maximum(errors, 1e-12)
