"""Several outcomes' rows, gathered into the visits at which they were seen together."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints, offsets_of, ranges
from fpmodel.data.cohort import Cohort, Times
from fpmodel.data.columns import number_subjects
from fpmodel.data.covariates import Covariates
from fpmodel.data.nesting import Nesting
from fpmodel.data.panel import Layout, Panel


class Designs(NamedTuple):
    """One formula's two designs at some rows: `subject` holds x, and `row` holds v."""

    subject: Floats
    row: Floats


@attrs.frozen(eq=False)
class OutcomeRows:
    """One outcome's rows, in the order of their visits.

    Attributes
    ----------
    layout : Layout
    visits : (row,)
    places : (row,)
        Among the rows of the outcome's own cohort.
    outcomes, offset, link_design
        As in `Panel`, with the offsets added up.
    designs : tuple of Designs
        Of its own formula, and then of each outcome that it names in current().
    """

    layout: Layout
    visits: Ints
    places: Ints
    outcomes: Floats
    offset: Floats
    link_design: Floats
    designs: tuple[Designs, ...]

    def at(self, visits: Ints) -> "OutcomeRows":
        """Its rows at these visits, which are numbered anew."""
        firsts = np.searchsorted(self.visits, visits)
        counts = np.searchsorted(self.visits, visits, "right") - firsts
        rows = ranges(firsts, counts)
        return OutcomeRows(
            layout=self.layout,
            visits=np.flatnonzero(counts),
            places=self.places[rows],
            outcomes=self.outcomes[rows],
            offset=self.offset[rows],
            link_design=self.link_design[rows],
            designs=tuple(Designs(each.subject[rows], each.row[rows]) for each in self.designs),
        )


@attrs.frozen(eq=False)
class VisitPanel(Panel):
    """A panel whose rows are visits. Its `outcomes` (visit, outcome) say which were seen at each,
    and its `parts` hold them. No outcome has two rows at one visit."""

    parts: tuple[OutcomeRows, ...] = attrs.field(kw_only=True)

    @cached_property
    def row_outcomes(self) -> Ints:
        """The outcome of each of all the parts' rows, when they are taken visit by visit."""
        return np.nonzero(self.outcomes)[1]

    @cached_property
    def row_offsets(self) -> Ints:
        """Each visit's first row among those, and then their number."""
        return offsets_of(np.count_nonzero(self.outcomes, axis=1))

    def n_outermost_terms(self) -> float:
        return float(max(part.designs[0].subject.shape[1] for part in self.parts))

    def pick(self, subjects: Ints | slice, counts: Ints, rows: Ints | slice) -> "VisitPanel":
        visits = np.arange(*rows.indices(self.n_rows)) if isinstance(rows, slice) else rows
        fields = attrs.asdict(Panel.pick(self, subjects, counts, rows), recurse=False)
        return VisitPanel(**fields, parts=tuple(part.at(visits) for part in self.parts))


@attrs.frozen(eq=False)
class JointCohort(Cohort):
    """The visits of all subjects who have any outcome.

    Attributes
    ----------
    cohorts : tuple of Cohort
        Each outcome's own.
    members : tuple of (subject,)
        Where each one's subjects are among all.
    """

    cohorts: tuple[Cohort, ...] = attrs.field(kw_only=True)
    members: tuple[Ints, ...] = attrs.field(kw_only=True)

    @property
    def visits(self) -> VisitPanel:
        assert isinstance(self.panel, VisitPanel)
        return self.panel

    def sources(self, outcome: int) -> list[Designs]:
        """The designs of what an outcome names in current(), at the rows of its own cohort."""
        part = self.visits.parts[outcome]
        order = np.argsort(part.places)
        return [Designs(each.subject[order], each.row[order]) for each in part.designs[1:]]


def gather(cohorts: Sequence[Cohort], sources: Sequence[Sequence[Designs]]) -> JointCohort:
    """Rows share a visit if they have the same subject and time. Where an outcome has several
    there, its first goes with the others' first, in the table's order, and so on."""
    labels = [pd.Series(each.ids.to_numpy(object)) for each in cohorts]
    numbers, ids = number_subjects(pd.concat(labels))
    members = tuple(np.split(numbers, np.cumsum([*map(len, labels)])[:-1]))
    keys = np.vstack([_keys(*pair) for pair in zip(cohorts, members, strict=True)])
    order = np.lexsort(keys.T[::-1])
    is_first = np.diff(keys[order], axis=0, prepend=-1).any(axis=1)
    of_rows = np.empty(len(keys), dtype=np.int64)
    of_rows[order] = np.cumsum(is_first) - 1
    firsts = order[is_first]

    parts, is_seen = [], np.zeros((len(firsts), len(cohorts)))
    ends = np.cumsum([each.panel.n_rows for each in cohorts])
    for outcome, visits in enumerate(np.split(of_rows, ends[:-1])):
        parts.append(_in_order(cohorts[outcome].panel, visits, sources[outcome]))
        is_seen[visits, outcome] = 1
    panel = VisitPanel(
        offsets=offsets_of(np.bincount(keys[firsts, 0].astype(np.int64), minlength=len(ids))),
        times=keys[firsts, 1],
        outcomes=is_seen,
        design=np.ones((len(ids), 1)),
        layout=Layout(axis=cohorts[0].panel.layout.axis),
        nesting=Nesting(cohorts[0].panel.nesting.names, np.zeros(len(ids), dtype=np.int8)),
        parts=tuple(parts),
    )
    times = Times.of(np.concatenate([each.times[:] for each in cohorts])[firsts])
    none = pd.DataFrame(index=pd.RangeIndex(len(ids)))
    known = Covariates(none, pd.DataFrame(), numbers[:0], None, np.empty((len(ids), 0)))
    return JointCohort(panel, ids, times, None, 0, known, cohorts=tuple(cohorts), members=members)


def _keys(cohort: Cohort, members: Ints) -> Floats:
    """(row, 3): its subject, its time, and how many rows before it in the table have both."""
    panel = cohort.panel
    keys = pd.DataFrame({"subject": members[panel.owners()], "time": panel.times})
    in_table = keys.iloc[np.argsort(cohort.positions)]
    return keys.assign(earlier=in_table.groupby(["subject", "time"]).cumcount()).to_numpy(float)


def _in_order(panel: Panel, visits: Ints, sources: Sequence[Designs]) -> OutcomeRows:
    order = np.argsort(visits)
    own = Designs(panel.design[panel.owners()], panel.row_design)
    return OutcomeRows(
        layout=panel.layout,
        visits=visits[order],
        places=order,
        outcomes=panel.outcomes[order],
        offset=panel.offset_terms.sum(axis=1)[order],
        link_design=panel.link_design[order],
        designs=tuple(Designs(each.subject[order], each.row[order]) for each in (own, *sources)),
    )
