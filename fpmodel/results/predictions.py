"""Results about single subjects: predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort
from fpmodel.data.schema import Schema
from fpmodel.data.timeaxis import show
from fpmodel.marginal.importance import SubjectPosterior, expected_probability, map_posteriors
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.rows import grid_shift, population_moments
from fpmodel.results.record import Record, with_ids
from fpmodel.results.scales import rescaling, scale_named


def predict(
    record: Record, cohort: Cohort, times: Any, standardized: bool, sets: Sequence[Parameters]
) -> xr.Dataset:
    """Averaged over the `sets` of parameters. Many leave no time for importance sampling.

    The variance is E[Var(eta | parameters)] + Var(E[eta | parameters]), by Welford's (1962) update.
    """
    grid, problem = record.grid(times), record.problem_on(cohort.panel)
    rows, scale = row_design_at(record.schema, cohort, grid.times), scale_named(None, standardized)
    _warn_of_strangers(record, cohort)

    def moments(parameters: Parameters) -> dict[str, Floats]:
        shown = problem.values(grid.scaled, parameters, standardized)
        identified = problem.values(grid.scaled, parameters)
        shifts = grid_shift(problem, parameters, rows, grid.scaled)
        factor = rescaling(problem, parameters, grid.scaled, scale)

        def of_subject(subject: int, posterior: SubjectPosterior) -> dict[str, Any]:
            (means, variance), shift = posterior.at(shown), shifts[subject]
            latent = posterior.masses @ means
            variance = variance + posterior.masses @ (means - latent) ** 2
            chance = expected_probability(problem, parameters, posterior, identified, shift)
            return {"latent": latent + factor * shift, "variance": variance, "probability": chance}

        subjects = map_posteriors(problem, parameters, of_subject, corrected=len(sets) == 1)
        result = {name: np.array([one[name] for one in subjects]) for name in subjects[0]}
        chance = population_probability(problem, parameters, cohort.panel.design, rows, grid.scaled)
        if chance is None:
            return {name: result[name] for name in ("latent", "variance")}
        return result | {"population_probability": chance}

    means = moments(sets[0])
    for count, new in enumerate(map(moments, sets[1:]), 2):
        new["variance"] += (new["latent"] - means["latent"]) ** 2 * (count - 1) / count
        means = {name: mean + (new[name] - mean) / count for name, mean in means.items()}
    means = {"latent": means["latent"], "latent_sd": np.sqrt(means.pop("variance"))} | means
    dims, events = ("subject", "time", "level"), event_coords(problem.link)
    variables = {name: (dims[: mean.ndim], mean) for name, mean in means.items()}
    coords = {"time": grid.times} | (events if "probability" in means else {})
    return with_ids(xr.Dataset(variables, coords), cohort.ids)


def _warn_of_strangers(record: Record, cohort: Cohort) -> None:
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


def row_design_at(
    schema: Schema, cohort: Cohort, times: np.ndarray, quietly: bool = False
) -> Floats:
    """The rows' design (subject, time, column), or (subject, 1, column) if nothing changes.

    A changing covariate keeps its latest value, and is NaN where its subject's rows leave it open.
    """
    design, covariates, subjects = schema.design, cohort.covariates, np.arange(len(cohort.ids))
    if not covariates.has_changing:
        return design.row_design(covariates, subjects, None)[:, None]
    entries, is_known = covariates.in_force(schema.axis.to_unit(times))
    frame = covariates.frame(entries.ravel())
    if schema.time in frame:
        frame[schema.time] = np.tile(times, len(subjects))
    rows = design.row_design(covariates, np.repeat(subjects, len(times)), frame)
    rows = rows.reshape(*entries.shape, rows.shape[1])
    if not (names := [name for name in covariates.changing if name != schema.time]):
        return rows
    rows[~is_known] = np.nan
    if not (quietly or is_known.all()):
        subject, time = np.argwhere(~is_known)[0]
        warn(
            f"{np.sum(~is_known):,} of {is_known.size:,} predictions are NaN, such as that of "
            f"subject {cohort.ids.tolist()[subject]!r} at {schema.time} {show(times[time])}: the "
            f"value of {', '.join(names)} is not known before a subject's first row, after its "
            "last, or where rows at one time disagree. Add rows without an outcome that give it"
        )
    return rows


def population_probability(
    problem: Problem, parameters: Parameters, design: Floats, rows: Floats, times: Floats
) -> Floats | None:
    """(subject, time[, level]): the integral of P(event | eta) N(eta; mean, K(t, t)) over eta.

    That is the average over all subjects with these covariates, at `times` on [0, 1].
    """
    mean, variance = population_moments(problem, parameters, design, rows, times)
    return problem.link.event_probability(mean, variance, parameters)


def event_coords(link: Likelihood) -> dict[str, np.ndarray]:
    levels = link.event_labels
    return {} if levels is None else {"level": pd.Index(levels).to_numpy()}
