"""Validating the table of a fit, and settling how later ones are read."""

from collections.abc import Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints, narrow, offsets_of
from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort, Times
from fpmodel.data.columns import (
    as_frame,
    complete,
    report_dropped,
    select,
    with_columns,
)
from fpmodel.data.covariates import (
    Covariates,
    changing_columns,
    warn_of_odd_levels,
)
from fpmodel.data.design import Design, factors, plain
from fpmodel.data.formula.sides import Formula
from fpmodel.data.functional import Functional, read_curves
from fpmodel.data.joint.formulas import refuse_several
from fpmodel.data.panel import Panel
from fpmodel.data.parameter_design import (
    ParameterDesign,
    refuse_unknown_parameters,
    with_free_first_threshold,
)
from fpmodel.data.random_terms import RandomTerms, learn_crossed, learn_groups, learn_slopes
from fpmodel.data.rows import Coder, encode, integrals_of, per_subject, row_order, with_curves
from fpmodel.data.schema import Schema
from fpmodel.data.subsets import lacks_a_group
from fpmodel.data.survey import (
    NO_SURVEY,
    Owners,
    Survey,
    number_clusters,
    number_strata,
    read_strata,
    read_weights,
)
from fpmodel.data.timeaxis import TimeAxis, as_times, show
from fpmodel.data.units import check_nesting, number_units, unit_names
from fpmodel.data.visits import visit_axis

_Coder = TypeVar("_Coder", bound=Coder)
# The gap to an outlier, in ranges of the other times. Lognormal times seldom leave one so wide.
_OUTLIER_GAP = 3
_OUTLIER_SHARE = 0.05
_N_SHOWN = 3


