"""The paper's smoothing: an adaptive bound on each curve's roughness."""

from typing import Literal, Self

import attrs
import numpy as np
from attrs.validators import instance_of, optional

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import between, check_between, whole
from fpmodel.constraints.anchor import SHARE, Anchor, anchored
from fpmodel.constraints.base import ConstraintState, SmoothnessConstraint, Step
from fpmodel.constraints.mode import EASED, STRENGTH, Mode, find_mode
from fpmodel.constraints.penalty import LIGHT
from fpmodel.constraints.pilot import Pilot
from fpmodel.estep.expectation import MAX_TRIES
from fpmodel.model.mean import mean_weights
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.stopping.monitor import Monitor

# The values of delta among which the validation function chooses.
_VALIDATED_RATES = (0.0, 0.05, 0.1, 0.2, 0.4)
_ROUNDING = 1e-6
_USUAL_RATE = 0.1
# Bounds shrink the curves as a whole too, which the standardized scale shows as more noise. Rates
# that add up to this much raise sigma^2 by about as much as REML on the completed curves lowers it.
_USUAL_TOTAL = 0.05
# With more subjects than this the total falls in proportion, as a prior's weight does.
_FADING_FROM = 50
# Frozen bounds that reject more than this cannot be met: the mean holds nearly all the roughness,
# so that every curve meets its bound at once. Keeping them costs `max_tries` draws for each.
_MAX_REJECTION = 0.4


