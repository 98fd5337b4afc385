"""Reading a long table: for a fit, and later for new subjects in the fit's terms."""

import difflib
from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeVar

import attrs
import numpy as np
import pandas as pd

from fpmodel.data.arrays import Floats, Ints, offsets_of
from fpmodel.data.columns import (
    as_frame,
    complete,
    count_missing,
    number_subjects,
    select,
    warn_dropped,
)
from fpmodel.data.covariates import (
    Covariates,
    changes,
    changing_columns,
    warn_of_near_twins,
    warn_of_odd_levels,
)
from fpmodel.data.design import Design, factors, plain
from fpmodel.data.formula import Formula
from fpmodel.data.functional import Functional, has_curve, read_curves
from fpmodel.data.panel import Panel
from fpmodel.data.strays import warn_of_strays
from fpmodel.data.timeaxis import TimeAxis, as_times
from fpmodel.data.warnings import warn

_FEW_CLUSTERS = 20


class Coder(Protocol):
    """The part of a link that reads outcomes."""

    @property
    def columns(self) -> tuple[str, ...]: ...

    def resolve(self, outcome: pd.Series) -> Self: ...

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats: ...


_Coder = TypeVar("_Coder", bound=Coder)


@attrs.frozen(eq=False)
class Sample:
    """A panel with the user's labels.

    Attributes
    ----------
    ids : (subject,), sorted
    times : (row,), in the user's units
    positions : (row,), each row's place in the user's table, counted from 0
    n_dropped : rows of the table that had a missing value
    covariates : what the panel's two designs were made from
    link_columns : (row, column), the other columns that the link reads, if they are known
    clusters : (subject,), numbered from 0, if the subjects are not independent
    """

    panel: Panel
    ids: pd.Index
    times: np.ndarray
    positions: Ints
    n_dropped: int
    covariates: Covariates
    link_columns: pd.DataFrame | None = None
    clusters: Ints | None = None

    @property
    def units(self) -> Ints:
        """The independent unit of each subject: its cluster, or else itself."""
        return np.arange(len(self.ids)) if self.clusters is None else self.clusters


@attrs.frozen(eq=False)
class Schema:
    """How a table is read. `outcome_shape` is that of one row's outcome as the link encodes it."""

    subject: str
    time: str
    axis: TimeAxis
    design: Design
    outcome_shape: tuple[int, ...] = ()
    cluster: str | None = None

    def read(self, table: Any, link: Coder, curves: Any = None) -> Sample:
        """New subjects. A row without an outcome only supplies covariates."""
        design, formula, axis = self.design, self.design.formula, self.axis
        formula.require_trust()
        wides = read_curves(curves, formula.right.functionals, self.subject)
        rows, positions, seen, n_dropped = self._usable_rows(table, link, wides)
        owners, ids = number_subjects(rows[self.subject])
        changing, is_timed = (
            [name for name in design.known.changing if name in rows],
            self.time in rows,
        )
        times, timed = np.repeat(axis.ends[:1], len(rows)), seen | bool(changing and is_timed)
        if timed.any():
            stated = axis.read(rows[self.time][timed], f"the time column {self.time!r}")
            times = times.astype(np.result_type(times, stated))
            times[timed] = stated
        outcomes = np.zeros((len(rows), *self.outcome_shape))
        if seen.any():
            outcomes[seen] = _encode(link, formula.outcome(rows[seen]), rows[seen])
        order = _order(owners, times, outcomes, rows[changing])
        rows, owners, times, seen = rows.iloc[order], owners[order], times[order], seen[order]
        fixed = _per_subject(
            rows,
            list(design.covariates if is_timed else rows.columns.intersection(formula.covariates)),
            owners,
            ids,
        )
        moving = rows[changing].reset_index(drop=True)
        if self.time in design.known.changing and not is_timed:
            moving[self.time] = design.known.changing[self.time].iloc[0]
        relative = (times - axis.ends[0]) / (axis.ends[1] - axis.ends[0]) if is_timed else None
        integrals = _integrals(design.functionals, wides, ids)
        covariates = Covariates(fixed[list(design.covariates)], moving, owners, relative, integrals)
        frame = covariates.frame(np.flatnonzero(seen)) if covariates.has_changing else None
        panel = Panel(
            offsets_of(np.bincount(owners[seen], minlength=len(ids))),
            axis.to_unit(times[seen]),
            outcomes[order][seen],
            design.subject_design(covariates),
            design.row_design(covariates, owners[seen], frame),
            design.layout(axis),
        )
        return Sample(panel, ids, times[seen], positions[order][seen], n_dropped, covariates)

    def _usable_rows(
        self, table: Any, link: Coder, wides: dict[str, pd.DataFrame]
    ) -> tuple[pd.DataFrame, Ints, np.ndarray, int]:
        """The complete rows, their positions, which have an outcome, and how many are left out."""
        formula, subject, time = self.design.formula, self.subject, self.time
        columns = [subject, time, *formula.outcome_columns, *formula.covariates]
        table = as_frame(table, [*columns, *link.columns])
        _warn_of_misspelled_outcome(table, formula, time)
        has_outcomes = all(name in table for name in formula.outcome_columns) and bool(
            complete(select(table, formula.outcome_columns)).any()
        )
        has_paths = self.design.known.has_changing and time in table
        if subject not in table and not has_outcomes:
            if has_paths and set(self.design.known.changing) != {time}:
                raise ValueError(
                    f"the table has no column {subject!r}. Add one to say whose values the rows "
                    f"give at each {time}, or drop {time!r} to hold each row's values throughout"
                )
            table = table.copy(deep=False)
            table[subject] = table.index if table.index.is_unique else np.arange(len(table))
        needed = [
            subject,
            *(name for name in formula.covariates if name != time),
            *[time] * has_paths,
        ]
        about_rows = [time, *formula.outcome_columns, *link.columns] if has_outcomes else []
        table, marks = _with_curves(select(table, [*needed, *about_rows]), subject, wides)
        seen = np.zeros(len(table), dtype=bool)
        usable = complete(table[[*needed, *marks]])
        if has_outcomes:
            seen = complete(table[formula.outcome_columns])
            usable = usable & ~(seen & table[time].isna().to_numpy())
        needed += [*marks, *about_rows[:1]]
        if not usable.any():
            raise ValueError(f"no row is complete ({count_missing(table, needed)})")
        warn_dropped(table, usable, needed)
        return table[usable], np.flatnonzero(usable), seen[usable], int((~usable).sum())


