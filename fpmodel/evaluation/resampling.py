"""The bootstrap over subjects."""

from collections import Counter

import attrs
import numpy as np

from fpmodel.amcem.constraints.base import NoConstraint
from fpmodel.amcem.stopping.monitor import default_tolerance
from fpmodel.base.seeds import Seed, root_seed
from fpmodel.base.sizes import MAX_REPEATS, check_jobs
from fpmodel.base.validators import check_whole
from fpmodel.base.warnings import ConvergenceWarning, warn
from fpmodel.data.panel import Panel
from fpmodel.data.sample import Sample
from fpmodel.data.subsets import lacks_a_group
from fpmodel.evaluation.jobs import run_jobs
from fpmodel.evaluation.replicates import Bootstrap, BootstrapDistribution, Replicate, resampled
from fpmodel.fitting.fit import Fit
from fpmodel.fitting.runner import AMCEM
from fpmodel.fitting.wiring import estimate
from fpmodel.marginal.errors import find_errors
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.smoothing import smooth_fit
from fpmodel.results.answers import record_of
from fpmodel.results.normal import NormalDistribution
from fpmodel.results.record import Record
from fpmodel.storage.absent import require_present

MIN_REPLICATES = 10
# A replicate needs to be precise only next to the sampling error, so it gets fewer draws.
_COARSENESS = 4
_COARSEST = 0.1


def bootstrap(
    fit: Fit,
    n: int = 200,
    *,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Bootstrap:
    """Refit on `n` resamples of the subjects, or of the outermost units or clusters if any.

    They are drawn within any strata.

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
    record.require_alone("bootstrap: use its bands and tests, whose errors are a sandwich")
    check_whole("n", n, MIN_REPLICATES, MAX_REPEATS)
    check_jobs(n_jobs)
    if crossed := record.schema.design.random.crossed:
        raise ValueError(
            f"resampling the subjects would take the values of {crossed[0].name!r} as fixed, and "
            "they are a sample too: use the fit's own bands, or fit.sample()"
        )
    root = root_seed(seed)
    require_present(record.settings)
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
    tasks = [(coarse, panel, record.cohort.sample, (root, index)) for index in range(n)]
    results = list(run_jobs(_replicate, tasks, n_jobs, "replicates", progress))
    failures = tuple(result for result in results if isinstance(result, str))
    reasons = "; ".join(f"{count} {reason}" for reason, count in Counter(failures).most_common())
    if n - len(failures) < max(MIN_REPLICATES, n / 2):
        raise ValueError(f"too few of the {n} replicates succeeded: {reasons}")
    if failures:
        warn(f"{len(failures)} of {n} replicates are left out: {reasons}", ConvergenceWarning)
    replicates = [result for result in results if isinstance(result, Replicate)]
    with record.threads():
        distribution = BootstrapDistribution(record, centre, replicates, _sandwich(record))
    return Bootstrap(record, distribution, failures)


def _sandwich(record: Record) -> NormalDistribution:
    """The fit's own, or else that of the default model on the same rows."""
    if not isinstance(record.errors, str) and record.errors.sandwich:
        return NormalDistribution(record, record.errors)
    mode = smooth_fit(record.problem)
    likelihood = MarginalLikelihood(record.problem.under(mode.prior), mode.sites)
    errors = find_errors(likelihood, mode.parameters, record.cohort)
    return NormalDistribution(attrs.evolve(record, centre=mode.parameters), errors)


def _replicate(runner: AMCEM, panel: Panel, sample: Sample, seed: Seed) -> Replicate | str:
    """The estimate on one resample of the independent units, or why there is none."""
    resample = resampled(panel, sample, seed).panel
    if lacks_a_group(resample):
        return "drew no subject of some group"
    try:
        run = estimate(runner, resample, seed)
    except FloatingPointError as error:
        return f"broke down ({error})"
    if run.verdict.failed:
        return "did not converge"
    return Replicate(run.estimate, seed) if run.verdict.stop else "did not converge within max_iter"
