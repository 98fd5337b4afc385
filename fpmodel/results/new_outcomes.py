"""Tables whose outcomes are drawn from a fit, for new subjects."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator
from fpmodel.data.columns import as_frame, complete, select, with_columns
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.simulation import draw_latent
from fpmodel.results.record import Record

# Apart from the streams of a fit and of `Simulation`, which may have the same seed.
_STREAM = 2**31 + 1


def simulate(record: Record, table: Any, curves: Any, seed: int) -> pd.DataFrame:
    link, formula = record.problem.link, record.schema.design.formula
    if len(formula.measured_columns) > 1:
        raise irreversible(record)
    (name,) = formula.measured_columns
    if table is None:
        cohort = record.read(None, curves)
        table, rows = fitted_table(record), np.argsort(np.argsort(cohort.positions))
    else:
        table = as_frame(table, [])
        cohort = record.schema.read(table, link, curves, as_planned=True)
        rows = cohort.positions
    problem, rng = record.problem_on(cohort.panel), generator((seed,), _STREAM)
    used = table.iloc[rows]
    latent = draw_latent(problem, record.parameters, rng)
    auxiliary = problem.auxiliary(record.parameters, cohort.panel.link_design)
    drawn = drawn_outcomes(record, latent, auxiliary, select(used, link.columns), rng)
    outcomes = as_column(record, used, pd.Series(np.asarray(drawn)))
    if link.standardized:
        outcomes = _as_labels(record, used, outcomes, old=table.get(name))
    return with_columns(table, {name: outcomes.set_axis(rows).reindex(range(len(table))).array})


def fitted_table(record: Record) -> pd.DataFrame:
    """The rows and columns that the fit used, labelled by their positions in the user's table."""
    schema, cohort = record.schema, record.cohort
    covariates, owners = cohort.covariates, cohort.panel.owners()
    columns = {name: cohort.ids.get_level_values(k)[owners] for k, name in enumerate(schema.units)}
    columns[schema.time] = cohort.times[:]
    if schema.cluster not in (None, *schema.units):
        columns[schema.cluster] = cohort.independent[owners]
    for crossed, items in zip(schema.design.random.crossed, cohort.panel.items.T, strict=True):
        columns[crossed.name] = crossed.labels[items]
    if schema.survey.weights is not None:
        columns[schema.survey.weights] = cohort.panel.weights[owners]
    if cohort.strata is not None and schema.survey.strata not in columns:
        columns[schema.survey.strata] = cohort.strata[owners]
    for frame in (cohort.link_columns, covariates.fixed.iloc[owners], covariates.changing):
        columns |= {name: column.array for name, column in ({} if frame is None else frame).items()}
    if labels := schema.axis.labels:
        columns[schema.time] = pd.Categorical.from_codes(cohort.times.codes, labels, ordered=True)
    return pd.DataFrame(columns).set_axis(cohort.positions.astype(np.int64)).sort_index()


def drawn_outcomes(
    record: Record, latent: Floats, auxiliary: Auxiliary, columns: pd.DataFrame, rng: Generator
) -> Any:
    """Values of the formula's left side, given the rows' `latent` values eta."""
    link = record.problem.link
    try:
        return link.draw_outcomes(latent, auxiliary, columns, rng)
    except NotImplementedError:
        method = "simulate" if link.has_noise else "draw"
        raise ValueError(
            f"{link!r} cannot make outcomes. It needs a `{method}` method, and a saved fit needs "
            "it in fpmodel.load's components="
        ) from None


def as_column(record: Record, rows: pd.DataFrame, outcomes: pd.Series) -> pd.Series:
    """The column of the table that gives these values of the left side."""
    link, formula = record.problem.link, record.schema.design.formula
    if formula.left.column is not None:
        return outcomes
    if link.standardized:
        raise irreversible(record)
    return pd.Series(_undone(record, rows, outcomes.to_numpy(float)))


def _undone(record: Record, rows: pd.DataFrame, target: Floats) -> Floats:
    """The column that makes the left side `target`, if that is linear in it or in its log."""
    link, formula = record.problem.link, record.schema.design.formula
    formula.require_trust()
    (name,) = formula.measured_columns
    usable = complete(select(with_columns(rows, {name: 0.0}), formula.outcome_columns))

    def left(column: Floats) -> Floats:
        values = formula.left.evaluate(with_columns(rows, {name: column}))
        return pd.Series(values).to_numpy(float, na_value=np.nan)

    def read(values: Floats) -> Floats:
        return link.encode(pd.Series(values[usable]), rows[usable])

    for back in (np.asarray, np.exp, np.expm1):
        with np.errstate(all="ignore"), suppress(TypeError, ValueError):
            root = np.zeros(len(rows))
            derivative = left(back(root + 1)) - left(back(root))
            # Newton's first step solves it. The others undo rounding, which would uncensor a row.
            for _ in range(3):
                root = root + (target - left(back(root))) / derivative
            if np.allclose(read(left(back(root))), read(target), 1e-9, 1e-9 * target.std()):
                return back(root)
    raise irreversible(record)


def irreversible(record: Record) -> ValueError:
    return ValueError(
        f"cannot turn a simulated {record.schema.design.formula.outcome_name} back into a column. "
        "Add it to the table as a column of its own, and fit with that as the outcome"
    )


def _as_labels(record: Record, rows: pd.DataFrame, outcomes: pd.Series, old: Any) -> pd.Series:
    """In the type of the `old` column, or else in one that tells a link their order."""
    link, distinct = record.problem.link, outcomes.drop_duplicates()
    codes = link.encode(distinct, rows.iloc[distinct.index].set_axis(distinct.index))
    lower, _ = link.intervals(np.asarray(codes, dtype=float), record.parameters.link)
    labels = pd.Index(distinct.to_numpy()[np.argsort(lower)])
    if old is not None and set(labels) <= set(old.dropna()):
        return outcomes.astype(old.dtype)
    if labels.dtype.kind in "biuf" and labels.is_monotonic_increasing:
        return outcomes
    return outcomes.astype(pd.CategoricalDtype(labels, ordered=True))
