"""Each row's forecast from all the outcomes of its subject's earlier visits, for the check."""

from typing import Any

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import Normal
from fpmodel.model.joint.problem import JointProblem
from fpmodel.model.joint.structure import JointParameters


def forecasts(problem: JointProblem, parameters: JointParameters) -> list[Normal]:
    """For each outcome, of eta without the shared noise, at the rows of its own cohort."""
    model = problem.model(parameters)

    def on_block(block: Block) -> Floats:
        return _filter(model.on(block))

    moments, result = np.concatenate(problem.blocks().each(on_block), axis=1), []
    for outcome, part in enumerate(problem.panel.parts):
        result.append(Normal._make(moments[:, part.visits[np.argsort(part.places)], outcome]))
    return result


def _filter(model: Any) -> Floats:
    """(2, visit, outcome): means and variances, by assumed-density filtering as for one outcome.

    The state is the subject's weights, and then the visit's latent values. Dependent outcomes come
    first, since whether the others are seen may depend on them.
    """
    panel, predictor, structure = model.panel, model.predictor, model.model.structure
    (n_visits, n_outcomes), factor = panel.outcomes.shape, predictor.factors[0]
    n_columns, values = len(factor), model.block.values[model.block.points]
    rows = np.full((n_visits, n_outcomes), -1)
    rows[panel.outcomes > 0] = np.arange(len(predictor.mean))
    dependent = np.setdiff1d(np.arange(n_outcomes), structure.curved)

    longest_first = np.argsort(-panel.counts, kind="stable")
    means = np.zeros((panel.n_subjects, n_columns + n_outcomes))
    covariances = np.tile(np.pad(factor @ factor.T, (0, n_outcomes)), (panel.n_subjects, 1, 1))
    weights, latent = slice(n_columns), slice(n_columns, None)
    result = np.zeros((2, n_visits, n_outcomes))

    def record(visits: Any, outcomes: Any) -> None:
        places = n_columns + outcomes
        result[0, visits[:, None], outcomes] = (
            means[:, places] + predictor.mean[rows[visits][:, outcomes]]
        )
        result[1, visits[:, None], outcomes] = covariances[:, places, places]

    def update(visits: Any, outcome: int) -> None:
        seen, place = np.flatnonzero(rows[visits, outcome] >= 0), n_columns + outcome
        its_rows, with_latent = rows[visits[seen], outcome], covariances[seen, place]
        mean = predictor.mean[its_rows] + means[seen, place]
        tilted = model.rows.take(its_rows).tilted(mean, np.maximum(with_latent[:, place], 0))
        means[seen] += with_latent * tilted.score[:, None]
        gain = with_latent * tilted.information[:, None]
        covariances[seen] -= gain[:, :, None] * with_latent[:, None]

    for position in range(panel.counts.max()):
        visits = panel.offsets[longest_first[panel.counts[longest_first] > position]] + position
        means, covariances = means[: len(visits)], covariances[: len(visits)]
        design = np.einsum("km,vj->vkmj", np.eye(n_outcomes), values[visits])
        design = design.reshape(len(visits), n_outcomes, n_columns)
        means[:, latent] = np.vecdot(design, means[:, None, weights])
        covariances[:, latent, weights] = design @ covariances[:, weights, weights]
        covariances[:, :, latent] = covariances[:, :, weights] @ design.mT
        for outcome in dependent:
            record(visits, np.array([outcome]))
            update(visits, outcome)
        record(visits, structure.curved)
        covariances[:, latent, latent] += (
            predictor.factors[1][visits] @ predictor.factors[1][visits].mT
        )
        for outcome in structure.curved:
            update(visits, outcome)
    return result
