"""Whether a covariate that changes within units has the one effect that the formula gives it.

Its effect may differ between units from that within them ("between"), or from one unit to the next
("slope").
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.data.formula.expression import FUNCTIONS
from fpmodel.data.schema import Schema
from fpmodel.results.check.evidence import (
    SHIFT,
    About,
    Comparison,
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
    titles, sources : (column,)
        A name for each, and the Python that gives it.
    """

    name: str
    code: str
    values: Floats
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
        for level in within:
            inner = levels[level.number + 1] if level is not levels[-1] else None
            yield from _between(schema, tests, level, covariate)
            yield from _slopes(tests.forecasts, level, inner, covariate)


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
    size = step.coefficients[[np.abs(step.coefficients).argmax()]]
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


def _slopes(
    forecasts: Forecasts, level: Level, inner: Level | None, covariate: _Covariate
) -> Iterator[Comparison]:
    """A nested analysis of variance of the scores for a slope, as in Lin (1997).

    A unit's parts, which are its inner units or else its rows, have the scores a and the
    information i. With P(x) the sum of x_j x_k over ordered pairs of parts of one unit,

        1 + P(a) / sum(a^2) ~ F(df, infinity),    df = sum(a^2)^2 / P(a^2)

    which trusts no variance of the model's. The slopes' variance is about P(a) / P(i).
    """
    # Less the mean so far, so that units whose levels differ in some other way do not count.
    running = level.running_mean(covariate.values)
    derivatives = forecasts.derivatives(covariate.values, level.number)
    derivatives -= running * level.derivative[:, None]
    scores = derivatives * forecasts.score[:, None]
    information = derivatives**2 * forecasts.information[:, None]
    by_unit = level.totals(information)
    independent = forecasts.independent[level.starts]
    starts = level.starts
    if inner:
        scores, information = inner.totals(scores), inner.totals(information)
        starts = np.searchsorted(inner.starts, level.starts)

    def pairs(values: Floats) -> Floats:
        return np.sum(np.add.reduceat(values, starts) ** 2, axis=0) - np.sum(values**2, axis=0)

    squares = np.sum(scores**2, axis=0)
    ratio, df = 1 + pairs(scores) / squares, squares**2 / pairs(scores**2)
    # Of a factor's levels, the one that is farthest out speaks for all.
    top = np.argmax(np.nan_to_num((ratio - 1) * np.sqrt(df)), keepdims=True)
    n_units = effective_units(np.bincount(independent, by_unit[:, top[0]]))
    evidence = variance_test(ratio[top], df[top], n_units)
    # Only an excess counts, so z stops at 0.
    evidence = evidence._replace(z=np.maximum(evidence.z, 0))
    size = np.sqrt(np.maximum(pairs(scores) / pairs(information), 0))[top]
    values = covariate.values[:, top]
    swing = np.std(values - (level.totals(values) / level.counts[:, None])[level.owners])
    excess = size * swing / (SHIFT * forecasts.sd.mean())
    labels, rows = [(f"{covariate.code} | {quoted(level.name)}", "")], np.array([len(values)])
    about = About(covariate.name, level.number)
    yield Comparison("slope", labels, rows, size, excess, evidence, about)


def _number(schema: Schema, name: str, values: pd.Series) -> _Covariate:
    """A plain function of it, such as its log, is kept if the formula takes one."""
    labels = {factor.label for factor in schema.design.formula.right.used}
    numbers = values.to_numpy(float)[:, None]
    for function in ("log", "log2", "log10", "log1p", "sqrt"):
        if {code := f"{function}({quoted(name)})", f"np.{code}"} & labels:
            source = f'{column(name)}.apply("{function}")'
            return _Covariate(
                name, code, FUNCTIONS[function](numbers), [f"{function}_{name}"], [source]
            )
    return _Covariate(name, quoted(name), numbers, [name], [column(name)])


def _factor(name: str, values: pd.Series) -> _Covariate:
    codes, levels = pd.factorize(values, sort=True)
    is_text = pd.api.types.infer_dtype(np.asarray(levels)) == "string"
    others = list(enumerate(levels))[1:]
    return _Covariate(
        name,
        code=quoted(name) if is_text else f"C({quoted(name)})",
        values=np.eye(len(levels))[codes, 1:],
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
