"""Blocks of subjects: the work of one thread at a time, small enough to stay in cache."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats, Ints, narrow, offsets_of, ranges
from fpmodel.compiled.design import BandedDesign
from fpmodel.compiled.held import Held
from fpmodel.data.panel import Panel
from fpmodel.model.bases import Basis
from fpmodel.model.items import item_design, item_shapes
from fpmodel.model.terms import random_design, row_term_design

# Small enough for the cache, and large enough to outweigh Python's overhead.
BLOCK_ROWS = 2**14
# A block's subjects share the work on their grid, so it is twice as large if they would be fewer.
_FEW_SUBJECTS = 16
# So many rows all but fix a subject's curve.
DENSE_ROWS = 100


class Span(NamedTuple):
    """A block's `subjects` and `rows` in the whole table."""

    subjects: slice
    rows: slice


@attrs.frozen(eq=False, kw_only=True)
class Block:
    """Whole outermost units, with the terms' designs made once for each distinct grid of times.

    Attributes
    ----------
    subjects, rows : slice
        Its place in the whole table.
    panel : Panel
    leverages : (subject,)
        In the whole table's design.
    grids : (subject,)
        Each subject's grid.
    grid_offsets : (grid + 1,)
        Grid g owns the points `grid_offsets[g]:grid_offsets[g + 1]`.
    values : (point, basis)
        The basis.
    columns : (point, column)
        The random terms' design Z, whose first columns are `values`.
    design : BandedDesign
        The same, for the compiled loops.
    grid_bins : (point,)
        The bin of time that each point lies in.
    item_design : (row, coefficient), optional
        Of the crossed units' curves. It is sparse.
    """

    subjects: slice
    rows: slice
    panel: Panel
    leverages: Floats
    grids: Ints
    grid_offsets: Ints
    values: Floats
    columns: Floats
    design: BandedDesign
    grid_bins: Ints
    item_design: csr_array | None

    @cached_property
    def points(self) -> Ints:
        """The grid point of each row. A block lasts for a whole fit, so its type is narrow."""
        return narrow(ranges(self.design.grid_starts, self.panel.counts))

    @cached_property
    def point_groups(self) -> Ints:
        """The group of the subjects who share each grid point."""
        of_grids = np.empty(len(self.grid_offsets) - 1, dtype=self.panel.groups.dtype)
        of_grids[self.grids] = self.panel.groups
        return np.repeat(of_grids, np.diff(self.grid_offsets))

    def row_term_design(self) -> Floats:
        """(row, coefficient): the design of the terms of the row."""
        panel = self.panel
        if not panel.layout.n_curved:
            return panel.row_design
        return row_term_design(panel.layout, panel.row_design, self.values[self.points])


@attrs.frozen(eq=False)
class Blocks(Held):
    """A table's blocks, with their `spans`."""

    spans: list[Span] = attrs.field(kw_only=True)

    def cut(self, part: Callable[[Span], Any]) -> Held:
        """`part(span)` for each block, so that a worker is sent only its own."""
        return Held.of([*map(part, self.spans)], self.client, len(self.shares))


class _Part(NamedTuple):
    span: Span
    panel: Panel
    leverages: Floats


def split(
    panel: Panel, basis: Basis, leverages: Floats, max_rows: int | None, client: Any
) -> Blocks:
    """Even blocks of about `max_rows` or fewer. They depend on the data alone, not on threads."""
    is_dense = BLOCK_ROWS * panel.n_subjects < _FEW_SUBJECTS * panel.n_rows
    max_rows = max_rows or BLOCK_ROWS * (2 if is_dense else 1)
    firsts = panel.nesting.offsets()
    # A subject costs something even without rows.
    cost = panel.offsets[firsts] + firsts
    n_blocks = -(-cost[-1] // max_rows)
    n_blocks += n_blocks > 1 and n_blocks % 2
    edges = firsts[np.unique(np.searchsorted(cost, np.linspace(0, cost[-1], n_blocks + 1)))]
    parts = [
        _Part(
            span=Span(slice(first, stop), slice(*panel.offsets[[first, stop]].tolist())),
            panel=panel.span(first, stop),
            leverages=leverages[first:stop],
        )
        for first, stop in pairwise(edges.tolist())
    ]
    blocks = Held.of(parts, client).map(partial(_block, basis, {}))
    return Blocks(blocks.shares, client, blocks.size, spans=[part.span for part in parts])


def with_rows(block: Block, basis: Basis, panel: Panel) -> Block:
    """The block's subjects, with the rows of another `panel`."""
    return _block(basis, {}, _Part(Span(block.subjects, block.rows), panel, block.leverages))


def n_bins_of(n_basis: int) -> int:
    """Enough bins of time to follow K(t, t) through each basis function."""
    return 6 * n_basis


def bins_of(basis: Basis, n_bins: int, times: Floats) -> Ints:
    """Times are binned wherever a summary over the observed times will do."""
    return np.minimum((basis.read_clock(times) * n_bins).astype(np.int16), n_bins - 1)


def _block(basis: Basis, shared: dict[bytes, Floats], part: _Part) -> Block:
    """Blocks of one schedule have the same basis values, which are `shared`."""
    panel, known = part.panel, dict[tuple[int, bytes], int]()
    keys = np.column_stack([panel.times, panel.slope_design])
    grids = np.array(
        [
            known.setdefault((group, keys[start:stop].tobytes()), len(known))
            for group, (start, stop) in zip(
                panel.groups.tolist(), pairwise(panel.offsets.tolist()), strict=True
            )
        ],
        dtype=np.int64,
    )
    examples = np.unique(grids, return_index=True)[1]
    rows = panel.rows_of(examples)
    times = panel.times[rows]
    values = np.ascontiguousarray(basis.evaluate(times), dtype=float)
    # The compiled loops check no bounds.
    if values.ndim != 2 or len(values) != len(times) or not np.isfinite(values).all():
        raise ValueError(f"{type(basis).__name__} must give a row of finite values for each time")
    if len(examples) == 1:
        values = shared.setdefault(times.tobytes(), values)
    grid_offsets, columns = offsets_of(panel.counts[examples]), random_design(panel, rows, values)
    of_items = None
    if panel.layout.item_counts:
        at_rows = values[ranges(grid_offsets[grids], panel.counts)]
        of_items = item_design(
            panel.layout, panel.items, at_rows @ item_shapes(panel.layout, basis)
        )
    return Block(
        subjects=part.span.subjects,
        rows=part.span.rows,
        panel=panel,
        leverages=part.leverages,
        grids=grids,
        grid_offsets=grid_offsets,
        values=values,
        columns=columns,
        design=BandedDesign.of(panel.offsets, grid_offsets[grids], columns),
        grid_bins=bins_of(basis, n_bins_of(values.shape[1]), times),
        item_design=of_items,
    )
