"""The validated data, as ragged arrays."""

from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, offsets_of, ranges
from fpmodel.data.nesting import Nesting
from fpmodel.data.timeaxis import TimeAxis


class Surface(NamedTuple):
    """The splines of a functional or smooth term: quadratic forms (column, column) in them."""

    roughness: Floats
    gram: Floats
    is_functional: bool = True


@attrs.frozen(eq=False)
class Layout:
    """What the columns of a panel's two designs stand for.

    The rows' design holds the changing terms, then each surface's columns, then the constant terms,
    and last the splines of each smooth term that is constant over time.

    Attributes
    ----------
    axis : TimeAxis
        The user's domain.
    n_changing : int
    surfaces, smooths : tuple of Surface
    names : tuple of str
        Of the formula's columns, in the order of the subjects' design and then the rows'.
    transform : (name, column)
        The designs, side by side, are the formula's columns times this.
    slope_levels : tuple of int
        The level of nesting whose units differ in each random slope.
    slope_zeros : tuple of float
        Where each slope's covariate is 0, in the centred columns of `Panel.slope_design`.
    n_groups : int
        The groups that each have a covariance of their own. It is 0 if all share one.
    item_counts : tuple of int
        The number of levels of each crossed unit.
    terms : tuple of int
        The formula's term that each column of the subjects' design, and then each changing column,
        belongs to. A factor has several columns. If it is empty, each column is a term.
    link_formulas : tuple of str
        The likelihood's parameter whose formula each column of `Panel.link_design` belongs to.
    is_dependent : bool
        Whether the outcome has current() in place of a curve of its own.
    """

    axis: TimeAxis = attrs.field(factory=lambda: TimeAxis(np.array([0.0, 1.0])))
    n_changing: int = 0
    surfaces: tuple[Surface, ...] = ()
    names: tuple[str, ...] = ()
    transform: Floats = attrs.field(factory=lambda: np.empty((0, 0)))
    slope_levels: tuple[int, ...] = ()
    terms: tuple[int, ...] = ()
    link_formulas: tuple[str, ...] = ()
    smooths: tuple[Surface, ...] = ()
    slope_zeros: tuple[float, ...] = ()
    n_groups: int = 0
    item_counts: tuple[int, ...] = ()
    is_dependent: bool = False

    @property
    def n_curved(self) -> int:
        """The columns of the rows' design that each have a whole curve."""
        return self.n_changing + sum(len(surface.gram) for surface in self.surfaces)


_NO_COLUMNS = attrs.Factory(lambda panel: np.empty((len(panel.times), 0)), takes_self=True)


def _for_all_subjects(value: Any) -> Any:
    return attrs.Factory(lambda panel: np.full(len(panel.design), value), takes_self=True)


