"""The default sampler for rows that are not intervals."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.effects import EffectSampler
from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import standard_normals


@attrs.frozen
class MetropolisSampler(EffectSampler):
    """Draws the effects, and so serves every `Likelihood`.

    Its preconditioned Crank-Nicolson proposal, e cos(a) + z sin(a) for a uniform angle a and a
    standard normal z, leaves the Gaussian of expectation propagation invariant (Neal 1999; Cotter
    et al. 2013). So only that Gaussian's error is ever rejected. The history counts the rejections
    as `sampler_rejected`.
    """

    def sample(
        self, target: Any, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        draws = np.empty((len(start), n_draws, *start.shape[1:]))
        state, log_ratio, n_rejected = start, target.log_ratio(start), 0
        for draw in range(n_draws):
            angles = rng.uniform(0, np.pi, (*log_ratio.shape, 1))
            proposal = np.cos(angles) * state + np.sin(angles) * standard_normals(state.shape, rng)
            proposed = target.log_ratio(proposal)
            is_accepted = log_ratio + np.log1p(-rng.random(proposed.shape)) < proposed
            state = draws[:, draw] = np.where(is_accepted[:, :, None], proposal, state)
            log_ratio = np.where(is_accepted, proposed, log_ratio)
            n_rejected += int(np.sum(~is_accepted))
        return draws, {"rejected": n_rejected}
