"""The band of a smooth term, against its covariate."""

from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.data.design import Design
from fpmodel.data.smooth import Smooth
from fpmodel.results.curves import column_curves
from fpmodel.results.distribution import Distribution
from fpmodel.results.estimands import Estimand, report
from fpmodel.results.record import Record
from fpmodel.results.scales import Asked, scale_named

_N_VALUES, _N_TIMES = 101, 5


class SmoothBand(NamedTuple):
    limits: dict[str, Floats]
    coords: dict[str, Any]
    cautions: list[str]


def smooth_named(design: Design, name: str) -> Smooth:
    """By its covariate, or by its term."""
    for smooth in design.smooths:
        if name in (
            smooth.label,
            smooth.covariate,
            smooth.covariate.strip("`"),
            f"s({smooth.covariate})",
        ):
            return smooth
    known = [each.label for each in design.smooths]
    raise ValueError(f"the formula has no s({name}); its smooth terms are {known}")


def smooth_band(
    distribution: Distribution,
    name: str,
    values: Any,
    times: Any,
    level: float,
    reference: float | None,
    scale: Asked,
) -> SmoothBand:
    """f(x, t) = (x - x0) beta(t) + sum over splines of (b_k(x) - b_k(x0)) gamma_k(t)."""
    check_between("level", level, 0, 1)
    record, named = distribution.record, scale_named(scale)
    smooth, axis = smooth_named(record.schema.design, name), record.schema.axis
    whole = np.linspace(smooth.knots[0], smooth.knots[-1], _N_VALUES)
    values = whole if values is None else _finite(values, "values")
    grid = record.grid(
        axis.grid(1 if smooth.is_constant else _N_TIMES)
        if times is None or smooth.is_constant
        else times
    )

    def estimand(x: Floats) -> Estimand:
        weights = effect_weights(record, smooth, x, reference)
        return Estimand(
            lambda at: weights @ column_curves(record.problem, at, grid.scaled, named),
            lambda: weights[:, None],
        )

    deviations = distribution.deviations(estimand(whole).quantity)
    critical = distribution.critical_value(deviations.swapaxes(1, 2), level)
    found = report(distribution, estimand(values), grid.scaled, level, critical_value=critical)
    limits = {key: each.T for key, each in found.limits.items() if key != "p_value"}
    if smooth.is_constant:
        return SmoothBand(
            {key: each[0] for key, each in limits.items()}, {"value": values}, found.cautions
        )
    return SmoothBand(limits, {"time": grid.labels, "value": values}, found.cautions)


def effect_weights(
    record: Record, smooth: Smooth, x: Floats, reference: float | None = None
) -> Floats:
    """(value, column): times the columns' curves, the effect at `x` less that at the `reference`,
    or else less its mean."""
    if reference is None:
        return _weights(record, smooth, x) - _mean_row(record, smooth)
    return _weights(record, smooth, x) - _weights(record, smooth, _finite(reference, "reference"))


def _weights(record: Record, smooth: Smooth, x: Floats) -> Floats:
    """(value, column)."""
    return np.column_stack([x, smooth.values(x)]) @ record.schema.design.to_smooth(smooth)


def _mean_row(record: Record, smooth: Smooth) -> Floats:
    """(column,): the mean of `_weights` over the fitted rows, by their sampling weights."""
    panel, design = record.cohort.panel, record.schema.design
    of_subjects = np.average(panel.design, 0, panel.weights * panel.counts)
    of_rows = np.average(panel.row_design, 0, np.repeat(panel.weights, panel.counts))
    inverse, to_smooth = np.linalg.inv(design.transform), design.to_smooth(smooth)
    return np.append(of_subjects, of_rows) @ inverse @ (to_smooth @ inverse).T @ to_smooth


def _finite(values: Any, what: str) -> Floats:
    numbers = np.atleast_1d(values)
    if numbers.ndim > 1 or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"{what} must be finite numbers, not {values!r}")
    return numbers.astype(float)
