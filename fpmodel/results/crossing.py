"""Inner units that are crossed with the outer ones, as when everyone sees the same items.

Nesting takes one person's item 3 to be unrelated to another's. If they share an effect, then a
covariate that describes the items has only the items to replicate it, and not the people.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import chdtrc

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.data.cohort import Cohort
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# The share of studies whose labels share nothing, and which lose these p-values all the same.
_FALSE_ALARMS = 0.01
_ZERO = 1e-6


class Crossing(NamedTuple):
    """The inner `unit`, and the `directions` (column, k) that vary only between its labels."""

    unit: Any
    directions: Floats

    def confounds(self, weights: Floats) -> Bools:
        """Whether the combinations `weights` (..., column) compare one label with another."""
        along = np.linalg.norm(weights @ self.directions, axis=-1)
        return along > _ZERO * np.linalg.norm(weights, axis=-1)

    def explain(self, what: str) -> str:
        return (
            f"{what} has no p-value or band. It compares values of {self.unit}, whose effects all "
            f"units share, so {self.unit} is crossed with them and not nested. That needs the term "
            f"(1 | {self.unit})"
        )


def crossing_of(cohort: Cohort, problem: Problem, estimate: Parameters) -> Crossing | None:
    """The first inner unit that some term describes, and whose labels have effects of their own."""
    panel = cohort.panel
    for level in range(1, panel.nesting.depth):
        if any(_are_alike(cohort, level, items) for items in cohort.subject_items.T):
            continue
        labels = pd.factorize(cohort.ids.get_level_values(level))[0]
        if labels.max() + 1 > panel.nesting.counts[level] / 2:
            continue
        columns = np.hstack([panel.design[panel.owners()], panel.row_design])
        directions = _between_labels(columns, labels[panel.owners()])
        n_free = labels.max() - directions.shape[1]
        if directions.size and n_free > 0:
            statistic = _label_statistic(cohort, _subject_scores(problem, estimate), labels)
            if chdtrc(n_free, statistic) < _FALSE_ALARMS:
                return Crossing(panel.nesting.names[level], directions)
    return None


def _are_alike(cohort: Cohort, level: int, items: Ints) -> bool:
    """Whether a crossed unit, which gives the subjects these `items`, has this level's labels."""
    labels = pd.factorize(cohort.ids.get_level_values(level))[0]
    return bool(np.array_equal(labels, pd.factorize(items)[0]))


def _between_labels(columns: Floats, labels: Ints) -> Floats:
    """The combinations of the `columns` that are constant within each label, with the mean 0."""
    means = np.array([np.bincount(labels, column) for column in columns.T]) / np.bincount(labels)
    within, overall = columns - means.T[labels], columns.mean(axis=0)
    values, vectors = np.linalg.eigh(within.T @ within / len(labels) + np.outer(overall, overall))
    return vectors[:, values < _ZERO**2]


def _subject_scores(problem: Problem, estimate: Parameters) -> Floats:
    """The score of a shift in all of a subject's rows."""

    def on_block(approximation: Approximation) -> Floats:
        starts = approximation.model.block.panel.offsets[:-1]
        return np.add.reduceat(approximation.posterior.site_scores, starts)

    return np.concatenate(MarginalLikelihood(problem).each(problem.model(estimate), on_block))


def _label_statistic(cohort: Cohort, scores: Floats, labels: Ints) -> float:
    """The sum over labels of (sum of s)^2 / sum of (s - mean)^2, for the outermost units' scores s.

    The variance is pooled over the labels. It is about chi-square if they share no effect.
    """
    by_unit = csr_array((scores, (labels, cohort.panel.nesting.owners())))
    counts, totals = np.diff(by_unit.indptr), by_unit.sum(axis=1)
    between = float(np.sum(totals**2 / counts))
    return between * np.sum(counts - 1) / max(np.sum(by_unit.data**2) - between, 1e-300)
