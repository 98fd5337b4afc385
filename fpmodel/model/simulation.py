"""New outcomes for a problem's subjects, at their own times and covariates."""

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, pieces
from fpmodel.model.links.base import noise_of
from fpmodel.model.mean import mean_weights
from fpmodel.model.noise import draw_noise
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.rows import row_mean


def draw_latent(problem: Problem, parameters: Parameters, rng: np.random.Generator) -> Floats:
    """W at every row, on the identified scale, with a new curve for each unit."""
    panel, nesting = problem.panel, problem.panel.nesting
    weights = mean_weights(panel.design, parameters)
    for index, unit in enumerate(parameters.by_unit):
        effects = rng.standard_normal((nesting.counts[index], unit.factor.shape[1]))
        weights += (effects @ unit.factor.T)[nesting.owners(index)]
    latent = draw_noise(noise_of(problem.link), panel.n_rows, rng) * parameters.noise_variance**0.5
    owners = panel.owners()
    for rows in pieces(panel.n_rows):
        own = weights.take(owners[rows], axis=0)
        latent[rows] += row_mean(problem, parameters, rows).given(own)
    return latent


def draw_outcomes(
    problem: Problem, parameters: Parameters, link_columns: pd.DataFrame, rng: np.random.Generator
) -> Floats:
    """As the link encodes them. Raises NotImplementedError if it cannot simulate."""
    link, latent = problem.link, draw_latent(problem, parameters, rng)
    outcome = pd.Series(link.simulate(latent, parameters.link, link_columns), name="simulated")
    return np.asarray(link.encode(outcome, link_columns), dtype=float)
