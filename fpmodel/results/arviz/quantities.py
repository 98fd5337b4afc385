"""Sets of parameters as the variables that a reader knows, on the identified scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.data.orthonormal import CONSTANT
from fpmodel.data.timeaxis import TimeAxis
from fpmodel.model.bases import times_at
from fpmodel.model.parameters import Parameters
from fpmodel.results.arviz.random_terms import item_sd, random_variables
from fpmodel.results.auxiliary import likelihood_parameters
from fpmodel.results.curves import column_curves, component_shares, threshold_values, unit_shares
from fpmodel.results.record import Record
from fpmodel.results.smooths import effect_weights

_N_TIMES, _N_S, _N_SHARES = 5, 3, 3
# The quantiles of a smooth term's knots at which it is read. There are `_N_S` of them.
_SMOOTH_AT = (0.1, 0.5, 0.9)
# ArviZ 1.x draws a panel for each number, and refuses more than this.
_MAX_PANELS = 40


def reported(record: Record, chains: Sequence[Sequence[Parameters]], times: Any) -> xr.Dataset:
    """(chain, draw, ...), for chains of equal length."""
    problem, design = record.problem, record.schema.design
    sets = [draw for chain in chains for draw in chain]
    result = xr.Dataset(coords={"chain": range(len(chains)), "draw": range(len(chains[0]))})

    def add(name: str, values: Any, **coords: Any) -> None:
        if np.size(values):
            shaped = np.reshape(values, (len(chains), -1, *np.shape(values)[1:]))
            result[name] = xr.DataArray(shaped, coords, ("chain", "draw", *coords))

    terms, is_flat = np.array(design.terms), np.array(design.kinds) == CONSTANT
    names = np.array([*problem.link.thresholds(record.parameters.link)])
    cuts = np.array([threshold_values(problem, draw) for draw in sets])
    # A constant, such as the first threshold or a lone component's share, has no R-hat.
    is_free = np.ptp(cuts, axis=0) > 0
    n_shares = min(_N_SHARES, record.parameters.factor.shape[1] - 1)
    has_free_variance = not problem.is_pointwise
    groups = likelihood_parameters(design, problem, record.parameters)
    random = [*random_variables(record), *(item_sd(record) if _draws_item_sd(chains) else ())]
    if times is None:
        room = _MAX_PANELS - 1 - is_flat.sum() - is_free.sum() - n_shares
        room -= sum(len(group.names) for group in groups)
        room -= sum(len(each.labels) for each in random)
        room -= _N_S * sum(each.is_constant for each in design.smooths)
        n_curves = np.sum(~is_flat) + _N_S * len(design.functionals) + has_free_variance
        n_curves += len(record.parameters.units)
        n_curves += _N_S * sum(not each.is_constant for each in design.smooths)
        times = default_times(record, int(np.clip(room // n_curves, 1, _N_TIMES)))
    grid = record.grid(times, draws=len(sets), columns=design.to_terms.shape[1])
    if not len(times := grid.labels):
        raise ValueError("times must hold at least one time")
    columns = np.array([column_curves(problem, draw, grid.scaled) for draw in sets])
    curves = design.to_terms @ columns
    add("coef", curves[:, ~is_flat], term=terms[~is_flat], time=times)
    add("constant", curves[:, is_flat, 0], constant_term=terms[is_flat])
    for term in design.functionals:
        s = _rounded(term.axis, term.axis.grid(_N_S))
        surface = term.values(term.axis.to_unit(s)) @ design.to_splines(term) @ columns
        name = term.name.replace("/", "_")  # a DataTree takes it for a path
        add(f"surface_{name}", surface, **{f"s_{name}": s, "time": times})
    for smooth in design.smooths:
        x = _rounded(TimeAxis(smooth.knots[[0, -1]]), np.quantile(smooth.knots, _SMOOTH_AT))
        effects = effect_weights(record, smooth, x) @ columns
        name = smooth.covariate.replace("/", "_")
        if smooth.is_constant:
            add(f"smooth_{name}", effects[..., 0], **{f"{name}_value": x})
        else:
            add(f"smooth_{name}", effects, **{f"{name}_value": x, "time": times})
    if has_free_variance:
        variances = [
            problem.at_zero(draw).variances(problem.values(grid.scaled, draw)) for draw in sets
        ]
        add("curve_variance", variances, time=times)
    if record.parameters.units.size:
        by_unit = [*map(unit_shares(problem, grid.scaled), sets)]
        add("variance_share", by_unit, unit=list(record.schema.units), time=times)
    for each in random:
        add(each.name, [*map(each.quantity, sets)], **{each.dim: each.labels})
    if problem.has_own_noise:
        add("noise_variance", [draw.noise_variance for draw in sets])
    for group in groups:
        values = np.array([*map(group.quantity, sets)])
        name = group.names[0].removesuffix("[Intercept]")
        if name != group.names[0]:
            labels = [each[len(name) + 1 : -1] for each in group.names]
            name = name.replace("/", "_")
            add(name, values, **{f"{name}_term": labels})
        else:
            add(group.names[0], values[:, 0])
    add("thresholds", cuts[:, is_free], threshold=names[is_free])
    shares = [component_shares(problem, draw, n_shares) for draw in sets]
    add("share", shares, component=np.arange(1, n_shares + 1))
    return result


def _draws_item_sd(chains: Sequence[Sequence[Parameters]]) -> bool:
    """Otherwise its spread would be only the noise's, and pass for its uncertainty."""
    return any(np.ptp([draw.item_variances for draw in chain], axis=0).any() for chain in chains)


def default_times(record: Record, count: int) -> np.ndarray:
    """Observed times that are spread evenly on the basis's clock."""
    readings = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    targets, cohort = times_at(record.problem.process.basis, readings), record.cohort
    nearest = [np.abs(cohort.panel.times - target).argmin() for target in targets]
    times = np.unique(cohort.times[nearest])
    return times if record.problem.is_by_visit else _rounded(record.schema.axis, times)


def _rounded(axis: TimeAxis, times: np.ndarray) -> np.ndarray:
    """They become labels, so each takes the fewest digits that keep it in its place."""
    if times.dtype.kind != "f":
        return times
    slack = 0.02 * np.diff(times).min(initial=axis.length)

    def shortest(time: float) -> float:
        # An end of the domain may have to be rounded inward.
        starts = time, time + slack / 2, time - slack / 2
        options = (float(f"{start:.{digits}g}") for digits in range(1, 17) for start in starts)
        near = (option for option in options if abs(option - time) <= slack)
        return next((option for option in near if axis.ends[0] <= option <= axis.ends[1]), time)

    return np.array([*map(shortest, times)])
