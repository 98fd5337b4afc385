"""The paper's Algorithm 1, with a Newton step between its E-step and its M-step."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.amcem import constraints
from fpmodel.amcem.constraints import ConstraintState, SmoothnessConstraint
from fpmodel.amcem.estep.chains import HeldChains
from fpmodel.amcem.estep.expectation import EStep, Expectation, Keep, Sampling
from fpmodel.amcem.msteps import MLStep, MStep
from fpmodel.amcem.msteps.base import Memory
from fpmodel.amcem.newton import LocalObjective, Step
from fpmodel.amcem.starts import Beginning
from fpmodel.amcem.stopping.monitor import is_large
from fpmodel.base.seeds import Seed
from fpmodel.data.panel import Panel
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.blocks import DENSE_ROWS
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.guess import completed
from fpmodel.model.model import Model
from fpmodel.model.parameters import Parameters, check_shapes, stretch
from fpmodel.model.problem import Problem


@attrs.frozen(eq=False, kw_only=True)
class State:
    """All that the next iteration needs. `iteration` also counts those of an earlier run."""

    iteration: int
    n_settled: int
    parameters: Parameters
    chains: HeldChains
    constraint: ConstraintState
    memory: Memory
    is_plain: bool


class Info(NamedTuple):
    """What an iteration found on its way: the `objective` where it drew, and its `step`."""

    objective: LocalObjective
    step: Step


@attrs.frozen(eq=False, kw_only=True)
class Algorithm:
    """Adaptive Monte Carlo EM, one iteration at a time. Stopping and recording are the caller's."""

    problem: Problem
    constraint: SmoothnessConstraint
    mstep: MStep
    sampling: Sampling
    accelerate: bool
    seed: Seed

    def iterate(
        self, state: State, effort: int = 1, keep: Keep | None = None
    ) -> tuple[State, Info]:
        """One E-step, one Newton step on its score, and one M-step, which the constraint may
        adjust."""
        problem = self.problem
        point = self.about(state.parameters).at_origin
        e_step = partial(self.e_step(state, point.model, effort).run, problem, state.chains)

        expectation = e_step(state.constraint.bounds, keep)
        objective = self.objective(point, expectation)
        step = self._step(objective)
        proposal, memory = self._m_step(state, objective, step, expectation)

        as_seen = constraints.Step(
            iteration=state.iteration + 1,
            problem=problem,
            parameters=state.parameters,
            proposal=proposal,
            roughness=expectation.roughness,
            rejection_rate=expectation.diagnostics["rejection_rate"],
            retry=lambda bounds: self._m_step(state, objective, step, e_step(bounds))[0],
        )
        proposal, constraint = self.constraint.adapt(state.constraint, as_seen)
        parameters, scale = self._allowed(proposal, step.rest)
        is_plain = not state.constraint.has_bounds and parameters.is_close(step.rest)
        following = State(
            iteration=state.iteration + 1,
            n_settled=state.n_settled + 1 if constraint.settled else 0,
            parameters=parameters,
            chains=attrs.evolve(expectation.chains, sites=step.sites),
            constraint=constraint.divided(scale),
            memory=memory,
            is_plain=state.is_plain and is_plain,
        )
        return following, Info(objective, step)

    def about(self, parameters: Parameters) -> Coordinates:
        return Coordinates.about(self.problem, parameters)

    def objective(self, point: Point, expectation: Expectation) -> LocalObjective:
        return LocalObjective(point, expectation)

    def as_estimate(self, given: Parameters, last: Parameters) -> Parameters:
        """What a stopping rule has `given`, completed from the `last` iterate and restricted."""
        return self.problem.restrict(completed(self.problem, given, last))

    def e_step(self, state: State, model: Model, effort: int = 1) -> EStep:
        problem = self.problem
        has_one_curve = len(model.parameters.parts) == 1 and not model.parameters.slopes.size
        is_paper = problem.link.has_noise and has_one_curve
        if state.constraint.has_bounds and not is_paper:
            raise ValueError(
                f"{self.constraint!r} bounds the roughness of each curve, which is defined only "
                "for independent curves under a Link. With nested units, random slopes, groups "
                "or another likelihood, smooth by a prior, as the default does"
            )
        return EStep(
            sampling=self.sampling,
            model=model,
            seed=(*self.seed, state.iteration + 1),
            effort=effort,
            max_tries=state.constraint.max_tries,
            keeps_sites=not self.takes_newton_steps,
        )

    def state_at(self, beginning: Beginning) -> State:
        problem = self.problem
        given = problem.restrict(completed(problem, beginning.parameters))
        # Only B and Sigma of a start are on the raw scale.
        scaled, scale = problem.normalized(given)
        parameters = problem.restrict(
            attrs.evolve(given, coef=scaled.coef).with_parts(scaled.parts)
        )
        if problem.prior and (penalty := problem.prior._penalty):
            parameters = penalty.with_item_variances(parameters)
        mode = problem.prior and find_mode(problem)
        return State(
            iteration=beginning.n_earlier,
            n_settled=0,
            parameters=parameters,
            chains=HeldChains(
                sites=mode.sites if mode and parameters.is_close(mode.parameters) else None
            ),
            constraint=beginning.state.divided(scale),
            memory={},
            is_plain=self.sampling.scale_gradient,
        )

    @property
    def takes_newton_steps(self) -> bool:
        """They need the whole score."""
        return self.accelerate and (self.sampling.scale_gradient or not self.problem.is_pointwise)

    def _step(self, objective: LocalObjective) -> Step:
        if self.takes_newton_steps:
            return objective.newton_step()
        return objective.published_step() if self._statistics_suffice else objective.em_step()

    @property
    def _statistics_suffice(self) -> bool:
        """Whether they hold all that is sought of B, Sigma and sigma^2, as in the paper."""
        problem, panel = self.problem, self.problem.panel
        has_more = panel.nesting.depth > 1 or panel.slope_design.size or panel.layout.n_groups
        is_plain = not (problem.family or problem.rank or has_more or panel.is_weighted)
        follows_scale = problem.is_pointwise and self.sampling.scale_gradient
        return is_plain and not follows_scale and (problem.prior is None or problem.prior._is_flat)

    def _m_step(
        self, state: State, objective: LocalObjective, step: Step, expectation: Expectation
    ) -> tuple[Parameters, Memory]:
        """The statistics are moved so that, but for bounds, their own maximum is the step's target.

        So an M-step that is given them follows the whole objective, and still has the last word.
        """
        problem = self.problem
        statistics = attrs.evolve(expectation.statistics, n_settled=state.n_settled)
        if step.target:
            plain = MLStep().maximize(expectation.unbounded)
            shift = step.target.coef - plain.coef
            if expectation.diagnostics["rejection_rate"]:
                shift -= objective.resisted(MLStep().maximize(statistics).coef - plain.coef)
            statistics = statistics.moved(
                shift=shift,
                stretch=stretch(plain.covariance, step.target.covariance),
                noise_ratio=step.target.noise_variance / plain.noise_variance,
            )
        proposal, memory = self.mstep.remember(statistics, dict(state.memory))
        check_shapes(proposal, state.parameters)
        if problem.is_pointwise and not step.target:
            # Equation (13) divides each row's squared noise by the new K(t, t), where `normalized`
            # will divide by the typical one.
            before, after = problem.variances(
                np.array([state.parameters.covariance, proposal.covariance])
            )
            ratio = np.average(
                before / after, weights=expectation.squared_noise[problem.bins.numbers]
            )
            noise = proposal.noise_variance * ratio * problem.typical_variance(proposal.covariance)
            proposal = attrs.evolve(proposal, noise_variance=noise)
        return proposal, memory

    def _allowed(self, proposal: Parameters, rest: Parameters) -> tuple[Parameters, float]:
        """The next parameters, and the factor that the raw scale was divided by."""
        check_shapes(proposal, rest)
        if not (proposal.is_finite() and rest.is_finite() and proposal.noise_variance > 0):
            raise FloatingPointError(
                "an update left the parameters not finite, or the noise variance at zero; "
                "try a smaller basis or a smoothness constraint"
            )
        parameters, scale = self.problem.normalized(proposal.with_rest_of(rest))
        return self.problem.restrict(parameters), scale


def default_draws(panel: Panel) -> int:
    """Draws a chain. More rows average away more noise, and dense ones leave little to draw."""
    n_rows, is_dense = panel.n_rows, panel.n_rows > DENSE_ROWS * panel.n_subjects
    fewest = (1 if is_dense else 2) if is_large(panel) else 4
    return int(np.clip(2 ** round(np.log2(16_000 / n_rows)), fewest, 32))


@contextmanager
def explaining_breakdowns() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(
            f"the fit broke down numerically ({error}). Check the outcome and the covariates for "
            "extreme values, or try a smaller basis or a smoothness constraint"
        ) from error
