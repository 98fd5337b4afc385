"""What a comparison asks for: the values, the subjects, their subgroups and their weights."""

from typing import Any

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.sizes import check_length
from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort
from fpmodel.data.columns import as_frame, with_columns
from fpmodel.data.covariates import Covariates, changes
from fpmodel.data.design import Design, factors
from fpmodel.data.formula.sides import Formula
from fpmodel.data.schema import Schema
from fpmodel.results.outcomes import possible_events
from fpmodel.results.predictions import event_coords, n_events
from fpmodel.results.record import Record

MAX_VALUES, _MAX_SUBGROUPS = 1000, 10
# So few numbers may be the codes of a trial's arms.
_FEW_VALUES = 6


def subject_weights(schema: Schema, cohort: Cohort, unit: Any) -> Floats:
    """(subject,): those by which every `unit` counts alike. By default the subjects do."""
    nesting = cohort.panel.nesting
    if unit is None:
        return np.ones(cohort.panel.n_subjects)
    if unit != schema.cluster:
        owners = nesting.owners(min(schema.unit_named(unit), nesting.depth - 1))
    elif cohort.clusters is None:
        raise ValueError(f"table= has no clusters, so leave out one of it and unit={unit!r}")
    else:
        owners = cohort.clusters
    return 1 / np.bincount(owners)[owners]


def check_names(formula: Formula, time: str, variable: Any, by: Any, values: Any) -> None:
    """Refuse what cannot be compared or make subgroups, as far as the formula tells."""
    known = [name for name in formula.mean_covariates if name != time]
    roles = dict.fromkeys(formula.covariates, "no term of the mean")
    roles |= dict.fromkeys(formula.measured_columns, "the outcome") | {time: "the time"}
    asked = {"compare by": variable} | ({} if by is None else {"make subgroups by": by})
    for action, name in asked.items():
        if not isinstance(name, str):
            raise ValueError(f"name one column to {action}, and not {name!r}")
        if name not in known:
            raise ValueError(
                f"cannot {action} {name!r}, which is {roles.get(name, 'not a covariate')}. The "
                f"formula's covariates are {known}"
            )
    if by == variable:
        raise ValueError(f"{by!r} is being compared, so it cannot also make the subgroups")
    check_length("values", values, MAX_VALUES)
    given = list(values) if np.ndim(values) == 1 else []
    if values is not None and (len(set(given)) < max(len(given), 2) or pd.isna(given).any()):
        raise ValueError(
            f"values must list two or more different values, the reference first, not {values!r}"
        )


def check_values(design: Design, variable: str, values: Any = None, by: Any = None) -> None:
    """Refuse what cannot be compared or make subgroups, as far as the fitted table tells."""
    for value in values_to_compare(design, variable, values):
        design.columns(with_columns(design.known.frame(), {variable: value}))
    if by is not None:
        subgroups_by(design.formula, design.known, by)


def values_to_compare(design: Design, variable: str, values: Any) -> list[Any]:
    """Those to compare, the reference first."""
    known = design.known.fixed if variable in design.known.fixed else design.known.changing
    column, is_factor = known[variable], variable in factors(design.formula, known)
    levels = column.drop_duplicates().sort_values().tolist()
    if values is None:
        if is_factor or len(levels) == 2:
            return sorted(levels, key=lambda level: _has_column(design, variable, level))
        values = np.quantile(column, [0.25, 0.75], method="inverted_cdf").tolist()
        if values[0] == values[1]:
            raise ValueError(f"both quartiles of {variable!r} are {values[0]}, so give values=")
        if len(levels) <= _FEW_VALUES and variable in design.known.fixed:
            warn(
                f"{variable!r} holds the numbers {levels}, so it is fitted as a quantity, and only "
                f"its quartiles {values} are taken. If those numbers are labels, as of arms, write "
                f"C({variable}) in the formula. Otherwise give values="
            )
    given = list(values)
    if not is_factor:
        if not all(isinstance(value, int | float | np.number | np.bool_) for value in given):
            raise ValueError(f"{variable!r} holds numbers, so values cannot be {values!r}")
        return [levels[levels.index(v)] if v in levels else float(v) for v in given]
    if unseen := [value for value in given if value not in levels]:
        raise ValueError(f"{variable!r} has no level {unseen[0]!r}; its levels are {levels}")
    return [levels[levels.index(value)] for value in given]


def with_reference(design: Design, variable: str, values: Any, reference: Any) -> list[Any]:
    """`values_to_compare`, with the `reference` first if one is given."""
    values = values_to_compare(design, variable, values)
    if reference is None:
        return values
    if reference not in values:
        raise ValueError(f"the reference {reference!r} is not among the compared values {values}")
    return sorted(values, key=lambda value: value != reference)


def _has_column(design: Design, variable: str, level: Any) -> bool:
    """Whether C(...) gives this level a contrast, as it does not give its reference."""
    coded = [e.label for e in design.formula.right.used if variable in e.factor_columns]
    marks = [f"{label}{close}[T.{level}]" for label in coded for close in ("", ")")]
    return any(mark in term for mark in marks for term in design.terms)


def cohort_of(record: Record, table: Any, curves: Any, setting: dict[str, Any]) -> Cohort:
    if table is not None:
        blank = dict.fromkeys(record.schema.design.formula.measured_columns, np.nan)
        table = with_columns(as_frame(table, []), blank | setting)
    return record.read(table, curves)


def subgroups_by(formula: Formula, covariates: Covariates, by: str) -> tuple[Ints, np.ndarray]:
    if by in covariates.changing and changes(covariates.changing[by], covariates.owners).size:
        raise ValueError(f"{by!r} changes within subjects, so it makes no subgroups of them")
    frame = covariates.frame()
    groups, labels = pd.factorize(frame[by], sort=True)
    if len(labels) > _MAX_SUBGROUPS and by not in factors(formula, frame):
        raise ValueError(
            f"{by!r} is continuous, with {len(labels):,} values, so it makes no subgroups. Give "
            f"table= with up to {_MAX_SUBGROUPS} of its values, or with one subgroup's rows"
        )
    return groups, np.asarray(labels)


def reported_events(record: Record, cumulative: bool) -> tuple[Floats, dict[str, Any]]:
    """As `Population.events`, and their coordinates. A `cumulative` one is a grade or any above."""
    link = record.problem.link
    possible, coords = possible_events(link, record.parameters), event_coords(link)
    every = np.arange(n_events(link))[:, None]
    if cumulative and not coords:
        raise ValueError(f"cumulative=True needs grades, and {type(link).__name__} has none")
    # Every outcome is the lowest grade or above.
    possible = possible[1:] if cumulative else possible
    events = every >= possible if cumulative else every == possible
    return events.astype(float), {name: labels[possible] for name, labels in coords.items()}
