"""Terms that the formula leaves out: nonlinear effects ("bend"), and interactions."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from fpmodel.base.arrays import Floats
from fpmodel.data.design import Design
from fpmodel.results.check.evidence import Comparison
from fpmodel.results.check.partitions import MAX_LEVELS, Partition
from fpmodel.results.check.score_tests import ScoreTests
from fpmodel.results.check.spelling import quoted

# Of all interactions together, the narrowest first. This holds every pair of 25 numbers, and keeps
# the check from taking longer than the fit.
_MAX_COLUMNS = 300
# Terms go through the rows this many at a time, which nearly halves the time for 20 covariates.
_BATCH = 8


class _Candidate(NamedTuple):
    """A term whose columns are the products of each of the `first` with each of the `second`."""

    what: str
    name: str
    first: Floats
    second: Floats


class _MainEffect(NamedTuple):
    """Its `code` in a formula, the table's columns that it `reads`, and its design's `columns`."""

    code: str
    reads: set[str]
    columns: Floats


def fitted_columns(designs: Floats, stretches: Partition) -> Floats:
    """For the fitted mean: a line in time for each column, and a level for each stretch.

    `designs` holds the panel's two designs, side by side.
    """
    levels = np.eye(len(stretches.labels))[stretches.cells]
    return np.hstack([designs, designs * _trend(stretches)[:, None], levels])


def omitted_terms(
    design: Design,
    tests: ScoreTests,
    designs: Floats,
    columns: dict[str, pd.Series],
    stretches: Partition,
) -> Iterator[Comparison]:
    """Each candidate is tested as a constant term, and as one that changes steadily over time."""
    trend, rows = _trend(stretches), np.array([len(designs)])
    candidates = [*_nonlinear_terms(columns), *_interactions(design, designs)]
    for start in range(0, len(candidates), _BATCH):
        batch = candidates[start : start + _BATCH]
        levels = [(term.first[:, None] * term.second).reshape(-1, len(trend)) for term in batch]
        parts = [part for level in levels for part in (level, level * trend)]
        names = [(term.what, (term.name, time)) for term in batch for time in ("", "trend")]
        steps = tests.run(tests.forecasts.derivatives(np.vstack(parts).T), [*map(len, parts)])
        for (what, label), part, step in zip(names, parts, steps, strict=True):
            if step:
                yield Comparison(what, [label], rows, *tests.worth(part.T, step), step.evidence)


def _trend(stretches: Partition) -> Floats:
    return (stretches.cells - stretches.cells.mean()) / len(stretches.labels)


def _nonlinear_terms(columns: dict[str, pd.Series]) -> Iterator[_Candidate]:
    for name, values in columns.items():
        if values.dtype != "category" and values.nunique() > 2:
            # In ranks, a polynomial follows a step or a plateau, and no far value rules it.
            powers = legvander(2 * values.rank(pct=True).to_numpy() - 1, MAX_LEVELS - 1).T
            yield _Candidate("bend", name, first=powers[:1], second=powers[1:])


def _interactions(design: Design, designs: Floats) -> list[_Candidate]:
    """Of the formula's main effects."""
    # Undoing the transform runs none of a loaded formula's code.
    columns, right = designs @ np.linalg.inv(design.transform), design.formula.right
    columns, effects = ((columns - columns.mean(axis=0)) / columns.std(axis=0)).T, []
    for term in right.terms:
        label = right.label(term)
        places = design.groups.get(f"constant({label})" if right.is_constant(term) else label)
        if term.degree == 1 and places:
            (factor,) = right.factors(term)
            code = quoted(label) if label == factor.column else label
            effects.append(_MainEffect(code, reads=set(factor.columns), columns=columns[places]))
    pairs = [
        _Candidate("interaction", f"{one.code}:{other.code}", one.columns, other.columns)
        for one, other in combinations(effects, 2)
        if not one.reads & other.reads
    ]
    widths = np.array([len(pair.first) * len(pair.second) for pair in pairs])
    order = np.argsort(widths, kind="stable")
    return [pairs[k] for k in order[widths[order].cumsum() <= _MAX_COLUMNS]]
