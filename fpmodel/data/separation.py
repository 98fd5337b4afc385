"""Warning of groups, covariates and stretches of time whose outcomes are all at one extreme."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from fpmodel.base.arrays import Bools, Floats, Ints, pieces
from fpmodel.base.warnings import warn
from fpmodel.data.cohort import Cohort
from fpmodel.data.design import Design, factors
from fpmodel.data.orthonormal import SUBJECT
from fpmodel.data.panel import Panel
from fpmodel.data.schema import Schema

_MAX_LEVELS = 10
_N_STRETCHES = 24
_MIN_ROWS = 20
_EXTREMES = ("no events (every outcome is at its lowest)", "only events (all are at their highest)")
_BATCH = 200
_N_TRIED = 6
# On the scale of orthonormal columns, whose entries are about 1.
_ROUNDING = 1e-6
_MARGIN = 1e-3


def check_separation(schema: Schema, cohort: Cohort, has_lower: Bools, has_upper: Bools) -> None:
    """Warn where the data put no limit on the latent mean; refuse if that is everywhere."""
    unnamed = np.ones(cohort.panel.n_subjects, dtype=bool)
    for bounded, extreme in zip((has_lower, has_upper), _EXTREMES, strict=True):
        if not bounded.any():
            raise ValueError(
                f"the outcome {schema.design.formula.outcome_name!r} never varies: "
                f"every value is at or past the same limit, so it has {extreme}"
            )
        has_any = np.logical_or.reduceat(bounded, cohort.panel.offsets[:-1])
        groups = dict(_groups(schema.design, pd.Series(has_any)))
        for members in groups.values():
            unnamed &= ~members
        # It is usual for no one to leave at the start of a study, or in some other short stretch.
        stretches = () if schema.design.formula.currents else _stretches(schema, cohort, bounded)
        places = [*groups, *stretches]
        if places:
            warn(
                f"{extreme} for {'; '.join(places[:6])}{' and more' * (len(places) > 6)}. The "
                "estimates there are finite, but the data may put no limit on their size"
            )
    sides = has_lower.astype(np.int8) - has_upper
    if terms := _separating_terms(schema.design, cohort.panel, sides, unnamed):
        shown = ", ".join(terms[:6]) + " and more" * (len(terms) > 6)
        warn(
            f"the outcomes are separated by {'a combination of ' * (len(terms) > 1)}{shown}: past "
            "some value of it, subjects have no events, or only events. The estimates are finite, "
            "but the data may put no limit on their size. Check that no covariate was made from "
            "the outcome"
        )


def _groupings(design: Design) -> dict[str, pd.Series]:
    """Factors, numbers that only code groups, and indicators such as I(age > 50)."""
    covariates, labels = design.covariates, factors(design.formula, design.covariates)
    few = min(_MAX_LEVELS, max(2, len(covariates) // 3))
    groupings = {n: c for n, c in covariates.items() if n in labels or c.nunique() <= few}
    if design.formula.has_code and len(groupings) < covariates.shape[1]:
        columns = design.columns(design.known.frame()).T
        for term, kind, column in zip(design.terms, design.kinds, columns, strict=True):
            is_subject_term = kind == SUBJECT and not any(
                term.startswith((f"{name}[", f"C({name}")) for name in labels
            )
            if is_subject_term and ":" not in term and len(pd.unique(column)) == 2:
                groupings.setdefault(term, pd.Series(column))
    return groupings


def _groups(design: Design, has_any: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """The name and the members of each group in which no subject `has_any`."""
    covariates = _groupings(design)
    names, terms = list(covariates), design.formula.crossings
    pairs = [pair for pair in combinations(names, 2) if any({*pair} <= {*term} for term in terms)]
    named: set[tuple[str, object]] = set()
    for keys in [(name,) for name in names] + pairs:
        by_cell = has_any.groupby([covariates[key] for key in keys], observed=True).any()
        for cell in by_cell.index[~by_cell].tolist():
            parts = list(zip(keys, cell if len(keys) > 1 else [cell], strict=True))
            if named.isdisjoint(parts):
                named.update(parts if len(keys) == 1 else [])
                members = np.all([covariates[key] == value for key, value in parts], axis=0)
                yield " and ".join(f"{key} = {value!r}" for key, value in parts), members


def _stretches(schema: Schema, cohort: Cohort, bounded: np.ndarray) -> Iterator[str]:
    bins, has_any = np.empty(len(bounded), dtype=np.int8), np.zeros(_N_STRETCHES, dtype=bool)
    for rows in pieces(len(bins)):
        bins[rows] = np.minimum(cohort.panel.times[rows] * _N_STRETCHES, _N_STRETCHES - 1)
        has_any[bins[rows][bounded[rows]]] = True
    runs = np.cumsum(has_any)
    empty = np.flatnonzero(np.diff(runs, prepend=0) == 0)
    for run in np.unique(runs[empty]):
        times = cohort.times[np.isin(bins, empty[runs[empty] == run])]
        if len(times) >= _MIN_ROWS:
            ends = dict.fromkeys(map(schema.axis.show, [times.min(), times.max()]))
            yield f"{schema.time} {' to '.join(ends)}"


def _separating_terms(design: Design, panel: Panel, sides: Ints, among: np.ndarray) -> list[str]:
    """A few terms that separate the rows of the subjects `among`, or none.

    `sides` is 1 for a row whose outcome is at its highest, -1 at its lowest, and otherwise 0.
    """
    # Splines have a penalty, which keeps them finite.
    columns = np.r_[: panel.design.shape[1], panel.design.shape[1] + panel.plain_columns]
    if design.known.has_changing:
        owners = panel.owners()
        matrix, among = np.hstack([panel.design[owners], panel.row_design]), among[owners]
    else:
        matrix = np.hstack([panel.design, panel.row_design[panel.offsets[:-1]]])
        low = np.minimum.reduceat(sides, panel.offsets[:-1])
        high = np.maximum.reduceat(sides, panel.offsets[:-1])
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
    shares = {term: np.std(values[:, group] @ coef[group]) for term, group in groups.items()}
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
