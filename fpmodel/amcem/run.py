"""A run of the loop, with its stopping and recording."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import attrs
import numpy as np
import xarray as xr

from fpmodel.amcem.loop import Loop, State
from fpmodel.estep.expectation import Expectation, Keep
from fpmodel.model.parameters import Parameters
from fpmodel.results.draws import DrawStore, as_dataset
from fpmodel.results.history import Entry
from fpmodel.stopping.settled import MIN_SETTLED, Settling

_FINAL_SWEEPS = 1500
_NOISELESS, _EXTREME_SHARE = 0.01, 0.001
# Latent values that one E-step may grow to draw.
_MAX_WORK, _FINAL_WORK = 2**22, 2**24


@attrs.define(eq=False)
class Run:
    """A loop, where it has got to, and what it has recorded. Without a store no draws are kept."""

    loop: Loop
    state: State
    settling: Settling
    store: DrawStore | None = None
    entries: list[Entry] = attrs.field(factory=list)
    interrupted: bool = False

    @property
    def converged(self) -> bool:
        return self.settling.verdict.converged

    @property
    def estimate(self) -> Parameters:
        return self.settling.estimate(self.state.parameters)

    def advance(self, max_iter: int) -> Iterator[Entry]:
        """Iterate to convergence, leaving the last of `max_iter` iterations for `finish`."""
        steps = self.loop.iterate(self.state, self._plan)
        while not (self.converged or self.interrupted) and self.state.iteration < max_iter - 1:
            expectation, state = next(steps)
            self.settling.add(state.parameters, state.constraint.settled)
            phase = "settle" if state.constraint.settled else "tighten"
            drawn_at, self.state = self.state.parameters, state
            self._record(drawn_at, phase, expectation)
            if self.store and expectation.draws:
                self.store.add(expectation.draws, drawn_at)
            yield self.entries[-1]

    def finish(self, store: DrawStore) -> xr.Dataset:
        """One more E-step, at the estimate and long enough to diagnose; return its draws."""
        loop, estimate = self.loop, self.estimate
        rounds = min(-(-_FINAL_SWEEPS // loop.n_draws), max(self._rounds_within(_FINAL_WORK), 2))
        rounds = 1 if self.interrupted else rounds
        store.next_keep()
        e_step = loop.e_step(attrs.evolve(self.state, parameters=estimate), rounds)
        expectation = e_step.run(
            self.state.constraint.bounds, store.final_keep(rounds * loop.n_draws)
        )
        self._record(estimate, "final", expectation)
        assert expectation.draws
        draws = as_dataset(store.add(expectation.draws, estimate))
        return store.label(draws)

    def status(self) -> str:
        """How the run ended, and what to try if it has not converged."""
        verdict, tolerance, count = (
            self.settling.verdict,
            self.settling.tolerance,
            len(self.entries),
        )
        figures = (
            f"drift {verdict.drift:.2g}, Monte Carlo error {verdict.monte_carlo_error:.2g}, "
            f"tolerance {tolerance:.2g}"
        )
        if self.converged:
            error = verdict.monte_carlo_error
            return f"converged after {count} iterations (Monte Carlo error {error:.2g})"
        if self.interrupted:
            reason = "it was interrupted. Pass checkpoint= to be able to go on with such a run"
        elif np.isnan(verdict.drift):
            reason = (
                f"it takes {MIN_SETTLED} iterations after the smoothing has frozen to judge, and "
                f"there were {self.state.n_settled}. Raise max_iter"
            )
        elif self.loop.problem.link.standardized and self.estimate.noise_variance < _NOISELESS:
            reason = (
                "the noise variance is near 0, so the curves follow every outcome. Lower n_basis, "
                "and check that outcomes do change within subjects"
            )
        elif verdict.monte_carlo_error > tolerance:
            reason = f"the estimates are too noisy ({figures}). Raise n_draws or max_iter"
        else:
            reason = (
                f"the estimates still drift ({figures}). Raise max_iter, or give the data less to "
                "decide: a smaller n_basis, fewer terms, or more smoothing"
            )
        return f"not converged after {count} iterations: {reason}"

    def caution(self) -> str | None:
        """A noise variance at either extreme usually means a mistake in the table or formula."""
        share = self.loop.problem.noise_share(self.estimate)
        if share < _EXTREME_SHARE:
            return (
                "the noise variance is almost 0, so the curves pass through every outcome. Check "
                "that no covariate repeats an outcome, as a baseline value does, or lower n_basis"
            )
        if share > 1 - _EXTREME_SHARE and self.loop.problem.link.standardized:
            return (
                "subjects hardly differ, so standardized coefficients are huge: read probabilities "
                "instead, and check the subject column"
            )
        return None

    def _plan(self) -> tuple[int, Keep | None]:
        rounds = min(self.settling.effort, self._rounds_within(_MAX_WORK))
        return rounds, self.store.next_keep() if self.store else None

    def _rounds_within(self, work: int) -> int:
        loop = self.loop
        return max(work // (loop.problem.panel.n_rows * loop.n_chains * loop.n_draws), 1)

    def _record(self, parameters: Parameters, phase: str, expectation: Expectation) -> None:
        constraint, verdict = self.state.constraint, self.settling.verdict
        diagnostics = expectation.diagnostics | {
            "roughness_bound": float(np.median(constraint.bounds)),
            "drift": verdict.drift,
            "monte_carlo_error": verdict.monte_carlo_error,
        }
        for name, value in constraint.memory.items():
            if np.ndim(value) == 0:
                diagnostics[f"constraint_{name}"] = float(value)
        self.entries.append(Entry(parameters, phase, diagnostics))


@contextmanager
def deferring_interrupt(notice: Callable[[], None]) -> Iterator[None]:
    """Turn the first Ctrl-C into a call of `notice`, so that no iteration is half recorded."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        notice()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