@attrs.frozen(eq=False)
class Panel:
    """Observations grouped by subject and sorted by time.

    Attributes
    ----------
    offsets : (subject + 1,)
        Subject `i` owns the rows `offsets[i]:offsets[i + 1]`, which may be none.
    times : (row,)
        On [0, 1].
    outcomes : (row,) or (row, k)
        As the link encoded them.
    design : (subject, term)
        The covariates X, with columns orthonormalized over the fitted subjects.
    row_design : (row, column)
        The terms of the row, v. Most formulas have none.
    layout : Layout
    nesting : Nesting
        With nested units, the subjects are the innermost ones.
    offset_terms : (row, term)
        What is added to each row's latent value, with no coefficient.
    slope_design : (row, slope)
        The covariates that have random slopes, centred and scaled.
    link_design : (row, column)
        The terms of the formulas for the likelihood's parameters, centred and orthonormalized.
    items : (row, crossed unit)
        Numbered from 0. Those that the fit never saw are numbered down from -1.
    groups : (subject,)
        The group whose covariance the subject has.
    weights : (subject,)
        The sampling weight of the subject's outermost unit.
    """

    offsets: Ints
    times: Floats
    outcomes: Floats
    design: Floats
    row_design: Floats = attrs.field(default=_NO_COLUMNS)
    layout: Layout = attrs.field(factory=Layout)
    nesting: Nesting = attrs.field(
        default=attrs.Factory(lambda self: Nesting.flat(len(self.design)), takes_self=True)
    )
    offset_terms: Floats = attrs.field(default=_NO_COLUMNS)
    slope_design: Floats = attrs.field(default=_NO_COLUMNS)
    link_design: Floats = attrs.field(default=_NO_COLUMNS)
    items: Ints = attrs.field(default=_NO_COLUMNS)
    groups: Ints = attrs.field(default=_for_all_subjects(np.int8(0)))
    weights: Floats = attrs.field(default=_for_all_subjects(1.0))

    @property
    def n_subjects(self) -> int:
        return len(self.design)

    @property
    def n_rows(self) -> int:
        return len(self.times)

    @cached_property
    def counts(self) -> Ints:
        """Rows of each subject."""
        return np.diff(self.offsets)

    @cached_property
    def time_counts(self) -> tuple[Floats, Ints]:
        """The distinct times in order, and the rows at each."""
        return np.unique(self.times, return_counts=True)

    @property
    def n_times(self) -> int:
        """Number of distinct times."""
        return len(self.time_counts[0])

    def owners(self, rows: Ints | None = None) -> Ints:
        """The subject of each row, or of each of these."""
        if rows is not None:
            return np.searchsorted(self.offsets, rows, "right") - 1
        return np.repeat(np.arange(self.n_subjects), self.counts)

    @property
    def plain_columns(self) -> Ints:
        """Those of the rows' design that are no splines, which only their penalty determines."""
        stop = self.row_design.shape[1] - sum(len(each.gram) for each in self.layout.smooths)
        return np.r_[: self.layout.n_changing, self.layout.n_curved : stop]

    @property
    def is_weighted(self) -> bool:
        return bool(np.any(self.weights != 1))

    def of_units(self, values: np.ndarray, level: int) -> Any:
        """Each unit's entry of the subjects' `values`, for one level of nesting."""
        depth = self.nesting.depth
        return values if level in (-1, depth - 1) else values[self.nesting.offsets(level)[:-1]]

    def random_columns(self, rows: Ints) -> Floats:
        """What the variance of these rows depends on: the slopes' covariates, and then an indicator
        for each group."""
        in_group = self.groups[self.owners(rows), None] == np.arange(self.layout.n_groups)
        return np.hstack([self.slope_design[rows], in_group])

    def is_aliased(self) -> bool:
        """Whether these subjects leave some column of the design undetermined."""
        if np.linalg.matrix_rank(self.design, tol=1e-6) < self.design.shape[1]:
            return True
        row_terms = self.row_design[:, self.plain_columns]
        if not row_terms.size:
            return False
        columns = np.hstack([self.design[self.owners()], row_terms])
        return bool(np.linalg.matrix_rank(columns, tol=1e-6) < columns.shape[1])

    def n_outermost_terms(self) -> float:
        """How many of the design's columns lie between the outermost units, and not within them."""
        sums = self.nesting.in_outermost(self.design)
        return float(np.sum(sums.T**2 / np.diff(self.nesting.offsets()))) / self.n_subjects

    def rows_of(self, subjects: Ints) -> Ints:
        return ranges(self.offsets[subjects], self.counts[subjects])

    def take(self, subjects: Ints) -> "Panel":
        """The given subjects in the given order. One listed twice counts as two."""
        return self.pick(subjects, self.counts[subjects], self.rows_of(subjects))

    def span(self, first: int, stop: int) -> "Panel":
        """Subjects `first` to `stop - 1`, without copying."""
        rows = slice(self.offsets[first], self.offsets[stop])
        return self.pick(slice(first, stop), self.counts[first:stop], rows)

    def pick(self, subjects: Ints | slice, counts: Ints, rows: Ints | slice) -> "Panel":
        """The given subjects, who own `counts` of the given rows in turn."""
        return Panel(
            offsets=offsets_of(counts),
            times=self.times[rows],
            outcomes=self.outcomes[rows],
            design=self.design[subjects],
            row_design=self.row_design[rows],
            layout=self.layout,
            nesting=self.nesting.take(subjects),
            offset_terms=self.offset_terms[rows],
            slope_design=self.slope_design[rows],
            link_design=self.link_design[rows],
            items=self.items[rows],
            groups=self.groups[subjects],
            weights=self.weights[subjects],
        )
