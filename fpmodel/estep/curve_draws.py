"""Algorithm 1's accept-and-reject: curves given the latent values, until they are smooth enough."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.bits import bits_of
from fpmodel.compiled.curves import fill_with_normals, redraw
from fpmodel.compiled.simd import pad
from fpmodel.model.target import Target


class Bound(NamedTuple):
    """The roughness of a subject's curve is |offset + slope @ u|^2, for effects u.

    Shapes: `offset` (subject, k), `slope` (k, rank), `limit` (subject,).
    """

    offset: Floats
    slope: Floats
    limit: Floats
    max_tries: int

    def of(self, subjects: Ints) -> "Bound":
        return self._replace(offset=self.offset[subjects], limit=self.limit[subjects])


class EffectDraws(NamedTuple):
    """Draws of the effects, u = centres + z @ R for standard normal z.

    Attributes
    ----------
    centres, first, accepted : (subject, draw, rank)
        The mean given W, the first candidate, and the one that met the bound. A draw that fails
        `max_tries` times keeps its first candidate.
    roughness : (subject, draw)
    replaced : pair of (k,)
        The subjects and draws whose first candidate was replaced.
    lengthening : float
        How much those replacements added to the sum of |z|^2.
    n_rejected : int
        Draws whose first candidate failed.
    """

    centres: Floats
    first: Floats
    accepted: Floats
    roughness: Floats
    replaced: tuple[Ints, Ints]
    lengthening: float
    n_rejected: int

    @classmethod
    def undrawn(cls, centres: Floats) -> "EffectDraws":
        none = np.empty(0, dtype=int)
        return cls(centres, centres, centres, np.empty(0), (none, none), 0.0, 0)


def draw_effects(centres: Floats, roots: Floats, bound: Bound, rng: Generator) -> EffectDraws:
    """`roots` holds each subject's R: shape (subject, rank, rank)."""
    normals, rank = np.empty(centres.shape), centres.shape[2]
    fill_with_normals(normals.ravel(), bits_of(rng))
    first = normals @ roots
    first += centres
    bends = (first.reshape(-1, rank) @ bound.slope.T).reshape(*first.shape[:2], -1)
    bends += bound.offset[:, None]
    roughness = np.einsum("idk,idk->id", bends, bends)
    subjects, draws = rejected = np.nonzero(roughness > bound.limit[:, None])
    if not len(subjects):
        return EffectDraws(centres, first, first, roughness, (subjects, draws), 0.0, 0)
    distinct, places = np.unique(subjects, return_inverse=True)
    offsets = bound.offset[subjects] + centres[rejected] @ bound.slope.T
    limits = bound.limit[subjects]
    slopes = pad(bound.slope @ roots[distinct].swapaxes(1, 2))
    again, found = pad(normals[rejected]), roughness[rejected]
    redraw(offsets, slopes, places, limits, bound.max_tries - 1, rank, again, found, bits_of(rng))
    met = found <= limits
    replaced, again, accepted = (subjects[met], draws[met]), again[met, :rank], first.copy()
    accepted[replaced] = centres[replaced] + (again[:, None] @ roots[subjects[met]])[:, 0]
    roughness[replaced] = found[met]
    lengthening = float(np.sum(again**2) - np.sum(normals[replaced] ** 2))
    return EffectDraws(centres, first, accepted, roughness, replaced, lengthening, len(subjects))


class Moments:
    """Running moments of the effects, summed over subjects: plainly, and weighted by `leverages`.

    If `exact`, they are exact given W for the first candidates, plus the difference that rejection
    made. So they carry Monte Carlo error from this stage only where a draw was replaced.
    """

    def __init__(self, target: Target, leverages: Floats, exact: bool) -> None:
        self._target, self._exact, self._count, rank = target, exact, 0, target.rank
        self._weights = np.array([np.ones_like(leverages), leverages])
        self._sums, self._squares = np.zeros((len(leverages), rank)), np.zeros((2, rank, rank))

    def add(self, found: EffectDraws) -> None:
        values = found.centres if self._exact else found.accepted
        self._count += values.shape[1]
        self._sums += np.einsum("idk->ik", values)
        self._squares += _squares(values, self._weights)
        if self._exact and len(subjects := found.replaced[0]):
            new, old = found.accepted[found.replaced], found.first[found.replaced]
            np.add.at(self._sums, subjects, new - old)
            weights = self._weights[:, subjects]
            self._squares += _squares(new[:, None], weights) - _squares(old[:, None], weights)

    @property
    def means(self) -> Floats:
        """Shape (subject, rank)."""
        return self._sums / self._count

    def second(self) -> tuple[Floats, Floats, Floats]:
        """Both sums of E[u u'], of Var(u), and of its part that is exact: each (2, rank, rank)."""
        exact: Floats = np.zeros_like(self._squares)
        if self._exact:
            target, roots = self._target, self._target.conditional[0]
            weights = [np.bincount(target.grids, each, len(roots)) for each in self._weights]
            exact = _squares(roots[:, : target.rank, : target.rank], np.array(weights))
        second = self._squares / self._count + exact
        return second, second - _squares(self.means[:, None], self._weights), exact


def _squares(vectors: Floats, weights: Floats) -> Floats:
    """Weighted sums of the outer products of `vectors` (subject, any, rank)."""
    if vectors.shape[1] > vectors.shape[2]:
        return np.tensordot(weights, vectors.mT @ vectors, 1)
    flat = vectors.reshape(-1, vectors.shape[2])
    return np.array([(flat.T * np.repeat(each, vectors.shape[1])) @ flat for each in weights])
