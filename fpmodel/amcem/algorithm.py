"""The paper's Algorithm 1."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import Seed
from fpmodel.constraints import ConstraintState, SmoothnessConstraint, Step
from fpmodel.data.panel import Panel
from fpmodel.estep.block_draws import Sampling
from fpmodel.estep.chains import HeldChains, first_chains
from fpmodel.estep.expectation import EStep, Expectation, Keep
from fpmodel.model.guess import completed
from fpmodel.model.parameters import Parameters, check_shapes
from fpmodel.model.problem import Problem
from fpmodel.msteps import MStep
from fpmodel.msteps.base import Memory
from fpmodel.msteps.update import Update
from fpmodel.starts import Beginning
from fpmodel.stopping.monitor import LARGE_TABLE

_DENSE_ROWS = 100


@attrs.frozen(eq=False)
class State:
    """All that the next iteration needs. `iteration` also counts those of an earlier run."""

    iteration: int
    n_settled: int
    parameters: Parameters
    chains: HeldChains
    constraint: ConstraintState
    memory: Memory
    is_plain: bool


@attrs.frozen(eq=False)
class Info:
    """What an iteration found on its way. `gradient` is the objective's, unless bounds bent it."""

    expectation: Expectation
    gradient: Floats | None


@attrs.frozen(eq=False, kw_only=True)
class Algorithm:
    """Adaptive Monte Carlo EM, one iteration at a time. Stopping and recording are the caller's."""

    problem: Problem
    constraint: SmoothnessConstraint
    mstep: MStep
    sampling: Sampling
    accelerate: bool
    seed: Seed

    def step(self, state: State, rounds: int = 1, keep: Keep | None = None) -> tuple[State, Info]:
        problem = self.problem
        e_step = partial(self.e_step(state, rounds).run, problem, state.chains)
        expectation = e_step(state.constraint.bounds, keep)
        update, proposal, memory = self._maximize(state, expectation)
        step = Step(
            iteration=state.iteration + 1,
            problem=problem,
            parameters=state.parameters,
            proposal=proposal,
            roughness=expectation.roughness,
            rejection_rate=expectation.diagnostics["rejection_rate"],
            retry=lambda bounds: self._maximize(state, e_step(bounds))[1],
        )
        proposal, constraint = self.constraint.adapt(state.constraint, step)
        parameters, scale = self._allowed(proposal, update.target)
        # A longer step would weaken whatever a component has added, and so move the fixed point.
        is_plain = not state.constraint.has_bounds and parameters.is_close(
            problem.normalized(update.target)[0]
        )
        if self.accelerate and is_plain:
            proposal = update.accelerated()
            parameters, scale = self._allowed(proposal, proposal)
        following = State(
            iteration=step.iteration,
            n_settled=state.n_settled + 1 if constraint.settled else 0,
            parameters=parameters,
            chains=expectation.chains.divided(scale),
            constraint=constraint.divided(scale),
            memory=memory,
            is_plain=state.is_plain and is_plain,
        )
        return following, Info(
            expectation, None if state.constraint.has_bounds else update.gradient
        )

    def e_step(self, state: State, rounds: int) -> EStep:
        if state.constraint.has_bounds and state.parameters.units.size:
            raise ValueError(
                f"{self.constraint!r} bounds the roughness of each curve, which is defined only "
                "for independent curves. With nested units, smooth by a prior, as the default does"
            )
        return EStep(
            self.sampling,
            state.parameters,
            seed=(*self.seed, state.iteration + 1),
            rounds=rounds,
            max_tries=state.constraint.max_tries,
        )

    def state_at(self, beginning: Beginning) -> State:
        problem = self.problem
        given = problem.restrict(completed(problem, beginning.parameters))
        # Only B and Sigma of a start are on the raw scale.
        scaled, scale = problem.normalized(given)
        scaled = attrs.evolve(
            given, coef=scaled.coef, covariance=scaled.covariance, units=scaled.units
        )
        parameters = problem.restrict(scaled)
        return State(
            iteration=beginning.n_earlier,
            n_settled=0,
            parameters=parameters,
            chains=first_chains(problem, parameters, self.sampling, (*self.seed, 0)),
            constraint=beginning.state.divided(scale),
            memory={},
            # Without the one, EM has another fixed point. Without the other, a sampler is on trial.
            is_plain=self.sampling.scale_gradient and self.sampling.refresh,
        )

    def _maximize(self, state: State, found: Expectation) -> tuple[Update, Parameters, Memory]:
        problem, is_open = self.problem, self.problem.link.standardized
        update = Update(
            problem=problem,
            statistics=attrs.evolve(found.statistics, n_settled=state.n_settled),
            means=found.means,
            rows=found.gradients,
            effects=found.effects,
            follows_scale=is_open and self.sampling.scale_gradient,
            has_frozen_bounds=state.constraint.has_bounds and state.constraint.settled,
        )
        proposal, memory = self.mstep.remember(update.pseudo_data(), dict(state.memory))
        check_shapes(proposal, state.parameters)
        if problem.is_pointwise and not update.follows_scale:
            # Equation (13) divides each row's squared noise by the new K(t, t).
            ratio = found.variance_ratio(proposal)
            noise = proposal.noise_variance * problem.typical_variance(proposal.covariance)
            proposal = attrs.evolve(proposal, noise_variance=noise * ratio)
        return update, proposal, memory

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
    n_rows, is_dense = panel.n_rows, panel.n_rows > _DENSE_ROWS * panel.n_subjects
    fewest = 1 if is_dense and n_rows > LARGE_TABLE else 4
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
