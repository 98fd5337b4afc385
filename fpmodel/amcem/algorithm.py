"""The paper's Algorithm 1."""

from collections.abc import Iterator
from contextlib import contextmanager

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import Seed
from fpmodel.constraints import ConstraintState, Pilot, SmoothnessConstraint, Step
from fpmodel.constraints.anchor import Anchor
from fpmodel.constraints.base import mode_under
from fpmodel.estep.block_draws import Chains, Sampling
from fpmodel.estep.expectation import EStep, Expectation, Keep, first_chains
from fpmodel.model.guess import completed
from fpmodel.model.parameters import Parameters, check_shapes
from fpmodel.model.problem import Problem
from fpmodel.msteps import MStep, completion
from fpmodel.msteps.base import Memory
from fpmodel.starts import Beginning, PropagationStart, Start

# Trial runs on folds need only be precise next to the differences between folds.
_PILOT_SEED, _PILOT_DRAWS = 0, 8


@attrs.frozen(eq=False)
class State:
    """All that the next iteration needs. `iteration` also counts those of an earlier run."""

    iteration: int
    n_settled: int
    parameters: Parameters
    chains: Chains
    constraint: ConstraintState
    memory: Memory


@attrs.frozen(eq=False)
class Algorithm:
    """Adaptive Monte Carlo EM, one iteration at a time. Stopping and recording are the caller's."""

    problem: Problem
    constraint: SmoothnessConstraint
    mstep: MStep
    sampling: Sampling
    seed: Seed

    def step(
        self, state: State, rounds: int = 1, keep: Keep | None = None
    ) -> tuple[Expectation, State]:
        """One iteration: its E-step, and the state that it leads to."""
        e_step = self.e_step(state, rounds)
        expectation = e_step.run(state.constraint.bounds, keep)
        proposal, memory = self._maximize(state, expectation)
        step = Step(
            state.iteration + 1,
            self.problem,
            state.parameters,
            proposal,
            expectation.roughness,
            expectation.diagnostics["rejection_rate"],
            retry=lambda bounds: self._maximize(state, e_step.run(bounds))[0],
        )
        proposal, constraint = self.constraint.adapt(state.constraint, step)
        parameters, scale = self._complete(state.parameters, proposal, expectation, constraint)
        # Frozen bounds stay on the normalized scale, or they would drift with it for ever.
        if not constraint.settled:
            constraint = attrs.evolve(constraint, bounds=constraint.bounds / scale**2)
        n_settled = state.n_settled + 1 if constraint.settled else 0
        chains = expectation.chains.divided(scale)
        return expectation, State(step.iteration, n_settled, parameters, chains, constraint, memory)

    def e_step(self, state: State, rounds: int) -> EStep:
        seed, max_tries = (*self.seed, state.iteration + 1), state.constraint.max_tries
        at = state.parameters, state.chains
        return EStep(self.problem, self.sampling, *at, seed, rounds, max_tries)

    def begin(self, start: Start) -> State:
        return self.state_at(start._begin(self.problem, self.constraint))

    def state_at(self, beginning: Beginning) -> State:
        problem, constraint = self.problem, beginning.state
        given = problem.restrict(completed(problem, beginning.parameters))
        # An update takes any change of the raw scale for its own, and divides sigma^2 by it.
        scaled, scale = completion.normalized(problem, given)
        parameters = problem.restrict(attrs.evolve(scaled, noise_variance=given.noise_variance))
        if not constraint.settled:
            constraint = attrs.evolve(constraint, bounds=constraint.bounds / scale**2)
        chains = first_chains(problem, parameters, self.sampling.n_chains, (*self.seed, 0))
        return State(beginning.n_earlier, 0, parameters, chains, constraint, {})

    def tuned(self, start: Start) -> "Algorithm":
        """Let the constraint choose its open settings, from trial runs if it wants them."""
        constraint = start._tuned(self.problem, self.constraint)
        return attrs.evolve(self, constraint=constraint.tune(Pilot(self.problem, self._trial)))

    def _trial(
        self, problem: Problem, constraint: SmoothnessConstraint, fold: int
    ) -> Iterator[Parameters]:
        sampling = attrs.evolve(self.sampling, n_draws=min(self.sampling.n_draws, _PILOT_DRAWS))
        trial = Algorithm(problem, constraint, self.mstep, sampling, (_PILOT_SEED, fold))
        state = trial.begin(PropagationStart())
        while True:
            yield state.parameters
            state = trial.step(state)[1]

    def _maximize(self, state: State, expectation: Expectation) -> tuple[Parameters, Memory]:
        statistics = attrs.evolve(expectation.statistics, n_settled=state.n_settled)
        proposal, memory = self.mstep.remember(statistics, dict(state.memory))
        check_shapes(proposal, state.parameters)
        if self.problem.link.standardized and not self.sampling.scale_gradient:
            # Equation (13) divides each row's squared noise by the new K(t, t).
            old, new = map(self.problem.row_variances, (state.parameters, proposal))
            ratio = np.average(old / new, weights=expectation.squared_noise)
            noise = proposal.noise_variance * self.problem.typical_variance(proposal.covariance)
            proposal = attrs.evolve(proposal, noise_variance=noise * ratio)
        return proposal, memory

    def _complete(
        self,
        current: Parameters,
        proposal: Parameters,
        expectation: Expectation,
        constraint: ConstraintState,
    ) -> tuple[Parameters, float]:
        """The next parameters, and the factor that the raw scale was divided by."""
        problem, gradients = self.problem, expectation.gradients
        check_shapes(proposal, current)
        _check_finite(proposal)
        on_scale = gradients if problem.link.standardized and self.sampling.scale_gradient else None
        weight = problem.panel.n_subjects + constraint.prior_subjects
        proposal = completion.step_covariance(problem, current, proposal, on_scale, weight)
        proposal, scale = completion.normalized(problem, proposal)
        link, rows = completion.step_rows(problem, current, gradients, self._row_penalty(), scale)
        parameters = attrs.evolve(proposal.with_rest_of(current), link=link, row_coef=rows)
        if anchor := Anchor.recall(constraint.memory):
            parameters = anchor.apply(problem, parameters, ("link", "row_coef"))
        _check_finite(parameters)
        return problem.restrict(parameters), scale

    def _row_penalty(self) -> Floats:
        if not (size := self.problem.n_row_coef):
            return np.empty((0, 0))
        mode = mode_under(self.constraint, self.problem)
        own = slice(mode.parameters.coef.size, mode.parameters.coef.size + size)
        return mode.prior.precision[own, own]


def _check_finite(parameters: Parameters) -> None:
    if not (parameters.is_finite() and parameters.noise_variance > 0):
        raise FloatingPointError(
            "an update left the parameters not finite, or the noise variance at zero; "
            "try a smaller basis or a smoothness constraint"
        )


def default_draws(n_rows: int) -> int:
    """Draws a chain. More rows average away more noise, so they need fewer."""
    fewest = 4 if n_rows < 2**18 else 2 if n_rows < 2**20 else 1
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
