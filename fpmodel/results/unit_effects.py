"""Each unit's own slopes, each item's own curve, and how much items and groups vary."""

from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.data.units import ids_of
from fpmodel.marginal.importance import unit_effects
from fpmodel.model.items import by_crossed_unit
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.curves import Quantity
from fpmodel.results.record import Grid, Record, with_ids
from fpmodel.results.scales import Asked, rescaling, scale_named


def own_slopes(record: Record, sets: list[Parameters], unit: Any, scale: Asked) -> xr.Dataset:
    """E[b | outcomes] and its sd under EP, averaged over the `sets` of parameters."""
    design, problem = record.schema.design, record.problem
    if not (slopes := design.random.slopes):
        raise ValueError("the formula has no random slope, such as (x | id)")
    units = list(dict.fromkeys(each.unit for each in slopes))
    if (unit := units[0] if unit is None and len(units) == 1 else unit) not in units:
        raise ValueError(f"unit must be one of {units}, which have random slopes, not {unit!r}")
    places = [k for k, each in enumerate(slopes) if each.unit == unit]
    level, terms = slopes[places[0]].level, [slopes[k].term for k in places]
    columns, sds = problem.n_basis + np.array(places), np.array([slopes[k].sd for k in places])
    # A slope's mean is the term of the same name, averaged over the rows' times.
    to_means = np.array([[_unwrapped(name) == t for name in design.terms] for t in terms])
    coef = record.coef(Grid(problem.bins.times, problem.bins.times), scale)
    deviations, variances, means = [], [], []
    for parameters in sets:
        effects = unit_effects(problem, parameters)[level]
        factor = rescaling(problem, parameters, np.zeros(1), scale_named(scale)) / sds
        deviations.append(effects.means[:, columns] * factor)
        variances.append(effects.variances[:, columns] * factor**2)
        means.append(to_means @ coef(parameters) @ problem.bins.shares)
    deviation = np.mean(deviations, axis=0)
    # A slope in I(x - 5) beside the term x has a mean, but none by its own name.
    parts = [part for part in design.random.of_slopes if part.level == level for _ in part.terms]
    is_fixed = [
        bool({*part.formula.covariates} & {*design.formula.mean_covariates}) for part in parts
    ]
    mean = np.where(to_means.any(axis=1) | ~np.array(is_fixed), np.mean(means, axis=0), np.nan)
    variables = {
        "estimate": deviation + mean,
        "deviation": deviation,
        "sd": np.sqrt(np.mean(variances, axis=0) + np.var(deviations, axis=0)),
    }
    result = xr.Dataset(
        {n: (("subject", "term"), v) for n, v in variables.items()}, {"term": terms}
    )
    return with_ids(result, ids_of(record.cohort.ids, problem.panel.nesting, level))


def _unwrapped(name: str) -> str:
    """A column's name without constant(), which may close before a level, as in
    constant(a)[T.b]."""
    if not name.startswith("constant("):
        return name
    inside = name.removeprefix("constant(")
    return inside[:-1] if inside.endswith(")") else inside.replace(")[", "[", 1)


def crossed_named(record: Record, unit: Any) -> int | None:
    """The place of a call's `unit=` among the crossed units, if it is one."""
    names = [each.name for each in record.schema.design.random.crossed]
    return names.index(unit) if unit in names else None


def item_curves(record: Record, crossed: int, times: Floats) -> Quantity:
    """(item, time): c_k(t)."""
    shapes, layout = _shapes(record, times), record.cohort.panel.layout
    return lambda parameters: by_crossed_unit(layout, parameters.item_coef)[crossed] @ shapes.T


def item_covariance(record: Record, crossed: int, times: Floats) -> Quantity:
    """(time, time): that of a new item's curve."""
    shapes = _shapes(record, times)
    return lambda at: shapes * record.problem.item_variances(at)[crossed] @ shapes.T


def sds_over_rows(problem: Problem, variances: list[Floats]) -> Floats:
    """The root of the mean over the rows, from each one's variances in the bins of time."""
    return np.sqrt(np.array(variances) @ problem.bins.shares)


def group_sds(problem: Problem, parameters: Parameters) -> Floats:
    groups = problem.at_zero(parameters).by_group
    return sds_over_rows(problem, [problem.variances(group.covariance) for group in groups])


def item_sds(record: Record, parameters: Parameters) -> Floats:
    problem, units = record.problem, range(len(parameters.item_variances))
    covariances = (item_covariance(record, k, problem.bins.times)(parameters) for k in units)
    return sds_over_rows(problem, [each.diagonal() for each in covariances])


def _shapes(record: Record, times: Floats) -> Floats:
    return record.problem.process.basis.evaluate(times) @ record.problem.item_shapes