def prepare(
    text: str,
    table: Any,
    subject: str,
    time: str,
    link: _Coder,
    domain: Any = None,
    curves: Any = None,
    cluster: str | None = None,
) -> tuple[Schema, Sample, _Coder]:
    """Validate a training table; return how it was read, its arrays, and the resolved link."""
    if isinstance(table, str) and not isinstance(text, str):
        raise ValueError("the formula comes first, and then the table")
    formula = Formula(text)
    formula.check_meaning()
    if isinstance(subject, list) or isinstance(time, list):
        raise ValueError(
            "subject and time each name one column. To make one id of several columns, use "
            "table.groupby([...]).ngroup()"
        )
    if isinstance(cluster, list | pd.Series | np.ndarray):
        raise ValueError("cluster names one column of the table")
    if subject == time:
        raise ValueError(f"subject and time are both {time!r}; they must be different columns")
    wides = read_curves(curves, formula.right.functionals, subject)
    required = [*formula.outcome_columns, subject, time, *formula.covariates]
    required += [] if cluster is None else [cluster]
    columns = [*required, *link.columns]
    table, marks = _with_curves(select(as_frame(table, columns), columns), subject, wides)
    required = list(dict.fromkeys([*required, *marks]))
    usable = complete(table[required])
    if not usable.any():
        raise ValueError(f"no row is complete ({count_missing(table, required)})")
    warn_dropped(table, usable, required)
    rows = table if usable.all() else table[usable]
    owners, ids = number_subjects(rows[subject])
    if len(ids) == len(rows):
        raise ValueError(
            f"every value of {subject!r} has one row, so a subject's curve cannot be told from "
            "noise. The table must be long, with repeated rows for its subjects"
        )
    times = as_times(rows[time], f"the time column {time!r}")
    axis = TimeAxis.covering(times, domain, time)
    outcome = _rowwise_outcome(formula, rows)
    link = link.resolve(outcome)
    outcomes = _encode(link, outcome, rows)
    changing = changing_columns(rows, formula.covariates, owners, ids)
    moving = _plain_frame(rows[changing])
    order = _order(owners, times, outcomes, moving)
    fixed = _per_subject(rows, [n for n in formula.covariates if n not in changing], owners, ids)
    clusters = None if cluster is None else _clusters(rows[cluster], owners, ids)
    owners, times, moving = owners[order], times[order], moving.iloc[order].reset_index(drop=True)
    functionals = [Functional.covering(name, wide) for name, wide in wides.items()]
    unit, integrals = axis.to_unit(times), _integrals(functionals, wides, ids)
    known = Covariates(
        _plain_frame(fixed), moving, owners[: len(owners) * bool(changing)], unit, integrals
    )
    for name in (*factors(formula, known.fixed), *factors(formula, known.changing)):
        warn_of_odd_levels(rows[name])
    design, *designs = Design.learn(formula, known, functionals, owners)
    offsets = offsets_of(np.bincount(owners))
    panel = Panel(offsets, unit, outcomes[order], designs[0], designs[1], design.layout(axis))
    warn_of_strays(time, times, unit, owners)
    _warn_of_ties(panel, subject)
    labels = ids, times, np.flatnonzero(usable)[order], int((~usable).sum())
    link_columns = rows[list(link.columns)].iloc[order].reset_index(drop=True)
    sample = Sample(panel, *labels, known, link_columns, clusters)
    return Schema(subject, time, axis, design, outcomes.shape[1:], cluster), sample, link


