"""The parameters and diagnostics of every iteration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.amcem.trajectory import Entry
from fpmodel.data.schema import Schema
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.auxiliary import likelihood_parameters
from fpmodel.results.curves import coef_curves, component_shares, threshold_values, unit_shares
from fpmodel.results.slope_variances import slope_sds

_N_TIMES = 25
# The variable and the dimensions that hold each field of the parameters, unless it is empty.
_FIELDS = {
    "noise_variance": ("noise_variance",),
    "coef": ("coef_weights", "column", "basis"),
    "covariance": ("covariance_weights", "basis", "other_basis"),
    "link": ("link_parameters", "link_parameter"),
    "link_coef": ("link_weights", "link_weight"),
    "row_coef": ("row_weights", "row_weight"),
    "process": ("process_parameters", "process_parameter"),
    "units": ("unit_covariance_weights", "unit", "basis", "other_basis"),
    "slopes": ("slope_covariance_weights", "slope_unit", "slope", "random_column"),
    "groups": (
        "group_covariance_weights",
        "group",
        "group_unit",
        "random_column",
        "other_random_column",
    ),
    "group_shares": ("group_share", "group"),
    "item_coef": ("item_weights", "item_weight"),
    "item_variances": ("item_variances", "crossed_unit", "item_shape"),
}


def tabulate(entries: Sequence[Entry], problem: Problem) -> xr.Dataset:
    """The history as it is saved."""
    return with_parameters(diagnostics_of(entries), [e.parameters for e in entries], problem)


def diagnostics_of(entries: Sequence[Entry]) -> xr.Dataset:
    names = dict.fromkeys(name for entry in entries for name in entry.diagnostics)
    return xr.Dataset(
        {
            "phase": ("iteration", [entry.phase for entry in entries]),
            **{n: ("iteration", [e.diagnostics.get(n, np.nan) for e in entries]) for n in names},
        },
        coords={"iteration": np.arange(1, len(entries) + 1)},
    )


def with_parameters(
    history: xr.Dataset, path: Sequence[Parameters], problem: Problem
) -> xr.Dataset:
    history = history.assign(parameter_arrays(path, "iteration"))
    kernels = [[*map(problem.process.own_parameters, point.by_unit)] for point in path]
    for name in kernels[-1][-1]:
        by_unit = [[kernel[name] for kernel in levels] for levels in kernels]
        values = xr.Variable(("iteration", "unit"), by_unit)
        history[f"process_{name}"] = values if path[-1].units.size else values.isel(unit=0)
    if labels := list(problem.link.thresholds(path[0].link)):
        thresholds = [threshold_values(problem, point) for point in path]
        history["thresholds"] = ("iteration", "threshold"), thresholds
        history.coords["threshold"] = labels
    return history


def parameter_arrays(sets: Sequence[Parameters], dim: str) -> dict[str, Any]:
    """As the variables of a dataset."""
    return {
        name: ((dim, *dims), [getattr(point, field) for point in sets])
        for field, (name, *dims) in _FIELDS.items()
        if np.size(getattr(sets[-1], field))
    }


def parameters_at(arrays: xr.Dataset, index: int) -> Parameters:
    """The reverse, for one position."""
    held = {field: name for field, (name, *_) in _FIELDS.items() if name in arrays.variables}
    fields = {field: arrays.variables[name].values[index] for field, name in held.items()}
    return Parameters(**fields)


def with_curves(history: xr.Dataset, schema: Schema, problem: Problem) -> xr.Dataset:
    """Add the coefficient curves, the covariance, its shares and the likelihood's parameters."""
    times = schema.axis.grid(_N_TIMES)
    scaled = schema.axis.to_unit(times)
    path = [parameters_at(history, index) for index in range(history.sizes["iteration"])]
    shares = [component_shares(problem, point, problem.n_basis) for point in path]
    coef = [*map(coef_curves(schema.design, problem, scaled), path)]
    covariance = [problem.covariance(scaled, point) for point in path]
    if path[-1].units.size:
        units = range(len(schema.units))
        by_unit = [[problem.covariance(scaled, point, unit=k) for k in units] for point in path]
        variance_shares = [*map(unit_shares(problem, scaled), path)]
        history = history.assign(
            unit_covariance=(("iteration", "unit", "time", "other_time"), by_unit),
            variance_share=(("iteration", "unit", "time"), variance_shares),
        ).assign_coords(unit=list(schema.units))
    if labels := list(schema.design.random.group_labels):
        by_group = [[problem.covariance(scaled, g) for g in point.by_group] for point in path]
        history = history.assign(
            group_covariance=(("iteration", "group", "time", "other_time"), by_group)
        ).assign_coords(group=labels)
    if slopes := schema.design.random.slopes:
        sds = [slope_sds(slopes, point) for point in path]
        history = history.assign(slope_sd=(("iteration", "slope"), sds))
        history.coords["slope"] = [slope.name for slope in slopes]
    if groups := likelihood_parameters(schema.design, problem, path[-1]):
        values = [np.concatenate([group.quantity(point) for group in groups]) for point in path]
        history = history.assign(likelihood_parameters=(("iteration", "parameter"), values))
        history.coords["parameter"] = [name for group in groups for name in group.names]
    if not problem.has_own_noise:
        history = history.drop_vars("noise_variance")
    return history.assign(
        coef=(("iteration", "term", "time"), coef),
        covariance=(("iteration", "time", "other_time"), covariance),
        share=(("iteration", "component"), shares),
    ).assign_coords(
        term=schema.design.terms,
        time=schema.axis.labelled(times),
        other_time=schema.axis.labelled(times),
        component=np.arange(1, problem.n_basis + 1),
    )
