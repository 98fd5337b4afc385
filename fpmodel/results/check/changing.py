"""Whether a covariate that changes within units has the one effect that the formula gives it.

Its effect may differ between units from that within them ("between"), or from one unit to the next
("slope").
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.data.schema import Schema
from fpmodel.results.check.evidence import (
    SHIFT,
    About,
    Comparison,
    Evidence,
    effective_units,
    variance_test,
)
from fpmodel.results.check.forecasts import Forecasts, Level
from fpmodel.results.check.score_tests import ScoreTests
from fpmodel.results.check.spelling import column, is_constant, keys, literal, new_name, quoted

# A factor with more levels than this is left out, since each would need a column of its own.
_MOST_LEVELS = 12


class _Covariate(NamedTuple):
    """The table's column `name`, as the formula uses it.

    Attributes
    ----------
    code
        In a formula.
    values : (row, column)
        One column for a number, and one for each of a factor's levels but the first.
    scale
        What a number has been divided by, after centring.
    titles, sources : (column,)
        A name for each, and the Python that gives it.
    """

    name: str
    code: str
    values: Floats
    scale: float
    titles: list[str]
    sources: list[str]


def changing_effects(
    schema: Schema, tests: ScoreTests, levels: list[Level], columns: dict[str, pd.Series]
) -> Iterator[Comparison]:
    """For each covariate, at each level of nesting within whose units it changes."""
    for name, values in columns.items():
        is_factor = values.dtype == "category"
        numbers = (values.cat.codes if is_factor else values).to_numpy()
        within = [level for level in levels if level.varies(numbers)]
        if not within or name == schema.time or (is_factor and values.nunique() > _MOST_LEVELS):
            continue
        covariate = _factor(name, values) if is_factor else _number(schema, name, values)
        inner_gain: Floats = np.zeros(1)
        for level in reversed(within):
            yield from _between(schema, tests, level, covariate)
            inner = levels[level.number + 1] if level is not levels[-1] else None
            slope = _slope(tests.forecasts, level, inner, covariate)
            # An outer unit's slope is its inner units' too, so adding it would mend their miss.
            inner_gain = slope.evidence.gain + np.nan_to_num(inner_gain)
            yield slope._replace(evidence=slope.evidence._replace(gain=inner_gain))


def _between(
    schema: Schema, tests: ScoreTests, level: Level, covariate: _Covariate
) -> Iterator[Comparison]:
    """The coefficient of the unit's mean: the effect between units less that within (Mundlak 1978).

    That mean holds later values, which earlier outcomes may have steered or cut short. So the miss
    must also be clear when each row is given only the mean so far.
    """
    means = level.totals(covariate.values) / level.counts[:, None]
    kept = _independent_columns(means)
    if not kept:
        return
    values, means = covariate.values[:, kept], means[level.owners][:, kept]
    derivatives = tests.forecasts.derivatives(means)
    so_far = derivatives + (level.running_mean(values) - means) * level.derivative[:, None]
    step, cautious = tests.run(np.hstack([derivatives, so_far]), [len(kept)] * 2)
    if not (step and cautious):
        return
    evidence = step.evidence._replace(z=np.minimum(step.evidence.z, cautious.evidence.z))
    size = step.coefficients[[np.abs(step.coefficients).argmax()]] / covariate.scale
    names = [new_name(schema, f"{covariate.titles[k]}_{level.name}_mean") for k in kept]
    statements = tuple(
        f"{column(name)} = {covariate.sources[k]}.groupby({keys(schema, level.number)})"
        '.transform("mean")'
        for name, k in zip(names, kept, strict=True)
    )
    term = " + ".join(names)
    term = f"constant({term})" if is_constant(schema, covariate.name) else term
    about = About(covariate.name, level.number, term, statements)
    labels, rows = [(f"{covariate.code} | {quoted(level.name)}", "")], np.array([len(means)])
    yield Comparison("between", labels, rows, size, tests.worth(means, step)[1], evidence, about)


def _slope(
    forecasts: Forecasts, level: Level, inner: Level | None, covariate: _Covariate
) -> Comparison:
    """The sd of the units' slopes. Of a factor's levels, the clearest speaks for all."""
    values, sd = covariate.values, forecasts.sd.mean()
    # Less the mean so far, so that units whose levels differ in some other way do not count.
    derivatives = forecasts.derivatives(values, level.number)
    derivatives -= level.running_mean(values) * level.derivative[:, None]
    tests = [_slope_variance(forecasts, level, inner, sd * each) for each in derivatives.T]
    top = int(np.nan_to_num([evidence.z[0] for _, evidence in tests]).argmax())
    variance, evidence = tests[top]
    means = level.totals(values[:, top]) / level.counts
    swing, slope_sd = np.std(values[:, top] - means[level.owners]), np.sqrt(variance)
    # As for a term, it is judged in the 5% of rows where it matters most, about two sds out.
    size, excess = slope_sd * sd / covariate.scale, 2 * slope_sd * swing / SHIFT
    labels, rows = [(f"{covariate.code} | {quoted(level.name)}", "")], np.array([len(values)])
    about = About(covariate.name, level.number)
    return Comparison("slope", labels, rows, size, excess, evidence, about)


def _slope_variance(
    forecasts: Forecasts, level: Level, inner: Level | None, derivative: Floats
) -> tuple[Floats, Evidence]:
    """A nested analysis of variance of the scores for a slope with this `derivative`.

    A unit's parts, which are its inner units or else its rows, have the scores a and the
    information i. With P(x) the sum of x_j x_k over ordered pairs of parts of one unit,

        1 + P(a) / sum(a^2) ~ F(df, infinity),    df = sum(a^2)^2 / P(a^2)

    by Satterthwaite's rule, which trusts no variance of the model's. For units with many parts, df
    is their effective number. The slopes' variance is about P(a) / P(i).
    """
    scores: Floats = derivative * forecasts.score
    information: Floats = derivative**2 * forecasts.information
    n_units, starts = effective_units(np.bincount(forecasts.independent, information)), level.starts
    if inner:
        scores, information = inner.totals(scores), inner.totals(information)
        starts = np.searchsorted(inner.starts, level.starts)

    def pairs(values: Floats) -> Floats:
        return np.sum(np.add.reduceat(values, starts) ** 2, keepdims=True) - values @ values

    # Only an excess counts.
    products, squares = np.maximum(pairs(scores), 0), scores @ scores
    evidence = variance_test(1 + products / squares, squares**2 / pairs(scores**2), n_units)
    return products / pairs(information), evidence


def _number(schema: Schema, name: str, values: pd.Series) -> _Covariate:
    """A plain function of it, such as its log, is kept if the formula takes one."""
    labels = {factor.label for factor in schema.design.formula.right.used}
    numbers, code, title, source = values.to_numpy(float), quoted(name), name, column(name)
    for function in ("log", "log2", "log10", "log1p", "sqrt"):
        if {call := f"{function}({code})", f"np.{call}"} & labels:
            numbers, source = getattr(np, function)(numbers), f'{source}.apply("{function}")'
            code, title = call, f"{function}_{name}"
            break
    scale = float(np.ptp(numbers))
    standardized = (numbers[:, None] - numbers.mean()) / scale
    return _Covariate(name, code, standardized, scale, [title], [source])


def _factor(name: str, values: pd.Series) -> _Covariate:
    codes, levels = pd.factorize(values, sort=True)
    is_text = pd.api.types.infer_dtype(np.asarray(levels)) == "string"
    others = list(enumerate(levels))[1:]
    return _Covariate(
        name,
        code=quoted(name) if is_text else f"C({quoted(name)})",
        values=np.eye(len(levels))[codes, 1:],
        scale=1.0,
        titles=[f"{name}_{level if str(level).isalnum() else k}" for k, level in others],
        sources=[f"{column(name)}.eq({literal(level)})" for _, level in others],
    )


def _independent_columns(means: Floats) -> list[int]:
    """Those that a formula would accept beside its intercept."""
    design, kept = np.column_stack([np.ones(len(means)), means]), [0]
    for k in range(1, design.shape[1]):
        if np.linalg.matrix_rank(design[:, [*kept, k]], rtol=1e-10) > len(kept):
            kept.append(k)
    return [k - 1 for k in kept[1:]]