def prepare(
    text: str | Sequence[str],
    table: Any,
    subject: Any,
    time: str,
    link: _Coder,
    domain: Any = None,
    curves: Any = None,
    cluster: str | None = None,
    survey: Survey = NO_SURVEY,
    by: str | None = None,
    by_visit: bool = False,
    is_joint: bool = False,
) -> tuple[Schema, Cohort, _Coder]:
    """Validate a training table; return how it was read, its arrays, and the resolved link."""
    if isinstance(table, str) and not isinstance(text, str):
        raise ValueError("the formula comes first, and then the table")
    refuse_several(text, link, table.columns if isinstance(table, pd.DataFrame) else ())
    formula = _formula_for(link, text, by)
    if formula.currents and not is_joint:
        raise ValueError(
            f"current({formula.currents[0].outcome}) needs that outcome in the same fit: give a "
            "list of formulas, and link= as a dict with a link for each outcome"
        )
    units = unit_names(subject)
    for role, name in {"time": time, "cluster": cluster, **survey._asdict()}.items():
        if isinstance(name, list | pd.Series | np.ndarray):
            raise ValueError(f"{role} names one column of the table")
    if time in units:
        raise ValueError(f"subject and time are both {time!r}; they must be different columns")
    wides = read_curves(curves, formula.right.functionals, units)
    required = [*formula.outcome_columns, *units, time, *formula.covariates]
    required += formula.offset_columns
    required += [] if cluster is None else [cluster]
    required += [bar.unit for bar in formula.right.bars]
    columns = [*required, *link.columns, *survey.columns]
    table, marks = with_curves(select(as_frame(table, columns), columns), units, wides)
    required += marks
    usable = complete(table[required])
    report_dropped(table, usable, required)
    rows = table if usable.all() else table[usable]
    owners, ids, nesting = number_units(rows, units)
    if len(ids) == len(rows):
        raise ValueError(
            f"every value of {units[-1]!r} has one row, so a subject's curve cannot be told from "
            "noise. The table must be long, with repeated rows for its subjects"
        )
    if by_visit:
        axis = visit_axis(rows[time], domain)
        rows = with_columns(rows, {time: axis.numbered(rows[time], time)})
    times = Times.of(as_times(rows[time], f"the time column {time!r}"))
    if not by_visit:
        axis = TimeAxis.covering(times.distinct, domain, time)
    formula = with_free_first_threshold(formula, rows, time)
    outcome, offset_terms = _rowwise_outcome(formula, rows), formula.offsets(rows)
    link = link.resolve(outcome)
    outcomes = encode(link, outcome, rows)
    link.validate(outcome, rows)
    changing = changing_columns(rows, formula.covariates, owners, ids)
    moving = _plain_frame(rows[changing])
    crossed = learn_crossed(formula, rows, nesting.owners()[owners], units)
    items = RandomTerms(crossed=crossed).items(rows)
    order = row_order(owners, times.codes, outcomes, np.hstack([offset_terms, items]), moving)
    fixed = per_subject(rows, [n for n in formula.covariates if n not in changing], owners, ids)
    of_rows = Owners(owners, ids, nesting)
    weights = read_weights(rows, survey.weights, of_rows)
    strata = read_strata(rows, survey.strata, of_rows)
    clusters = None if cluster is None else number_clusters(rows[cluster], strata, of_rows)
    owners, moving = owners[order], moving.iloc[order].reset_index(drop=True)
    times = Times(times.distinct, times.codes[order])
    functionals = [Functional.covering(name, wide) for name, wide in wides.items()]
    unit = axis.to_unit(times.distinct)[times.codes]
    integrals = integrals_of(functionals, wides, ids)
    # A view of none of the owners would keep them all in memory.
    entries = owners if changing else owners[:0].copy()
    known = Covariates(_plain_frame(fixed), moving, entries, unit, integrals)
    for name in (*factors(formula, known.fixed), *factors(formula, known.changing)):
        warn_of_odd_levels(rows[name])
    group_labels = learn_groups(by, known, nesting)
    design, by_subject, by_row = Design.learn(formula, known, functionals, owners)
    learned = [ParameterDesign.learn(part, known, owners) for part in formula.of_parameters]
    of_slopes, slope_design = learn_slopes(formula, known, owners, nesting)
    random = RandomTerms(of_slopes, crossed, group_labels)
    design = attrs.evolve(design, of_parameters=[part for part, _ in learned], random=random)
    panel = Panel(
        offsets=offsets_of(np.bincount(owners)),
        times=unit,
        outcomes=outcomes[order],
        design=by_subject,
        row_design=by_row,
        layout=design.layout(axis),
        nesting=nesting,
        offset_terms=offset_terms[order],
        link_design=np.hstack([np.empty((len(unit), 0)), *(columns for _, columns in learned)]),
        slope_design=slope_design,
        items=items[order],
        groups=design.subject_groups(known),
        weights=weights,
    )
    check_nesting(panel, ids)
    if not weights.all() and lacks_a_group(panel):
        raise ValueError(
            f"the subjects whose {survey.weights!r} is over 0 leave a term or a group "
            "undetermined: drop from the formula what is the same for all of them"
        )
    if not (by_visit or formula.currents):
        _warn_of_time_outliers(time, times, unit, owners)
        _warn_of_ties(panel)
    _warn_of_slopes_without_means(formula, time)
    is_in_place = usable.all() and isinstance(order, slice)
    moved = None if is_in_place else narrow(np.flatnonzero(usable)[order])
    labels = ids, times, moved, int((~usable).sum())
    kept = list(dict.fromkeys([*link.columns, *formula.offset_columns]))
    link_columns = rows[kept].iloc[order].reset_index(drop=True)
    cohort = Cohort(panel, *labels, known, link_columns, clusters)
    cohort = attrs.evolve(cohort, strata=number_strata(strata, cohort.independent))
    schema = Schema(units, time, axis, design, outcomes.shape[1:], cluster, survey)
    return schema, cohort, link


def _formula_for(link: Coder, text: str | Sequence[str], by: str | None) -> Formula:
    formula = Formula.of(text, by)
    formula.check_meaning()
    refuse_unknown_parameters(formula, link.formula_names(), type(link).__name__)
    if formula.right.offsets and link.standardized:
        raise ValueError(
            f"{type(link).__name__} estimates the latent scale, so an offset has no unit there. "
            "Use BinomialLink(trials=1) for an offset in log odds, or make it a constant() term"
        )
    return formula


