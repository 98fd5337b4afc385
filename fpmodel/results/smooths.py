"""The band of a smooth term, against its covariate."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.base.sizes import check_length
from fpmodel.base.validators import check_between
from fpmodel.data.columns import with_columns
from fpmodel.data.orthonormal import CONSTANT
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


class Effect(NamedTuple):
    """A term that is a curve in one covariate: an `s()`, or a spline such as `bs(age, df=4)`.

    Attributes
    ----------
    label, covariate : the term, and what is inside it
    columns : those of the table that it reads
    weights : from values of the covariate to (value, column), as `effect_weights` is
    at_rows : gives the covariate at each fitted row
    """

    label: str
    covariate: str
    columns: list[str]
    is_constant: bool
    weights: Callable[[Floats], Floats]
    at_rows: Callable[[], Floats]


def effects(record: Record) -> Iterator[Effect]:
    design = record.schema.design
    smooths = {each.label: each for each in design.smooths}
    for factor in design.formula.right.used:
        for label in {factor.label, f"constant({factor.label})"} & design.groups.keys():
            if smooth := smooths.get(label):
                weights = partial(effect_weights, record, smooth)
                at_rows = partial(_column_at_rows, record, smooth.column)
                yield Effect(
                    label,
                    smooth.covariate.replace("`", ""),
                    factor.columns,
                    smooth.is_constant,
                    weights,
                    at_rows,
                )
            elif len(design.groups[label]) > 1 and _is_of_one_number(record, factor):
                (name,), is_constant = (
                    factor.columns,
                    design.kinds[design.groups[label][0]] == CONSTANT,
                )
                weights = partial(_spline_weights, record, design.groups[label], name)
                at_rows = partial(_covariate_at_rows, record, name)
                yield Effect(label, name, [name], is_constant, weights, at_rows)


def effect_named(record: Record, name: str) -> Effect:
    """By its covariate, or by its term."""
    known = list(effects(record))
    for effect in known:
        spellings = effect.label, effect.covariate, f"s({effect.covariate})"
        if name.replace("`", "") in (each.replace("`", "") for each in spellings):
            return effect
    labels = list(dict.fromkeys(each.label for each in known))
    raise ValueError(f"the formula has no s({name}); its smooth terms are {labels}")


def _is_of_one_number(record: Record, factor: Any) -> bool:
    frame = record.cohort.covariates.frame()
    is_single = len(factor.columns) == 1 and not factor.factor_columns
    return is_single and frame[factor.columns[0]].dtype.kind in "iuf"


def _frame(record: Record) -> pd.DataFrame:
    """The covariates of each fitted row, or of each subject if none changes."""
    return record.cohort.covariates.frame(np.arange(record.cohort.panel.n_rows))


def _for_rows(record: Record, values: Floats) -> Floats:
    return values if record.cohort.covariates.has_changing else values[record.cohort.panel.owners()]


def _column_at_rows(record: Record, column: int) -> Floats:
    return _for_rows(record, record.schema.design.columns(_frame(record))[:, column])


def _covariate_at_rows(record: Record, name: str) -> Floats:
    return _for_rows(record, _frame(record)[name].to_numpy(float))


def _spline_weights(record: Record, columns: list[int], name: str, x: Floats) -> Floats:
    design = record.schema.design
    frame = with_columns(design.known.frame().iloc[np.zeros(len(x), dtype=int)], {name: x})
    means = _mean_columns(record) @ np.linalg.inv(design.transform)
    return (design.columns(frame)[:, columns] - means[columns]) @ design.to_terms[columns]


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
    smooth, axis = effect_named(record, name), record.schema.axis
    fitted = smooth.at_rows()
    whole = np.linspace(fitted.min(), fitted.max(), _N_VALUES)
    origin = 0.0 if reference is None else smooth.weights(_finite(reference, "reference"))
    values = whole if values is None else _finite(values, "values")
    grid = record.grid(
        axis.grid(1 if smooth.is_constant else _N_TIMES)
        if times is None or smooth.is_constant
        else times
    )

    distribution.check_size({"values": max(len(values), _N_VALUES), "times": len(grid.times)})

    def estimand(x: Floats) -> Estimand:
        weights = smooth.weights(x) - origin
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


def effect_weights(record: Record, smooth: Smooth, x: Floats) -> Floats:
    """(value, column): times the columns' curves, the effect at `x` less its mean."""
    design = record.schema.design
    inverse, to_smooth = np.linalg.inv(design.transform), design.to_smooth(smooth)
    means = _mean_columns(record) @ inverse @ (to_smooth @ inverse).T
    return (np.column_stack([x, smooth.values(x)]) - means) @ to_smooth


def _mean_columns(record: Record) -> Floats:
    """(column,): the means of the two designs over the fitted rows, by their sampling weights."""
    panel = record.cohort.panel
    of_subjects = np.average(panel.design, 0, panel.weights * panel.counts)
    of_rows = np.average(panel.row_design, 0, np.repeat(panel.weights, panel.counts))
    return np.append(of_subjects, of_rows)


def _finite(values: Any, what: str) -> Floats:
    check_length(what, values)
    numbers = np.atleast_1d(values)
    if numbers.ndim > 1 or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"{what} must be finite numbers, not {values!r}")
    return numbers.astype(float)
