"""The marginal log-likelihood of equation (4) by EP, with its gradient and information.

The *locations* are B, the coefficients of the terms of the row, and the link's parameters, in one
vector. They enter through the intervals' distances from the mean.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled import slopes as column
from fpmodel.compiled.threads import in_parallel
from fpmodel.marginal import chain_rule
from fpmodel.marginal.propagation import BLOCK_ROWS, Approximation, approximate
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.target import Target

# EP's error in the log-likelihood is of second order in this.
_TOLERANCE = 1e-2
# Enough for a climb, where each pass goes on from the last, and for a mean over many subjects.
LOOSE_TOLERANCE = 0.1


def locations_of(parameters: Parameters) -> Floats:
    return np.concatenate([parameters.coef.ravel(), parameters.row_coef, parameters.link])


def with_locations(parameters: Parameters, locations: Floats) -> Parameters:
    first, second = parameters.coef.size, parameters.coef.size + parameters.row_coef.size
    coef = locations[:first].reshape(parameters.coef.shape)
    return attrs.evolve(
        parameters, coef=coef, row_coef=locations[first:second], link=locations[second:]
    )


class Gradient(NamedTuple):
    """The log-likelihood, and its gradient in the locations, in log sigma^2 and in Sigma."""

    log_likelihood: float
    locations: Floats
    noise: float
    covariance: Floats


class Information(NamedTuple):
    """About the locations and log sigma^2, and a subject's mean information about its weights."""

    locations: Floats
    noise: float
    weights: Floats


@attrs.frozen(eq=False)
class Solved:
    """EP's answer for a block, and the pieces of the chain rule that several results need."""

    problem: Problem
    parameters: Parameters
    block: Block
    target: Target
    scale: Floats
    found: Approximation
    precisions: Floats
    to_effects: Floats

    def ends(self) -> tuple[Floats, Floats]:
        """How the rows' raw lower and upper ends move with the link's parameters."""
        link, outcomes = self.problem.link, self.block.panel.outcomes
        lower, upper = chain_rule.end_slopes(link, outcomes, self.parameters.link)
        return lower * self.scale[:, None], upper * self.scale[:, None]

    def row_gradients(self) -> Floats:
        """Each row's gradient in the terms of the row and the link's parameters."""
        slopes, parts = self.found.slopes, [np.empty((len(self.scale), 0))]
        by_lower, by_upper = slopes[:, [column.LOWER]], slopes[:, [column.UPPER]]
        if self.parameters.row_coef.size:
            parts.append(self.block.shift_slopes() * (-(by_lower + by_upper) * self.scale[:, None]))
        if self.parameters.link.size:
            lower, upper = self.ends()
            parts.append(lower * by_lower + upper * by_upper)
        return np.hstack(parts)

    def gradient(self) -> Gradient:
        found, inverse = self.found, self.to_effects
        means, count = found.means, len(found.means)
        excess = means.T @ means + found.covariances.sum(axis=0) - count * np.eye(len(inverse))
        covariance = inverse.T @ excess @ inverse / 2
        if self.problem.link.standardized:
            at_rows = self.block.points, found.slopes
            covariance += chain_rule.scale_gradient(self.block, self.target, *at_rows)
        coef = self.block.panel.design.T @ means @ inverse
        locations = np.append(coef, self.row_gradients().sum(axis=0))
        noise = found.slopes[:, column.NOISE].sum()
        return Gradient(found.log_likelihood.sum(), locations, noise, covariance)

    def by_subject(self, slopes: Floats) -> Floats:
        """As `Likelihood.by_subject`, for subjects that all have rows."""
        found, inverse, panel = self.found, self.to_effects, self.block.panel
        excess = found.means[:, :, None] * found.means[:, None] + found.covariances
        excess -= np.eye(len(inverse))
        if self.problem.link.standardized:
            weights = found.slopes[:, [column.SCALE]] / self.scale[:, None] ** 2
            loadings = self.target.grid_loadings[self.block.points]
            excess += chain_rule.through_effects(self.target, loadings * weights)
        coef = panel.design[:, :, None] * (found.means @ inverse)[:, None]
        rows = np.hstack([self.row_gradients(), found.slopes[:, [column.NOISE]]])
        parts = [
            coef.reshape(len(coef), -1),
            np.add.reduceat(rows, panel.offsets[:-1]),
            np.tensordot(excess, inverse @ slopes @ inverse.T, ((1, 2), (1, 2))) / 2,
        ]
        return np.hstack(parts)

    def information(self) -> Information:
        """Observed, with the curves integrated out."""
        found, inverse, design = self.found, self.to_effects, self.block.panel.design
        (count, n_terms), n_basis = design.shape, inverse.shape[1]
        each = inverse.T @ (np.eye(len(inverse)) - found.covariances) @ inverse
        products = (design[:, :, None] * design[:, None]).reshape(count, -1)
        coef = (products.T @ each.reshape(count, -1)).reshape(n_terms, n_terms, n_basis, n_basis)
        locations = coef.swapaxes(1, 2).reshape(n_terms * n_basis, -1)
        own, with_curve = self._given_curves()
        if own.size:
            across = chain_rule.through_effects(self.target, with_curve)
            moved = found.covariances @ across
            own = own - across.reshape(-1, len(own)).T @ moved.reshape(-1, len(own))
            mixed = (design.T @ (inverse.T @ moved).reshape(count, -1)).reshape(-1, len(own))
            locations = np.block([[locations, mixed], [mixed.T, own]])
        noise = found.slopes[:, column.NOISE_NOISE].sum()
        return Information(locations, noise, each.sum(axis=0) / self.problem.panel.n_subjects)

    def _given_curves(self) -> tuple[Floats, Floats]:
        """Given Z: the information about the rows' parameters, and between them and each Z(t)."""
        slopes, spread = self.found.slopes, self.found.cavities[:, 1]
        shifts = self.block.shift_slopes() * self.scale[:, None]
        with_curve = shifts * self.precisions[:, None]
        if not self.parameters.link.size:
            return shifts.T @ with_curve, with_curve
        lower, upper = self.ends()
        between = slopes[:, [column.LOWER_UPPER]]
        with_mean = -lower * (slopes[:, [column.LOWER_LOWER]] + between)
        with_mean -= upper * (slopes[:, [column.UPPER_UPPER]] + between)
        # The slopes have Z(t) integrated out over its cavity, which this undoes.
        link = with_mean * (1 + self.precisions * spread)[:, None]
        own = chain_rule.link_information(lower, upper, slopes) + (with_mean.T * spread) @ link
        mixed = shifts.T @ link
        return np.block([[shifts.T @ with_curve, mixed], [mixed.T, own]]), np.hstack(
            [with_curve, link]
        )


