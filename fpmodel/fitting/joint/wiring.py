"""Wiring the components into a fit of several outcomes."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.algorithm import default_draws
from fpmodel.amcem.constraints.base import NoConstraint, Unconstrained
from fpmodel.amcem.estep.expectation import Sampling
from fpmodel.amcem.joint import JointAlgorithm
from fpmodel.amcem.msteps import MLStep
from fpmodel.amcem.samplers import EffectSampler, MetropolisSampler
from fpmodel.amcem.starts import PropagationStart
from fpmodel.amcem.stopping import AfterIterations, Settled
from fpmodel.base.arrays import Floats
from fpmodel.data.joint.schema import JointSchema
from fpmodel.data.joint.training import Columns, prepare_joint
from fpmodel.data.joint.visits import JointCohort
from fpmodel.data.panel import Panel
from fpmodel.data.separation import check_separation
from fpmodel.fitting import limits
from fpmodel.fitting.cluster import Cluster
from fpmodel.fitting.iteration import Iteration, Setup
from fpmodel.fitting.joint.run import JointDriver
from fpmodel.fitting.scope import is_unrestricted
from fpmodel.fitting.wiring import Runner, check_budget, check_process, checkpoint_of, seed_of
from fpmodel.fitting.workers import Code
from fpmodel.model.aliasing import refuse_spanned
from fpmodel.model.bases import VisitBasis
from fpmodel.model.guess import flat_guess
from fpmodel.model.joint.problem import JointProblem, structure_of
from fpmodel.model.joint.structure import Association
from fpmodel.model.likelihoods.hazard import stretch_edges
from fpmodel.model.problem import Problem
from fpmodel.model.process import LatentGaussianProcess

# For each role that reads the parameters or the statistics of one outcome: the classes that serve
# several, and what to do in place of another.
_SERVED: dict[str, tuple[tuple[type, ...], str]] = {
    "constraint": ((type(None), Unconstrained), "smooth by prior= instead"),
    "mstep": ((MLStep,), "leave mstep= out"),
    "start": ((PropagationStart,), "leave start= out"),
    "stopping": ((Settled, AfterIterations), "use Settled or AfterIterations"),
}


def run_joint(
    runner: Runner,
    formulas: Any,
    table: Any,
    columns: Columns,
    seed: int | np.random.Generator | None,
    progress: bool,
    checkpoint: str | PathLike[str] | None,
    draws_file: str | PathLike[str] | None,
    client: Any,
) -> Iterator[Iteration]:
    """The iterations of a runner whose `link` is a dict."""
    schema, cohort, runner = _resolve(runner, formulas, table, columns)
    stream = Path(draws_file) if draws_file else None
    saver = checkpoint_of(runner, schema, cohort, checkpoint, stream)
    cluster = None if client is None else Cluster(client, Code.of(runner))
    problem = _problem(runner, schema, cohort, cluster)
    limits.check_joint_size(problem, runner.n_chains, runner.n_draws, bool(stream))
    algorithm = JointAlgorithm(
        problem=problem,
        constraint=runner.constraint or NoConstraint(),
        mstep=runner.mstep,
        sampling=Sampling(**{name: getattr(runner, name) for name in attrs.fields_dict(Sampling)}),
        accelerate=True,
        seed=(seed_of(seed, saver),),
    )
    setup = Setup(schema, cohort, attrs.asdict(runner, recurse=False))
    return JointDriver(setup, algorithm, saver, stream).iterations(progress)


def _resolve(
    runner: Runner, formulas: Any, table: Any, columns: Columns
) -> tuple[JointSchema, JointCohort, Runner]:
    check_budget(runner)
    _refuse_components(runner)
    processes = []

    def edges_for(visits: Panel) -> Floats:
        processes.append(_standardized_once(runner.process.resolve(visits)))
        return stretch_edges(processes[0].basis)

    schema, cohort, links = prepare_joint(formulas, table, runner.link, columns, edges_for)
    (process,) = processes
    check_process(process, runner.prior, schema.axis if columns.domain is None else None)
    for own, its_cohort, link in zip(schema.outcomes, cohort.cohorts, links, strict=True):
        refuse_spanned(its_cohort.panel, process.basis)
        check_separation(own, its_cohort, *link.bounded_sides(its_cohort.panel.outcomes))
    settled = {
        "process": process,
        "link": dict(zip(schema.names, links, strict=True)),
        "sampler": runner.sampler or MetropolisSampler(),
        "n_draws": runner.n_draws or default_draws(cohort.panel),
    }
    return schema, cohort, attrs.evolve(runner, **settled)


def _refuse_components(runner: Runner) -> None:
    for role, (served, advice) in _SERVED.items():
        if type(component := getattr(runner, role)) not in served:
            raise ValueError(
                f"{type(component).__name__} serves only a fit of one outcome: {advice}"
            )
    if not isinstance(runner.sampler, EffectSampler | None):
        raise ValueError(
            f"{type(runner.sampler).__name__} draws the latent values of one outcome: leave "
            "sampler= out, or pass an EffectSampler such as fpmodel.MetropolisSampler()"
        )
    if not runner.accelerate:
        raise ValueError("several outcomes take Newton's steps: leave accelerate= out")
    if isinstance(runner.process.basis, VisitBasis):
        raise ValueError("a fit by visit takes one outcome: for several, use AMCEM(link={...})")
    for name in ("by", "pointwise"):
        if getattr(runner.process, name):
            raise ValueError(f"a fit of several outcomes takes no {name}= in its process")


def _standardized_once(process: LatentGaussianProcess) -> LatentGaussianProcess:
    """As nested units are: a curve that another outcome follows must keep its scale over time."""
    try:
        return attrs.evolve(process, pointwise=False)
    except TypeError as error:
        raise ValueError(
            f"for several outcomes, {type(process).__name__} must take pointwise= ({error})"
        ) from None


def _problem(
    runner: Runner, schema: JointSchema, cohort: JointCohort, cluster: Any
) -> JointProblem:
    pairs = zip(runner.link.values(), cohort.cohorts, strict=True)
    own = [Problem(runner.process, link, each.panel, client=cluster) for link, each in pairs]
    if not (own[0].family or is_unrestricted(own[0], flat_guess(own[0]))):
        raise ValueError(
            f"{type(runner.process).__name__}.restrict serves only a fit of one outcome: write the "
            "restriction as a KernelProcess, or as a Prior"
        )
    associations = [
        Association(target, source, current.association)
        for target, formula in enumerate(schema.formulas)
        for source, current in zip(schema.sources[target], formula.currents, strict=True)
    ]
    are_level = [each.right.has_level_intercept for each in schema.formulas]
    structure = structure_of(own, cohort.visits, associations, are_level, runner.shared_noise)
    return JointProblem.of(own, cohort.visits, structure)
