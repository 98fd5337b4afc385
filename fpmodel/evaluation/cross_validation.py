"""Scores on held-out subjects."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints, ranges
from fpmodel.base.seeds import Seed, root_seed
from fpmodel.base.validators import check_whole
from fpmodel.base.warnings import ConvergenceWarning, warn
from fpmodel.compiled.threads import use_threads
from fpmodel.data.cohort import Cohort
from fpmodel.data.panel import Panel
from fpmodel.data.schema import Schema
from fpmodel.data.subsets import lacks_a_group
from fpmodel.data.survey import Survey
from fpmodel.evaluation.jobs import run_jobs
from fpmodel.fitting.runner import AMCEM
from fpmodel.fitting.wiring import estimate, resolve
from fpmodel.marginal import importance
from fpmodel.model.likelihoods import Likelihood, ZeroInflated
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.rows import row_mean

_MAX_FORECASTS = 24
_OVER_UNIT = {
    "log_likelihood": "sum",
    "errors": lambda errors: errors.to_numpy().sum(),
    "counts": "sum",
    "converged": "all",
    "stopped": "all",
}


def cross_validate(
    runner: AMCEM | Mapping[str, AMCEM],
    formula: str | Sequence[str] | Mapping[str, str | Sequence[str]],
    table: Any,
    *,
    subject: str | Sequence[str] = "subject",
    time: str = "time",
    folds: int | Mapping[Any, Any] | pd.Series = 5,
    seed: int | np.random.Generator | None = None,
    domain: tuple[Any, Any] | None = None,
    curves: Mapping[str, Any] | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit on all folds of subjects but one, and score the one left out.

    Each fold chooses its own smoothing. The domain is the whole table's.

    Parameters
    ----------
    runner : AMCEM, or a dict of them by name
        Several are compared on the same folds.
    formula : as for `AMCEM.fit`, or a dict of such by name
        Several are compared too, and must have the same outcome and rows. A list of formulas that
        all have one outcome is taken as such a dict.
    table, subject, time, seed, domain, curves, cluster, weights, strata, progress
        As for `AMCEM.fit`. The scores hold the weights.
    folds : int, or a mapping from id to fold
        A number deals the subjects out in the order of their sorted ids, or else the clusters.
        With nested units, these are the outermost ones.
    n_jobs : int, optional
        As for joblib: -1 is every core. By default, what `joblib.parallel_config` says.

    Returns
    -------
    pandas.DataFrame
        One row for each runner, or each formula, or each pair of them. `log_likelihood` is the
        held-out total, and `difference` its distance below the best row's, whose error is paired.
        `brier` is the mean squared error of forecasts of a row
        from its subject's earlier rows, summed over an ordinal link's levels. For a binomial row it
        is of the share of successes, and it is NaN for counts and uncensored measurements. Each has
        a standard error over subjects or clusters, `*_se`. `converged` says whether every fold did.
    """
    runners = dict(runner) if isinstance(runner, Mapping) else {"runner": runner}
    if not runners or not all(isinstance(value, AMCEM) for value in runners.values()):
        raise ValueError("runner must be an AMCEM, or a dict of them by name")
    formulas = _formulas(formula)
    models = pd.MultiIndex.from_product(
        [list(runners), list(formulas)], names=["runner", "formula"]
    )
    root, tasks, kinds, first = root_seed(seed), [], set(), None
    for given, text in product(runners.values(), formulas.values()):
        schema, cohort, resolved = resolve(
            given, text, table, subject, time, domain, curves, cluster, Survey(weights, strata)
        )
        _refuse_other_rows(*(first := first or (schema, cohort)), schema, cohort)
        kinds.add(_n_densities(resolved.link, cohort.panel.outcomes))
        assignment = _assign(folds, cohort)
        n_folds = assignment.max() + 1
        tasks += [(resolved, cohort.panel, assignment == k, (root, k)) for k in range(n_folds)]
    if len(kinds) > 1:
        raise ValueError(
            "the runners' links do not agree on which rows are measurements, whose densities "
            "cannot be compared with the probabilities of counts or categories. A likelihood of "
            "your own that is a density says so with is_continuous = True"
        )
    results = list(run_jobs(_score_fold, tasks, n_jobs, "folds", progress))
    # Standard errors come from the sums of independent units.
    firsts = cohort.panel.nesting.offsets()[:-1]
    units = cohort.independent[firsts][np.argsort(assignment[firsts], kind="stable")]
    by_model = [
        pd.concat(results[start : start + n_folds]).groupby(units).agg(_OVER_UNIT)
        for start in range(0, len(results), n_folds)
    ]
    best = max(by_model, key=lambda scores: scores["log_likelihood"].sum())
    if None in formulas:
        models = models.droplevel("formula")
    elif not isinstance(runner, Mapping):
        models = models.droplevel("runner")
    if unsettled := models[[not scores["stopped"].all() for scores in by_model]].tolist():
        warn(f"some folds of {unsettled} have not converged: raise max_iter", ConvergenceWarning)
    return pd.DataFrame([_summarize(scores, best) for scores in by_model], index=models)


