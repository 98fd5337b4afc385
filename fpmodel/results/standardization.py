"""Adjusted means and comparisons with their limits, as labelled arrays."""

from functools import partial
from typing import Any

import attrs
import numpy as np
import xarray as xr

from fpmodel.results.comparisons import Comparison, Means, Request
from fpmodel.results.distribution import Distribution
from fpmodel.results.estimands import as_dataset, band, band_sizes, over_time, report
from fpmodel.results.normal import NormalDistribution
from fpmodel.results.scenarios import subject_weights
from fpmodel.results.unit_sizes import describe_gap


def standardized(
    errors: Distribution, asked: Means, request: Request, times: Any, over: Any, level: float
) -> xr.Dataset:
    """At the `times`, or as one mean `over` a stretch of time."""
    if times is not None and over is not None:
        raise ValueError("give times for a curve, or over= for one mean, but not both")
    record, grid = asked.record, asked.record.grid(times)
    if not len(grid.times):
        raise ValueError("times is empty")
    errors.check_size(band_sizes(record, asked.coords, grid if over is None else None))
    stretch = None if over is None else asked.stretch(over)
    distribution = errors.for_averages(subject_weights(record.schema, record.cohort, request.unit))
    if isinstance(distribution, NormalDistribution) and distribution.is_augmented:
        # Its axes start from the centre, and move nothing but the curves.
        population = attrs.evolve(asked.population, is_linearized=True)
        asked = attrs.evolve(asked, population=population)
    visited = stretch.grid if stretch else grid
    asked.population.check_size(visited)
    asked.warn_of_open_covariates(visited.times)
    centre, transform = distribution.centre, asked.transform
    if stretch:
        mean = asked.over(stretch, centre)
        found = report(distribution, mean, stretch.grid.scaled[:1], level, transform)
    else:
        found = band(distribution, partial(asked.at, centre=centre), grid, level, transform)
    if isinstance(asked, Comparison):
        asked.refuse_undefined(np.isnan(found.limits["estimate"]) & ~found.hidden)
        is_of_fitted = request.unit is None and request.table is None
        if is_of_fitted and isinstance(errors, NormalDistribution):
            found.cautions.extend(describe_gap(errors, asked, stretch))
    if stretch:
        limits = {name: each[..., 0] for name, each in found.limits.items()}
        result = as_dataset(limits, asked.coords, found.cautions)
    else:
        result = over_time(record, found, asked.coords, grid)
        result = result.transpose(..., "time", "level", missing_dims="ignore")
    # A covariate that is called "level", say, leaves its dimension as it is.
    for dim, name in {"value": asked.variable, "group": request.by}.items():
        if dim in asked.coords and name not in (*result.variables, "time", "level"):
            result = result.rename({dim: name})
    unit = str(record.schema.units[-1] if request.unit is None else request.unit)
    about = {"variable": asked.variable, "quantity": record.problem.link.quantity, "unit": unit}
    return result.assign_attrs(level=level, **about)
