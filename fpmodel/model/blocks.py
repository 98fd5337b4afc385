"""Blocks of subjects: the unit of work of a thread, small enough to stay in cache."""

from itertools import pairwise

import attrs
import numpy as np

from fpmodel.compiled.curves import evaluate_curves
from fpmodel.data.arrays import Floats, Ints, offsets_of
from fpmodel.data.panel import Panel
from fpmodel.model.bases import Basis
from fpmodel.model.links import Link
from fpmodel.model.parameters import Parameters
from fpmodel.model.target import Target


@attrs.frozen(eq=False)
class Block:
    """Consecutive subjects, with the basis evaluated once for each distinct grid of times."""

    subjects: slice
    rows: slice
    panel: Panel
    grids: Ints
    grid_offsets: Ints
    grid_times: Floats
    values: Floats

    def target(self, link: Link, parameters: Parameters) -> tuple[Target, Floats]:
        """The law of W given the outcomes, and the identified scale's unit at each row."""
        panel = self.panel
        loadings = self.values @ parameters.factor
        scale = np.ones(len(loadings))
        if link.standardized:
            scale = np.sqrt(np.einsum("jk,jk->j", loadings, loadings))
        starts = self.grid_offsets[self.grids]
        mean, row_scale = evaluate_curves(
            panel.offsets, starts, self.values, panel.design @ parameters.coef, scale
        )
        lower, upper = link.intervals(panel.outcomes, parameters.link)
        if np.shape(lower) != mean.shape or np.shape(upper) != mean.shape:
            raise ValueError(f"{type(link).__name__} must give one interval for each row")
        lower, upper = lower * row_scale, upper * row_scale
        noise_sd = np.sqrt(parameters.noise_variance) * scale
        grids = self.grids, self.grid_offsets, loadings, noise_sd
        return Target(panel.offsets, mean, lower, upper, *grids), row_scale


def split(panel: Panel, basis: Basis, max_rows: int) -> list[Block]:
    """Even blocks of about `max_rows` or fewer. They depend on the data alone, not on threads."""
    # A subject costs something even without rows.
    cost = panel.offsets + np.arange(panel.n_subjects + 1)
    n_blocks = -(-cost[-1] // max_rows)
    n_blocks += n_blocks > 1 and n_blocks % 2
    edges = np.unique(np.searchsorted(cost, np.linspace(0, cost[-1], n_blocks + 1)))
    return [_block(panel, basis, first, stop) for first, stop in pairwise(edges.tolist())]


def _block(whole: Panel, basis: Basis, first: int, stop: int) -> Block:
    panel = whole.span(first, stop)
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
    rows = slice(whole.offsets[first], whole.offsets[stop])
    grid_offsets = offsets_of(panel.counts[examples])
    return Block(slice(first, stop), rows, panel, grids, grid_offsets, times, values)
