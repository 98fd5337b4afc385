"""Finding the terms that split subjects with no events from those with only events."""

import numpy as np
from scipy.optimize import linprog

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.design import Design
from fpmodel.data.panel import Panel

_BATCH = 200
_N_TRIED = 6
# On the scale of orthonormal columns, whose entries are about 1.
_ROUNDING = 1e-6
_MARGIN = 1e-3


def separating_terms(design: Design, panel: Panel, sides: Ints, among: np.ndarray) -> list[str]:
    """A few terms that separate the rows of the subjects `among`, or none.

    `sides` is 1 for a row whose outcome is at its highest, -1 at its lowest, and otherwise 0.
    """
    # A surface has a penalty, which keeps it finite.
    columns = np.arange(len(design.transform))
    first = panel.design.shape[1]
    columns = np.delete(
        columns, slice(first + panel.layout.n_changing, first + panel.layout.n_curved)
    )
    if design.known.has_changing:
        owners = panel.owners()
        matrix, among = np.hstack([panel.design[owners], panel.row_design]), among[owners]
    else:
        matrix = np.hstack([panel.design, panel.row_design[panel.offsets[:-1]]])
        low, high = (each.reduceat(sides, panel.offsets[:-1]) for each in (np.minimum, np.maximum))
        sides = np.where(low == high, low, 0)
    matrix, to_terms, groups = matrix[:, columns], design.to_terms[:, columns], design.groups
    if (direction := _direction(matrix, sides)) is not None and not among.all():
        direction = _direction(matrix[among], sides[among])
    if direction is None:
        return []
    values, coef = np.linalg.solve(to_terms.T, matrix.T).T, to_terms @ direction

    def separate(terms: list[str]) -> bool:
        columns = [column for term in ("Intercept", *terms) for column in groups.get(term, [])]
        basis = np.linalg.qr(values[:, columns])[0] * np.sqrt(len(values))
        return _direction(basis[among], sides[among]) is not None

    if separate([]):
        return []
    shares = {term: np.std(values[:, each] @ coef[each]) for term, each in groups.items()}
    shares.pop("Intercept", None)
    ranked = sorted(shares, key=lambda term: -shares[term])
    alone = next((term for term in ranked[:_N_TRIED] if separate([term])), None)
    if alone or not separate(needed := ranked[:_N_TRIED]):
        return [alone] if alone else ranked
    for term in needed[::-1]:
        if separate(fewer := [other for other in needed if other != term]):
            needed = fewer
    return [term for term in groups if term in needed]


def _direction(matrix: Floats, sides: Ints) -> Floats | None:
    """Coefficients that move some subjects towards their side, and none away from it."""
    # A subject with mixed outcomes must not move, which in ordinary data leaves no direction.
    mixed = matrix[sides == 0]
    sizes, axes = np.linalg.eigh(mixed.T @ mixed)
    free = axes[:, sizes <= _ROUNDING**2 * max(1, len(mixed))]
    if not (free.size and sides.any()):
        return None
    moves = (matrix[sides != 0] @ free) * sides[sides != 0, None]
    # The linear programme sees some subjects, and then those whom its answer gets most wrong.
    gain, seen = moves.mean(axis=0), np.zeros(len(moves), dtype=bool)
    seen[:: max(1, len(moves) // _BATCH)] = True
    while True:
        best = linprog(-gain, -moves[seen], np.zeros(seen.sum()), bounds=(-1, 1)).x
        if best is None or (margins := moves @ best).max() < _MARGIN:
            return None
        wrong = np.flatnonzero((margins < -_ROUNDING) & ~seen)
        if not wrong.size:
            return free @ best
        seen[wrong[np.argsort(margins[wrong])[:_BATCH]]] = True
