"""The root of the augmented equations, and its normal distribution.

With the sensitivity A, the light prior's curvature P and the variance J of the equations between
independent units, the covariance is

    (A + P)^-1 (J + P) (A + P)^-T

The variances and thresholds are taken as known. On complete data the averages do not depend on
them, and otherwise they only weight the forecasts, as in a mixed model for repeated measures.
"""

from functools import cached_property, partial
from typing import NamedTuple

import attrs
import numpy as np
from scipy.linalg import block_diag

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.nesting import Nesting
from fpmodel.data.sample import Sample
from fpmodel.marginal.augmented.calibration import Calibrated, grade_information, grade_scores
from fpmodel.marginal.augmented.design import products
from fpmodel.marginal.augmented.equations import Equations, Schedule
from fpmodel.marginal.augmented.responses import response_at
from fpmodel.marginal.errors import Errors, MeanPenalty, Sandwich, allowance, on_axes
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.matrices import inverse_of, root_of
from fpmodel.marginal.propagation import Approximation
from fpmodel.marginal.sandwich import BlockScores, UnitScores, cr2, unit_scores
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# The last Newton step is shorter than this, in standard errors, and leaves about a tenth of itself.
_TOLERANCE, _MAX_STEPS = 0.1, 50


class NoRoot(ValueError):
    """The equations could not be solved."""


class Augmented(NamedTuple):
    """The solution's `errors`, whose entries end with any grades' corrections.

    `influences` (unit, axis) has each independent unit's effect on it, if those hold several
    subjects.
    """

    errors: Errors
    influences: Floats | None = None


class _Sums(NamedTuple):
    scores: Floats
    sensitivity: Floats
    information: Floats


class _Corrections(NamedTuple):
    """The grades' `estimates`, and the `breads` and the `penalty` of their equations."""

    estimates: Floats
    breads: Floats
    penalty: Floats


def level_weights(nesting: Nesting, weights: Floats | None) -> Floats:
    """(level, subject): the total of the subjects' `weights` in each unit, over its level's mean.

    Every unit then hands its parent as much information as one of average size would, and the
    parent counts in proportion to its total. Without `weights` all have 1, as in a likelihood.
    """
    if weights is None:
        return np.ones((nesting.depth, len(nesting.shared)))
    owners = [nesting.owners(level) for level in range(nesting.depth)]
    totals = [np.bincount(each, weights) for each in owners]
    return np.array(
        [(total / total.mean())[each] for total, each in zip(totals, owners, strict=True)]
    )


