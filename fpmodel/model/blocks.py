"""Blocks of subjects: the unit of work of a thread, small enough to stay in cache."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, narrow, offsets_of, ranges
from fpmodel.compiled.curves import evaluate_draws
from fpmodel.compiled.held import Held
from fpmodel.compiled.instructions import LANES
from fpmodel.compiled.simd import pad, zeros
from fpmodel.compiled.windows import NO_WINDOWS, Windows
from fpmodel.data.panel import Panel
from fpmodel.model.bases import Basis
from fpmodel.model.links import Link
from fpmodel.model.mean import mean_weights, row_shift, shift_slopes
from fpmodel.model.outer import OuterUnit
from fpmodel.model.parameters import Parameters
from fpmodel.model.target import Target

# Small enough for the cache, and large enough to outweigh Python's overhead.
BLOCK_ROWS, _FEW_SUBJECTS = 2**14, 16
# With fewer rows for each basis function, `Windows` cost more than they save.
_ROWS_A_WINDOW = 8


class RowModel(NamedTuple):
    """All that a block knows of its `Problem`, whose `n_rows` are the whole table's."""

    basis: Basis
    link: Link
    is_pointwise: bool
    noise_law: Floats
    n_bins: int
    n_rows: int


@attrs.frozen(eq=False)
class Block:
    """Whole outermost units, with the basis evaluated once for each distinct grid of times."""

    model: RowModel
    subjects: slice
    rows: slice
    panel: Panel
    leverages: Floats
    grids: Ints
    grid_offsets: Ints
    values: Floats
    grid_bins: Ints
    _repeated: dict[int, "Block"] = attrs.field(init=False, factory=dict)

    @cached_property
    def points(self) -> Ints:
        """The grid point of each row. A block outlives its targets, so its type is narrow."""
        return narrow(ranges(self.grid_offsets[self.grids], self.panel.counts))

    def curves(self, weights: Floats) -> Floats:
        """At the rows, (draw, row), for `weights` (subject, draw, basis)."""
        starts = self.grid_offsets[self.grids]
        return evaluate_draws(self.panel.offsets, starts, self.values, weights)

    def shift(self, parameters: Parameters) -> Floats:
        """What the terms of the row add to each row's mean, on the identified scale."""
        panel = self.panel
        return row_shift(
            panel.layout, panel.row_design, self.values[self.points], parameters.row_coef
        )

    def shift_slopes(self) -> Floats:
        """The derivatives of `shift` in the coefficients: shape (row, coefficient)."""
        if not self.panel.row_design.size:
            return self.panel.row_design
        return shift_slopes(self.panel.layout, self.panel.row_design, self.values[self.points])

    def target(self, parameters: Parameters) -> tuple[Target, Floats]:
        """The law of W given the outcomes, and the identified scale's unit at each row.

        The terms of the row are taken off W, and so off its interval.
        """
        panel, link = self.panel, self.model.link
        inner, units = parameters.inner, parameters.by_unit[:-1]
        loadings, scale = self.values @ inner.factor, np.ones(len(self.values))
        if self.model.is_pointwise:
            own = np.einsum("jk,jk->j", loadings, loadings)
            scale = np.sqrt(sum((unit.variances(self.values) for unit in units), own))
        mean = self.curves(mean_weights(panel.design, parameters)[:, None])[0]
        row_scale = scale[self.points]
        lower, upper = link.intervals(panel.outcomes, parameters.link)
        if np.shape(lower) != mean.shape or np.shape(upper) != mean.shape:
            raise ValueError(f"{type(link).__name__} must give one interval for each row")
        if parameters.row_coef.size:
            shift = self.shift(parameters)
            lower, upper = lower - shift, upper - shift
        lower, upper = lower * row_scale, upper * row_scale
        noise_sd = np.sqrt(parameters.noise_variance) * scale
        grids = self.grids, self.grid_offsets, loadings, noise_sd
        pairs = zip(panel.nesting.children, units, strict=True)
        outer = tuple(OuterUnit(offsets, inner.to_effects @ u.factor) for offsets, u in pairs)
        windows = self._windows(inner.factor)
        return Target(panel.offsets, mean, lower, upper, *grids, outer, windows), row_scale

    def _windows(self, factor: Floats) -> Windows:
        if (firsts := self._firsts) is None:
            return NO_WINDOWS
        values = zeros(len(firsts), 2 * LANES)
        values[:, :LANES] = np.take_along_axis(self.values, firsts[:, None] + np.arange(LANES), 1)
        return Windows(firsts.astype(np.int64), values, pad(factor))

    @cached_property
    def _firsts(self) -> Ints | None:
        """Each point's first basis function, if it has few and its subjects have many rows."""
        panel, n_basis = self.panel, self.values.shape[1]
        if n_basis <= 2 * LANES or panel.n_rows < _ROWS_A_WINDOW * n_basis * panel.n_subjects:
            return None
        is_used = self.values != 0
        firsts = np.minimum(is_used.argmax(axis=1), n_basis - LANES)
        is_beyond = np.arange(n_basis) >= firsts[:, None] + LANES
        return None if np.any(is_used & is_beyond) else narrow(firsts)

    def repeated(self, count: int) -> "Block":
        """`count` copies of the subjects, one after another, each with a grid of its own."""
        if count not in self._repeated:
            subjects = np.tile(np.arange(self.panel.n_subjects), count)
            panel, points = self.panel.take(subjects), np.tile(self.points, count)
            self._repeated[count] = attrs.evolve(
                self,
                panel=panel,
                leverages=self.leverages[subjects],
                grids=np.arange(len(subjects)),
                grid_offsets=panel.offsets,
                values=self.values[points],
                grid_bins=self.grid_bins[points],
            )
        return self._repeated[count]


