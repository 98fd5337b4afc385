"""The intervals of all that is no curve: variances, thresholds and named parameters."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.data.columns import as_frame, select
from fpmodel.results.auxiliary import at_rows, likelihood_parameters
from fpmodel.results.curves import (
    Quantity,
    component_shares,
    is_noise_identified,
    threshold_values,
)
from fpmodel.results.distribution import ATANH, LOG, LOGIT, PLAIN, Distribution, Transform
from fpmodel.results.estimands import as_dataset
from fpmodel.results.scales import Asked, scale_named
from fpmodel.results.slope_variances import slope_parameters

_N_SHARES = 4
TRANSFORMS = {None: PLAIN, "log": LOG, "logit": LOGIT, "atanh": ATANH}
UNIDENTIFIED = (
    "the noise variance is unidentified: {count} visits cannot tell it from the subjects' curves, "
    "so only the prior divides the variance between them"
)


def intervals_at(distribution: Distribution, table: Any, level: float) -> xr.Dataset:
    """(row, parameter): the likelihood's parameters at each row of a table of covariates."""
    record, design = distribution.record, distribution.record.schema.design
    names = [name for part in design.of_parameters for name in part.formula.covariates]
    table = select(as_frame(table, names), names)
    distribution.check_size({"rows": len(table)})
    groups = list(at_rows(record.problem, record.parameters, design.link_columns(table)))
    if not (groups and len(table)):
        raise ValueError("table= needs rows, and a likelihood that has parameters")
    with record.threads():
        limits = partial(distribution.limits, level=level, centre=record.parameters)
        parts = [limits(each.quantity, transform=TRANSFORMS[each.scale]) for each in groups]
    columns = {key: np.column_stack([part[key] for part in parts]) for key in parts[0]}
    del columns["p_value"]
    coords = {"row": table.index.to_numpy(), "parameter": [each.names[0] for each in groups]}
    return as_dataset(columns, coords)


def all_intervals(distribution: Distribution, level: float, scale: Asked = None) -> xr.Dataset:
    """(parameter,). The attribute `notes` says if the noise is unidentified."""
    problem, fitted = distribution.record.problem, distribution.record.parameters
    link, n_shares = problem.link, min(_N_SHARES, problem.rank or problem.n_basis)
    groups = likelihood_parameters(distribution.record.schema.design, problem, fitted)
    of_slopes = list(
        slope_parameters(distribution.record.schema.design, problem, scale_named(scale))
    )
    names = [
        *["noise_variance"] * problem.has_own_noise,
        *(f"threshold[{name}]" for name in link.thresholds(fitted.link)),
        *(name for group in groups for name in group.names),
        *(f"share[{index + 1}]" for index in range(n_shares)),
        *(name for group in of_slopes for name in group.names),
    ]
    quantities: list[tuple[Quantity, Transform]] = [
        (lambda point: np.full(int(problem.has_own_noise), point.noise_variance), LOG),
        (lambda point: threshold_values(problem, point), PLAIN),
        *((group.quantity, TRANSFORMS[group.scale]) for group in groups),
        (lambda point: component_shares(problem, point, n_shares), LOGIT),
    ]
    # Lighter smoothing is for the curves' sake, so these are centred on the estimate itself.
    with distribution.record.threads():
        limits = partial(distribution.limits, level=level, centre=fitted)
        parts = [limits(quantity, transform=transform) for quantity, transform in quantities]
        for each in of_slopes:
            spread = distribution.unshrunk(each.quantity)
            parts.append(limits(each.quantity, transform=TRANSFORMS[each.scale], spread=spread))
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    del columns["p_value"]
    notes = ""
    if problem.has_own_noise and not is_noise_identified(problem):
        # Thresholds are in units of the curves' standard deviation, which is then open too.
        notes = UNIDENTIFIED.format(count=problem.panel.n_times)
        columns |= {key: columns[key] * np.nan for key in columns if key != "estimate"}
    return as_dataset(columns, {"parameter": names}).assign_attrs(notes=notes)