def _warn_of_ties(panel: Panel) -> None:
    is_tied = np.diff(panel.times) == 0
    n_tied = is_tied.sum() - is_tied[panel.offsets[1:-1] - 1].sum()
    if n_tied > panel.n_rows / 3:
        warn(
            f"{n_tied:,} of {panel.n_rows:,} rows repeat a subject's time. All are kept. If they "
            f"belong to several curves, such as days or trials, name that column too, as in "
            f"subject={[*panel.nesting.names, 'day']}. If ids are reused, say between centres, "
            f"make {panel.nesting.names[0]!r} unique"
        )


def _warn_of_slopes_without_means(formula: Formula, time: str) -> None:
    for bar, part in formula.of_slopes:
        if alone := [n for n in part.covariates if n not in (*formula.mean_covariates, time)]:
            warn(
                f"{bar} has slopes whose mean is held at 0, since {alone[0]!r} is in no other "
                f"term. To estimate that mean, add constant({bar.terms.removeprefix('1 + ')})"
            )


def _plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.reset_index(drop=True)
    return with_columns(frame, {name: plain(column) for name, column in frame.items()})


def _rowwise_outcome(formula: Formula, rows: pd.DataFrame) -> pd.Series:
    outcome = formula.outcome(rows)
    if formula.left.column is None:
        numeric = outcome.dtype.kind in "biuf"
        ranks = outcome if numeric else pd.factorize(outcome)[0]
        for row in (ranks.argmin(), ranks.argmax()):
            alone, together = formula.outcome(rows.iloc[[row]]).iloc[0], outcome.iloc[row]
            if alone != together and not (numeric and np.isclose(alone, together, atol=0)):
                raise ValueError(
                    f"{formula.outcome_name} depends on other rows' values, so it cannot code a "
                    "new subject. Add it to the table as a column"
                )
    return outcome


def _warn_of_time_outliers(name: str, times: Times, unit: Floats, owners: Ints) -> None:
    """`unit` is `times` on [0, 1], and `owners` numbers each row's subject from 0."""
    n_subjects = owners.max() + 1
    few_subjects = max(1, min(3, n_subjects // 5), int(_OUTLIER_SHARE * n_subjects))
    few_rows = min(max(3, int(_OUTLIER_SHARE * len(unit))), (len(unit) - 1) // 2)
    low, high = np.partition(unit, [few_rows, -few_rows - 1])[[few_rows, -few_rows - 1]]
    is_outlier = _outliers_above(unit, low, high, owners, few_subjects)
    is_outlier |= _outliers_above(-unit, -high, -low, owners, few_subjects)
    if not is_outlier.any():
        return
    strays, rest, count = np.unique(times[is_outlier]), times[~is_outlier], is_outlier.sum()
    shown = ", ".join(map(show, strays[:_N_SHOWN])) + " and more" * (len(strays) > _N_SHOWN)
    warn(
        f"{count:,} {'row lies' if count == 1 else 'rows lie'} at {name} {shown}, far from all the "
        f"others ({show(rest.min())} to {show(rest.max())}). Correct the time if it is a mistake; "
        "otherwise drop such rows, since so few cannot settle the curves that far out"
    )


def _outliers_above(
    unit: Floats, low: float, high: float, owners: Ints, few_subjects: int
) -> np.ndarray:
    """The rows past the first wide gap above `high` that only a few subjects cross."""
    tail = np.unique(np.append(unit[unit > high], high))
    spans = tail[:-1] - low
    for edge in tail[:-1][(np.diff(tail) > _OUTLIER_GAP * spans) & (spans > 0)]:
        if len(np.unique(owners[unit > edge])) <= few_subjects:
            return unit > edge
    return np.zeros(len(unit), dtype=bool)
