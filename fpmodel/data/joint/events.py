"""The rows of an outcome that has no curve: an event's time, or a yes/no at the visits."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.data.columns import complete, number_subjects, select, with_columns
from fpmodel.data.covariates import changes
from fpmodel.data.formula.sides import Formula
from fpmodel.data.timeaxis import TimeAxis

# The column of an event's rows that holds their time at risk.
EXPOSURE = "(time at risk)"
# Times that differ by less than this share of the domain are one.
SLACK = 1e-9


def as_events(outcome: pd.Series) -> Bools:
    """Whether each event happened."""
    outcome = outcome.infer_objects()
    if (others := outcome[~outcome.isin([0, 1])]).size:
        raise ValueError(
            f"the event {outcome.name!r} must be 1 or True if it happened, and 0 or False if it "
            f"was censored, but holds {others.unique()[:4].tolist()}. Say which value is the "
            f'event, by beginning the formula with "({outcome.name} == value) ~"'
        )
    return outcome.to_numpy(bool)


class EventTimes(NamedTuple):
    """For each subject: where its time at risk `ends`, or NaN, and whether the event `happened`."""

    ends: Floats
    happened: Bools


@attrs.frozen(eq=False)
class FollowUp:
    """A table's rows by subject and time. Times are relative to the domain.

    Attributes
    ----------
    rows : DataFrame
        Those that have a subject and a time.
    positions, owners, times, is_seen : (row,)
        Its place in the table, its subject, its time, and whether it has an outcome that is no
        exit.
    ids : (subject,)
    """

    rows: pd.DataFrame
    positions: Ints
    owners: Ints
    times: Floats
    is_seen: Bools
    ids: pd.Index
    time: str
    axis: TimeAxis

    @classmethod
    def of(
        cls, table: pd.DataFrame, subject: Any, time: str, axis: TimeAxis, is_seen: Bools
    ) -> "FollowUp":
        keys = select(table, [subject, time])
        positions = np.flatnonzero(complete(keys))
        owners, ids = number_subjects(keys[subject].iloc[positions])
        times = _relative(axis, keys[time].iloc[positions], time)
        order = np.lexsort((times, owners))
        positions = positions[order]
        rows = table.iloc[positions]
        return cls(
            rows, positions, owners[order], times[order], is_seen[positions], ids, time, axis
        )

    @cached_property
    def firsts(self) -> Ints:
        """Each subject's first row."""
        return np.searchsorted(self.owners, np.arange(len(self.ids)))

    @property
    def entries(self) -> Floats:
        """A subject is at risk from its first row."""
        return np.maximum(self.times[self.firsts], 0)

    @cached_property
    def last_seen(self) -> Floats:
        """The time of each subject's last outcome, or else its entry."""
        return np.maximum.reduceat(np.where(self.is_seen, self.times, 0), self.firsts).clip(
            self.entries
        )

    def carried(self, columns: Sequence[Any]) -> pd.DataFrame:
        """A gap takes the subject's last value, or else its first. A subject who has left has no
        covariates measured, and to drop that row would be to drop the event."""
        return select(self.rows, columns).groupby(self.owners).ffill().groupby(self.owners).bfill()

    def event_times(self, formula: Formula, end: str) -> EventTimes:
        """Refuses any that change within a subject, or that an outcome comes after."""
        given = self.carried([*formula.outcome_columns, end])
        is_known = complete(given)
        self._refuse_halves(given, is_known)
        ends, happened = np.full(len(self.ids), np.nan), np.zeros(len(self.ids), dtype=bool)
        if not is_known.any():
            return EventTimes(ends, happened)
        given, owners = given[is_known], self.owners[is_known]
        times, events = _relative(self.axis, given[end], end), as_events(formula.outcome(given))
        for name, values in {f"time {end!r}": times, repr(formula.outcome_name): events}.items():
            for subject in changes(pd.Series(values), owners)[:1]:
                raise ValueError(
                    f"the event {name} changes within subject {self.ids.tolist()[subject]!r}. "
                    f"Give each subject one {end!r} and one {formula.outcome_name!r}, in every "
                    "row or in just one"
                )
        ends[owners], happened[owners] = times, events
        is_late = self.is_seen | (np.arange(len(self.times)) == self.firsts[self.owners])
        self.refuse_rows_after(
            ends,
            is_late,
            f"the end of its follow-up, {end}",
            f"Check that {end!r} and {self.time!r} have the same units and origin, or drop such "
            "rows",
        )
        return EventTimes(ends, happened)

    def _refuse_halves(self, given: pd.DataFrame, is_known: Bools) -> None:
        """Often it is all the censored who lack a time or a status, and they must not be lost."""
        is_half = given.notna().any(axis=1).to_numpy() & ~is_known
        if (subjects := np.unique(self.owners[is_half])).size:
            lacking = [repr(name) for name, each in given[is_half].items() if each.hasnans]
            raise ValueError(
                f"{len(subjects):,} subjects, such as {self.ids.tolist()[subjects[0]]!r}, have no "
                f"{' or '.join(lacking)}. An event needs both its time and its status. For a "
                "censored subject, give the last time at which it was known to be in the study, "
                "and the status 0"
            )

    def refuse_rows_after(self, ends: Floats, counts: Bools, what: str, advice: str) -> None:
        """Of the rows for which `counts` is true."""
        late = np.flatnonzero(counts & (self.times > ends[self.owners] + SLACK))
        if not late.size:
            return
        subject, count = self.owners[late[0]], len(np.unique(self.owners[late]))
        row, end = map(
            self.axis.show, self.axis.from_unit(np.array([self.times[late[0]], ends[subject]]))
        )
        others = f", as do {count - 1:,} more subjects" * (count > 1)
        raise ValueError(
            f"subject {self.ids.tolist()[subject]!r} has a row at {self.time} {row}, after "
            f"{what} {end}{others}. {advice}"
        )

    def at_times(self, columns: Sequence[Any], owners: Ints, times: Floats) -> pd.DataFrame:
        """New rows, with the `columns` that the subjects' latest rows before those times had."""
        latest = np.searchsorted(
            3 * self.owners + self.times.clip(-1, 1), 3 * owners + times + SLACK
        )
        rows = self.carried(columns).iloc[np.maximum(latest - 1, self.firsts[owners])]
        return with_columns(rows.reset_index(drop=True), {self.time: self.axis.from_unit(times)})

    def at_risk(
        self, columns: Sequence[Any], starts: Floats, events: EventTimes, edges: Floats
    ) -> tuple[pd.DataFrame, Bools]:
        """The nodes of a quadrature over the time at risk, with their weights as `EXPOSURE`; and
        which rows are events.

        The stretches end at the `edges`, and wherever one of the `columns` changes. Each has a node
        at its middle, but one that ends in an event has Radau's two: at a third of it with 3/4 of
        the weight, and at the event. If the event's own time had no weight, a hazard that shot up
        just before the last event would raise the likelihood for free.
        """
        values, subjects = self.carried(columns), np.arange(len(self.ids))
        codes = np.array(
            [pd.factorize(each)[0] for name, each in values.items() if name != self.time]
        )
        changed = np.flatnonzero(np.diff(codes).any(axis=0)) + 1
        owners = np.concatenate(
            [subjects, subjects, subjects.repeat(len(edges)), self.owners[changed]]
        )
        cuts = np.concatenate(
            [starts, events.ends, np.tile(edges, len(subjects)), self.times[changed]]
        )
        is_within = (starts[owners] <= cuts) & (cuts <= events.ends[owners])
        order = np.lexsort((cuts[is_within], owners[is_within]))
        owners, cuts = owners[is_within][order], cuts[is_within][order]
        left = np.flatnonzero((np.diff(owners) == 0) & (np.diff(cuts) > SLACK))
        owners, begins, widths = owners[left], cuts[left], np.diff(cuts)[left]

        is_final = events.happened[owners] & (np.diff(owners, append=-1) != 0)
        failed, final_widths = np.flatnonzero(events.happened), np.zeros(len(subjects))
        final_widths[owners[is_final]] = widths[is_final]
        times = np.append(begins + widths / np.where(is_final, 3, 2), events.ends[failed])
        weights = np.append(widths * np.where(is_final, 3 / 4, 1), final_widths[failed] / 4)
        # An event has the covariates of its stretch, and none that were measured with it.
        as_of = times - np.pad(final_widths[failed] / 2, (len(left), 0))
        rows = self.at_times(columns, np.append(owners, failed), as_of.clip(0, 1))
        added = {
            self.time: self.axis.from_unit(times.clip(0, 1)),
            EXPOSURE: weights * self.axis.length,
        }
        return with_columns(rows, added), np.arange(len(rows)) >= len(left)


def _relative(axis: TimeAxis, column: pd.Series, name: str) -> Floats:
    times = axis.read(column, f"the time column {name!r}")
    return (times - axis.ends[0]) / (axis.ends[1] - axis.ends[0])
