"""Validating the table of a fit of several outcomes."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.data.cohort import Cohort
from fpmodel.data.columns import as_frame, complete, select
from fpmodel.data.formula.sides import Formula
from fpmodel.data.joint.events import EventTimes, FollowUp
from fpmodel.data.joint.exits import (
    Exit,
    exit_at_visits,
    refuse_unlagged,
    require_both,
    require_events,
    require_time_at_risk,
    warn_of_gaps,
)
from fpmodel.data.joint.formulas import by_outcome, sources_of
from fpmodel.data.joint.schema import (
    JointSchema,
    at_visits,
    carried_columns,
    curves_for,
    has_any,
    has_outcome,
    in_table,
    with_events,
)
from fpmodel.data.joint.visits import JointCohort, gather
from fpmodel.data.panel import Panel
from fpmodel.data.schema import Schema
from fpmodel.data.survey import (
    Owners,
    Survey,
    number_clusters,
    number_strata,
    read_strata,
    read_weights,
)
from fpmodel.data.timeaxis import TimeAxis, as_times
from fpmodel.data.training import prepare
from fpmodel.data.units import unit_names

# The outcomes must span this share of the time at risk. The nearest two units of time, weeks and
# months, differ by more.
_LEAST_SPAN = 1 / 3


class Columns(NamedTuple):
    """The arguments of a fit that say how its table is laid out."""

    subject: Any
    time: str
    domain: Any
    curves: Any
    cluster: str | None
    survey: Survey

    @property
    def of_sample(self) -> list[str]:
        return [name for name in (self.cluster, *self.survey) if name is not None]


class Read(NamedTuple):
    """One outcome: what `prepare` gives, with the `rows` that its cohort has."""

    schema: Schema
    cohort: Cohort
    link: Any
    rows: pd.DataFrame


def prepare_joint(
    texts: Any,
    table: Any,
    links: Mapping[str, Any],
    columns: Columns,
    edges_for: Callable[[Panel], Floats],
) -> tuple[JointSchema, JointCohort, list[Any]]:
    """As `prepare`. `edges_for` is given the visits of the outcomes that have curves, and says
    where the stretches at risk end."""
    groups = by_outcome(texts, links)
    if len(units := unit_names(columns.subject)) > 1:
        raise ValueError(
            f"a fit of several outcomes has no nested units: give subject= one column, and name "
            f"{units[0]!r} as cluster="
        )
    formulas = [Formula.of(each) for each in groups.values()]
    reader = _Reader(
        table=as_frame(table, []),
        formulas=formulas,
        links=[links[key] for key in groups],
        sources=sources_of(formulas),
        columns=columns._replace(subject=units[0]),
    )
    reader.refuse_unused()
    axis, curved = reader.axis(), [k for k, each in enumerate(formulas) if not each.currents]
    read = {outcome: reader.read(outcome, axis) for outcome in curved}
    edges = edges_for(gather([each.cohort for each in read.values()], [[]] * len(read)).panel)
    exits: dict[int, Exit] = {}
    for outcome in sorted({*range(len(formulas))} - {*curved}):
        read[outcome], way = reader.read_dependent(outcome, axis, edges)
        exits |= {outcome: way} if way else {}

    reads = [read[outcome] for outcome in range(len(formulas))]
    schema = JointSchema(tuple(each.schema for each in reads), reader.sources, exits)
    _refuse_copies(reads)
    sources = [schema.source_designs(outcome, each.rows) for outcome, each in enumerate(reads)]
    cohort = gather([each.cohort for each in reads], sources)
    _refuse_strangers(schema, cohort)
    return schema, _with_sample(cohort, reads, columns), [each.link for each in reads]


@attrs.frozen(eq=False, kw_only=True)
class _Reader:
    table: pd.DataFrame
    formulas: Sequence[Formula]
    links: Sequence[Any]
    sources: Sequence[Sequence[int]]
    columns: Columns

    def refuse_unused(self) -> None:
        curves = self.columns.curves
        for name in curves if isinstance(curves, Mapping) else ():
            if all(name not in each.right.functionals for each in self.formulas):
                raise ValueError(f"curves= has {name!r}, but no formula has functional({name})")
        for formula, link in zip(self.formulas, self.links, strict=True):
            select(self.table, formula.outcome_columns)
            if not has_outcome(self.table, formula).any():
                raise ValueError(f"the outcome {formula.outcome_name!r} is missing in every row")
            if link.event_time and not formula.currents:
                raise ValueError(
                    f"an event happens once, so {formula.outcome_name!r} can have no curve of its "
                    "own: add current(y) to its formula for an outcome y, or current(y, 0) for no "
                    "association"
                )

    def axis(self) -> TimeAxis:
        """Over the rows that have an outcome, and all the time at risk."""
        table, time = self.table, self.columns.time
        ends = [link.event_time for link in self.links if link.event_time]
        pairs = zip(self.formulas, self.links, strict=True)
        is_used = [has_outcome(table, formula) for formula, link in pairs if not link.event_time]
        keys = select(table, [self.columns.subject, time, *ends])
        times = keys[time][np.any(is_used, axis=0)].dropna()
        axis = TimeAxis.covering(as_times(times, f"the time column {time!r}"), None, time)
        seen = [
            axis.ends,
            *(axis.read(keys[end].dropna(), f"the event time {end!r}") for end in ends),
        ]
        if ends:
            entries = keys.groupby(self.columns.subject, observed=True)[time].min().dropna()
            seen.append(axis.read(entries))
        whole = TimeAxis.covering(np.concatenate(seen), None, time)
        if axis.length < _LEAST_SPAN * whole.length:
            visits, at_risk = (" to ".join(map(each.show, each.ends)) for each in (axis, whole))
            raise ValueError(
                f"the outcomes were seen from {time} {visits}, but the time at risk runs from "
                f"{at_risk}, where their curves are not known. Check that {' and '.join(ends)} and "
                f"{time} have the same units and origin, or censor the events at an earlier time"
            )
        return TimeAxis.covering(np.concatenate(seen), self.columns.domain, time)

    def read(self, outcome: int, axis: TimeAxis) -> Read:
        positions = np.flatnonzero(has_outcome(self.table, self.formulas[outcome]))
        if self.table[self.columns.subject].iloc[positions].dropna().is_unique:
            raise ValueError(
                f"no subject has {self.formulas[outcome].outcome_name!r} in more than one row, so "
                "it has no curve. The table must be long, and a baseline value is a covariate"
            )
        read = self._prepare(outcome, self.table.iloc[positions], axis)
        return read._replace(cohort=in_table(read.cohort, positions))

    def read_dependent(
        self, outcome: int, axis: TimeAxis, edges: Floats
    ) -> tuple[Read, Exit | None]:
        """An outcome whose formula has current()."""
        link, columns = self.links[outcome], self.columns
        staying = [
            each
            for each, its_link in zip(self.formulas, self.links, strict=True)
            if not (each.currents and (its_link.event_time or its_link.is_yes_no))
        ]
        is_seen = has_any(self.table, staying)
        follow_up = FollowUp.of(self.table, columns.subject, columns.time, axis, is_seen)
        further = [columns.subject, *columns.of_sample]
        carried = carried_columns(self.formulas, self.sources, outcome, link, further)
        if link.event_time:
            return self._read_event(outcome, follow_up, carried, edges)
        return self._read_at_visits(outcome, follow_up, carried)

    def _read_event(
        self, outcome: int, follow_up: FollowUp, carried: list[Any], edges: Floats
    ) -> tuple[Read, Exit]:
        formula, end = self.formulas[outcome], self.links[outcome].event_time
        events = follow_up.event_times(formula, end)
        is_whole = complete(follow_up.carried(carried))[follow_up.firsts] & np.isfinite(events.ends)
        warn_of_gaps(formula, is_whole, [*carried, end, *formula.outcome_columns], follow_up)
        events = EventTimes(np.where(is_whole, events.ends, np.nan), events.happened & is_whole)
        require_events(formula, events.happened.any())
        require_time_at_risk(follow_up, events, end)

        columns = [*carried, *formula.outcome_columns]
        rows, is_event = follow_up.at_risk(columns, follow_up.entries, events, edges)
        read = self._prepare(outcome, rows, follow_up.axis)
        return read._replace(cohort=with_events(read.cohort, rows, is_event)), Exit(end, edges)

    def _read_at_visits(
        self, outcome: int, follow_up: FollowUp, carried: list[Any]
    ) -> tuple[Read, Exit | None]:
        formula, link = self.formulas[outcome], self.links[outcome]
        is_whole = complete(follow_up.carried(carried))
        warn_of_gaps(formula, is_whole[follow_up.firsts], carried, follow_up)
        is_given = has_outcome(follow_up.rows, formula)
        used = np.flatnonzero(is_given & is_whole)
        rows = at_visits(follow_up, carried, formula.outcome_columns).iloc[used]
        if link.is_yes_no:
            require_both(formula, formula.outcome(rows))

        read, way = self._prepare(outcome, rows, follow_up.axis), None
        if link.is_yes_no:
            events_at = used[read.cohort.positions[read.cohort.panel.outcomes > 0]]
            refuse_unlagged(follow_up, events_at, formula, carried)
            way = exit_at_visits(follow_up, events_at, is_given, formula, read.cohort.panel)
        return read._replace(cohort=in_table(read.cohort, follow_up.positions[used])), way

    def _prepare(self, outcome: int, rows: pd.DataFrame, axis: TimeAxis) -> Read:
        formula, columns = self.formulas[outcome], self.columns
        schema, cohort, link = prepare(
            [formula.text, *formula.parameter_texts],
            rows,
            columns.subject,
            columns.time,
            self.links[outcome],
            domain=axis.ends,
            curves=curves_for(formula, columns.curves),
            cluster=columns.cluster,
            survey=columns.survey,
            is_joint=True,
        )
        return Read(schema, cohort, link, rows.iloc[cohort.positions])


def _refuse_copies(reads: Sequence[Read]) -> None:
    """One column that is a linear function of another has a correlation of 1, and no maximum."""
    for first, second in combinations(reads, 2):
        one, other = first.cohort.panel, second.cohort.panel
        if not (
            np.array_equal(one.times, other.times) and one.outcomes.shape == other.outcomes.shape
        ):
            continue
        values = np.nan_to_num([one.outcomes.ravel(), other.outcomes.ravel()], posinf=0, neginf=0)
        if abs(np.corrcoef(values)[0, 1]) > 1 - 1e-9:
            names = [each.schema.design.formula.outcome_name for each in (first, second)]
            raise ValueError(f"{names[0]!r} and {names[1]!r} are one outcome twice: drop one")


def _refuse_strangers(schema: JointSchema, cohort: JointCohort) -> None:
    """Two outcomes that no subject has together have nothing to say of each other."""
    for first, members in enumerate(cohort.members):
        later = range(first + 1, len(cohort.members))
        curved = [other for other in later if not schema.sources[other]]
        for other in schema.sources[first] or curved:
            if not np.isin(members, cohort.members[other]).any():
                raise ValueError(
                    f"no subject has both {schema.names[first]!r} and {schema.names[other]!r}, so "
                    "their relation cannot be learned. Check the ids, or fit them apart"
                )


def _with_sample(cohort: JointCohort, reads: Sequence[Read], columns: Columns) -> JointCohort:
    """With the weights, the clusters and the strata of all the subjects."""
    if not columns.of_sample:
        return cohort
    rows = pd.concat([select(each.rows, columns.of_sample) for each in reads])
    pairs = zip(cohort.members, reads, strict=True)
    subjects = np.concatenate([members[each.cohort.panel.owners()] for members, each in pairs])
    owners = Owners(subjects, cohort.ids, cohort.panel.nesting)
    strata = read_strata(rows, columns.survey.strata, owners)
    clusters = (
        None if columns.cluster is None else number_clusters(rows[columns.cluster], strata, owners)
    )
    panel = attrs.evolve(cohort.panel, weights=read_weights(rows, columns.survey.weights, owners))
    cohort = attrs.evolve(cohort, panel=panel, clusters=clusters)
    return attrs.evolve(cohort, strata=number_strata(strata, cohort.independent))
