"""Driving a trajectory: the progress bar, the draws, checkpoints and Ctrl-C."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from fpmodel.amcem.algorithm import Algorithm, explaining_breakdowns
from fpmodel.amcem.constraints import ConstraintState
from fpmodel.amcem.estep.expectation import Expectation
from fpmodel.amcem.starts import Beginning
from fpmodel.amcem.stopping.monitor import default_tolerance
from fpmodel.amcem.trajectory import Entry, Trajectory, tuned
from fpmodel.base.progress import progress_bar
from fpmodel.compiled.intervals import update_sites
from fpmodel.compiled.pool import uninterrupted
from fpmodel.compiled.threads import use_threads
from fpmodel.fitting.cluster import ClusterClosedError, brought_here, without_cluster
from fpmodel.fitting.iteration import Iteration, Setup, finish
from fpmodel.model.guess import flat_guess
from fpmodel.storage.checkpoint import Checkpoint
from fpmodel.storage.draw_store import DrawStore

_Result = TypeVar("_Result")
_BAR = "{desc}: iteration {n} [{elapsed}{postfix}]"


class Driver:
    """Ctrl-C drops the iteration in hand, which changes nothing until it is recorded."""

    _iteration: type[Iteration] = Iteration

    def __init__(
        self, setup: Setup, algorithm: Algorithm, saver: Checkpoint | None, stream: Path | None
    ) -> None:
        self._setup, self._algorithm, self._saver = setup, algorithm, saver
        self._untuned = algorithm
        self._settings, sampling = setup.settings, algorithm.sampling
        sizes = sampling.n_chains, sampling.n_draws, self._settings["draws_megabytes"]
        self._store = DrawStore(algorithm.problem, *sizes, stream)
        self._trajectory: Trajectory | None = None
        self._unseen: list[Iteration] = []

    def iterations(self, progress: bool) -> Iterator[Iteration]:
        max_iter, interrupted = self._settings["max_iter"], False
        with progress_bar(progress, bar_format=_BAR) as bar:
            try:
                self._work(self._begin, bar)
                while not self._now.is_over(max_iter):
                    self._work(self._step)
                    _show(self._now.entries[-1], self._algorithm.problem.has_own_noise, bar)
                    yield self._unseen.pop()
            except KeyboardInterrupt:
                if self._trajectory is None and self._saver and self._saver.saved:
                    raise
                interrupted = True
            yield from self._unseen
            last = self._work(self._finish, interrupted)
            bar.update()
            bar.set_description_str("converged" if self._now.verdict.converged else "not converged")
        yield last

    @property
    def _now(self) -> Trajectory:
        assert self._trajectory
        return self._trajectory

    def _work(self, task: Callable[..., _Result], *arguments: Any) -> _Result:
        """A task that a closing cluster cuts short has changed nothing, and is done again here."""
        with use_threads(self._settings["n_threads"]), explaining_breakdowns():
            try:
                return task(*arguments)
            except ClusterClosedError:
                if self._trajectory:
                    self._trajectory = brought_here(self._trajectory)
                else:
                    self._algorithm = self._untuned = without_cluster(self._untuned)
            return task(*arguments)

    def _step(self) -> None:
        steps = self._now.steps(self._settings["max_iter"], self._store.next_keep)
        uninterrupted(self._record, *next(steps))

    def _finish(self, interrupted: bool) -> Iteration:
        if self._trajectory is None:
            self._begin_flat()
        if self._now.entries or not interrupted:
            self._save()
        return finish(self._setup, self._now, self._store, self._iteration, interrupted)

    def _begin(self, bar: Any) -> None:
        settings, saver = self._settings, self._saver
        # Nearly every fit begins with this loop.
        note = "" if getattr(update_sites, "signatures", True) else " (compiling, unless cached)"
        bar.set_description_str(f"choosing the smoothing{note}")
        self._algorithm = self._tuned()
        tolerance = settings["tolerance"] or default_tolerance(self._algorithm.problem)
        rules = {"stopping": settings["stopping"], "tolerance": tolerance}
        if saver and (saved := saver.saved):
            self._store.resume(saved, len(saved["entries"]))
            self._trajectory = Trajectory.from_content(saved, self._algorithm, **rules)
            bar.update(len(self._now.entries))
            return
        bar.set_description_str(f"finding starting values{note}")
        self._trajectory = Trajectory.begin(self._algorithm, settings["start"], **rules)
        self._save()

    def _tuned(self) -> Algorithm:
        return tuned(self._untuned, self._settings["prior"])

    def _begin_flat(self) -> None:
        """Interrupted before there were starting values."""
        algorithm, settings = self._algorithm, self._settings
        state = algorithm.state_at(Beginning(flat_guess(algorithm.problem), ConstraintState()))
        tolerance = settings["tolerance"] or default_tolerance(algorithm.problem)
        self._trajectory = Trajectory(algorithm, settings["stopping"], tolerance, state)

    def _record(self, trajectory: Trajectory, expectation: Expectation) -> None:
        keep = self._store.keep
        assert expectation.draws
        self._trajectory, draws = trajectory, self._store.add(expectation.draws)
        entries = trajectory.entries
        self._unseen.append(
            self._iteration(self._setup, trajectory, self._store, entries, draws, keep)
        )
        if self._saver and self._saver.is_due():
            self._save()

    def _save(self) -> None:
        """A checkpoint never passes draws that were lost, since it could not make them again."""
        if self._saver and self._store.is_whole:
            seed = {"seed": self._algorithm.seed[0]}
            # The next pass finds a cluster that has closed.
            with suppress(ClusterClosedError):
                self._saver.write(self._now.content() | self._store.content() | seed)


def _show(entry: Entry, has_noise: bool, bar: Any) -> None:
    if not bar.disable:
        if has_noise:
            bar.set_postfix(noise_variance=entry.parameters.noise_variance, refresh=False)
        bar.set_description_str(entry.phase, refresh=bar.desc != entry.phase)
        bar.update()
