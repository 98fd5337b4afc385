"""A run's iterations so far, and what its stopping rule makes of them."""

from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.algorithm import Algorithm, State
from fpmodel.constraints import ConstraintState
from fpmodel.estep.block_draws import Chains
from fpmodel.estep.expectation import Expectation, Keep
from fpmodel.model.guess import completed
from fpmodel.model.parameters import Parameters
from fpmodel.results.history import Entry
from fpmodel.stopping import Progress, StoppingRule, Verdict

# Latent values that one E-step may grow to draw.
_MAX_WORK = 2**22


@attrs.frozen(eq=False)
class Trajectory:
    """It never changes: `stepped` returns the next one."""

    algorithm: Algorithm
    stopping: StoppingRule
    tolerance: float
    state: State
    entries: tuple[Entry, ...] = ()
    verdict: Verdict = attrs.Factory(Verdict)

    @property
    def progress(self) -> Progress:
        path = [*(entry.parameters for entry in self.entries), self.state.parameters]
        numbers = self.state.n_settled, [entry.diagnostics for entry in self.entries]
        return Progress(self.algorithm.problem, path, *numbers, self.tolerance, self.verdict)

    @property
    def estimate(self) -> Parameters:
        problem, estimate = self.algorithm.problem, self.stopping.estimate(self.progress)
        return problem.restrict(completed(problem, estimate, self.state.parameters))

    def is_over(self, max_iter: int) -> bool:
        """The last of `max_iter` iterations is left for the E-step at the estimate."""
        return self.verdict.stop or len(self.entries) >= max_iter - 1

    def judged(self) -> "Trajectory":
        verdict = self.stopping.judge(self.progress)
        if not isinstance(verdict, Verdict):
            raise ValueError(f"{type(self.stopping).__name__}.judge must return a fpmodel.Verdict")
        return attrs.evolve(self, verdict=verdict)

    def stepped(self, keep: Keep | None = None) -> tuple["Trajectory", Expectation]:
        rounds = min(self.verdict.effort, self.rounds_within(_MAX_WORK))
        expectation, state = self.algorithm.step(self.state, rounds, keep)
        phase = "settle" if state.constraint.settled else "tighten"
        entry = Entry(self.state.parameters, phase, _diagnostics(state, expectation))
        after = attrs.evolve(self, state=state, entries=(*self.entries, entry)).judged()
        entry.diagnostics.update(after.verdict.diagnostics)
        return after, expectation

    def final_entry(self, expectation: Expectation) -> Entry:
        diagnostics = _diagnostics(self.state, expectation) | self.verdict.diagnostics
        return Entry(expectation.statistics.parameters, "final", diagnostics)

    def rounds_within(self, work: int) -> int:
        sampling, n_rows = self.algorithm.sampling, self.algorithm.problem.panel.n_rows
        return max(work // (n_rows * sampling.n_chains * sampling.n_draws), 1)

    def content(self) -> dict[str, Any]:
        """For a checkpoint."""
        state = attrs.asdict(self.state, recurse=False)
        state["constraint"] = attrs.asdict(self.state.constraint, recurse=False)
        return {"state": state, "entries": self.entries, "verdict": attrs.asdict(self.verdict)}

    @classmethod
    def from_content(
        cls, content: dict[str, Any], algorithm: Algorithm, stopping: StoppingRule, tolerance: float
    ) -> "Trajectory":
        saved = content["state"]
        at = Parameters(*saved["parameters"]), Chains(*saved["chains"])
        constraint = ConstraintState(**saved["constraint"])
        state = State(saved["iteration"], saved["n_settled"], *at, constraint, saved["memory"])
        entries = tuple(Entry(Parameters(*each), *rest) for each, *rest in content["entries"])
        parts, verdict = (algorithm, stopping, tolerance, state, entries), content["verdict"]
        if not verdict["stop"]:
            return cls(*parts, Verdict(**verdict))
        # The rule may be another one, which wants to go on where the last had stopped.
        return cls(*parts, Verdict(effort=verdict["effort"])).judged()


def _diagnostics(state: State, expectation: Expectation) -> dict[str, float]:
    bound = float(np.median(state.constraint.bounds))
    diagnostics = expectation.diagnostics | {"roughness_bound": bound}
    for prefix, memory in (("constraint", state.constraint.memory), ("mstep", state.memory)):
        numbers = {name: value for name, value in memory.items() if np.ndim(value) == 0}
        diagnostics |= {f"{prefix}_{name}": float(value) for name, value in numbers.items()}
    return diagnostics
