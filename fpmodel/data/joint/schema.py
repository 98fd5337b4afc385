"""Reading new subjects in the terms of a fit of several outcomes."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.data.cohort import Cohort, Times
from fpmodel.data.columns import as_frame, complete, select, with_columns
from fpmodel.data.formula.sides import Formula, outcome_label
from fpmodel.data.joint.events import EXPOSURE, SLACK, EventTimes, FollowUp
from fpmodel.data.joint.exits import Exit
from fpmodel.data.joint.visits import Designs, JointCohort, gather
from fpmodel.data.rows import Coder, encode
from fpmodel.data.schema import Schema
from fpmodel.data.survey import Survey
from fpmodel.data.timeaxis import TimeAxis


@attrs.frozen(eq=False)
class JointSchema:
    """Each outcome's own schema, the outcomes that it names in current(), and any `Exit`."""

    outcomes: tuple[Schema, ...]
    sources: Sequence[Sequence[int]]
    exits: Mapping[int, Exit]

    @property
    def formulas(self) -> list[Formula]:
        return [each.design.formula for each in self.outcomes]

    @property
    def names(self) -> list[str]:
        return [each.outcome_name for each in self.formulas]

    @property
    def axis(self) -> TimeAxis:
        return self.outcomes[0].axis

    @property
    def units(self) -> tuple[Any, ...]:
        return self.outcomes[0].units

    @property
    def time(self) -> str:
        return self.outcomes[0].time

    @property
    def cluster(self) -> str | None:
        return self.outcomes[0].cluster

    @property
    def survey(self) -> Survey:
        return self.outcomes[0].survey

    @property
    def independent_units(self) -> str:
        return self.outcomes[0].independent_units

    def outcome_named(self, name: Any) -> int:
        label = outcome_label(name) if isinstance(name, str) else name
        if label not in self.names and name not in self.names:
            raise KeyError(f"there is no outcome {name!r}; the outcomes are {self.names}")
        return self.names.index(name if name in self.names else label)

    def read(
        self, table: Any, links: Sequence[Coder], curves: Any, fitted: JointCohort, stayed: bool
    ) -> JointCohort:
        """Any outcome may be absent. With `stayed`, a subject is known only to have stayed until
        its last outcome, since the event's own columns tell of what came later."""
        table = self.whole(table)
        cohorts: list[Cohort] = []
        sources: list[Any] = []
        for outcome, (schema, link) in enumerate(zip(self.outcomes, links, strict=True)):
            its_curves = curves_for(schema.design.formula, curves)
            rows = self.for_curve(table, outcome)
            if not self.sources[outcome]:
                cohorts.append(schema.read(rows, link, its_curves))
                sources.append([])
                continue
            rows, events = self._for_dependent(table, outcome, link, stayed)
            cohort, designs = self._read_dependent(rows, events, outcome, link, its_curves, fitted)
            cohorts.append(cohort)
            sources.append(designs)
        return gather(cohorts, sources)

    def ahead(
        self, table: Any, links: Sequence[Coder], curves: Any, fitted: JointCohort, times: Floats
    ) -> JointCohort:
        """The rows without an event that would take each subject from its last outcome to these
        `times`."""
        follow_up, cohorts, sources = self.follow_up(self.whole(table)), [], []
        last, count = follow_up.last_seen, len(follow_up.ids)
        for outcome, link in enumerate(links):
            rows, columns = follow_up.rows[:0], self.columns_of(outcome, link)
            if (way := self.exits.get(outcome)) and way.end:
                ends = EventTimes(np.full(count, times.max()), np.zeros(count, dtype=bool))
                rows = follow_up.at_risk(columns, last, ends, np.union1d(way.times, times))[0]
            elif way:
                rows = follow_up.at_times(columns, *way.visits_ahead(last, times))
            if (lacking := rows[[name for name in columns if name in rows]].isna().any()).any():
                raise ValueError(
                    f"the chance of staying needs {lacking.idxmax()!r}, which some subjects have "
                    "in no row: give it, or leave them out"
                )
            its_curves = curves_for(self.formulas[outcome], curves)
            none = np.zeros(len(rows), dtype=bool)
            cohort, designs = self._read_dependent(rows, none, outcome, link, its_curves, fitted)
            cohorts.append(cohort)
            sources.append(designs)
        return gather(cohorts, sources)

    def whole(self, table: Any) -> pd.DataFrame:
        """As pandas. A table of covariates alone has a subject in each row, at the domain's
        start."""
        table, first = as_frame(table, []), self.outcomes[0]
        if first.units[0] in table or has_any(table, self.formulas).any():
            return table
        labels = table.index if table.index.is_unique else np.arange(len(table))
        return with_columns(table, {first.units[0]: labels})

    def follow_up(self, table: pd.DataFrame) -> FollowUp:
        staying = [each for k, each in enumerate(self.formulas) if k not in self.exits]
        first, is_seen = self.outcomes[0], has_any(table, staying)
        if first.time not in table and not is_seen.any():
            table = with_columns(table, {first.time: self.axis.ends[0]})
        return FollowUp.of(table, first.units[0], first.time, self.axis, is_seen)

    def columns_of(self, outcome: int, link: Coder) -> list[Any]:
        """Those that a dependent outcome's rows carry forward."""
        return carried_columns(self.formulas, self.sources, outcome, link, self.outcomes[0].units)

    def source_designs(self, outcome: int, rows: pd.DataFrame) -> list[Designs]:
        designs = [self.outcomes[source].design for source in self.sources[outcome]]
        return [Designs(*each.at_rows(rows)) for each in designs]

    def for_curve(self, table: pd.DataFrame, outcome: int) -> pd.DataFrame:
        """Without the other outcomes, which could be taken for misspellings of this one."""
        own = self.formulas[outcome]
        if all(name in table for name in own.outcome_columns):
            return table
        others = {name for each in self.formulas for name in each.outcome_columns}
        return table.drop(columns=others - {*own.covariates, *own.outcome_columns}, errors="ignore")

    def _for_dependent(
        self, table: pd.DataFrame, outcome: int, link: Coder, stayed: bool
    ) -> tuple[pd.DataFrame, Bools | None]:
        """Its rows, and which are events if it is an `Exit`."""
        follow_up, formula = self.follow_up(table), self.formulas[outcome]
        way, count = self.exits.get(outcome), len(follow_up.ids)
        is_given = has_outcome(follow_up.rows, formula) & (not (way and stayed))
        if not (is_given.any() or (way and stayed and follow_up.is_seen.any())):
            return follow_up.rows[:0], None
        columns = self.columns_of(outcome, link)
        if way and way.end:
            events = EventTimes(follow_up.last_seen, np.zeros(count, dtype=bool))
            if not stayed:
                events = follow_up.event_times(formula, way.end)
                known = np.isfinite(events.ends)
                self.axis.to_unit(self.axis.from_unit(events.ends[known]))
            return follow_up.at_risk(columns, follow_up.entries, events, way.times)
        rows = at_visits(follow_up, columns, formula.outcome_columns * int(is_given.any()))
        if not way:
            return rows[is_given], None
        happened = np.zeros(len(rows), dtype=bool)
        if is_given.any():
            happened[is_given] = encode(link, formula.outcome(rows[is_given]), rows[is_given]) > 0
        # A subject was not at risk at its last visit if a yes follows it, nor else at its first.
        edges = follow_up.last_seen if way.follows_visit else follow_up.entries
        is_edge = np.abs(follow_up.times - edges[follow_up.owners]) < SLACK
        is_used = is_given | (stayed & follow_up.is_seen & ~is_edge)
        return rows[is_used], happened[is_used]

    def _read_dependent(
        self,
        rows: pd.DataFrame,
        events: Bools | None,
        outcome: int,
        link: Coder,
        curves: Any,
        fitted: JointCohort,
    ) -> tuple[Cohort, list[Designs]]:
        is_usable = (
            complete(rows[self.columns_of(outcome, link)]) if len(rows) else np.zeros(0, bool)
        )
        if not is_usable.any():
            designs = [Designs(each.subject[:0], each.row[:0]) for each in fitted.sources(outcome)]
            return _without_rows(fitted.cohorts[outcome]), designs
        rows = rows[is_usable]
        cohort = self.outcomes[outcome].read(rows, link, curves, as_planned=events is not None)
        if events is not None:
            cohort = with_events(cohort, rows, events[is_usable])
        return cohort, self.source_designs(outcome, rows.iloc[cohort.positions])