class Solver:
    """U + g - P (locations - `reference`) = 0, for the `penalty`'s gradient g at the `reference`.

    The other parameters stay as `start` has them. `weights` are from `level_weights`.
    """

    def __init__(
        self,
        problem: Problem,
        weights: Floats,
        penalty: MeanPenalty,
        reference: Parameters,
        start: Parameters,
    ) -> None:
        self.problem, self.penalty, self.reference, self.start = problem, penalty, reference, start
        self._likelihood = MarginalLikelihood(problem)
        self._weights = problem.blocks().cut(lambda span: weights[:, span.subjects])
        response = response_at(self._likelihood, problem.model(start))
        self._equations = partial(Equations, Schedule.of(problem), response)

    def estimate(self) -> Parameters:
        """The root, with any grades' corrections."""

        def of_grades(approximation: Approximation, weights: Floats) -> Floats:
            return grade_scores(self._equations(approximation, weights)).sum(axis=0)

        total = self._likelihood.total(self.problem.model(self._root), of_grades, self._weights)
        return Calibrated.from_parts(self._root, self._corrections(total).estimates)

    def distribution(self, sample: Sample, errors: Errors) -> Augmented:
        """`errors` are the likelihood's."""
        units = sample.units
        penalty, size = self.penalty.curvature, len(self.penalty.gradient)
        has_groups = bool(units.max() + 1 < len(units))
        by_unit, sums = self._unit_scores(units, has_groups or sample.has_strata), self._solved[1]
        adjusted, inflation = cr2(by_unit, sums.information), self.penalty.inflation
        model_root = adjusted.whitener @ sums.information @ inflation
        empirical = sample.within_strata(adjusted.scores @ model_root, by_unit.labels)
        by_model = model_root.T @ model_root * allowance(self.problem.panel)
        model_bread = inverse_of(sums.information + penalty)
        bread = np.linalg.inv(sums.sensitivity + penalty).T
        axes = root_of(model_bread @ (by_model + penalty) @ model_bread)

        grades = self._corrections(by_unit.total[size:])
        of_grades = sample.within_strata(by_unit.scores[:, size:], by_unit.labels)
        grade_axes = root_of(
            grades.breads @ (of_grades.T @ of_grades + grades.penalty) @ grades.breads
        )

        def joined(rows: Floats, with_grades: bool = True) -> Floats:
            """The grades' corrections have no say in the degrees of freedom."""
            result = block_diag(on_axes(rows, axes), np.eye(len(grade_axes)))
            return result if with_grades else result[: len(rows)]

        offset = errors.offset.copy()
        offset[:size] = (self._root.locations - self.reference.locations)[:size]
        between = empirical.T @ empirical
        found = errors._replace(
            offset=np.concatenate([offset, grades.estimates]),
            axes=block_diag(np.pad(axes, ((0, 0), (0, len(offset) - size))), grade_axes),
            sampling=joined(root_of(by_model) @ model_bread),
            unshrunk=None,
            variations=None,
            sandwich=Sandwich(
                total=joined(root_of(between + penalty) @ bread),
                sampling=joined(root_of(between) @ bread, with_grades=False),
                model=joined(model_root @ model_bread, with_grades=False),
                roots=sample.for_degrees_of_freedom(adjusted.roots, by_unit.labels).astype(
                    np.float32
                ),
                n_units=int(units.max() + 1),
            ),
        )
        if not has_groups:
            return Augmented(found)
        influences = on_axes(empirical[: len(by_unit.scores)] @ bread, axes)
        of_grades = on_axes(of_grades @ grades.breads, grade_axes)
        return Augmented(found, np.hstack([influences, of_grades]))

    @property
    def _root(self) -> Parameters:
        return self._solved[0]

    @cached_property
    def _solved(self) -> tuple[Parameters, _Sums]:
        """By Newton's method. No step moves a typical row by more than a standard deviation."""
        parameters, penalty, size = self.start, self.penalty, len(self.penalty.gradient)
        longest = np.sqrt(self.problem.total_variance(parameters))

        def on_block(approximation: Approximation, weights: Floats) -> _Sums:
            equations = self._equations(approximation, weights)
            return _Sums(equations.scores.sum(axis=0), equations.sensitivity, equations.information)

        for _ in range(_MAX_STEPS):
            sums = self._likelihood.total(self.problem.model(parameters), on_block, self._weights)
            locations = parameters.locations
            gradient = sums.scores + penalty.gradient
            gradient -= penalty.curvature @ (locations - self.reference.locations)[:size]
            step = np.linalg.solve(sums.sensitivity + penalty.curvature, gradient)
            if not np.isfinite(step).all():
                break
            locations[:size] += step / max(np.sqrt(step @ self._gram @ step) / longest, 1)
            parameters = attrs.evolve(parameters, **parameters.split(locations))
            if step @ (sums.information + penalty.curvature) @ step < _TOLERANCE**2:
                return parameters, sums
        raise NoRoot(
            "the estimating equations behind tests and comparisons have no root, as when a "
            "covariate separates the outcomes. fit.with_model_errors() gives the model's own"
        )

    def _unit_scores(self, units: Ints, keep_all: bool) -> UnitScores:
        def on_block(approximation: Approximation, weights: Floats) -> BlockScores:
            equations = self._equations(approximation, weights)
            scores = np.hstack([equations.scores, grade_scores(equations)])
            by_unit = approximation.posterior.predictor.in_outermost(-1, scores)
            return BlockScores(by_unit, equations.weighted_posterior)

        model, weights = self.problem.model(self._root), self._weights
        return unit_scores(self._likelihood, model, units, on_block, weights, keep_all=keep_all)

    def _corrections(self, total: Floats) -> _Corrections:
        """Beside the light prior, one event for each basis function keeps a rare grade in place."""
        if not total.size:
            return _Corrections(total, np.empty((0, 0)), np.empty((0, 0)))

        def on_block(approximation: Approximation, weights: Floats) -> Floats:
            return grade_information(self._equations(approximation, weights))

        problem, root = self.problem, self._root
        information = self._likelihood.total(problem.model(root), on_block, self._weights)
        penalty = (
            self.penalty.curvature * problem.total_variance(root) + problem.n_basis * self._gram
        )
        breads = block_diag(*(inverse_of(each + penalty) for each in information))
        return _Corrections(breads @ total, breads, block_diag(*[penalty] * len(information)))

    @cached_property
    def _gram(self) -> Floats:
        """X'X over the number of rows."""
        model = self.problem.model(self.start)

        def on_block(block: Block) -> Floats:
            return products(model.on(block), np.ones(block.panel.n_rows)).of_mean

        return self.problem.blocks().total(on_block) / self.problem.panel.n_rows