def _formulas(formula: Any) -> dict[Any, Any]:
    """By name. One that is alone has the name None."""
    if isinstance(formula, Mapping):
        if not formula:
            raise ValueError("formula is an empty dict")
        return dict(formula)
    if isinstance(formula, list | tuple) and len(formula) > 1:
        outcomes = {str(each).partition("~")[0].strip() for each in formula}
        if len(outcomes) == 1:
            return dict(zip(formula, formula, strict=True))
    return {None: formula}


def _refuse_other_rows(first: Schema, its_cohort: Cohort, schema: Schema, cohort: Cohort) -> None:
    """Likelihoods can be compared only if they are of the same numbers."""
    ours, theirs = first.design.formula, schema.design.formula
    if ours.outcome_name != theirs.outcome_name:
        raise ValueError(
            f"the formulas have different outcomes, {ours.outcome_name} and {theirs.outcome_name}, "
            "whose likelihoods cannot be compared"
        )
    if not np.array_equal(np.sort(its_cohort.positions), np.sort(cohort.positions)):
        raise ValueError(
            f"{ours.whole_text!r} and {theirs.whole_text!r} use different rows, because a "
            "covariate of one has missing values. Drop those rows from the table first"
        )


def _n_densities(link: Likelihood, outcomes: Floats) -> int:
    """The number of rows whose likelihood is a density, and not a probability."""
    lower, upper = link.intervals(outcomes, link.initial_parameters(outcomes))
    if link.has_noise:
        return int(np.sum(lower == upper))
    if isinstance(link, ZeroInflated):
        return _n_densities(link.link, outcomes[lower != 0])
    # A user's density need not say that it is one.
    return len(outcomes) if link.is_continuous or np.any(lower % 1) else 0


def _assign(folds: Any, cohort: Cohort) -> Ints:
    """Each subject's fold."""
    ids, units = cohort.ids.get_level_values(0), cohort.independent
    if not isinstance(folds, Mapping | pd.Series):
        check_whole("folds", folds, 2, units.max() + 1)
        return units % folds
    assignment = pd.Series(folds).reindex(ids)
    if assignment.hasnans:
        raise ValueError(f"folds has no fold for subject {ids[assignment.isna()].tolist()[0]!r}")
    if assignment.nunique() < 2:
        raise ValueError("folds must hold at least two different folds")
    if assignment.groupby(units).nunique().max() > 1:
        raise ValueError("folds must keep the subjects of a cluster together")
    return pd.factorize(assignment, sort=True)[0]