def _warn_of_ties(panel: Panel, subject: str) -> None:
    is_tied = np.diff(panel.times) == 0
    n_tied = is_tied.sum() - is_tied[panel.offsets[1:-1] - 1].sum()
    if n_tied > panel.n_rows / 3:
        warn(
            f"{n_tied:,} of {panel.n_rows:,} rows repeat a subject's time. All are kept; if ids "
            f"are reused, say between centres, make {subject!r} unique"
        )


def _warn_of_misspelled_outcome(table: pd.DataFrame, formula: Formula, time: str) -> None:
    """Without its outcome a table still predicts, from covariates alone, so a typo would pass."""
    spare = {str(name).lower(): name for name in table if name not in (*formula.covariates, time)}
    held = [name for name in formula.measured_columns if name in table]
    for name in formula.outcome_columns:
        close = difflib.get_close_matches(name.lower(), spare, n=1, cutoff=0.75)
        if name not in table and time in table and (close or held):
            hint = f". If {spare[close[0]]!r} is the outcome, rename it" if close else ""
            warn(f"the table has no column {name!r}, so only covariates are used{hint}")


def _with_curves(
    table: pd.DataFrame, subject: str, wides: dict[str, pd.DataFrame]
) -> tuple[pd.DataFrame, list[str]]:
    """With a column for each functional term, which is missing where a subject has no curve."""
    marks = {
        f"functional({name})": np.where(has_curve(name, wide, table[subject]), 0.0, np.nan)
        for name, wide in wides.items()
    }
    return table.assign(**marks) if marks else table, list(marks)


def _integrals(
    functionals: list[Functional], wides: dict[str, pd.DataFrame], ids: pd.Index
) -> Floats:
    parts = [each.integrals(wides[each.name].loc[ids]) for each in functionals]
    return np.hstack([np.empty((len(ids), 0)), *parts])


def _per_subject(
    rows: pd.DataFrame, names: Sequence[str], owners: Ints, ids: pd.Index
) -> pd.DataFrame:
    for name in names:
        if (changed := changes(rows[name], owners)).size:
            raise ValueError(
                f"the covariate {name!r} varies within subject {ids.tolist()[changed[0]]!r}. It "
                "can do so only if it did in the fit, and if the rows give their times"
            )
    example = np.empty(len(ids), dtype=np.int64)
    example[owners] = np.arange(len(owners))
    return rows[list(names)].iloc[example].reset_index(drop=True)


def _plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.reset_index(drop=True)
    return frame.assign(**{name: plain(column) for name, column in frame.items()})


def _clusters(column: pd.Series, owners: Ints, ids: pd.Index) -> Ints:
    if (changed := changes(column, owners)).size:
        raise ValueError(
            f"subject {ids.tolist()[changed[0]]!r} is in more than one {column.name!r}. A cluster "
            "holds whole subjects; if ids are reused between clusters, make them unique"
        )
    warn_of_near_twins(column)
    clusters = np.empty(len(ids), dtype=np.int64)
    clusters[owners] = number_subjects(column)[0]
    if not clusters.any():
        raise ValueError(f"all subjects are in one {column.name!r}, so it cannot be the cluster")
    if (count := clusters.max() + 1) < _FEW_CLUSTERS:
        warn(
            f"there are only {count} clusters of {column.name!r}. With fewer than {_FEW_CLUSTERS}, "
            "standard errors and the bootstrap are unsteady, and often too small. Consider "
            f"constant(C({column.name})) in the formula instead"
        )
    return clusters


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


def _encode(link: Coder, outcome: pd.Series, rows: pd.DataFrame) -> Floats:
    outcomes = np.asarray(link.encode(outcome, rows), dtype=float)
    if len(outcomes) != len(rows):
        raise ValueError(f"the link encoded {len(rows)} rows as {len(outcomes)}")
    return outcomes


def _order(owners: Ints, times: np.ndarray, outcomes: Floats, changing: pd.DataFrame) -> Any:
    """By subject and time; a slice if the rows are so already, which spares copying them."""
    next_subject = np.diff(owners)
    if np.all((next_subject > 0) | ((next_subject == 0) & (times[1:] > times[:-1]))):
        return slice(None)
    # Rows at one time are ordered by their values, so that their order in the table is lost too.
    codes = [number_subjects(column)[0] for _, column in changing.items()]
    return np.lexsort((*codes, *outcomes.reshape(len(times), -1).T, times, owners))
