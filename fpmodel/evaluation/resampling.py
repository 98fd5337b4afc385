"""The bootstrap over subjects."""

from collections import Counter

import attrs
import numpy as np

from fpmodel.amcem.constraints.base import NoConstraint
from fpmodel.amcem.stopping.monitor import default_tolerance
from fpmodel.base.arrays import Floats, Ints, offsets_of, ranges
from fpmodel.base.seeds import Seed, generator, root_seed
from fpmodel.base.validators import check_whole
from fpmodel.base.warnings import ConvergenceWarning, warn
from fpmodel.data.orthonormal import SUBJECT
from fpmodel.data.panel import Panel
from fpmodel.evaluation.jobs import run_jobs
from fpmodel.evaluation.replicates import Bootstrap, BootstrapDistribution
from fpmodel.fitting.fit import Fit
from fpmodel.fitting.runner import AMCEM, estimate
from fpmodel.model.parameters import Parameters
from fpmodel.results.answers import record_of
from fpmodel.results.record import Record
from fpmodel.storage.absent import require_present

MIN_REPLICATES = 10
# A replicate needs to be precise only next to the sampling error, so it gets fewer draws.
_COARSENESS = 4
_COARSEST = 0.1
_FEW = 6


def bootstrap(
    fit: Fit,
    n: int = 200,
    *,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Bootstrap:
    """Refit on `n` resamples of the subjects, or of the outermost units or clusters if any.

    Every replicate starts cold, and keeps the basis and the amount of smoothing that the fit
    chose. One that has not converged, or whose resample lacks a group, is counted and left out.

    Parameters
    ----------
    fit : Fit
    n : int
        At least 10. A simultaneous band or a small p-value needs a hundred or more.
    seed : int or numpy.random.Generator, optional
    n_jobs : int, optional
        As for joblib: -1 is every core. By default, what `joblib.parallel_config` says.
    progress : bool
    """
    record = record_of(fit, "bootstrap", Fit)
    check_whole("n", n, MIN_REPLICATES)
    root = root_seed(seed)
    require_present(record.settings)
    _warn_of_thin_terms(record)
    fitted, panel = AMCEM(**record.settings), record.cohort.panel
    constraint = fitted.constraint or NoConstraint()
    prior = fitted.prior or constraint.default_prior(record.problem)
    runner = attrs.evolve(fitted, constraint=constraint.lighter(), prior=prior and prior.lighter())
    centre, converged = record.parameters, fit.converged
    if (runner.constraint, runner.prior) != (constraint, prior):
        run = estimate(runner, panel, (root, n))
        centre, converged = run.estimate, converged and run.verdict.converged
    if not converged:
        warn("the bands' centre has not converged: fit for longer", ConvergenceWarning)
    tolerance = runner.tolerance or default_tolerance(record.problem)
    coarse = attrs.evolve(
        runner,
        n_draws=max(record.settings["n_draws"] // _COARSENESS, 2),
        tolerance=max(_COARSENESS * tolerance, _COARSEST / np.sqrt(panel.nesting.n_outermost)),
    )
    tasks = [(coarse, panel, record.cohort.independent, (root, index)) for index in range(n)]
    results = list(run_jobs(_replicate, tasks, n_jobs, "replicates", progress))
    failures = tuple(result for result in results if isinstance(result, str))
    reasons = "; ".join(f"{count} {reason}" for reason, count in Counter(failures).most_common())
    if n - len(failures) < max(MIN_REPLICATES, n / 2):
        raise ValueError(f"too few of the {n} replicates succeeded: {reasons}")
    if failures:
        warn(f"{len(failures)} of {n} replicates are left out: {reasons}", ConvergenceWarning)
    replicates = [result for result in results if isinstance(result, Parameters)]
    return Bootstrap(record, BootstrapDistribution(record, centre, replicates), failures)


def _warn_of_thin_terms(record: Record) -> None:
    """By Kish's effective number sum(w)^2 / sum(w^2), for the units' shares w of the variance."""
    design = record.schema.design
    influence = record.cohort.panel.nesting.in_outermost(_influence(record).T ** 2).T
    n_effective = influence.sum(axis=1) ** 2 / (influence**2).sum(axis=1)
    if thin := [term for term, n in zip(design.terms, n_effective, strict=True) if n < _FEW]:
        warn(
            f"the estimate of {', '.join(thin)} rests on fewer than about {_FEW} subjects. "
            "Resampling understates such an uncertainty: do not trust those bands and tests"
        )


def _influence(record: Record) -> Floats:
    """(term, subject): the size of each subject's weight in a least-squares estimate."""
    design, panel = record.schema.design, record.cohort.panel
    of_subject = np.array(design.kinds) == SUBJECT
    influence = design.to_terms[:, : of_subject.sum()] @ record.problem.projection
    if not of_subject.all():
        # Those columns are orthonormal over the rows, and a surface's play no part in them.
        weights = panel.row_design @ design.to_terms[~of_subject, of_subject.sum() :].T
        influence[~of_subject] = np.sqrt(np.add.reduceat(weights**2, panel.offsets[:-1])).T
    return influence


def _replicate(runner: AMCEM, panel: Panel, units: Ints, seed: Seed) -> Parameters | str:
    """The estimate on one resample of the independent units, or why there is none."""
    sizes = np.bincount(units)
    drawn = generator(seed).integers(len(sizes), size=len(sizes))
    members = np.argsort(units, kind="stable")[ranges(offsets_of(sizes)[drawn], sizes[drawn])]
    resample = panel.take(members)
    if resample.is_aliased():
        return "drew no subject of some group"
    try:
        run = estimate(runner, resample, seed)
    except FloatingPointError as error:
        return f"broke down ({error})"
    if run.verdict.failed:
        return "did not converge"
    return run.estimate if run.verdict.stop else "did not converge within max_iter"
