"""Wiring the components into a fit."""

from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
from attrs.validators import optional
from tqdm import tqdm

from fpmodel.amcem import limits
from fpmodel.amcem.checkpoint import Checkpoint, fingerprint
from fpmodel.amcem.loop import Loop, default_draws
from fpmodel.amcem.run import Run, deferring_interrupt
from fpmodel.compiled.threads import use_threads
from fpmodel.constraints import AdaptiveTruncation, ConstraintState, SmoothnessConstraint
from fpmodel.constraints.warmup import first_guess
from fpmodel.data.panel import Panel
from fpmodel.data.seeds import Seed, root_seed
from fpmodel.data.separation import check_separation
from fpmodel.data.table import Sample, Schema, prepare
from fpmodel.data.validators import between, role, whole
from fpmodel.data.warnings import ConvergenceWarning, warn
from fpmodel.model.links import Link, ProbitLink
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.msteps.base import MStep, REMLStep
from fpmodel.results.draws import DrawStore
from fpmodel.results.fit import Fit
from fpmodel.results.history import tabulate
from fpmodel.results.record import Record
from fpmodel.samplers import GibbsSampler, Sampler
from fpmodel.stopping.settled import Settling
from fpmodel.storage.files import check_writable

_BAR = "{desc}: iteration {n} [{elapsed}{postfix}]"


@attrs.frozen(kw_only=True)
class AMCEM:
    """Adaptive Monte Carlo EM. The defaults are the paper's model and method.

    Swap a part with `attrs.evolve(runner, link=...)`.

    Parameters
    ----------
    process : LatentGaussianProcess
    link : Link
    constraint : SmoothnessConstraint
    sampler : Sampler
    mstep : MStep
    max_iter : int
        The most iterations, the final E-step included. A run stops when it has converged.
    n_chains : int
        Up to 64.
    n_draws : int, optional
        Draws a chain in an early E-step, up to 10,000; later ones make up to 64 times as many.
        By default from 32 for a small table to 2 for a large one.
    tolerance : float, optional
        The Monte Carlo error allowed, in standard deviations of the latent values. By default
        0.006 min(n_basis, 20) / sqrt(min(subjects, 400)), and at least 0.0006.
    draws_megabytes : float
        The memory for `fit.draws`, up to the machine's. Draws, then subjects, are thinned to fit.
    n_threads : int, optional
        By default every core. It changes no result.
    """

    process: LatentGaussianProcess = attrs.field(
        factory=LatentGaussianProcess, validator=role(LatentGaussianProcess)
    )
    link: Link = attrs.field(factory=ProbitLink, validator=role(Link))
    constraint: SmoothnessConstraint = attrs.field(
        factory=AdaptiveTruncation, validator=role(SmoothnessConstraint)
    )
    sampler: Sampler = attrs.field(factory=GibbsSampler, validator=role(Sampler))
    mstep: MStep = attrs.field(factory=REMLStep, validator=role(MStep))
    max_iter: int = attrs.field(default=500, validator=whole(1))
    n_chains: int = attrs.field(default=4, validator=whole(1, limits.MAX_CHAINS))
    n_draws: int | None = attrs.field(default=None, validator=optional(whole(1, limits.MAX_DRAWS)))
    tolerance: float | None = attrs.field(default=None, validator=optional(between(0)))
    draws_megabytes: float = attrs.field(default=100, validator=between(0))
    n_threads: int | None = attrs.field(default=None, validator=optional(whole(1, 1024)))

    def fit(
        self,
        formula: str,
        table: pd.DataFrame,
        *,
        subject: str = "subject",
        time: str = "time",
        seed: int | np.random.Generator | None = None,
        domain: tuple[Any, Any] | None = None,
        progress: bool = True,
        checkpoint: str | PathLike[str] | None = None,
        draws_file: str | PathLike[str] | None = None,
    ) -> Fit:
        """Fit the model. Ctrl-C returns the fit so far, marked as not converged.

        Parameters
        ----------
        formula : str
            Such as "y ~ age * sex". Each term gets a coefficient curve. It is evaluated as code.
        table : pandas.DataFrame
            One row for each observation. Covariates are constant within a subject.
        subject, time : str
            The columns of ids and of times, which are numbers, dates or durations.
        seed : int or numpy.random.Generator, optional
        domain : (low, high), optional
            The range of the curves. By default, that of the times.
        progress : bool
            Show the phase and the iteration.
        checkpoint : path, optional
            Save the run here as it goes. If the file exists, go on from it to the same answer.
        draws_file : path, optional
            A new netCDF file that takes the draws, unthinned. `fit.draws` then reads from it.
        """
        schema, sample, runner = resolve(self, formula, table, subject, time, domain)
        stream = Path(draws_file) if draws_file else None
        saver = _checkpoint(runner, sample.panel, checkpoint, stream)
        loop = make_loop(runner, sample.panel, (_seed(seed, saver),))
        limits.check_size(
            sample.panel, loop.problem.n_basis, loop.n_chains, loop.n_draws, bool(stream)
        )
        store = DrawStore(loop.problem, loop.n_chains, loop.n_draws, self.draws_megabytes, stream)
        with use_threads(self.n_threads), tqdm(disable=not progress, bar_format=_BAR) as bar:
            run = _begin(loop, Settling(loop.problem, self.tolerance), store, saver, bar)
            _iterate(run, self.max_iter, saver, bar)
            bar.set_description_str("final E-step")
            final_draws = run.finish(store)
            bar.update()
            bar.set_description_str("converged" if run.converged else "not converged")
        if not run.converged:
            warn(f"the fit has {run.status()}", ConvergenceWarning)
        if caution := run.caution():
            warn(caution)
        chosen = attrs.evolve(runner, constraint=run.loop.constraint)
        settings, history = attrs.asdict(chosen, recurse=False), tabulate(run.entries, runner.link)
        outcome = loop.seed[0], run.converged, run.status()
        return Fit(
            Record(schema, sample, settings, *outcome, history, store.dataset(), final_draws)
        )