@attrs.frozen(eq=False)
class Blocks(Held):
    """A table's blocks, with the `spans` of their subjects and rows."""

    spans: list[tuple[slice, slice]] = attrs.field(kw_only=True)

    def cut(self, part: Callable[[slice, slice], Any]) -> Held:
        """`part(subjects, rows)` for each block, so that a worker is sent only its own."""
        return Held.of([part(*span) for span in self.spans], self.client, len(self.shares))


def block_rows(panel: Panel) -> int:
    """A block's subjects share the work on their grid, so it is doubled if they would be few."""
    return BLOCK_ROWS * (2 if BLOCK_ROWS * panel.n_subjects < _FEW_SUBJECTS * panel.n_rows else 1)


def split(model: RowModel, panel: Panel, leverages: Floats, max_rows: int, client: Any) -> Blocks:
    """Even blocks of about `max_rows` or fewer. They depend on the data alone, not on threads."""
    # A subject costs something even without rows.
    firsts = panel.nesting.offsets()
    cost = panel.offsets[firsts] + firsts
    n_blocks = -(-cost[-1] // max_rows)
    n_blocks += n_blocks > 1 and n_blocks % 2
    edges = firsts[np.unique(np.searchsorted(cost, np.linspace(0, cost[-1], n_blocks + 1)))]
    spans = [
        (slice(a, b), slice(*panel.offsets[[a, b]].tolist())) for a, b in pairwise(edges.tolist())
    ]
    parts = [(own, rows, panel.span(own.start, own.stop), leverages[own]) for own, rows in spans]
    return Blocks(
        Held.of(parts, client).map(partial(_block, model, {})).shares, client, spans=spans
    )


def bins_of(basis: Basis, n_bins: int, times: Floats) -> Ints:
    """Times are binned wherever a summary over the observed times will do."""
    return np.minimum((basis.read_clock(times) * n_bins).astype(np.int16), n_bins - 1)


def _block(
    model: RowModel, shared: dict[bytes, Floats], part: tuple[slice, slice, Panel, Floats]
) -> Block:
    """Blocks of one schedule have the same basis values, which are `shared`."""
    basis, panel = model.basis, part[2]
    known: dict[bytes, int] = {}
    grids = np.array(
        [
            known.setdefault(panel.times[start:end].tobytes(), len(known))
            for start, end in pairwise(panel.offsets.tolist())
        ],
        dtype=np.int64,
    )
    examples = np.unique(grids, return_index=True)[1]
    times = panel.times[panel.rows_of(examples)]
    values = np.ascontiguousarray(basis.evaluate(times), dtype=float)
    # The compiled loops check no bounds.
    if values.ndim != 2 or len(values) != len(times) or not np.isfinite(values).all():
        raise ValueError(f"{type(basis).__name__} must give a row of finite values for each time")
    grid_offsets = offsets_of(panel.counts[examples])
    if len(examples) == 1:
        values = shared.setdefault(times.tobytes(), values)
    return Block(model, *part, grids, grid_offsets, values, bins_of(basis, model.n_bins, times))
