"""Validating the table of a fit of several outcomes."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort
from fpmodel.data.columns import as_frame, complete, select
from fpmodel.data.covariates import changes
from fpmodel.data.formula.sides import Formula
from fpmodel.data.joint.events import SLACK, EventTimes, FollowUp
from fpmodel.data.joint.formulas import by_outcome, sources_of
from fpmodel.data.joint.schema import (
    Exit,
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

# A time is a scheduled visit if this share of those who were then followed have a row at it. There
# is a schedule if such times hold the second share of the rows.
_ATTENDED, _ON_SCHEDULE = 0.5, 0.8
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
    found = {outcome: reader.read(outcome, axis) for outcome in curved}
    edges = edges_for(gather([each.cohort for each in found.values()], [[]] * len(found)).panel)
    exits: dict[int, Exit] = {}
    for outcome in sorted({*range(len(formulas))} - {*curved}):
        found[outcome], way = reader.read_dependent(outcome, axis, edges)
        exits |= {outcome: way} if way else {}

    reads = [found[outcome] for outcome in range(len(formulas))]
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
        found = self._prepare(outcome, self.table.iloc[positions], axis)
        return found._replace(cohort=in_table(found.cohort, positions))

    def read_dependent(
        self, outcome: int, axis: TimeAxis, edges: Floats
    ) -> tuple[Read, Exit | None]:
        formula, link, columns = self.formulas[outcome], self.links[outcome], self.columns
        staying = [
            each
            for each, its_link in zip(self.formulas, self.links, strict=True)
            if not (each.currents and (its_link.event_time or its_link.is_yes_no))
        ]
        is_seen = has_any(self.table, staying)
        follow_up = FollowUp.of(self.table, columns.subject, columns.time, axis, is_seen)
        further = [columns.subject, *columns.of_sample]
        carried = carried_columns(self.formulas, self.sources, outcome, link, further)
        is_whole = complete(follow_up.carried(carried))
        if link.event_time:
            events = follow_up.event_times(formula, link.event_time)
            is_whole = is_whole[follow_up.firsts] & np.isfinite(events.ends)
            _warn_of_gaps(
                formula, is_whole, [*carried, link.event_time, *formula.outcome_columns], follow_up
            )
            events = events._replace(
                ends=np.where(is_whole, events.ends, np.nan), happened=events.happened & is_whole
            )
            _require_events(formula, events.happened.any())
            _require_time_at_risk(follow_up, events, link.event_time)
            carried += formula.outcome_columns
            rows, is_event = follow_up.at_risk(carried, follow_up.entries, events, edges)
            found = self._prepare(outcome, rows, axis)
            cohort = with_events(found.cohort, rows, is_event)
            return found._replace(cohort=cohort), Exit(link.event_time, edges)

        _warn_of_gaps(formula, is_whole[follow_up.firsts], carried, follow_up)
        is_given = has_outcome(follow_up.rows, formula)
        used = np.flatnonzero(is_given & is_whole)
        rows = at_visits(follow_up, carried, formula.outcome_columns).iloc[used]
        if link.is_yes_no:
            _require_both(formula, formula.outcome(rows))
        found = self._prepare(outcome, rows, axis)
        way = None
        if link.is_yes_no:
            events_at = used[found.cohort.positions[found.cohort.panel.outcomes > 0]]
            _refuse_unlagged(follow_up, events_at, formula, carried)
            way = _exit_at_visits(follow_up, events_at, is_given, formula, found.cohort.panel)
        return found._replace(cohort=in_table(found.cohort, follow_up.positions[used])), way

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


def _exit_at_visits(
    follow_up: FollowUp, events: Ints, is_given: Any, formula: Formula, panel: Panel
) -> Exit:
    """`events` are rows of the follow-up. Refuses any row after a subject's first."""
    ends = np.full(len(follow_up.ids), np.nan)
    np.fmin.at(ends, follow_up.owners[events], follow_up.times[events])
    follow_up.refuse_rows_after(
        ends,
        follow_up.is_seen | is_given,
        f"its event {formula.outcome_name!r} at",
        "A yes/no outcome with current() is dropout, so leave it and the other outcomes missing "
        "after the first yes. For an event that can recur, use BinomialLink(trials=1)",
    )
    follows_visit = bool(follow_up.is_seen[events].mean() > 0.5)
    return Exit(None, _schedule(panel), follows_visit)


def _schedule(panel: Panel) -> Floats:
    """The times of the visits that subjects share, or none."""
    times, counts = panel.time_counts
    firsts, lasts = np.sort(panel.times[[panel.offsets[:-1], panel.offsets[1:] - 1]])
    followed = np.searchsorted(firsts, times, "right") - np.searchsorted(lasts, times)
    is_shared = counts > _ATTENDED * followed
    return times[is_shared & (counts[is_shared].sum() >= _ON_SCHEDULE * panel.n_rows)]


def _refuse_unlagged(
    follow_up: FollowUp, events: Ints, formula: Formula, covariates: Sequence[Any]
) -> None:
    """If the events' rows lack a changing covariate, those who left would be given an earlier value
    than those who stayed. That alone would predict leaving."""
    for name, column in select(follow_up.rows, covariates).items():
        is_lacking, is_known = column.iloc[events].isna().mean() > 0.5, column.notna().to_numpy()
        if is_lacking and len(changes(column[is_known], follow_up.owners[is_known])):
            raise ValueError(
                f"{name!r} changes from visit to visit, and is missing where "
                f"{formula.outcome_name!r} happened. Put each yes in the last row that its subject "
                f"has {name!r} in, or use the value at the visit before, as "
                f"table.groupby(subject)[{name!r}].shift() gives it"
            )


def _require_time_at_risk(follow_up: FollowUp, events: EventTimes, end: str) -> None:
    """An event without any would raise the likelihood with its hazard, without limit."""
    is_instant = events.happened & (events.ends <= follow_up.entries + SLACK)
    if is_instant.any():
        raise ValueError(
            f"{is_instant.sum():,} subjects, such as {follow_up.ids[is_instant].tolist()[0]!r}, "
            "have "
            f"their event at their first row, and so no time at risk. If {end!r} is only the last "
            "visit, record the leaving as a yes/no at the visits, with ProbitLink. Otherwise give "
            "those events a later time, such as half a day"
        )


def _require_both(formula: Formula, values: pd.Series) -> None:
    if values.nunique() == 1 and values.iloc[0] == 1:
        raise ValueError(
            f"{formula.outcome_name!r} is 1 wherever it is given: it must be 0 at the visits where "
            "a subject could have left and did not"
        )
    _require_events(formula, values.nunique() > 1)


def _require_events(formula: Formula, has_any: Any) -> None:
    if not has_any:
        raise ValueError(
            f"{formula.outcome_name!r} has no events at all, so nothing can be learned of it: "
            "check its coding, or drop its formula"
        )


def _warn_of_gaps(
    formula: Formula, is_whole: Any, names: Sequence[Any], follow_up: FollowUp
) -> None:
    if not is_whole.all():
        lacking = [str(name) for name, each in follow_up.carried(names).items() if each.hasnans]
        warn(
            f"{np.sum(~is_whole):,} of {len(is_whole):,} subjects are left out of "
            f"{formula.outcome_name!r}, because they have no {' or '.join(lacking)} in any row"
        )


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
