"""How units differ beyond their curves, as ArviZ's variables: slopes, groups and items."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import Quantity
from fpmodel.results.record import Record
from fpmodel.results.slope_variances import slope_parameters
from fpmodel.results.unit_effects import group_sds, item_curves, item_sds, sds_over_rows


class Variable(NamedTuple):
    """A `quantity` with an entry for each of the `labels` of the dimension `dim`."""

    name: str
    dim: str
    labels: list[str]
    quantity: Quantity

    def over(self, sets: Sequence[Parameters], dim: str) -> xr.DataArray:
        values = np.array([*map(self.quantity, sets)])
        return xr.DataArray(values, {self.dim: self.labels}, (dim, self.dim))


def random_variables(record: Record) -> Iterator[Variable]:
    """Those that move from one set of parameters to the next. All are on the identified scale."""
    design, problem = record.schema.design, record.problem
    named = list(slope_parameters(design, problem, "standardized"))
    for kind, dim in (("sd", "slope"), ("correlation", "slope_pair")):
        if parts := [each for each in named if each.names[0].startswith(f"{kind}[")]:
            labels = [name[len(kind) + 1 : -1] for each in parts for name in each.names]
            quantity = partial(_joined, [each.quantity for each in parts])
            yield Variable(f"slope_{kind}", dim, labels, quantity)
    if labels := [*map(str, design.random.group_labels)]:
        yield Variable("group_sd", "group", labels, partial(group_sds, problem))
    yield from fitted_item_sd(record)


def fitted_item_sd(record: Record) -> Iterator[Variable]:
    """The sd between the study's own items, which is a finite-population sd."""
    if names := [each.name for each in record.schema.design.random.crossed]:
        yield Variable("fitted_item_sd", "crossed_unit", names, partial(_fitted_item_sds, record))


def item_sd(record: Record) -> Iterator[Variable]:
    """That of a new item's curve. A run holds its ratio to the noise fixed, and NUTS draws it."""
    if names := [each.name for each in record.schema.design.random.crossed]:
        yield Variable("item_sd", "crossed_unit", names, partial(item_sds, record))


def fixed_variables(record: Record, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """The estimate of the items' sd, if the `posterior` has no draws of it."""
    return {
        each.name: each.over([record.parameters], "draw").squeeze("draw")
        for each in item_sd(record)
        if each.name not in posterior
    }


def _joined(quantities: list[Quantity], parameters: Parameters) -> Floats:
    return np.concatenate([quantity(parameters) for quantity in quantities])


def _fitted_item_sds(record: Record, parameters: Parameters) -> Floats:
    problem, units = record.problem, range(len(record.schema.design.random.crossed))
    curves = (item_curves(record, k, problem.bins.times)(parameters) for k in units)
    return sds_over_rows(problem, [each.var(axis=0, ddof=1) for each in curves])