def has_outcome(table: pd.DataFrame, formula: Formula) -> Bools:
    if any(name not in table for name in formula.outcome_columns):
        return np.zeros(len(table), dtype=bool)
    return complete(select(table, formula.outcome_columns))


def has_any(table: pd.DataFrame, formulas: Sequence[Formula]) -> Bools:
    """(row,): whether it has any of these outcomes."""
    return np.any([has_outcome(table, each) for each in formulas], axis=0)


def curves_for(formula: Formula, curves: Any) -> Any:
    """Those of a call's `curves=` that this formula reads."""
    if not isinstance(curves, Mapping):
        return curves
    return {
        name: each for name, each in curves.items() if name in formula.right.functionals
    } or None


def carried_columns(
    formulas: Sequence[Formula],
    sources: Sequence[Sequence[int]],
    outcome: int,
    link: Coder,
    further: Sequence[Any],
) -> list[Any]:
    """The covariates of a dependent outcome and of its sources, and some `further` columns."""
    own = formulas[outcome]
    names = [*further, *own.covariates, *own.offset_columns, *link.columns]
    names += [name for source in sources[outcome] for name in formulas[source].mean_covariates]
    return [name for name in dict.fromkeys(names) if name != EXPOSURE]


def at_visits(follow_up: FollowUp, carried: Sequence[Any], own: Sequence[Any]) -> pd.DataFrame:
    """Every row, with the `carried` columns filled in, and its time and `own` ones as they are."""
    as_given = select(follow_up.rows, [follow_up.time, *own])
    return with_columns(follow_up.carried(carried), {n: each.array for n, each in as_given.items()})


def with_events(cohort: Cohort, rows: pd.DataFrame, events: Bools) -> Cohort:
    """A cohort that was read from these `rows`, with the outcome 1 in just those of `events`."""
    outcomes = events.astype(float)
    outcomes = np.column_stack([outcomes, rows[EXPOSURE]]) if EXPOSURE in rows else outcomes
    panel = attrs.evolve(cohort.panel, outcomes=outcomes[cohort.positions])
    return attrs.evolve(cohort, panel=panel)


def in_table(cohort: Cohort, positions: Ints) -> Cohort:
    """A cohort that was read from the rows at these `positions` of a table."""
    return attrs.evolve(cohort, moved=positions[cohort.positions])


def _without_rows(cohort: Cohort) -> Cohort:
    none = np.empty(0, dtype=np.int64)
    times = Times(cohort.times.distinct, none)
    return Cohort(cohort.panel.take(none), cohort.ids[:0], times, none, 0, cohort.covariates)
