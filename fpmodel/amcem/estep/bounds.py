"""Algorithm 1's accept-and-reject: curves given the latent values, until they are smooth enough."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.chains import Round
from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import bits_of
from fpmodel.compiled.rejection import Candidates, redraw
from fpmodel.model.conditioning import times

MAX_TRIES = 30


class Bounds(NamedTuple):
    """A curve with the weights z has the roughness |`root` @ z|^2.

    It must be within its subject's entry of `limits`. A draw that fails `max_tries` times keeps its
    first candidate.
    """

    root: Floats
    limits: Floats
    max_tries: int


class Accepted(NamedTuple):
    """The `weights` (subject, draw, column) that met the bounds, and their `roughness`.

    `n_rejected` counts the draws whose first candidate failed, and `n_capped` those whose all did.
    """

    weights: Floats
    roughness: Floats
    n_rejected: int = 0
    n_capped: int = 0


def accept(draws: Round, factor: Floats, means: Floats, bounds: Bounds, rng: Generator) -> Accepted:
    """A curve's weights are its subject's `means` plus the drawn ones, which `factor` gave."""
    first, n_basis = draws.drawn.weights[-1], means.shape[1]
    second_derivatives = times(first[:, :, :n_basis] + means[:, None], bounds.root.T)
    roughness = np.einsum("idk,idk->id", second_derivatives, second_derivatives)
    subjects, places = np.nonzero(roughness > bounds.limits[:, None])
    if not len(subjects):
        return Accepted(first, roughness)
    centres = draws.expected.effects[-1][subjects, places]
    candidates = Candidates(
        offsets=(centres @ factor.T + means[subjects]) @ bounds.root.T,
        slopes=bounds.root @ factor @ draws.spread.roots.mT,
        subjects=np.ascontiguousarray(subjects),
        limits=bounds.limits[subjects],
    )
    normals, redrawn = np.zeros(centres.shape), roughness[subjects, places]
    redraw(candidates, bounds.max_tries - 1, normals, redrawn, bits_of(rng))
    is_met, weights = redrawn <= candidates.limits, first.copy()
    effects = centres + (normals[:, None] @ draws.spread.roots[subjects])[:, 0]
    weights[subjects[is_met], places[is_met]] = effects[is_met] @ factor.T
    roughness[subjects[is_met], places[is_met]] = redrawn[is_met]
    return Accepted(weights, roughness, len(subjects), int(np.sum(~is_met)))
