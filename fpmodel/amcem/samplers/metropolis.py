"""The default sampler for rows that are not intervals."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.effects import EffectSampler
from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import standard_normals

# The effects on so many of the largest components are proposed from Student's t with these degrees
# of freedom. With normal proposals, the chains for misclassified yes/no rows had not reached their
# tails after 200 draws, and left the misclassified share at 0.047 for 0.08.
_N_LEADING, _DF = 3, 4


@attrs.frozen
class MetropolisSampler(EffectSampler):
    """Draws the effects, and so serves every `Likelihood`.

    Its preconditioned Crank-Nicolson proposal is e cos(a) + z sin(a), for a uniform angle a and a
    normal z. That leaves the Gaussian of expectation propagation invariant (Neal 1999; Cotter et
    al. 2013), so little is rejected. On the largest components, the variance of z is first drawn
    given e, which makes the invariant distribution Student's t, with heavier tails (Kamatani 2018).
    The history counts the rejections as `sampler_rejected`.
    """

    def sample(
        self, target: Any, start: Floats, n_draws: int, rng: Generator
    ) -> tuple[Floats, dict[str, float]]:
        def log_weight(state: Floats) -> Floats:
            """The log of the target over the invariant distribution."""
            squares = state[:, :, -_N_LEADING:] ** 2
            normal_over_t = (_DF + 1) / 2 * np.log1p(squares / _DF) - squares / 2
            return target.log_ratio(state) + np.einsum("cuk->cu", normal_over_t)

        draws = np.empty((len(start), n_draws, *start.shape[1:]))
        state, weight, n_rejected = start, log_weight(start), 0
        for draw in range(n_draws):
            normals, leading = standard_normals(state.shape, rng), state[:, :, -_N_LEADING:]
            variances = (_DF + leading**2) / rng.chisquare(_DF + 1, leading.shape)
            normals[:, :, -_N_LEADING:] *= np.sqrt(variances)
            angles = rng.uniform(0, np.pi, (*weight.shape, 1))
            proposal = np.cos(angles) * state + np.sin(angles) * normals
            proposed = log_weight(proposal)
            is_accepted = weight + np.log1p(-rng.random(weight.shape)) < proposed
            state = draws[:, draw] = np.where(is_accepted[:, :, None], proposal, state)
            weight = np.where(is_accepted, proposed, weight)
            n_rejected += int(np.sum(~is_accepted))
        return draws, {"rejected": n_rejected}
