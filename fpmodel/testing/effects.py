"""A small posterior of effects that is far from Gaussian, and is known by quadrature."""

import numpy as np
from scipy import linalg, special

from fpmodel.amcem.samplers.effects import EffectTarget
from fpmodel.base.arrays import Floats
from fpmodel.testing.exact import ExactDistribution, square

RANK = 2
_LOADINGS = np.array([[1.0, 0.8, 0.3], [0.3, -0.5, 0.9]])
# Each unit's log ratio, row by row, at latent values eta.
_UNITS = {
    "Gaussian rows": lambda eta: 0 * eta,
    "counts of 0": lambda eta: -np.exp(eta - 0.5),
    "all successes": lambda eta: special.log_expit(2 * eta),
    "rows that are not log-concave": lambda eta: -np.log1p((eta - [1.2, -1.2, 0.5]) ** 2),
}
NAMES = [f"effect {k} of the unit with {unit}" for unit in _UNITS for k in range(RANK)]
# Of the grid. Drawing evenly within its cells adds a variance of only 1e-4.
_SPACING = 0.04


class ExampleTarget(EffectTarget):
    def __init__(self) -> None:
        super().__init__(None, (), 0)  # type: ignore[arg-type]

    def log_ratio(self, state: Floats) -> Floats:
        latent = state @ _LOADINGS
        by_unit = [rows(latent[:, k]).sum(axis=1) for k, rows in enumerate(_UNITS.values())]
        return np.column_stack(by_unit)


def exact_effects(n_draws: int, rng: np.random.Generator) -> ExactDistribution:
    """Of `ExampleTarget`, with the units' effects side by side."""
    nodes = square(np.arange(-6, 6, _SPACING))
    log_density = ExampleTarget().log_density(np.repeat(nodes[:, None], len(_UNITS), axis=1))
    weights = special.softmax(log_density, axis=0).T
    covariances = (np.cov(nodes.T, aweights=each, ddof=0) for each in weights)
    draws = np.hstack([rng.choice(nodes, n_draws, p=each) for each in weights])
    draws += _SPACING * rng.uniform(-0.5, 0.5, draws.shape)
    return ExactDistribution((weights @ nodes).ravel(), linalg.block_diag(*covariances), draws)
