"""Wiring the components into a fit."""

from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.algorithm import Algorithm, default_draws, explaining_breakdowns
from fpmodel.amcem.constraints.base import NoConstraint
from fpmodel.amcem.estep.expectation import Sampling
from fpmodel.amcem.samplers import GibbsSampler, MetropolisSampler
from fpmodel.amcem.stopping.monitor import default_tolerance
from fpmodel.amcem.trajectory import Trajectory, tuned
from fpmodel.base.memory import machine_megabytes
from fpmodel.base.seeds import Seed, root_seed
from fpmodel.base.warnings import warn
from fpmodel.compiled.threads import use_threads
from fpmodel.data.cohort import Cohort
from fpmodel.data.panel import Panel
from fpmodel.data.schema import Schema
from fpmodel.data.separation import check_separation
from fpmodel.data.survey import NO_SURVEY, Survey
from fpmodel.data.timeaxis import TimeAxis
from fpmodel.data.training import prepare
from fpmodel.data.visits import check_visits
from fpmodel.fitting import limits
from fpmodel.fitting.cluster import Cluster
from fpmodel.fitting.driver import Driver
from fpmodel.fitting.iteration import Iteration, Setup
from fpmodel.fitting.workers import Code
from fpmodel.model.aliasing import refuse_spanned
from fpmodel.model.bases import VisitBasis
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.likelihoods.noise import GaussianNoise
from fpmodel.model.priors import Prior
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.storage.checkpoint import Checkpoint
from fpmodel.storage.files import check_writable
from fpmodel.storage.fingerprint import Fingerprint

# An `AMCEM`, whose module imports this one.
Runner = Any


def run(
    runner: Runner,
    schema: Schema,
    cohort: Cohort,
    seed: int | np.random.Generator | None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    draws_file: str | PathLike[str] | None = None,
    client: Any = None,
) -> Iterator[Iteration]:
    """The iterations on what `resolve` returned."""
    stream = Path(draws_file) if draws_file else None
    saver = checkpoint_of(runner, schema, cohort, checkpoint, stream)
    cluster = None if client is None else Cluster(client, Code.of(runner))
    algorithm = make_algorithm(runner, cohort.panel, (seed_of(seed, saver),), cluster)
    problem = algorithm.problem
    limits.check_size(problem, runner.n_chains, algorithm.sampling.n_draws, bool(stream))
    setup = Setup(schema, cohort, attrs.asdict(runner, recurse=False))
    return Driver(setup, algorithm, saver, stream).iterations(progress)


def resolve(
    runner: Runner,
    formula: str | Sequence[str],
    table: Any,
    subject: str | Sequence[str],
    time: str,
    domain: Any,
    curves: Any = None,
    cluster: str | None = None,
    survey: Survey = NO_SURVEY,
) -> tuple[Schema, Cohort, Runner]:
    """Read the table, and settle all that can be settled without a trial run."""
    if isinstance(runner.link, Mapping):
        raise ValueError(
            "this takes a runner with one link. For several outcomes, fit some of the subjects, "
            "and give the others to that fit's log_likelihood"
        )
    if runner.link.event_time:
        raise ValueError(
            f"{type(runner.link).__name__} goes with another outcome: give a list of formulas with "
            "current(y) in the event's, and link= as a dict with a link for each"
        )
    check_budget(runner)
    usual = GibbsSampler() if GibbsSampler().serves(runner.link) else MetropolisSampler()
    if not (sampler := runner.sampler or usual).serves(runner.link):
        raise ValueError(
            f"{type(sampler).__name__} draws latent values within intervals, and the rows "
            f"of {type(runner.link).__name__} are not intervals: leave sampler= out, or "
            "pass an EffectSampler such as fpmodel.MetropolisSampler()"
        )
    schema, cohort, link = prepare(
        formula,
        table,
        subject,
        time,
        runner.link,
        domain,
        curves,
        cluster,
        survey,
        runner.process.by,
        by_visit=isinstance(runner.process.basis, VisitBasis),
    )
    if schema.axis.visits is not None:
        _refuse_noise_by_visit(link, cohort.panel)
        check_visits(schema, cohort, is_measured=link.has_noise and not link.standardized)
    panel = cohort.panel
    has_lower, has_upper = link.bounded_sides(panel.outcomes)
    if (covered := np.ptp(panel.times)) < 0.5:
        warn(
            f"the times cover only {covered:.0%} of the domain, which leaves them few of the basis "
            "functions: narrow the domain, or raise n_basis"
        )
    process = runner.process.resolve(panel)
    if process.pointwise and link.standardized and (panel.layout.slope_levels or process.by):
        raise ValueError(
            "with random slopes or by=, subjects differ in their variance at each time, so there "
            "is none to standardize by: leave pointwise= out"
        )
    check_process(process, runner.prior, schema.axis if domain is None else None)
    refuse_spanned(panel, process.basis, [slope.name for slope in schema.design.random.slopes])
    check_separation(schema, cohort, has_lower, has_upper)
    settled = {"process": process, "link": link, "sampler": sampler}
    return (
        schema,
        cohort,
        attrs.evolve(runner, n_draws=runner.n_draws or default_draws(panel), **settled),
    )


