"""The paper's Algorithm 1."""

from collections.abc import Callable, Iterator
from itertools import count

import attrs
import numpy as np

from fpmodel.constraints import ConstraintState, Pilot, SmoothnessConstraint, Step
from fpmodel.data.arrays import Floats
from fpmodel.data.seeds import Seed, generator
from fpmodel.estep.expectation import EStep, Expectation, Keep
from fpmodel.marginal.propagation import approximate_all, square_root
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.msteps.scale import identify
from fpmodel.samplers import Sampler

_PILOT_SEED = 0
_PILOT_DRAWS = 8


@attrs.frozen(eq=False)
class State:
    """All that the next iteration needs."""

    iteration: int
    n_settled: int
    parameters: Parameters
    chains: Floats
    constraint: ConstraintState

    def followed_by(
        self, parameters: Parameters, chains: Floats, constraint: ConstraintState, scale: float
    ) -> "State":
        """The next state, where `parameters` have been divided by `scale` and the rest not yet."""
        # Frozen bounds stay on the normalized scale, or they would drift with it for ever.
        if not constraint.settled:
            constraint = attrs.evolve(constraint, bounds=constraint.bounds / scale**2)
        n_settled = self.n_settled + 1 if constraint.settled else 0
        return State(self.iteration + 1, n_settled, parameters, chains / scale, constraint)


@attrs.frozen(eq=False)
class Loop:
    """Adaptive Monte Carlo EM, without end. Stopping and recording are the caller's."""

    problem: Problem
    constraint: SmoothnessConstraint
    sampler: Sampler
    n_chains: int
    n_draws: int
    seed: Seed

    def iterate(
        self, state: State, plan: Callable[[], tuple[int, Keep | None]] = lambda: (1, None)
    ) -> Iterator[tuple[Expectation, State]]:
        """Yield each E-step, and the state that its update leads to.

        `plan` says how many rounds of draws the next E-step makes, and which it hands back.
        """
        problem, maximize = self.problem, self.problem.mstep.maximize
        for iteration in count(state.iteration + 1):
            rounds, keep = plan()
            e_step = self.e_step(state, rounds)
            expectation = e_step.run(state.constraint.bounds, keep)
            proposal = maximize(expectation.statistics)
            step = Step(
                iteration,
                problem,
                state.parameters,
                proposal,
                expectation.roughness,
                expectation.diagnostics["rejection_rate"],
                retry=lambda bounds, again=e_step: maximize(again.run(bounds).statistics),  # type: ignore[misc]
            )
            proposal, constraint = self.constraint.adapt(state.constraint, step)
            parameters, scale = identify(
                problem, state.parameters, proposal, expectation.scores, constraint.prior_subjects
            )
            state = state.followed_by(parameters, expectation.chains, constraint, scale)
            yield expectation, state

    def start(self) -> State:
        return self.state_at(*self.constraint.start(self.problem))

    def state_at(self, parameters: Parameters, constraint: ConstraintState) -> State:
        """Start the chains from a Gaussian approximation to each subject's posterior."""
        means, covariances, _, _ = approximate_all(self.problem, parameters)
        noise = generator(self.seed, 0).standard_normal((len(means), self.n_chains, means.shape[1]))
        scores = means[:, None] + noise @ square_root(covariances)
        centres = self.problem.panel.design @ parameters.coef
        return State(0, 0, parameters, centres[:, None] + scores @ parameters.factor.T, constraint)

    def e_step(self, state: State, rounds: int) -> EStep:
        seed = (*self.seed, state.iteration + 1)
        return EStep(
            self.problem, self.sampler, self.n_draws, state.parameters, state.chains, seed, rounds
        )

    def tuned(self) -> "Loop":
        """Let the constraint choose its open settings from trial runs."""
        return attrs.evolve(self, constraint=self.constraint.tune(Pilot(self.problem, self._trial)))

    def _trial(
        self, problem: Problem, constraint: SmoothnessConstraint, fold: int
    ) -> Iterator[Parameters]:
        n_draws = min(self.n_draws, _PILOT_DRAWS)
        loop = Loop(problem, constraint, self.sampler, self.n_chains, n_draws, (_PILOT_SEED, fold))
        start = loop.start()
        yield start.parameters
        yield from (state.parameters for _, state in loop.iterate(start))


def default_draws(n_rows: int) -> int:
    """Draws a chain. More rows average away more noise, so they need fewer."""
    return int(np.clip(2 ** round(np.log2(16_000 / n_rows)), 4 if n_rows < 2**18 else 2, 32))
