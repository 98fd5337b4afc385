"""Stochastic approximation EM (Delyon, Lavielle and Moulines 1999)."""

import attrs
import numpy as np

from fpmodel.amcem.msteps.base import Memory, MStep, Statistics
from fpmodel.amcem.msteps.closed_form import REMLStep
from fpmodel.base.validators import between, role, whole
from fpmodel.model.parameters import Parameters

_AVERAGED = ("curve_means", "curve_covariance", "leveraged_covariance", "mean_squared_noise")
_INNER = "inner_"


@attrs.frozen
class SAEMStep(MStep):
    """Maximizes a running mean of the statistics, so that the noise dies away without more draws.

    The k-th settled iteration after the burn-in has the weight k^-decay, which `fit.history` holds
    as `mstep_step_size`.

    Parameters
    ----------
    burn_in : int
        Settled iterations that take a full step.
    decay : float
        Above 0.5, and at most 1.
    step : MStep
        What is applied to the running mean. Its own memory is recorded as `mstep_inner_<name>`.
    """

    burn_in: int = attrs.field(default=10, validator=whole(0))
    decay: float = attrs.field(default=0.6, validator=between(0.5, 1 + 1e-9))
    step: MStep = attrs.field(factory=REMLStep, validator=role(MStep))

    def maximize(self, statistics: Statistics) -> Parameters:
        return self.step.maximize(statistics)

    def remember(self, statistics: Statistics, memory: Memory) -> tuple[Parameters, Memory]:
        size = float(max(statistics.n_settled + 1 - self.burn_in, 1) ** -self.decay)
        means = {name: getattr(statistics, name) for name in _AVERAGED}
        if memory:
            moved = statistics.curve_means - memory["curve_means"]
            means = {name: (1 - size) * memory[name] + size * means[name] for name in _AVERAGED}
            # Second moments are what is averaged, so the spread between iterations counts too.
            leverages = np.einsum("ik,ki->i", statistics.design, statistics.projection)
            means["curve_covariance"] += size * (1 - size) * moved.T @ moved
            means["leveraged_covariance"] += size * (1 - size) * (moved.T * leverages) @ moved
        inner = {n.removeprefix(_INNER): v for n, v in memory.items() if n.startswith(_INNER)}
        parameters, inner = self.step.remember(attrs.evolve(statistics, **means), inner)
        return parameters, means | {"step_size": size} | {_INNER + n: v for n, v in inner.items()}