def check_budget(runner: Runner) -> None:
    if runner.draws_megabytes > machine_megabytes():
        raise ValueError(
            f"draws_megabytes={runner.draws_megabytes:g} is more than this machine's "
            f"{machine_megabytes():,.0f} MB; pass draws_file= to keep the draws on disk"
        )


def check_process(
    process: LatentGaussianProcess, prior: Prior | None, observed: TimeAxis | None
) -> None:
    """`observed` is the domain, if that is only the range of the times."""
    if process.rank and process.kernel_family():
        raise ValueError(f"a kernel fixes the rank, so {type(process).__name__} takes no rank=")
    at_ends = process.basis.evaluate(np.array([0.0, 1.0]))
    if observed and at_ends.shape[1] > 1 and np.allclose(*at_ends):
        raise ValueError(
            "a periodic basis needs its period, as domain=(start, start + period). Without it the "
            f"curves would be forced to be equal at the first and last times, {observed}"
        )
    if prior and not prior._settles_smoothing and process.basis.roughness().any():
        warn(
            f"prior={prior!r} replaces the default prior, and with it all smoothing of the "
            f"curves and the covariance. To keep that, write fpmodel.SmoothPrior() + "
            f"{prior!r}. To do without it, add fpmodel.FlatPrior()"
        )


def _refuse_noise_by_visit(link: Likelihood, panel: Panel) -> None:
    """What describes the noise would have no effect."""
    if link.has_noise and "noise" in panel.layout.link_formulas:
        raise ValueError(
            "a fit by visit has no noise apart from its covariance, so it takes no formula for it. "
            "Each visit has its own variance already, and by= gives each group its own"
        )
    if not link.standardized and noise_of(link) != GaussianNoise():
        raise ValueError(
            f"a fit by visit has no noise apart from its covariance, so {noise_of(link)!r} would "
            "have no effect: leave noise= out, or fit smooth curves with AMCEM()"
        )


def make_algorithm(runner: Runner, panel: Panel, seed: Seed, client: Any = None) -> Algorithm:
    """For a runner that `resolve` returned."""
    fields = {name: getattr(runner, name) for name in attrs.fields_dict(Sampling)}
    return Algorithm(
        problem=Problem(runner.process, runner.link, panel, client=client),
        constraint=runner.constraint or NoConstraint(),
        mstep=runner.mstep,
        sampling=Sampling(**fields),
        accelerate=runner.accelerate,
        seed=seed,
    )


def begin(runner: Runner, panel: Panel, seed: Seed) -> Trajectory:
    """The same runner's run, before its first iteration."""
    algorithm = tuned(make_algorithm(runner, panel, seed), runner.prior)
    tolerance = runner.tolerance or default_tolerance(algorithm.problem)
    return Trajectory.begin(algorithm, runner.start, runner.stopping, tolerance)


def estimate(runner: Runner, panel: Panel, seed: Seed) -> Trajectory:
    """A whole run from a cold start that keeps no draws, for resampling. It takes one thread."""
    with use_threads(1), explaining_breakdowns():
        runner = attrs.evolve(runner, start=runner.start.for_other_subjects())
        return begin(runner, panel, seed).finished(runner.max_iter)


def checkpoint_of(
    runner: Runner,
    schema: Any,
    cohort: Any,
    path: str | PathLike[str] | None,
    stream: Path | None,
) -> Checkpoint | None:
    saver = None
    if path:
        settings = attrs.asdict(runner, recurse=False) | {"draws_file": bool(stream)}
        for free in ("stopping", "max_iter", "n_threads"):
            del settings[free]
        saver = Checkpoint(Path(path), Fingerprint.of(schema, cohort, settings))
    if stream:
        check_writable(stream)
        resuming = bool(saver and saver.saved)
        if stream.exists() and not resuming:
            raise ValueError(f"the draws file {stream} exists: delete it, or choose another path")
        if resuming and saver and saver.saved and saver.saved["entries"] and not stream.exists():
            raise ValueError(f"the checkpoint's draws file {stream} is missing")
    return saver


def seed_of(seed: int | np.random.Generator | None, saver: Checkpoint | None) -> int:
    if not (saver and saver.saved):
        return root_seed(seed)
    if seed is not None and root_seed(seed) != saver.saved["seed"]:
        raise ValueError(f"the checkpoint is of a run with seed {saver.saved['seed']}")
    return int(saver.saved["seed"])
