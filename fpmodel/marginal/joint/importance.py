"""Each subject's posterior and likelihood under several outcomes, by importance sampling.

The subject's effects are sampled, as for one outcome. Its visits' effects are integrated out row by
row, each under the distribution that the sites of the visit's other rows give it. That is exact
unless two rows that share noise are both not Gaussian.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fpmodel.base.arrays import Bools, Floats
from fpmodel.marginal.importance import FORECAST_TOLERANCE, SubjectPosterior, propose
from fpmodel.marginal.propagation import approximate
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import congruence
from fpmodel.model.problem import Problem

_Result = TypeVar("_Result")


def map_joint_posteriors(
    problem: Problem,
    parameters: Any,
    function: Callable[[int, SubjectPosterior], _Result],
    wanted: Bools | None = None,
    corrected: bool = True,
) -> list[_Result]:
    """As `map_posteriors`. The weights are those of every outcome in turn, less their means."""
    model = problem.model(parameters)

    def on_block(block: Block) -> list[_Result]:
        subjects = _Subjects(approximate(model.on(block), tolerance=FORECAST_TOLERANCE))
        numbers = range(block.subjects.start, block.subjects.stop)
        return [
            function(number, subjects.posterior(number - numbers.start, corrected))
            for number in numbers
            if wanted is None or wanted[number]
        ]

    return problem.blocks().total(on_block)


def joint_log_likelihood(problem: Problem, parameters: Any) -> Floats:
    """Of each subject."""
    return np.array(map_joint_posteriors(problem, parameters, lambda _, each: each.log_likelihood))


class _Subjects:
    """Those of one block, under EP's `approximation`."""

    def __init__(self, approximation: Any) -> None:
        posterior, self._approximation = approximation.posterior, approximation
        variances, self._axes = np.linalg.eigh(posterior.covariances.effects[0])
        self._sds = np.sqrt(np.maximum(variances, 1e-16))
        self._shares = approximation.log_likelihoods

        # Given the subject's weights, a visit's latent values follow their part of them, a, by
        # (I - Lambda R'G) a, and have the covariance Lambda R'R Lambda'.
        level, panel = posterior.conditioning.levels[1], approximation.model.panel
        is_seen, identity = panel.outcomes > 0, np.eye(panel.outcomes.shape[1])
        self._responses = (identity - level.factor @ level.roots.mT @ level.gains)[is_seen]
        covariances = congruence(level.factor, level.roots.mT @ level.roots)
        variance = np.einsum("vkk->vk", covariances)[is_seen]
        self._cavity_variance = variance / np.maximum(
            1 - posterior.sites.precision * variance, 1e-12
        )
        self._points = approximation.model.block.points[np.nonzero(is_seen)[0]]
        self._offsets = posterior.predictor.row_offsets(0)

    def posterior(self, subject: int, corrected: bool) -> SubjectPosterior:
        model, posterior = self._approximation.model, self._approximation.posterior
        centre, share = posterior.means.weights[0][subject], self._shares[subject]
        axes, sds = self._axes[subject], self._sds[subject]
        directions = posterior.predictor.factors[0] @ axes
        rows = np.arange(*self._offsets[subject : subject + 2])
        rows = rows[~model.rows.is_gaussian[rows]]
        if not (corrected and rows.size):
            return SubjectPosterior(np.ones(1), centre, directions * sds, share)
        proposal = propose(axes, sds, len(rows))
        design = self._responses[rows, :, None] * model.block.values[self._points[rows], None]
        change = proposal.steps @ (design.reshape(len(rows), -1) @ directions).T
        # The ratios' mean should be 1. Its error is the same for many subjects, and would add up.
        log_weights = proposal.log_ratios - np.log(np.exp(proposal.log_ratios).mean())
        log_weights += self._log_ratios(rows, change).sum(axis=1)
        return SubjectPosterior.weighted(centre + proposal.steps @ directions.T, log_weights, share)

    def _log_ratios(self, rows: Any, change: Floats) -> Floats:
        """(point, row): log E[p(y | eta) / site(eta)], when the mean of eta has this `change`.

        It is the log site that `Approximation.log_sites` would give there, less the one in use.
        """
        approximation, posterior = self._approximation, self._approximation.posterior
        precision, variance = posterior.sites.precision[rows], self._cavity_variance[rows]
        at_centre = posterior.site_scores[rows]
        scores = at_centre - precision * change
        means = posterior.latent_mean[rows] + change - variance * scores
        matched = approximation.model.rows.take(rows).log_masses(means, variance)
        matched += (variance * scores**2 + np.log1p(precision * variance)) / 2
        return matched - approximation.log_sites[rows] - change * (at_centre + scores) / 2
