"""The run loop: a run's iterations so far, and what its stopping rule makes of them."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.amcem.algorithm import Algorithm, State
from fpmodel.amcem.constraints import ConstraintState, Pilot, SmoothnessConstraint
from fpmodel.amcem.estep.chains import HeldChains, StoredChains
from fpmodel.amcem.estep.expectation import Expectation, Keep
from fpmodel.amcem.newton import LocalObjective
from fpmodel.amcem.starts import PropagationStart, Start
from fpmodel.amcem.stopping import AfterIterations, Progress, StoppingRule, Verdict
from fpmodel.amcem.stopping.decrement import Metric
from fpmodel.base.arrays import Floats
from fpmodel.marginal.smoothing import completed_prior
from fpmodel.model.parameters import Parameters
from fpmodel.model.priors.base import Prior
from fpmodel.model.problem import Problem

# Latent values that one E-step may grow to draw.
_MAX_WORK = 2**22
# Trial runs on folds need only be precise next to the differences between folds.
_PILOT_DRAWS = 8


class Entry(NamedTuple):
    """One iteration: the `parameters` that its E-step drew at, and where its draws put the
    `maximum`."""

    parameters: Parameters
    phase: str
    diagnostics: dict[str, float]
    maximum: Parameters


@attrs.frozen(eq=False)
class Trajectory:
    """It never changes: `steps` yields the ones that follow.

    `curvature` is the objective's at the last entry's parameters.
    """

    algorithm: Algorithm
    stopping: StoppingRule
    tolerance: float
    state: State
    entries: tuple[Entry, ...] = ()
    verdict: Verdict = attrs.Factory(Verdict)
    curvature: Floats | None = None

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
            began = time.perf_counter()
            state, info = run.algorithm.iterate(run.state, run._effort, keep())
            phase = "settle" if state.constraint.settled else "tighten"
            entry = _entry(info.objective, state, phase, began, info.step.failed)
            entries, curvature = (*run.entries, entry), info.objective.curvature
            run = attrs.evolve(run, state=state, entries=entries, curvature=curvature)._judged()
            entry.diagnostics.update(run.verdict.diagnostics)
            yield run, info.objective.expectation

    def finished(self, max_iter: int) -> "Trajectory":
        run = self
        for run, _ in self.steps(max_iter):  # noqa: B007
            pass
        return run

    def is_over(self, max_iter: int) -> bool:
        return self.verdict.stop or len(self.entries) >= max_iter - 1

    @property
    def progress(self) -> Progress:
        problem, metric = self.algorithm.problem, None
        if self.curvature is not None:
            metric = Metric(self.algorithm.about(self.entries[-1].parameters), self.curvature)
        return Progress(
            problem=problem,
            path=[*(entry.parameters for entry in self.entries), self.state.parameters],
            n_settled=self.state.n_settled,
            diagnostics=[entry.diagnostics for entry in self.entries],
            tolerance=self.tolerance,
            previous=self.verdict,
            is_plain=self.state.is_plain,
            takes_newton_steps=self.algorithm.takes_newton_steps,
            metric=metric,
        )

    @property
    def estimate(self) -> Parameters:
        estimate = self.stopping.estimate(self.progress)
        return self.algorithm.as_estimate(estimate, self.state.parameters)

    def final(self, keep: Keep) -> tuple[Entry, Expectation]:
        """One more E-step, at the estimate."""
        began, state, problem = time.perf_counter(), self.state, self.algorithm.problem
        point = self.algorithm.about(self.estimate).at_origin
        e_step = self.algorithm.e_step(state, point.model)
        expectation = e_step.run(problem, state.chains, state.constraint.bounds, keep)
        entry = _entry(self.algorithm.objective(point, expectation), state, "final", began)
        entry.diagnostics.update(self.verdict.diagnostics)
        return entry, expectation

    @property
    def _effort(self) -> int:
        sampling, n_rows = self.algorithm.sampling, self.algorithm.problem.panel.n_rows
        affordable = _MAX_WORK // (n_rows * sampling.n_chains * sampling.n_draws)
        return min(self.verdict.effort, max(affordable, 1))

    def content(self) -> dict[str, Any]:
        """For a checkpoint."""
        state, chains = attrs.asdict(self.state, recurse=False), self.state.chains
        state["constraint"] = attrs.asdict(self.state.constraint, recurse=False)
        stored = chains.fetch_chains(self.algorithm.problem)
        state["chains"] = {"chains": stored and stored._asdict(), "sites": chains.fetch_sites()}
        return {
            "state": state,
            "entries": [entry._asdict() for entry in self.entries],
            "verdict": attrs.asdict(self.verdict),
            "curvature": self.curvature,
        }

    @classmethod
    def from_content(
        cls, content: dict[str, Any], algorithm: Algorithm, stopping: StoppingRule, tolerance: float
    ) -> "Trajectory":
        saved, verdict = content["state"], Verdict(**content["verdict"])
        stored = saved["chains"]["chains"] and StoredChains(**saved["chains"]["chains"])
        state = attrs.evolve(
            State(**saved),
            chains=HeldChains.of(algorithm.problem, stored, saved["chains"]["sites"]),
            constraint=ConstraintState(**saved["constraint"]),
        )
        entries = tuple(Entry(**entry) for entry in content["entries"])
        run = cls(algorithm, stopping, tolerance, state, entries, verdict, content["curvature"])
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
    return problem.under(prior and completed_prior(prior, problem.under(None)))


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


def _entry(
    objective: LocalObjective, state: State, phase: str, began: float, failed: bool = False
) -> Entry:
    """`state` is the one that followed."""
    diagnostics = objective.expectation.diagnostics | {
        "log_posterior": objective.log_posterior,
        "newton_decrement": objective.newton_decrement,
        "failed_line_searches": float(failed),
        "roughness_bound": float(np.median(state.constraint.bounds)),
    }
    for prefix, memory in (("constraint", state.constraint.memory), ("mstep", state.memory)):
        numbers = {name: value for name, value in memory.items() if np.ndim(value) == 0}
        diagnostics |= {f"{prefix}_{name}": float(value) for name, value in numbers.items()}
    diagnostics["seconds"] = time.perf_counter() - began
    return Entry(objective.point.coordinates.origin, phase, diagnostics, objective.maximum)