class Likelihood:
    """Keeps EP's sites, so that a nearby evaluation takes few sweeps."""

    def __init__(self, problem: Problem, tolerance: float = _TOLERANCE) -> None:
        self.problem, self._tolerance = problem, tolerance
        self._sites = np.zeros((problem.panel.n_rows, 2))

    def solve(self, block: Block, parameters: Parameters) -> Solved:
        target, scale = block.target(self.problem.link, parameters)
        if not np.all(target.lower <= target.upper):
            raise FloatingPointError("the link's parameters leave an interval empty")
        sites, factor = self._sites[block.rows], parameters.factor
        found = approximate(target, self.problem.noise_law, sites, self._tolerance)
        if not np.isfinite(found.log_likelihood.sum()):
            sites[:] = 0
        inverse = (factor / np.sum(factor**2, axis=0)).T
        return Solved(self.problem, parameters, block, target, scale, found, sites[:, 0], inverse)

    def gradient(self, parameters: Parameters) -> Gradient:
        blocks = self.problem.blocks(BLOCK_ROWS)
        parts = in_parallel(lambda block: self.solve(block, parameters).gradient(), blocks)
        return Gradient._make(sum(values) for values in zip(*parts, strict=True))

    def information(
        self, parameters: Parameters, slopes: Floats | None = None
    ) -> tuple[Gradient, Information, Floats]:
        """Also the sum of the outer products of `by_subject`, if there are `slopes`."""

        def on_block(block: Block) -> tuple[float | Floats, ...]:
            solved = self.solve(block, parameters)
            each = np.empty((0, 0)) if slopes is None else solved.by_subject(slopes)
            return *solved.gradient(), *solved.information(), each.T @ each

        parts = in_parallel(on_block, self.problem.blocks(BLOCK_ROWS))
        sums: list[Any] = [sum(values) for values in zip(*parts, strict=True)]
        return Gradient._make(sums[:4]), Information._make(sums[4:7]), sums[7]

    def by_subject(
        self, parameters: Parameters, slopes: Floats, groups: Ints | None = None
    ) -> Floats:
        """Each subject's gradient, or each group's sum of them: shape (subject, parameter).

        It is in the locations, in log sigma^2, and along each of `slopes`, changes of Sigma.
        """
        groups = np.arange(self.problem.panel.n_subjects) if groups is None else groups

        def on_block(block: Block) -> tuple[Ints, Floats]:
            own, places = np.unique(groups[block.subjects], return_inverse=True)
            gradients = self.solve(block, parameters).by_subject(slopes)
            np.add.at(sums := np.zeros((len(own), gradients.shape[1])), places, gradients)
            return own, sums

        parts = in_parallel(on_block, self.problem.blocks(BLOCK_ROWS))
        total = np.zeros((groups.max() + 1, parts[0][1].shape[1]))
        for own, sums in parts:
            total[own] += sums
        return total


def inverse_of(curvature: Floats) -> Floats:
    """With its eigenvalues made positive, on a scale that gives it a unit diagonal."""
    diagonal = np.abs(np.diag(curvature))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(curvature * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    return vectors / np.maximum(np.abs(values), 1e-10) @ vectors.T