def resolve(
    runner: AMCEM, formula: str, table: pd.DataFrame, subject: str, time: str, domain: Any
) -> tuple[Schema, Sample, AMCEM]:
    """Read the table, and settle all that can be settled without a trial run."""
    if runner.draws_megabytes > limits.machine_megabytes():
        raise ValueError(
            f"draws_megabytes={runner.draws_megabytes:g} is more than this machine's "
            f"{limits.machine_megabytes():,.0f} MB; pass draws_file= to keep the draws on disk"
        )
    schema, sample, link = prepare(formula, table, subject, time, runner.link, domain)
    panel = sample.panel
    lower, upper = link.intervals(panel.outcomes, link.initial_parameters(panel.outcomes))
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"{type(link).__name__} gave an interval that is empty or NaN")
    if (covered := np.ptp(panel.times)) < 0.5:
        warn(
            f"the times cover only {covered:.0%} of the domain, which leaves them few of the basis "
            "functions: narrow the domain, or raise n_basis"
        )
    check_separation(schema, sample, lower, upper)
    process = runner.process.resolve(attrs.evolve(panel, axis=schema.axis))
    at_ends = process.basis.evaluate(np.array([0.0, 1.0]))
    if domain is None and at_ends.shape[1] > 1 and np.allclose(*at_ends):
        warn(
            f"the basis is periodic, so the curves are forced to be equal at the first and last "
            f"times, {schema.axis}. Give the period as domain=(start, start + period)"
        )
    n_draws = runner.n_draws or default_draws(panel.n_rows)
    return schema, sample, attrs.evolve(runner, process=process, link=link, n_draws=n_draws)


def make_loop(runner: AMCEM, panel: Panel, seed: Seed) -> Loop:
    """For a runner that `resolve` returned."""
    assert runner.n_draws is not None
    problem = Problem(runner.process, runner.link, runner.mstep, panel)
    return Loop(problem, runner.constraint, runner.sampler, runner.n_chains, runner.n_draws, seed)


def estimate(runner: AMCEM, panel: Panel, seed: Seed) -> Run:
    """A whole run that keeps no draws, for resampling. It takes one thread."""
    with use_threads(1):
        loop = make_loop(runner, panel, seed).tuned()
        run = Run(loop, loop.start(), Settling(loop.problem, runner.tolerance))
        for _ in run.advance(runner.max_iter):
            pass
    return run


def _checkpoint(
    runner: AMCEM, panel: Panel, path: str | PathLike[str] | None, stream: Path | None
) -> Checkpoint | None:
    saver = None
    if path:
        parts = [runner.process, runner.process.basis, runner.link, runner.constraint]
        numbers = [runner.n_chains, runner.n_draws, runner.tolerance, runner.draws_megabytes]
        identity = fingerprint(
            panel, [*parts, runner.sampler, runner.mstep], [*numbers, bool(stream)]
        )
        saver = Checkpoint(Path(path), identity)
    if stream:
        check_writable(stream)
        resuming = bool(saver and saver.saved)
        if stream.exists() and not resuming:
            raise ValueError(f"the draws file {stream} exists: delete it, or choose another path")
        if resuming and saver and saver.saved and saver.saved["iteration"] and not stream.exists():
            raise ValueError(f"the checkpoint's draws file {stream} is missing")
    return saver


def _seed(seed: int | np.random.Generator | None, saver: Checkpoint | None) -> int:
    if not (saver and saver.saved):
        return root_seed(seed)
    if seed is not None and root_seed(seed) != saver.saved["seed"]:
        raise ValueError(f"the checkpoint is of a run with seed {saver.saved['seed']}")
    return int(saver.saved["seed"])


def _begin(
    loop: Loop, settling: Settling, store: DrawStore, saver: Checkpoint | None, bar: Any
) -> Run:
    try:
        bar.set_description_str("choosing the smoothing")
        loop = loop.tuned()
        if saver and saver.saved:
            return saver.resume(loop, settling, store)
        bar.set_description_str("finding starting values")
        run = Run(loop, loop.start(), settling, store)
    except KeyboardInterrupt:
        if saver and saver.saved:
            raise
        state = loop.state_at(first_guess(loop.problem)[0], ConstraintState())
        return Run(loop, state, settling, store, interrupted=True)
    if saver:
        saver.write(run)
    return run


def _iterate(run: Run, max_iter: int, saver: Checkpoint | None, bar: Any) -> None:
    if run.interrupted:
        return
    bar.update(run.state.iteration)
    try:
        with deferring_interrupt(lambda: setattr(run, "interrupted", True)):
            for entry in run.advance(max_iter):
                bar.set_postfix(noise_variance=entry.parameters.noise_variance, refresh=False)
                bar.set_description_str(entry.phase, refresh=bar.desc != entry.phase)
                bar.update()
                if saver:
                    saver.write_if_due(run)
    except KeyboardInterrupt:
        if run.interrupted:
            raise
        run.interrupted = True
    if saver:
        saver.write(run)
