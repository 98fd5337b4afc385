"""The run loop: a run's iterations so far, and what its stopping rule makes of them."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.algorithm import Algorithm, State
from fpmodel.constraints import ConstraintState, Pilot, SmoothnessConstraint
from fpmodel.estep.block_draws import Chains
from fpmodel.estep.chains import HeldChains, blocks_of
from fpmodel.estep.expectation import Expectation, Keep
from fpmodel.model.guess import completed
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.priors.base import Prior, resolved
from fpmodel.results.history import Entry
from fpmodel.starts import PropagationStart, Start
from fpmodel.stopping import AfterIterations, Progress, StoppingRule, Verdict

# Latent values that one E-step may grow to draw.
_MAX_WORK = 2**22
# Trial runs on folds need only be precise next to the differences between folds.
_PILOT_DRAWS = 8


@attrs.frozen(eq=False)
class Trajectory:
    """It never changes: `steps` yields the ones that follow."""

    algorithm: Algorithm
    stopping: StoppingRule
    tolerance: float
    state: State
    entries: tuple[Entry, ...] = ()
    verdict: Verdict = attrs.Factory(Verdict)

    @classmethod
    def begin(
        cls, algorithm: Algorithm, start: Start, stopping: StoppingRule, tolerance: float
    ) -> "Trajectory":
        state = algorithm.state_at(start.begin(algorithm.problem, algorithm.constraint))
        return cls(algorithm, stopping, tolerance, state)._judged()

    def steps(
        self, max_iter: int, keep: Callable[[], Keep | None] = lambda: None
    ) -> Iterator[tuple["Trajectory", Expectation]]:
        """Each iteration in turn. The last of `max_iter` is left for the E-step at the estimate."""
        run = self
        while not run.is_over(max_iter):
            state, info = run.algorithm.step(run.state, run._rounds, keep())
            phase = "settle" if state.constraint.settled else "tighten"
            diagnostics = _diagnostics(state, info.expectation)
            entry = Entry(run.state.parameters, phase, diagnostics, info.gradient)
            run = attrs.evolve(run, state=state, entries=(*run.entries, entry))._judged()
            diagnostics.update(run.verdict.diagnostics)
            yield run, info.expectation

    def finished(self, max_iter: int) -> "Trajectory":
        run = self
        for run, _ in self.steps(max_iter):  # noqa: B007
            pass
        return run

    def is_over(self, max_iter: int) -> bool:
        return self.verdict.stop or len(self.entries) >= max_iter - 1

    @property
    def progress(self) -> Progress:
        return Progress(
            problem=self.algorithm.problem,
            path=[*(entry.parameters for entry in self.entries), self.state.parameters],
            n_settled=self.state.n_settled,
            diagnostics=[entry.diagnostics for entry in self.entries],
            tolerance=self.tolerance,
            previous=self.verdict,
            is_plain=self.state.is_plain,
        )

    @property
    def estimate(self) -> Parameters:
        problem, estimate = self.algorithm.problem, self.stopping.estimate(self.progress)
        return problem.restrict(completed(problem, estimate, self.state.parameters))

    def final_entry(self, expectation: Expectation) -> Entry:
        diagnostics = _diagnostics(self.state, expectation) | self.verdict.diagnostics
        return Entry(expectation.statistics.parameters, "final", diagnostics)

    @property
    def _rounds(self) -> int:
        sampling, n_rows = self.algorithm.sampling, self.algorithm.problem.panel.n_rows
        affordable = _MAX_WORK // (n_rows * sampling.n_chains * sampling.n_draws)
        return min(self.verdict.effort, max(affordable, 1))

    def content(self) -> dict[str, Any]:
        """For a checkpoint."""
        state = attrs.asdict(self.state, recurse=False)
        state["constraint"] = attrs.asdict(self.state.constraint, recurse=False)
        state["chains"] = self.state.chains.fetch()
        return {"state": state, "entries": self.entries, "verdict": attrs.asdict(self.verdict)}

    @classmethod
    def from_content(
        cls, content: dict[str, Any], algorithm: Algorithm, stopping: StoppingRule, tolerance: float
    ) -> "Trajectory":
        saved, verdict = content["state"], Verdict(**content["verdict"])
        blocks = blocks_of(algorithm.problem, algorithm.sampling)
        state = attrs.evolve(
            State(**saved),
            parameters=Parameters(*saved["parameters"]),
            chains=HeldChains.of(blocks, Chains(*saved["chains"])),
            constraint=ConstraintState(**saved["constraint"]),
        )
        entries = tuple(Entry(Parameters(*each), *rest) for each, *rest in content["entries"])
        run = cls(algorithm, stopping, tolerance, state, entries, verdict)
        if not verdict.stop:
            return run
        # The rule may be another one, which wants to go on where the last had stopped.
        return attrs.evolve(run, verdict=Verdict(effort=verdict.effort))._judged()

    def _judged(self) -> "Trajectory":
        verdict = self.stopping.judge(self.progress)
        if not isinstance(verdict, Verdict):
            raise ValueError(f"{type(self.stopping).__name__}.judge must return a fpmodel.Verdict")
        return attrs.evolve(self, verdict=verdict)


def tuned(algorithm: Algorithm, prior: Prior | None) -> Algorithm:
    """With the open settings of its constraint chosen, and of `prior` or the constraint's own."""
    problem = _under(algorithm.problem, prior)
    constraint = algorithm.constraint.tune(Pilot(problem, partial(_trial, algorithm, prior)))
    if prior is None:
        problem = _under(problem, constraint.default_prior(problem))
    return attrs.evolve(algorithm, problem=problem, constraint=constraint)


def _under(problem: Problem, prior: Prior | None) -> Problem:
    return problem.under(prior and resolved(prior, problem.under(None)))


def _trial(
    whole: Algorithm,
    prior: Prior | None,
    problem: Problem,
    constraint: SmoothnessConstraint,
    fold: int,
) -> Iterator[Parameters]:
    sampling = attrs.evolve(whole.sampling, n_draws=min(whole.sampling.n_draws, _PILOT_DRAWS))
    problem = _under(problem, prior or constraint.default_prior(problem))
    algorithm = attrs.evolve(
        whole, problem=problem, constraint=constraint, sampling=sampling, seed=(0, fold)
    )
    run = Trajectory.begin(algorithm, PropagationStart(), AfterIterations(sys.maxsize), np.inf)
    yield run.state.parameters
    yield from (later.state.parameters for later, _ in run.steps(sys.maxsize))


def _diagnostics(state: State, expectation: Expectation) -> dict[str, float]:
    bound = float(np.median(state.constraint.bounds))
    diagnostics = expectation.diagnostics | {"roughness_bound": bound}
    for prefix, memory in (("constraint", state.constraint.memory), ("mstep", state.memory)):
        numbers = {name: value for name, value in memory.items() if np.ndim(value) == 0}
        diagnostics |= {f"{prefix}_{name}": float(value) for name, value in numbers.items()}
    return diagnostics
