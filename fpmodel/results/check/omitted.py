"""Score tests of terms that the formula leaves out: nonlinear effects ("bend"), and interactions.

A subject's own curve absorbs a miss that lasts, so the forecasts' errors understate it. The test
allows for that, and for what the fitted terms would take up. With the forecasts' derivatives D in
the candidate's coefficients and X in the fitted ones, and the rows' scores s and information W, the
efficient score and its information are (Rao 1948)

    U = (D - X (X'WX)^-1 X'WD)' s,    I = D'WD - D'WX (X'WX)^-1 X'WD
"""

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse import csr_array
from scipy.special import chdtrc

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.data.cohort import Cohort
from fpmodel.data.design import Design
from fpmodel.results.check.evidence import SHIFT, Comparison, hotelling, normal_score
from fpmodel.results.check.forecasts import Forecasts
from fpmodel.results.check.partitions import MAX_LEVELS, Partition, covariates

# Of all interactions together, the narrowest first. This holds every pair of 25 numbers, and keeps
# the check from taking longer than the fit.
_MAX_COLUMNS = 300
# Terms go through the rows this many at a time, which nearly halves the time for 20 covariates.
_BATCH = 8
# A direction with less of the columns' information than this is in the formula already.
_ALIASED = 1e-7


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


def omitted_terms(
    design: Design, cohort: Cohort, forecasts: Forecasts, stretches: Partition
) -> Iterator[Comparison]:
    """Each candidate is tested as a constant term, and as one that changes steadily over time."""
    rows, weights, count = forecasts.rows, forecasts.information, len(forecasts.rows)
    trend = (stretches.cells - stretches.cells.mean())[:, None] / len(stretches.labels)
    designs = np.hstack([cohort.panel.design[forecasts.subjects], cohort.panel.row_design[rows]])
    fitted = np.hstack([designs, designs * trend, np.eye(len(stretches.labels))[stretches.cells]])
    units: Ints = np.unique(cohort.independent[forecasts.subjects], return_inverse=True)[1]
    by_unit = csr_array((forecasts.score, (units, np.arange(count))))
    derivatives = forecasts.derivatives(fitted)
    axes = _axes((derivatives.T * weights) @ derivatives, np.sum(weights @ derivatives**2))
    weighted, fitted_scores = (derivatives @ axes).T * weights, by_unit @ derivatives @ axes
    # A thousand rows place a quantile well enough.
    some = np.random.default_rng(0).permutation(count)[:1000]
    fitted, least = fitted[some] @ axes, SHIFT * forecasts.sd.mean()
    candidates = [*_nonlinear_terms(design, cohort, rows), *_interactions(design, designs)]
    for start in range(0, len(candidates), _BATCH):
        batch = candidates[start : start + _BATCH]
        levels = [(term.first[:, None] * term.second).reshape(-1, count) for term in batch]
        parts = [part for level in levels for part in (level, level * trend.T)]
        names = [(term.what, (term.name, time)) for term in batch for time in ("", "trend")]
        columns = np.vstack(parts).T
        derivatives = forecasts.derivatives(columns)
        whole, explained = (derivatives.T * weights) @ derivatives, weighted @ derivatives
        information = whole - explained.T @ explained
        scores = by_unit @ derivatives - fitted_scores @ explained
        columns = columns[some] - fitted @ explained
        edges = offsets_of(np.array([*map(len, parts)]))
        for (what, label), ends in zip(names, pairwise(edges), strict=True):
            part = slice(*ends)
            if (axes := _axes(information[part, part], whole[part, part].trace())).size:
                whitened = scores[:, part] @ axes
                misses = np.sort(np.abs(columns[:, part] @ (axes @ whitened.sum(axis=0))))
                size = misses[[len(some) * 95 // 100]]
                yield Comparison(what, [label], np.array([count]), size, _z(whitened), size / least)


def _axes(information: Floats, total: float) -> Floats:
    """(column, direction): uncorrelated directions of information 1, less the aliased ones."""
    values, vectors = np.linalg.eigh(information)
    return vectors[:, values > _ALIASED * total] / np.sqrt(values[values > _ALIASED * total])


def _z(scores: Floats) -> Floats:
    """For units' `scores` (unit, direction), whose sum is standard normal under the model.

    The larger of two p-values counts: the chi-square's of U' I^-1 U, and Hotelling's between units.
    """
    (n_units, df), total = scores.shape, scores.sum(axis=0)
    share = total @ np.linalg.lstsq(scores.T @ scores, total)[0] / n_units
    return normal_score(np.maximum(hotelling(share, df, n_units), chdtrc(df, [total @ total])))


def _nonlinear_terms(design: Design, cohort: Cohort, rows: Ints) -> Iterator[_Candidate]:
    for name, values in covariates(design, cohort, rows).items():
        if values.dtype != "category" and values.nunique() > 2:
            # In ranks, a polynomial follows a step or a plateau, and no far value rules it.
            powers = legvander(2 * values.rank(pct=True).to_numpy() - 1, MAX_LEVELS - 1).T
            yield _Candidate("bend", name, first=powers[:1], second=powers[1:])


def _interactions(design: Design, designs: Floats) -> list[_Candidate]:
    """Of the formula's main effects. `designs` holds the panel's two designs, side by side."""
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


def quoted(column: str) -> str:
    """As a formula needs it."""
    return column if column.isidentifier() else f"`{column}`"
