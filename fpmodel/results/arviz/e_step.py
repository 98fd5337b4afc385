"""One E-step's draws of the subjects' curves, at fixed parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.data.units import as_text, ids_of
from fpmodel.model.rows import row_mean
from fpmodel.results.arviz import Groups
from fpmodel.results.arviz.random_terms import item_sd, random_variables
from fpmodel.results.draws import require_draws
from fpmodel.results.history import parameters_at
from fpmodel.results.record import Record, observation_coords

N_TIMES = 5


def iteration_index(record: Record, iteration: int | None) -> int:
    """From an iteration that counts from 1, or back from -1. By default the last."""
    last = record.history.sizes["iteration"]
    iteration = last if iteration is None else iteration
    if not isinstance(iteration, int | np.integer) or not 1 <= abs(iteration) <= last:
        raise ValueError(f"iteration must be from 1 to {last}, not {iteration!r}")
    return iteration - 1 if iteration > 0 else last + iteration


def draws_at(record: Record, index: int, subjects: Sequence[Any] | None) -> xr.Dataset:
    require_draws(record.draws)
    is_last = index == record.history.sizes["iteration"] - 1
    draws = record.final_draws if is_last else record.draws.isel(iteration=index, drop=True)
    return _of_subjects(record, draws, subjects).load()


def e_step_groups(
    record: Record, path: xr.Dataset, iteration: int | None, subjects: Sequence[Any] | None
) -> Groups:
    index = iteration_index(record, iteration)
    draws = draws_at(record, index, subjects)
    problem, parameters = record.problem, parameters_at(record.history, index)
    rows = draws["observation"].values
    weights = draws["weights"].values.astype(float)

    times = record.schema.axis.grid(N_TIMES)
    on_grid = problem.values(record.schema.axis.to_unit(times), parameters)
    owners = np.searchsorted(draws["subject"].values, problem.panel.owners()[rows])
    mean = row_mean(problem, parameters, rows)
    effects = np.concatenate([weights, *([draws["slopes"]] if "slopes" in draws else [])], axis=3)
    curves = np.array([mean.given(draw[owners]) for chain in effects for draw in chain])
    outcomes = problem.panel.outcomes[rows]
    auxiliary = problem.auxiliary(parameters, problem.panel.link_design[rows])
    of_rows = problem.link.rows(outcomes, auxiliary, curves.mean(axis=0))
    pointwise, is_drawn = of_rows.log_probability(curves), ~of_rows.is_measured
    lower, upper = problem.link.intervals(outcomes, auxiliary.link)

    by_unit = _unit_curves(record, draws, on_grid) | _slopes(record, draws)
    coords = observation_coords(record.cohort, rows) | {"time": times}
    coords["subject"] = as_text(record.cohort.ids)[draws["subject"].values]
    draws = draws.drop_dims("basis").assign_coords(coords)
    draws = draws.assign(
        curve=(("chain", "draw", "subject", "time"), weights @ on_grid.T),
        y=(draws["latent"].dims, pointwise.reshape(draws["latent"].shape)),
        lower=("observation", lower),
        upper=("observation", upper),
    )
    # Constants have no R-hat: rows seen exactly, and the roughness of straight lines.
    names = ["curve"] + ["latent"] * bool(is_drawn.any())
    names += ["roughness"] * bool(len(problem.roughness_root))
    posterior = draws[names].assign(by_unit).astype(float)
    if "latent" in names and not is_drawn.all():
        posterior = posterior.isel(observation=is_drawn)
    # A row far beyond its limit is certain in every draw. It adds 0, and makes loo of 1.x fail.
    is_certain = ~pointwise.any(axis=0)
    return {
        "posterior": posterior,
        "log_likelihood": draws[["y"]].isel(observation=~is_certain),
        "observed_data": draws[["lower", "upper"]],
        "em_history": _with_random_terms(record, path),
    }


def _unit_curves(record: Record, draws: xr.Dataset, on_grid: Floats) -> dict[str, xr.DataArray]:
    """What each nested unit adds to the mean, once for each unit."""
    by_name, nesting = {}, record.cohort.panel.nesting
    for unit, name in enumerate(nesting.names if nesting.depth > 1 else ()):
        owners, first = np.unique(nesting.owners(unit)[draws["subject"].values], return_index=True)
        curves = draws["unit_weights"].values[:, :, first, unit] @ on_grid.T
        name = str(name).replace("/", "_")  # a DataTree takes it for a path
        coords = {f"{name}_unit": as_text(ids_of(record.cohort.ids, nesting, unit))[owners]}
        by_name[f"{name}_curve"] = xr.DataArray(curves, coords, ["chain", "draw", *coords, "time"])
    return by_name


def _slopes(record: Record, draws: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each unit's slopes less their means, for a unit of each covariate, once for each unit."""
    by_name, nesting = {}, record.cohort.panel.nesting
    slopes = record.schema.design.random.slopes
    for level in sorted({each.level for each in slopes}):
        places = [k for k, each in enumerate(slopes) if each.level == level]
        owners, first = np.unique(nesting.owners(level)[draws["subject"].values], return_index=True)
        values = draws["slopes"].values[:, :, first][..., places] / [slopes[k].sd for k in places]
        prefix = f"{nesting.names[level]}_".replace("/", "_") * (nesting.depth > 1)
        ids = as_text(ids_of(record.cohort.ids, nesting, level))[owners]
        coords = {f"{prefix}unit" if prefix else "subject": ids}
        coords[f"{prefix}slope_term"] = np.array([slopes[k].term for k in places])
        by_name[f"{prefix}slope_deviation"] = xr.DataArray(
            values, coords, ["chain", "draw", *coords]
        )
    return by_name


def _with_random_terms(record: Record, path: xr.Dataset) -> xr.Dataset:
    """The history's own `slope_sd`, which pools any groups, stays as it is."""
    variables = [*random_variables(record), *item_sd(record)]
    sets = [
        parameters_at(record.history, k) for k in range(path.sizes["iteration"] * bool(variables))
    ]
    for each in variables:
        if each.name not in path:
            # It keeps the labels that it has, which need not be text.
            added = each.over(sets, "iteration")
            path = path.assign({each.name: added.variable if each.dim in path.coords else added})
    return path


def _of_subjects(record: Record, draws: xr.Dataset, subjects: Sequence[Any] | None) -> xr.Dataset:
    if subjects is None:
        return draws
    given, ids = subjects if pd.api.types.is_list_like(subjects) else [subjects], record.cohort.ids
    by_text = dict(zip(as_text(ids), ids, strict=True)) if ids.nlevels > 1 else {}
    wanted, kept = pd.Index([by_text.get(name, name) for name in given]), draws["subject"].values
    # An outer unit's id stands for all its subjects.
    ids = ids.droplevel(list(range(wanted.nlevels, ids.nlevels)))[kept]
    if (absent := wanted[~wanted.isin(ids)]).size:
        raise ValueError(
            f"no draws were kept for subject {absent.tolist()[0]!r}; fit.draws.subject lists "
            "those that were"
        )
    places = kept[ids.isin(wanted)]
    return draws.sel(subject=places, observation=record.cohort.panel.rows_of(places))