def _score_fold(runner: AMCEM, panel: Panel, held_out: np.ndarray, seed: Seed) -> pd.DataFrame:
    training = panel.take(np.flatnonzero(~held_out))
    if lacks_a_group(training):
        raise ValueError(
            f"fold {seed[-1]} holds every subject of some group, which leaves a column aliased in "
            "the rest: merge that group with another, or pass folds that spread it"
        )
    run = estimate(runner, training, seed)
    problem = attrs.evolve(run.algorithm.problem, panel=panel.take(np.flatnonzero(held_out)))
    with use_threads(1):
        log_likelihood = importance.log_likelihood(problem, run.estimate)
        scores = {"log_likelihood": log_likelihood} | _forecast_errors(problem, run.estimate)
    weights = problem.panel.of_units(problem.panel.weights, 0)
    scores = {name: values * weights for name, values in scores.items()}
    return pd.DataFrame(scores | {"converged": run.verdict.converged, "stopped": run.verdict.stop})


def _forecast_errors(problem: Problem, parameters: Parameters) -> dict[str, np.ndarray]:
    """Each outermost unit's `errors`, sum((P(event | earlier rows) - event)^2) (Brier 1950), and
    its `counts` of rows that were forecast.

    Every row after the unit's first time is forecast, or evenly spaced ones if there are many.
    """
    panel, nesting = problem.panel, problem.panel.nesting
    events, subjects = problem.link.events(panel.outcomes), panel.owners()
    owners, firsts = nesting.owners()[subjects], nesting.offsets()
    is_new = np.diff(panel.times, prepend=-1) != 0
    is_new[panel.offsets[:-1]] = True
    stops = np.maximum.accumulate(np.where(is_new, np.arange(panel.n_rows), 0))
    starts = panel.offsets[firsts][owners]
    rows = np.flatnonzero(stops > starts)
    eligible = np.bincount(owners[rows], minlength=nesting.n_outermost)
    strides = -(-eligible // _MAX_FORECASTS)
    rows = rows[ranges(0 * eligible, eligible) % strides[owners[rows]] == 0]
    counts = np.bincount(owners[rows], minlength=nesting.n_outermost)
    if events is None or not rows.size:
        return {"errors": np.full(nesting.n_outermost, np.nan), "counts": counts}
    # Each forecast becomes an outermost unit of its own, which has only the earlier rows.
    sizes = subjects[rows] + 1 - firsts[owners[rows]]
    copies, places = ranges(firsts[owners[rows]], sizes), np.repeat(np.arange(len(rows)), sizes)
    n_past = np.minimum(panel.counts[copies], stops[rows][places] - panel.offsets[copies])
    past_rows = panel.pick(copies, n_past, ranges(panel.offsets[copies], n_past))
    pasts, mean = attrs.evolve(problem, panel=past_rows), row_mean(problem, parameters, rows)

    def error(copy: int, given_past: importance.SubjectPosterior) -> float:
        values, shift = mean.values[places[[copy]]], mean.shift[places[[copy]]]
        auxiliary = problem.auxiliary(parameters, panel.link_design[rows[places[[copy]]]])
        chance = problem.link.event_probability
        forecast = importance.expected(chance, auxiliary, given_past, values, shift)
        event = events[rows[places[copy]]]
        return np.nan if forecast is None else float(np.sum((forecast - event) ** 2))

    is_last = copies == subjects[rows][places]
    errors = importance.map_posteriors(pasts, parameters, error, wanted=is_last)
    return {"errors": np.bincount(owners[rows], errors, nesting.n_outermost), "counts": counts}


def _summarize(scores: pd.DataFrame, best: pd.DataFrame) -> dict[str, Any]:
    log_likelihood = scores["log_likelihood"].to_numpy()
    errors, counts = scores["errors"].to_numpy(), scores["counts"].to_numpy()
    difference = log_likelihood - best["log_likelihood"].to_numpy()
    n_forecasts = counts.sum() or np.nan
    brier = errors.sum() / n_forecasts
    return {
        "log_likelihood": log_likelihood.sum(),
        "log_likelihood_se": _error_of_sum(log_likelihood),
        "difference": difference.sum(),
        "difference_se": _error_of_sum(difference),
        "brier": brier,
        "brier_se": _error_of_sum(errors - brier * counts) / n_forecasts,
        "converged": bool(scores["converged"].all()),
    }


def _error_of_sum(values: Floats) -> float:
    """sd sqrt(n), for independent values."""
    return float(values.std(ddof=1) * np.sqrt(len(values)))
