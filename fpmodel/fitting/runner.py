"""Wiring the components into a fit."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
from attrs.validators import instance_of, optional

from fpmodel.amcem.algorithm import Algorithm, default_draws, explaining_breakdowns
from fpmodel.amcem.constraints import SmoothnessConstraint
from fpmodel.amcem.constraints.base import NoConstraint
from fpmodel.amcem.constraints.truncation import PublishedTruncation
from fpmodel.amcem.estep.expectation import Sampling
from fpmodel.amcem.msteps import MLStep, MStep, REMLStep
from fpmodel.amcem.samplers import GibbsSampler, Sampler
from fpmodel.amcem.starts import FlatStart, PropagationStart, Start
from fpmodel.amcem.stopping import AfterIterations, Settled, StoppingRule
from fpmodel.amcem.stopping.monitor import default_tolerance
from fpmodel.amcem.trajectory import Trajectory, tuned
from fpmodel.base.seeds import Seed, root_seed
from fpmodel.base.validators import between, check_whole, role, whole
from fpmodel.base.warnings import warn
from fpmodel.compiled.threads import use_threads
from fpmodel.data.cohort import Cohort
from fpmodel.data.panel import Panel
from fpmodel.data.schema import Schema
from fpmodel.data.separation import check_separation
from fpmodel.data.training import prepare
from fpmodel.fitting import limits
from fpmodel.fitting.cluster import Cluster
from fpmodel.fitting.driver import Driver
from fpmodel.fitting.fit import Fit
from fpmodel.fitting.iteration import Iteration, Setup
from fpmodel.fitting.workers import Code
from fpmodel.model.aliasing import refuse_spanned
from fpmodel.model.bases import BSplineBasis
from fpmodel.model.likelihoods import Likelihood, ProbitLink
from fpmodel.model.priors import Prior
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.storage.checkpoint import Checkpoint
from fpmodel.storage.files import check_writable
from fpmodel.storage.fingerprint import Fingerprint


@attrs.frozen(kw_only=True)
class AMCEM:
    """Adaptive Monte Carlo EM.

    The defaults are the paper's algorithm with a prior in place of its bounds, and with a start and
    a stopping rule. `as_published` is the paper's own. Swap a part with
    `attrs.evolve(runner, link=...)`.

    Parameters
    ----------
    process : LatentGaussianProcess
    link : Likelihood
        A `Link`, or any other likelihood if the sampler is a `MetropolisSampler`.
    prior : Prior, optional
        By default `SmoothPrior()`, or the constraint's own if one is given.
    constraint : SmoothnessConstraint, optional
        By default there is none, and the prior alone smooths.
    sampler : Sampler
    mstep : MStep
    start : Start
    stopping : StoppingRule
    max_iter : int
        The most iterations, the final E-step included. A run ends when `stopping` says so.
    n_chains : int
        Up to 64.
    n_draws : int, optional
        Draws a chain in an early E-step, up to 10,000; later ones make up to 64 times as many.
        By default from 32 for a small table to 2 for a large one, or 1 if that is dense.
    tolerance : float, optional
        The Monte Carlo error allowed. A standard error counts as 0.8 / sqrt(subjects), which is
        about that of a correlation. By default an eighth of a standard error, or a quarter for a
        table of over 262,144 rows.
    draws_megabytes : float
        The memory for `fit.draws`, up to the machine's. Past it, only the last draws of each chain
        are kept, and then fewer subjects.
    n_threads : int, optional
        By default every core. It changes no result.
    refresh : bool
        Make two Gibbs moves besides the sampler's. Each E-step first draws the latent values afresh
        given each chain's last curve, so that only the curves have to be kept. And before each
        round of draws, a subject's values are shifted together, which a sampler that takes them one
        at a time is slow to do. Turn it off to study a sampler on its own.
    exact_moments : bool
        Use the exact mean and covariance of a curve given its latent values, wherever no draw was
        rejected. That leaves the same answer with less Monte Carlo error.
    scale_gradient : bool
        Let the update of Sigma allow for the noise and thresholds being proportional to
        sqrt(K(t, t)). Without it, the steps are EM's own, and do not climb the likelihood of a
        yes/no or graded outcome.
    accelerate : bool
        Take Newton's steps, and not EM's own. That leaves the same answer after far fewer
        iterations.
    """

    process: LatentGaussianProcess = attrs.field(
        factory=LatentGaussianProcess, validator=role(LatentGaussianProcess)
    )
    link: Likelihood = attrs.field(factory=ProbitLink, validator=role(Likelihood))
    prior: Prior | None = attrs.field(default=None, validator=optional(role(Prior)))
    constraint: SmoothnessConstraint | None = attrs.field(
        default=None, validator=optional(role(SmoothnessConstraint))
    )
    sampler: Sampler = attrs.field(factory=GibbsSampler, validator=role(Sampler))
    mstep: MStep = attrs.field(factory=MLStep, validator=role(MStep))
    start: Start = attrs.field(factory=PropagationStart, validator=role(Start))
    stopping: StoppingRule = attrs.field(factory=Settled, validator=role(StoppingRule))
    max_iter: int = attrs.field(default=500, validator=whole(1))
    n_chains: int = attrs.field(default=4, validator=whole(1, limits.MAX_CHAINS))
    n_draws: int | None = attrs.field(default=None, validator=optional(whole(1, limits.MAX_DRAWS)))
    tolerance: float | None = attrs.field(default=None, validator=optional(between(0)))
    draws_megabytes: float = attrs.field(default=100, validator=between(0))
    n_threads: int | None = attrs.field(default=None, validator=optional(whole(1, 1024)))
    refresh: bool = attrs.field(default=True, validator=instance_of(bool))
    exact_moments: bool = attrs.field(default=True, validator=instance_of(bool))
    scale_gradient: bool = attrs.field(default=True, validator=instance_of(bool))
    accelerate: bool = attrs.field(default=True, validator=instance_of(bool))

    @classmethod
    def as_published(cls, max_iter: int = 60, **settings: Any) -> Self:
        """The paper's Algorithm 1 with its validation function, from naive values.

        It has no fixed point, so it makes `max_iter` iterations, the final E-step included, and
        reports the last. `settings` are any other arguments of `AMCEM`.
        """
        check_whole("max_iter", max_iter, 1)
        # The paper tries for ever, but in a long run some bounds are out of reach.
        truncation = PublishedTruncation(
            "validation", 10**9, first_bounded=3, max_tries=1000, release=False
        )
        published: dict[str, Any] = {
            "process": LatentGaussianProcess(BSplineBasis(knots="even")),
            "constraint": truncation,
            "mstep": REMLStep(),
            "start": FlatStart(),
            "stopping": AfterIterations(max_iter - 1),
            **dict.fromkeys(["refresh", "exact_moments", "scale_gradient", "accelerate"], False),
        }
        return cls(max_iter=max_iter, **published | settings)

    def fit(
        self,
        formula: str,
        table: Any,
        *,
        subject: str | Sequence[str] = "subject",
        time: str = "time",
        seed: int | np.random.Generator | None = None,
        domain: tuple[Any, Any] | None = None,
        curves: Mapping[str, Any] | None = None,
        cluster: str | None = None,
        progress: bool = True,
        checkpoint: str | PathLike[str] | None = None,
        draws_file: str | PathLike[str] | None = None,
        client: Any = None,
    ) -> Fit:
        """Fit the model. Ctrl-C returns the fit so far, marked as not converged.

        Parameters
        ----------
        formula : str
            Such as "y ~ age * sex". Each term gets a coefficient curve, but `constant(x)` gets one
            number and `functional(x)` a surface. The formula is evaluated as code.
        table : pandas, polars or Arrow table
            One row for each observation. A covariate may change within a subject.
        subject : str or list of str
            The column of ids. A list such as ["id", "day"] names nested units, outermost first,
            each of which gets its own curve and covariance.
        time : str
            The column of times, which are numbers, dates or durations.
        seed : int or numpy.random.Generator, optional
        domain : (low, high), optional
            The range of the curves. By default, that of the times.
        curves : dict, optional
            For each `functional(name)`, a DataFrame with the ids as its index and the values of s
            as its columns, or a DataArray (subject, s). Gaps are NaN.
        cluster : str, optional
            A column that names the independent unit, if that is larger than a subject. It changes
            no estimate, but standard errors and resamples follow it.
        progress : bool
            Show the phase and the iteration.
        checkpoint : path, optional
            Save the run here as it goes. If the file exists, go on from it to the same answer.
        draws_file : path, optional
            A new netCDF file that takes every draw. `fit.draws` then reads from it.
        client : distributed.Client, optional
            A Dask cluster that holds the rows and does the work on them. The answer is the same.
        """
        iterations = self.iterate(
            formula,
            table,
            subject=subject,
            time=time,
            seed=seed,
            domain=domain,
            curves=curves,
            cluster=cluster,
            progress=progress,
            checkpoint=checkpoint,
            draws_file=draws_file,
            client=client,
        )
        return deque(iterations, maxlen=1)[0].fit()

    def iterate(
        self,
        formula: str,
        table: Any,
        *,
        subject: str | Sequence[str] = "subject",
        time: str = "time",
        seed: int | np.random.Generator | None = None,
        domain: tuple[Any, Any] | None = None,
        curves: Mapping[str, Any] | None = None,
        cluster: str | None = None,
        progress: bool = False,
        checkpoint: str | PathLike[str] | None = None,
        draws_file: str | PathLike[str] | None = None,
        client: Any = None,
    ) -> Iterator[Iteration]:
        """Run as `fit` does, and yield every iteration. The arguments are `fit`'s.

        Each has a `number`, a `phase`, the `history` so far, its own `draws`, and `fit()`, which
        gives the fit as if the run had ended there. The last has the phase "final". Trial runs that
        choose the smoothing are not yielded.
        """
        if client is not None and not (hasattr(client, "map") and hasattr(client, "gather")):
            raise ValueError(f"client must be a dask.distributed.Client, not {client!r}")
        schema, cohort, runner = resolve(
            self, formula, table, subject, time, domain, curves, cluster
        )
        return run(runner, schema, cohort, seed, progress, checkpoint, draws_file, client)


def run(
    runner: AMCEM,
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
    saver = _checkpoint(runner, schema, cohort, checkpoint, stream)
    cluster = None if client is None else Cluster(client, Code.of(runner))
    algorithm = make_algorithm(runner, cohort.panel, (_seed(seed, saver),), cluster)
    problem = algorithm.problem
    limits.check_size(problem, runner.n_chains, algorithm.sampling.n_draws, bool(stream))
    setup = Setup(schema, cohort, attrs.asdict(runner, recurse=False))
    return Driver(setup, algorithm, saver, stream).iterations(progress)


def resolve(
    runner: AMCEM,
    formula: str,
    table: Any,
    subject: str | Sequence[str],
    time: str,
    domain: Any,
    curves: Any = None,
    cluster: str | None = None,
) -> tuple[Schema, Cohort, AMCEM]:
    """Read the table, and settle all that can be settled without a trial run."""
    if runner.draws_megabytes > limits.machine_megabytes():
        raise ValueError(
            f"draws_megabytes={runner.draws_megabytes:g} is more than this machine's "
            f"{limits.machine_megabytes():,.0f} MB; pass draws_file= to keep the draws on disk"
        )
    if not runner.sampler.serves(runner.link):
        raise ValueError(
            f"{type(runner.sampler).__name__} draws latent values within intervals, and the rows "
            f"of {type(runner.link).__name__} are not intervals: pass "
            "sampler=fpmodel.MetropolisSampler()"
        )
    schema, cohort, link = prepare(
        formula, table, subject, time, runner.link, domain, curves, cluster
    )
    panel = cohort.panel
    has_lower, has_upper = link.bounded_sides(panel.outcomes)
    if (covered := np.ptp(panel.times)) < 0.5:
        warn(
            f"the times cover only {covered:.0%} of the domain, which leaves them few of the basis "
            "functions: narrow the domain, or raise n_basis"
        )
    process = runner.process.resolve(panel)
    refuse_spanned(panel, process.basis)
    check_separation(schema, cohort, has_lower, has_upper)
    at_ends = process.basis.evaluate(np.array([0.0, 1.0]))
    if domain is None and at_ends.shape[1] > 1 and np.allclose(*at_ends):
        raise ValueError(
            "a periodic basis needs its period, as domain=(start, start + period). Without it the "
            f"curves would be forced to be equal at the first and last times, {schema.axis}"
        )
    if runner.prior and not runner.prior._settles_smoothing and process.basis.roughness().any():
        warn(
            f"prior={runner.prior!r} replaces the default prior, and with it all smoothing of the "
            f"curves and the covariance. To keep that, write fpmodel.SmoothPrior() + "
            f"{runner.prior!r}. To do without it, add fpmodel.FlatPrior()"
        )
    n_draws = runner.n_draws or default_draws(panel)
    return schema, cohort, attrs.evolve(runner, process=process, link=link, n_draws=n_draws)


def make_algorithm(runner: AMCEM, panel: Panel, seed: Seed, client: Any = None) -> Algorithm:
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


def begin(runner: AMCEM, panel: Panel, seed: Seed) -> Trajectory:
    """The same runner's run, before its first iteration."""
    algorithm = tuned(make_algorithm(runner, panel, seed), runner.prior)
    tolerance = runner.tolerance or default_tolerance(algorithm.problem)
    return Trajectory.begin(algorithm, runner.start, runner.stopping, tolerance)


def estimate(runner: AMCEM, panel: Panel, seed: Seed) -> Trajectory:
    """A whole run from a cold start that keeps no draws, for resampling. It takes one thread."""
    with use_threads(1), explaining_breakdowns():
        runner = attrs.evolve(runner, start=runner.start.for_other_subjects())
        return begin(runner, panel, seed).finished(runner.max_iter)


def _checkpoint(
    runner: AMCEM,
    schema: Schema,
    cohort: Cohort,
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


def _seed(seed: int | np.random.Generator | None, saver: Checkpoint | None) -> int:
    if not (saver and saver.saved):
        return root_seed(seed)
    if seed is not None and root_seed(seed) != saver.saved["seed"]:
        raise ValueError(f"the checkpoint is of a run with seed {saver.saved['seed']}")
    return int(saver.saved["seed"])
