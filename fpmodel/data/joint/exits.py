"""How subjects leave a study, and the tables from which that cannot be learned."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import warn
from fpmodel.data.columns import select
from fpmodel.data.covariates import changes
from fpmodel.data.formula.sides import Formula
from fpmodel.data.joint.events import SLACK, EventTimes, FollowUp
from fpmodel.data.panel import Panel

# A time is a scheduled visit if this share of those who were then followed have a row at it. There
# is a schedule if such times hold the second share of the rows.
_ATTENDED, _ON_SCHEDULE = 0.5, 0.8
# A row that is off the schedule by less than this share of its shortest gap is that visit.
_SAME_VISIT = 0.25


class Exit(NamedTuple):
    """How an outcome takes subjects out of the study.

    Attributes
    ----------
    end : str or None
        The column of the event's time. Without one, it is a yes/no at the visits.
    times : (k,)
        On [0, 1]: the edges of the stretches at risk, or else any visits that all subjects share.
    follows_visit : bool
        Whether a yes means that the subject left after that visit, and not before it.
    """

    end: str | None
    times: Floats
    follows_visit: bool = False

    def visits_ahead(self, last: Floats, times: Floats) -> tuple[Ints, Floats]:
        """The subject and the time of each chance to leave, for subjects who were `last` seen then.

        Without a schedule, the visits are at the `times`.
        """
        visits, margin, can_leave = np.unique(times), SLACK, np.ones(len(last), dtype=bool)
        if self.times.size:
            visits, margin = self.times, _SAME_VISIT * np.diff(self.times).min(initial=1)
            can_leave = last < visits[-1] + margin
        owners, places = np.nonzero(visits > last[:, None] + margin)
        at_last = np.flatnonzero(can_leave & self.follows_visit)
        return np.append(at_last, owners), np.append(last[at_last], visits[places])


def exit_at_visits(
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


def refuse_unlagged(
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


def require_time_at_risk(follow_up: FollowUp, events: EventTimes, end: str) -> None:
    """An event without any would raise the likelihood with its hazard, without limit."""
    is_instant = events.happened & (events.ends <= follow_up.entries + SLACK)
    if is_instant.any():
        raise ValueError(
            f"{is_instant.sum():,} subjects, such as {follow_up.ids[is_instant].tolist()[0]!r}, "
            f"have their event at their first row, and so no time at risk. If {end!r} is only the "
            "last visit, record the leaving as a yes/no at the visits, with ProbitLink. Otherwise "
            "give those events a later time, such as half a day"
        )


def require_both(formula: Formula, values: pd.Series) -> None:
    if values.nunique() == 1 and values.iloc[0] == 1:
        raise ValueError(
            f"{formula.outcome_name!r} is 1 wherever it is given: it must be 0 at the visits where "
            "a subject could have left and did not"
        )
    require_events(formula, values.nunique() > 1)


def require_events(formula: Formula, has_any: Any) -> None:
    if not has_any:
        raise ValueError(
            f"{formula.outcome_name!r} has no events at all, so nothing can be learned of it: "
            "check its coding, or drop its formula"
        )


def warn_of_gaps(
    formula: Formula, is_whole: Any, names: Sequence[Any], follow_up: FollowUp
) -> None:
    if not is_whole.all():
        lacking = [str(name) for name, each in follow_up.carried(names).items() if each.hasnans]
        warn(
            f"{np.sum(~is_whole):,} of {len(is_whole):,} subjects are left out of "
            f"{formula.outcome_name!r}, because they have no {' or '.join(lacking)} in any row"
        )
