"""Reading new subjects in the terms of a fit."""

import difflib
from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort, Times, common_items
from fpmodel.data.columns import as_frame, complete, report_dropped, select, with_columns
from fpmodel.data.covariates import Covariates
from fpmodel.data.design import Design
from fpmodel.data.formula.sides import Formula
from fpmodel.data.functional import read_curves
from fpmodel.data.panel import Panel
from fpmodel.data.rows import Coder, encode, integrals_of, per_subject, row_order, with_curves
from fpmodel.data.survey import NO_SURVEY, Owners, Survey, read_weights
from fpmodel.data.timeaxis import TimeAxis
from fpmodel.data.units import keys_of, number_units


@attrs.frozen(eq=False)
class Schema:
    """How a table is read.

    `units` are the columns of ids, outermost first. `outcome_shape` is that of one row's outcome as
    the link encodes it.
    """

    units: tuple[Any, ...]
    time: str
    axis: TimeAxis
    design: Design
    outcome_shape: tuple[int, ...] = ()
    cluster: str | None = None
    survey: Survey = NO_SURVEY

    @property
    def independent_units(self) -> str:
        """What they are called, with any crossed units."""
        outermost = "subjects" if len(self.units) == 1 else f"units of {self.units[0]}"
        first = outermost if self.cluster is None else f"clusters of {self.cluster}"
        return " or ".join(
            [first, *(f"values of {each.name}" for each in self.design.random.crossed)]
        )

    def unit_named(self, unit: Any) -> int:
        """The place of a call's `unit=` among the units."""
        if unit not in self.units:
            raise ValueError(f"unit must be one of {list(self.units)}, not {unit!r}")
        return self.units.index(unit)

    def read(
        self, table: Any, link: Coder, curves: Any = None, *, as_planned: bool = False
    ) -> Cohort:
        """New subjects. A row without an outcome only supplies covariates.

        If the rows are read `as_planned`, all of them are in the panel, with outcomes of 0.
        """
        design, formula, axis = self.design, self.design.formula, self.axis
        formula.require_trust()
        wides = read_curves(curves, formula.right.functionals, self.units)
        rows, positions, seen, n_dropped = self._usable_rows(table, link, wides, as_planned)
        if axis.labels and self.time in rows:
            numbers = axis.numbered(rows[self.time], f"the time column {self.time!r}")
            rows = with_columns(rows, {self.time: numbers})
        owners, ids, nesting = number_units(rows, self.units)
        changing = [name for name in design.known.changing if name in rows]
        is_timed = self.time in rows
        times, timed = np.repeat(axis.ends[:1], len(rows)), seen | bool(changing and is_timed)
        if timed.any():
            stated = axis.read(rows[self.time][timed], f"the time column {self.time!r}")
            times = times.astype(np.result_type(times, stated))
            times[timed] = stated
        outcomes = np.zeros((len(rows), *self.outcome_shape))
        offset_terms = np.zeros((len(rows), len(formula.right.offsets)))
        if seen.any():
            offset_terms[seen] = formula.offsets(rows[seen])
        if seen.any() and not as_planned:
            outcomes[seen] = encode(link, formula.outcome(rows[seen]), rows[seen])
        items = design.random.items(rows)
        order = row_order(owners, times, outcomes, np.hstack([offset_terms, items]), rows[changing])
        rows, owners, times, seen = rows.iloc[order], owners[order], times[order], seen[order]
        held = design.covariates if is_timed else rows.columns.intersection(formula.covariates)
        fixed = per_subject(rows, list(held), owners, ids)
        moving = rows[changing].reset_index(drop=True)
        if self.time in design.known.changing and not is_timed:
            moving[self.time] = design.known.changing[self.time].iloc[0]
        relative = (times - axis.ends[0]) / (axis.ends[1] - axis.ends[0]) if is_timed else None
        integrals = integrals_of(design.functionals, wides, ids)
        covariates = Covariates(fixed[list(design.covariates)], moving, owners, relative, integrals)
        frame = covariates.frame(np.flatnonzero(seen)) if covariates.has_changing else None
        random = design.random_design(covariates, owners[seen], frame)
        panel = Panel(
            offsets_of(np.bincount(owners[seen], minlength=len(ids))),
            axis.to_unit(times[seen]),
            outcomes[order][seen],
            design.subject_design(covariates),
            design.row_design(covariates, owners[seen], frame),
            design.layout(axis),
            nesting,
            offset_terms=offset_terms[order][seen],
            link_design=self.link_design(covariates, owners[seen], frame),
            slope_design=random[:, : len(design.random.slopes)],
            items=items[order][seen],
            groups=design.subject_groups(covariates),
        )
        labels = ids, Times.of(times[seen]), positions[order][seen]
        subject_items = common_items(items[order], owners, len(ids))
        cohort = Cohort(panel, *labels, n_dropped, covariates, subject_items=subject_items)
        if axis.visits is not None:
            self.refuse_repeated_visits(cohort)
        return cohort

    def refuse_repeated_visits(self, cohort: Cohort) -> None:
        """A fit by visit has no noise by which two rows at one visit could differ."""
        owners = cohort.panel.owners()
        for row in np.flatnonzero((np.diff(owners) == 0) & (np.diff(cohort.panel.times) == 0))[:1]:
            raise ValueError(
                f"subject {cohort.ids.tolist()[owners[row]]!r} has two rows at {self.time} "
                f"{self.axis.show(cohort.times[row])}, and a fit by visit takes one: choose one of "
                "them, or check that ids are not reused"
            )

    def weights_in(self, table: Any, cohort: Cohort) -> Floats:
        """(subject,): the sampling weights of a `cohort` that was read from this table, or ones."""
        name, table = self.survey.weights, as_frame(table, self.survey.columns)
        if name is None or name not in table:
            return cohort.panel.weights
        for unit in self.units:
            if unit not in table:
                table = with_columns(table, {unit: _row_labels(table)})
        subjects = cohort.ids.get_indexer(keys_of(table, self.units, cohort.ids))
        rows = select(table, [name])[subjects >= 0]
        return read_weights(
            rows, name, Owners(subjects[subjects >= 0], cohort.ids, cohort.panel.nesting)
        )

    def link_design(
        self, covariates: Covariates, owners: Ints, frame: pd.DataFrame | None
    ) -> Floats:
        """As the design's. Where time is a factor, any time counts as the nearest visit."""
        if frame is not None and self.time in self.design.formula.factor_columns and len(frame):
            visits = np.unique(self.design.known.changing[self.time])
            nearest = np.searchsorted((visits[1:] + visits[:-1]) / 2, frame[self.time])
            frame = with_columns(frame, {self.time: visits[nearest]})
        return self.design.link_design(covariates, owners, frame)

    def _usable_rows(
        self, table: Any, link: Coder, wides: dict[str, pd.DataFrame], as_planned: bool
    ) -> tuple[pd.DataFrame, Ints, np.ndarray, int]:
        """The complete rows, their positions, which have an outcome, and how many are left out."""
        formula, units, time = self.design.formula, self.units, self.time
        columns = [*units, time, *formula.outcome_columns, *formula.covariates]
        crossed = [each.name for each in self.design.random.crossed]
        table = as_frame(table, [*columns, *link.columns, *formula.offset_columns, *crossed])
        outcome_columns = [] if as_planned else formula.outcome_columns
        if not as_planned:
            _warn_of_misspelled_outcome(table, formula, time)
        has_outcomes = as_planned or (
            all(name in table for name in outcome_columns)
            and bool(complete(select(table, outcome_columns)).any())
        )
        has_paths = self.design.known.has_changing and time in table
        if (absent := [name for name in units if name not in table]) and not has_outcomes:
            if has_paths and set(self.design.known.changing) != {time}:
                raise ValueError(
                    f"the table has no column {absent[-1]!r}. Add one to say whose values the rows "
                    f"give at each {time}, or drop {time!r} to hold each row's values throughout"
                )
            table = table.copy(deep=False)
            for name in absent:
                table[name] = _row_labels(table)
        needed = [*units, *(name for name in formula.covariates if name != time)]
        if has_paths:
            needed.append(time)
        of_seen = [time, *formula.offset_columns] * has_outcomes
        about_rows = [*of_seen, *outcome_columns, *link.columns] * has_outcomes
        about_rows += [name for name in crossed if name in table]
        table, marks = with_curves(select(table, [*needed, *about_rows]), units, wides)
        seen = np.zeros(len(table), dtype=bool)
        usable = complete(table[[*needed, *marks]])
        if has_outcomes:
            seen = ~seen if as_planned else complete(table[outcome_columns])
            usable = usable & (~seen | complete(table[list(dict.fromkeys(of_seen))]))
        needed += [*marks, *of_seen]
        report_dropped(table, usable, needed)
        return table[usable], np.flatnonzero(usable), seen[usable], int((~usable).sum())


def _row_labels(table: pd.DataFrame) -> Any:
    """The ids of a table in which each row is a subject."""
    return table.index if table.index.is_unique else np.arange(len(table))


def _warn_of_misspelled_outcome(table: pd.DataFrame, formula: Formula, time: str) -> None:
    """Without its outcome a table still predicts, from covariates alone, so a typo would pass."""
    spare = {str(name).lower(): name for name in table if name not in (*formula.covariates, time)}
    held = [name for name in formula.measured_columns if name in table]
    for name in formula.outcome_columns:
        close = difflib.get_close_matches(name.lower(), spare, n=1, cutoff=0.75)
        if name not in table and time in table and (close or held):
            hint = f". If {spare[close[0]]!r} is the outcome, rename it" if close else ""
            warn(f"the table has no column {name!r}, so only covariates are used{hint}")
