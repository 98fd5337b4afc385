"""New outcomes for a problem's subjects, at their own times and covariates."""

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem


def draw_latent(problem: Problem, parameters: Parameters, rng: np.random.Generator) -> Floats:
    """eta at every row, with new effects for each unit."""
    nesting, model = problem.panel.nesting, problem.model(parameters)
    by_level = [
        (rng.standard_normal((count, factor.shape[1])) @ factor.T)[nesting.owners(level)]
        for level, (count, factor) in enumerate(zip(nesting.counts, model.factors, strict=True))
    ]
    weights = np.sum(by_level, axis=0)

    def on_block(block: Block, its_weights: Floats) -> Floats:
        return model.on(block).predictor.latent(its_weights[:, None])[0]

    blocks = problem.blocks()
    return np.concatenate(blocks.each(on_block, blocks.cut(lambda span: weights[span.subjects])))


def draw_outcomes(
    problem: Problem, parameters: Parameters, link_columns: pd.DataFrame, rng: np.random.Generator
) -> Floats:
    """As the likelihood encodes them. Raises NotImplementedError if it cannot draw."""
    latent = draw_latent(problem, parameters, rng)
    auxiliary = problem.auxiliary(parameters, problem.panel.link_design)
    drawn = problem.link.draw_outcomes(latent, auxiliary, link_columns, rng)
    outcome = pd.Series(drawn, name="simulated")
    return np.asarray(problem.link.encode(outcome, link_columns), dtype=float)
