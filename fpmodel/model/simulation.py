"""New outcomes for a problem's subjects, at their own times and covariates."""

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import times
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem


def draw_latent(problem: Problem, parameters: Parameters, rng: np.random.Generator) -> Floats:
    """eta at every row, with new effects for each unit. Items that the fit knows keep theirs."""
    panel, model = problem.panel, problem.model(parameters)
    weights = np.zeros((panel.n_subjects, len(model.factors[0])))
    for level, factor in enumerate(model.unit_factors(panel)):
        effects = rng.standard_normal((panel.nesting.counts[level], 1, factor.shape[-1]))
        weights += times(effects, factor.mT)[panel.nesting.owners(level), 0]
    return latent_given(problem, parameters, weights, rng)


def latent_given(
    problem: Problem, parameters: Parameters, weights: Floats, rng: np.random.Generator
) -> Floats:
    """eta at every row, for the subjects' `weights` L u, and with a draw for each new item."""
    panel, model = problem.panel, problem.model(parameters)

    def on_block(block: Block, its_weights: Floats) -> Floats:
        return model.on(block).predictor.latent(its_weights[:, None])[0]

    blocks = problem.blocks()
    latent = np.concatenate(blocks.each(on_block, blocks.cut(lambda span: weights[span.subjects])))
    for items, variances in zip(panel.items.T, problem.item_variances(parameters), strict=True):
        is_new = items < 0
        coef = rng.standard_normal((-min(items.min(), 0), len(variances))) * np.sqrt(variances)
        shapes = problem.process.basis.evaluate(panel.times[is_new]) @ problem.item_shapes
        latent[is_new] += np.vecdot(shapes, coef[items[is_new]])
    return latent


def draw_outcomes(
    problem: Problem, parameters: Parameters, link_columns: pd.DataFrame, rng: np.random.Generator
) -> Floats:
    """As the likelihood encodes them. Raises NotImplementedError if it cannot draw."""
    latent = draw_latent(problem, parameters, rng)
    auxiliary = problem.auxiliary(parameters, problem.panel.link_design)
    drawn = problem.link.draw_outcomes(latent, auxiliary, link_columns, rng)
    outcome = pd.Series(drawn, name="simulated")
    return np.asarray(problem.link.encode(outcome, link_columns), dtype=float)
