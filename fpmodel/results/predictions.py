"""Results about single subjects: predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.sizes import check_entries
from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort
from fpmodel.marginal.importance import MOST_POINTS, SubjectPosterior, expected
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.parameters import Parameters
from fpmodel.model.rows import grid_shift, item_curves, population_mean, population_variance
from fpmodel.results.given import Given, OwnRows
from fpmodel.results.record import Record, with_ids
from fpmodel.results.row_designs import row_designs_at
from fpmodel.results.scales import rescaling, scale_named


def predict(
    record: Record,
    cohort: Cohort,
    times: Any,
    standardized: bool,
    sets: Sequence[Parameters],
    given: Given | None = None,
) -> xr.Dataset:
    """Averaged over the `sets` of parameters, and by default `given` the cohort's rows.

    The variance is E[Var(eta | parameters)] + Var(E[eta | parameters]), by Welford's (1962) update.
    """
    problem = record.problem_on(cohort.panel)
    n_grades = n_events(problem.link)
    grid = record.grid(times, subjects=len(cohort.ids), grades=n_grades)
    functions, scale = _outcome_functions(record), scale_named(None, standardized)
    if functions:
        sizes = {"importance points": MOST_POINTS, "grades": n_grades, "times": len(grid.times)}
        check_entries(sizes, copies=5)
    rows = row_designs_at(record.schema, cohort, grid.times, with_link=bool(functions))
    warn_of_strangers(record, cohort)
    shape, basis = (len(cohort.ids), len(grid.times)), problem.process.basis.evaluate(grid.scaled)
    slopes = rows.random[..., : cohort.panel.slope_design.shape[1]]
    slopes = np.broadcast_to(slopes, (*shape, slopes.shape[2]))
    # An item that changed within the fitted subjects is no part of anyone's curve.
    items = np.where(record.cohort.subject_items[0] < 0, -1, cohort.subject_items)
    items = np.repeat(items, shape[1], axis=0)
    when = np.tile(np.arange(shape[1]), shape[0] if items.size else 1)
    source = given or OwnRows(problem, sets)

    def moments(index: int) -> dict[str, Floats]:
        parameters = sets[index]
        shown = problem.values(grid.scaled, parameters, standardized)
        identified = problem.values(grid.scaled, parameters)
        shifts = grid_shift(problem, parameters, rows.mean, grid.scaled)
        auxiliary = problem.auxiliary(parameters, rows.link)
        factor = rescaling(problem, parameters, grid.scaled, scale)

        of_items = item_curves(problem, parameters, items, grid.scaled, when)
        shifts += of_items.mean.reshape(-1, len(grid.times)) if items.size else 0
        of_new_items = of_items.variance.reshape(-1, len(grid.times))

        def of_subject(subject: int, posterior: SubjectPosterior) -> dict[str, Any]:
            def with_slopes(values: Floats) -> Floats:
                return np.hstack([values, slopes[subject]]) if slopes.size else values

            (means, variance), shift = posterior.at(with_slopes(shown)), shifts[subject]
            further = of_new_items[subject] if items.size else 0.0
            latent = posterior.masses @ means
            variance = variance + posterior.masses @ (means - latent) ** 2
            outcomes = {
                name: expected(
                    function,
                    auxiliary.take(subject),
                    posterior,
                    with_slopes(identified),
                    shift,
                    further,
                )
                for name, function in functions.items()
            }
            return {"latent": latent + factor * shift, "variance": variance} | outcomes

        subjects = source.map(index, of_subject)
        result = {name: np.array([one[name] for one in subjects]) for name in subjects[0]}
        mean = population_mean(problem, parameters, cohort.panel.design, rows.mean, grid.scaled)
        variance = population_variance(problem, parameters, basis, when[: shape[1]], rows.random)
        for name, function in functions.items():
            result[f"population_{name}"] = function(mean, variance, auxiliary)
        return result

    means = moments(0)
    for count, new in enumerate(map(moments, range(1, len(sets))), 2):
        new["variance"] += (new["latent"] - means["latent"]) ** 2 * (count - 1) / count
        means = {name: mean + (new[name] - mean) / count for name, mean in means.items()}
    means = {"latent": means["latent"], "latent_sd": np.sqrt(means.pop("variance"))} | means
    dims, events = ("subject", "time", "level"), event_coords(problem.link)
    variables = {name: (dims[: mean.ndim], mean) for name, mean in means.items()}
    coords = {"time": grid.labels} | (events if "probability" in means else {})
    return with_ids(xr.Dataset(variables, coords), cohort.ids)


def warn_of_strangers(record: Record, cohort: Cohort) -> None:
    """A mixed model would remember a fitted person's effect for their new day."""
    if cohort.ids.nlevels == 1 or cohort is record.cohort:
        return
    outer, fitted = cohort.ids.get_level_values(0), record.cohort.ids
    is_new_part = outer.isin(fitted.get_level_values(0)) & ~cohort.ids.isin(fitted)
    if len(strangers := outer[is_new_part].difference(outer[cohort.panel.counts > 0])):
        warn(
            f"{record.schema.units[0]} {strangers.tolist()[0]!r} was in the fit, but is predicted "
            "as a stranger, since this table has none of its outcomes. Add its earlier rows"
        )


def _outcome_functions(record: Record) -> dict[str, Any]:
    """By the name of its variable: the event's chance, or else the mean, if the link has one."""
    link, typical = record.problem.link, Auxiliary.typical(record.parameters)
    if link.event_probability(np.zeros(1), np.ones(1), typical) is not None:
        return {"probability": link.event_probability}
    return {"expected": link.expected_outcome} if link.defines("mean") else {}


def n_events(link: Likelihood) -> int:
    """The grades that each have a chance, or else 1."""
    return len(link.event_labels or [0])


def event_coords(link: Likelihood) -> dict[str, np.ndarray]:
    levels = link.event_labels
    return {} if levels is None else {"level": pd.Index(levels).to_numpy()}
