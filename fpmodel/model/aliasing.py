"""Refusing a term of the row that the curves of the other terms already hold."""

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.model.bases import Basis

# A basis holds a smooth function of time to about this share of its variance.
_LEFT_OVER = 1e-3
_NEARLY_HOLDS_TIME = 0.05
_MAX_ROWS = 20_000


def refuse_spanned(panel: Panel, basis: Basis) -> None:
    """Time is such a term, unless the basis is a constant; so is age now, beside age at entry."""
    layout, n_of_subjects = panel.layout, panel.design.shape[1]
    of_surfaces = slice(layout.n_changing, layout.n_curved)
    if not (places := np.delete(np.arange(panel.row_design.shape[1]), of_surfaces)).size:
        return
    rows = np.arange(panel.n_rows)
    if len(rows) > _MAX_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MAX_ROWS, replace=False))
    times, values = panel.times[rows], basis.evaluate(panel.times[rows])
    # On a clock that follows the visits, splines hold time itself only nearly.
    if _left_over(_span(values), times - times.mean()) < _NEARLY_HOLDS_TIME * times.var():
        values = np.column_stack([values, times])
    design = panel.design[panel.owners()[rows]]
    span = _span((design[:, :, None] * values[:, None]).reshape(len(rows), -1))
    for place in places:
        column = panel.row_design[rows, place]
        if span.shape[1] < len(rows) / 2 and _left_over(span, column) < _LEFT_OVER * np.mean(
            column**2
        ):
            # The column's own term is the only one that no earlier column involves.
            involved = layout.transform[:, n_of_subjects + place] != 0
            involved &= ~layout.transform[:, : n_of_subjects + place].any(axis=1)
            raise ValueError(
                f"the term {layout.names[involved.argmax()]!r} cannot be a covariate: it follows "
                "from time and the terms before it, and every coefficient is already a curve over "
                "time. Drop it from the formula"
            )
        added = column[:, None] * values if place < layout.n_changing else column[:, None]
        span = np.hstack([span, _span(added - span @ (span.T @ added))])


def _span(columns: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(columns.T @ columns)
    kept = sizes > 1e-10 * len(columns)
    return columns @ (axes[:, kept] / np.sqrt(sizes[kept]))


def _left_over(span: Floats, column: Floats) -> float:
    return float(np.mean((column - span @ (span.T @ column)) ** 2))
