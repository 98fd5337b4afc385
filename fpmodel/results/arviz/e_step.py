"""One E-step's draws of the subjects' curves, at fixed parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.compiled.mixture import log_probabilities
from fpmodel.model.rows import row_mean
from fpmodel.results.arviz import Groups
from fpmodel.results.draws import require_draws
from fpmodel.results.history import parameters_at
from fpmodel.results.record import Record, labelled

_N_TIMES = 5


def e_step_groups(
    record: Record, path: xr.Dataset, iteration: int | None, subjects: Sequence[Any] | None
) -> Groups:
    require_draws(record.draws)
    last = record.history.sizes["iteration"]
    iteration = last if iteration is None else iteration
    if not isinstance(iteration, int | np.integer) or not 1 <= abs(iteration) <= last:
        raise ValueError(f"iteration must be from 1 to {last}, not {iteration!r}")
    index = iteration - 1 if iteration > 0 else last + iteration
    draws = (
        record.final_draws if index == last - 1 else record.draws.isel(iteration=index, drop=True)
    )
    draws = _of_subjects(record, draws, subjects).load()
    problem, parameters = record.problem, parameters_at(record.history, index)
    rows = draws["observation"].values
    weights = draws["weights"].values.astype(float)

    times = record.schema.axis.grid(_N_TIMES)
    on_grid = problem.values(record.schema.axis.to_unit(times), parameters)
    owners = np.searchsorted(draws["subject"].values, problem.panel.owners()[rows])
    mean = row_mean(problem, parameters, rows)
    curves = np.array([mean.given(draw[owners]) for chain in weights for draw in chain])
    ends = problem.link.intervals(problem.panel.outcomes[rows], parameters.link)
    lower, upper = (np.ascontiguousarray(end) for end in ends)
    sd = np.full(len(rows), np.sqrt(parameters.noise_variance))
    pointwise = log_probabilities(lower, upper, sd, curves, problem.noise_law)

    draws = labelled(record.cohort, draws).drop_dims("basis").assign_coords(time=times)
    draws = draws.assign(
        curve=(("chain", "draw", "subject", "time"), weights @ on_grid.T),
        y=(draws["latent"].dims, pointwise.reshape(draws["latent"].shape)),
        lower=("observation", lower),
        upper=("observation", upper),
    )
    # Constants have no R-hat: rows seen exactly, and the roughness of straight lines.
    names = ["curve"] + ["latent"] * bool(np.any(lower < upper))
    names += ["roughness"] * bool(len(problem.roughness_root))
    posterior = draws[names].astype(float)
    if "latent" in names and np.any(lower == upper):
        posterior = posterior.isel(observation=lower < upper)
    return {
        "posterior": posterior,
        "log_likelihood": draws[["y"]],
        "observed_data": draws[["lower", "upper"]],
        "em_history": path,
    }


def _of_subjects(record: Record, draws: xr.Dataset, subjects: Sequence[Any] | None) -> xr.Dataset:
    if subjects is None:
        return draws
    wanted = pd.Index(subjects if pd.api.types.is_list_like(subjects) else [subjects])
    places = record.cohort.ids.get_indexer(wanted)
    if (absent := wanted[~np.isin(places, draws["subject"])]).size:
        raise ValueError(
            f"no draws were kept for subject {absent.tolist()[0]!r}; fit.draws.subject lists "
            "those that were"
        )
    places = np.unique(places)
    return draws.sel(subject=places, observation=record.cohort.panel.rows_of(places))
