"""Refusing a term of the row, or a random slope, that other curves already hold."""

from collections.abc import Sequence

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.model.bases import Basis

# A basis holds a smooth function of time to about this share of its variance.
_LEFT_OVER = 1e-3
_NEARLY_HOLDS_TIME = 0.05
_MAX_ROWS = 20_000


def refuse_spanned(panel: Panel, basis: Basis, slope_names: Sequence[str] = ()) -> None:
    """Time is such a term, unless the basis is a constant; so is age now, beside age at entry."""
    layout, n_of_subjects = panel.layout, panel.design.shape[1]
    if not (places := panel.plain_columns).size and not layout.slope_levels:
        return
    rows = np.arange(panel.n_rows)
    if len(rows) > _MAX_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MAX_ROWS, replace=False))
    times, values = panel.times[rows], basis.evaluate(panel.times[rows])
    # On a clock that follows the visits, splines hold time itself only nearly.
    if _left_over(_span(values), times - times.mean()) < _NEARLY_HOLDS_TIME * times.var():
        values = np.column_stack([values, times])
    curves = _span(values)
    for name, column in zip(slope_names, panel.slope_design[rows].T, strict=True):
        if _left_over(curves, column) < _LEFT_OVER:
            raise ValueError(
                f"the random slope ({name}) follows from time, and every unit already has a curve "
                "over time. Drop it. For a straight line, use the basis PolynomialBasis(2)"
            )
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
                "time, with its own value at each visit. Drop it from the formula"
            )
        added = column[:, None] * values if place < layout.n_changing else column[:, None]
        span = np.hstack([span, _span(added - span @ (span.T @ added))])


def _span(columns: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(columns.T @ columns)
    kept = sizes > 1e-10 * len(columns)
    return columns @ (axes[:, kept] / np.sqrt(sizes[kept]))


def _left_over(span: Floats, column: Floats) -> float:
    return float(np.mean((column - span @ (span.T @ column)) ** 2))