@attrs.frozen
class AdaptiveTruncation(SmoothnessConstraint):
    """Tighten each subject's roughness bound for some iterations, freeze it, and settle.

    Parameters
    ----------
    rejection_rate : float or "validation", optional
        delta: while tightening, a bound falls to the 1 - delta quantile of its subject's last
        draws. "validation" picks delta at each iteration by the paper's function AV(delta). By
        default it is 0.1 if `freeze_after` is given. Otherwise it is at most 0.05, falls with the
        number of subjects, and is lower still where the roughness is mostly the mean's.
    freeze_after : int, optional
        The number of tightening iterations. By default, as many as make the rates add up to 0.05.
    anchor : float
        Each M-step is averaged with a prior, and with an approximate fit that counts as this share
        of the subjects, up to 400 of them. That gives EM a fixed point which it reaches quickly.
        With 0 there is neither, and only the bounds smooth.
    strength : float
        The subjects that the prior's kernel is worth, as in `KernelShrinkage`.
    coef_penalty : float
        Multiplies the fitted penalties on the coefficient curves, so a lower value smooths less.
        A value of 0.03 or less also caps them, as the bands do, so that no shape is ruled out.
    first_bounded : int
        The first iteration whose curves are bounded. The paper's is the third.
    max_tries : int
        The candidates for a curve, after which the first is kept. The paper has no limit.
    release : bool
        Drop the frozen bounds, and let the anchor smooth, if they reject over 40% of the curves.
    """

    rejection_rate: float | Literal["validation"] | None = None
    freeze_after: int | None = attrs.field(default=None, validator=optional(whole(0)))
    anchor: float = attrs.field(default=SHARE, kw_only=True)
    strength: float = attrs.field(default=STRENGTH, validator=between(0), kw_only=True, repr=False)
    coef_penalty: float = attrs.field(default=EASED, validator=between(0), kw_only=True, repr=False)
    first_bounded: int = attrs.field(default=2, validator=whole(2), kw_only=True, repr=False)
    max_tries: int = attrs.field(default=MAX_TRIES, validator=whole(1), kw_only=True, repr=False)
    release: bool = attrs.field(default=True, validator=instance_of(bool), kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.rejection_rate not in ("validation", None):
            check_between('rejection_rate, unless "validation",', self.rejection_rate, 0, 1)
        if self.anchor != 0:
            check_between("anchor, unless 0,", self.anchor, 0)

    @property
    def has_known_prior(self) -> bool:
        # Up to twice the usual tightening, its bias is lost in the bands' own allowance.
        rate = self.rejection_rate if isinstance(self.rejection_rate, float) else _USUAL_RATE
        is_own = type(self).adapt is AdaptiveTruncation.adapt
        return is_own and bool(self.anchor) and rate * (self.freeze_after or 0) <= 2 * _USUAL_TOTAL

    def tune(self, pilot: Pilot) -> Self:
        if self.freeze_after is not None:
            return self
        rate, length = self.rejection_rate, 1
        if rate is None:
            fading = min(1, _FADING_FROM / pilot.problem.panel.n_subjects)
            rate = _USUAL_TOTAL * fading * self._own_share(pilot.problem)
            rate = max(float(f"{rate:.2g}"), 1e-6)
        elif rate != "validation":
            length = max(round(_USUAL_TOTAL / rate), 1)
        has_roughness = len(pilot.problem.roughness_root) > 0
        return attrs.evolve(self, rejection_rate=rate, freeze_after=length * has_roughness)

    def start(self, problem: Problem) -> tuple[Parameters, ConstraintState]:
        return self._mode(problem).parameters, self.first_state(problem)

    def first_state(self, problem: Problem) -> ConstraintState:
        state = ConstraintState(settled=False, max_tries=self.max_tries)
        if not self.anchor:
            return state
        anchor = Anchor.at(problem, self._mode(problem), self.anchor)
        return attrs.evolve(state, prior_subjects=anchor.weight, memory=anchor.as_memory())

    def adapt(self, state: ConstraintState, step: Step) -> tuple[Parameters, ConstraintState]:
        if self.freeze_after is None:
            raise ValueError("AdaptiveTruncation has no freeze_after yet: call tune first")
        proposal, memory = anchored(step.problem, step.parameters, step.proposal, state.memory)
        has_anchor, memory = Anchor.is_in(memory), memory | {"rate": 0.0}
        n_tightened, bounds = memory.get("tightened", 0), state.bounds
        if n_tightened >= self.freeze_after:
            if self.release and has_anchor and step.rejection_rate > _MAX_REJECTION:
                bounds = np.inf
            return proposal, attrs.evolve(state, bounds=bounds, settled=True, memory=memory)
        is_waiting = step.iteration + 1 < self.first_bounded
        if has_anchor and not n_tightened:
            # Bounds that were set on the way in from a poor start would hold the run there.
            memory["distance"] = distance = self._distance(step)
            is_waiting |= bool(_ROUNDING < distance < state.memory.get("distance", np.inf))
        if not is_waiting:
            rate = self.rejection_rate or _USUAL_RATE
            memory["rate"] = rate = _validated_rate(state, step) if rate == "validation" else rate
            bounds, memory["tightened"] = _tightened(state, step, rate), n_tightened + 1
        return proposal, attrs.evolve(state, bounds=bounds, settled=False, memory=memory)

    def lighter(self) -> Self:
        half = self.freeze_after and self.freeze_after // 2
        return attrs.evolve(self, freeze_after=half, coef_penalty=min(self.coef_penalty, LIGHT))

    def _mode(self, problem: Problem) -> Mode:
        return find_mode(problem, self.strength, self.coef_penalty)

    def _own_share(self, problem: Problem) -> float:
        """Of the curves' roughness. The rest is the mean's, which bounds would flatten."""
        mode, root = self._mode(problem).parameters, problem.roughness_root
        own = np.sum((root @ mode.factor) ** 2)
        shared = np.sum((mean_weights(problem.panel.design, mode) @ root.T) ** 2)
        return float(own / (own + shared / problem.panel.n_subjects)) if own else 1.0

    def _distance(self, step: Step) -> float:
        mode = self._mode(step.problem).parameters
        return Monitor(step.problem, mode).distance(step.parameters, mode)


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
        if not step.problem.link.standardized:
            return proposal.noise_variance
        return proposal.noise_variance / step.problem.typical_variance(proposal.covariance)

    return min(_VALIDATED_RATES, key=validation)
