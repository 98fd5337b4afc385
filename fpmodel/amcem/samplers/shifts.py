"""Gibbs moves of all of a subject's latent values together (Liu and Sabatti 2000).

With little noise, one latent value given the others can hardly move, and a sampler that takes them
in turn needs dozens of sweeps to raise or tilt the whole curve. These moves do that at once. For a
move to W + A c, the log density of c has the gradient -E[u | W] and the precision I - Var(u | W).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fpmodel.amcem.samplers.target import Packed, Target
from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.compiled.bits import Bits, bits_of
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.normal import truncated_normal
from fpmodel.model.blocks import DENSE_ROWS

# A component is moved along if W explains this share of its variance. Others mix well enough.
_EXPLAINED = 0.8


class Shifts(NamedTuple):
    """The `subjects` that can move, and the `columns` of the loadings that they move along.

    `roots` and `precisions` are (subject, column, column): R, and I - R'R.
    """

    subjects: Ints
    columns: Ints
    roots: Floats
    precisions: Floats

    @classmethod
    def of(cls, target: Target) -> "Shifts":
        def lacks(rows: Bools) -> Bools:
            return np.diff(np.searchsorted(np.flatnonzero(rows), target.offsets)) == 0

        # Of dense rows, one is always too near its end to leave any room, unless all lie one way.
        is_one_sided = lacks(np.isfinite(target.lower)) | lacks(np.isfinite(target.upper))
        has_room = (np.diff(target.offsets) <= DENSE_ROWS) & lacks(target.lower == target.upper)
        subjects = np.flatnonzero(has_room | is_one_sided)
        roots = target.given_latent.roots
        explained = 1 - np.einsum("gjk,gjk->gk", roots, roots).min(axis=0)
        # R is lower triangular, so its last columns involve only the last columns of G.
        columns = np.flatnonzero(np.maximum.accumulate(explained) > _EXPLAINED)[::-1].copy()
        roots, grids = roots[:, columns[:, None], columns], target.grids[subjects]
        precisions = np.eye(len(columns)) - roots.mT @ roots
        return cls(subjects, columns, roots[grids], precisions[grids])

    def apply(self, target: Target, latent: Floats, rng: Generator) -> None:
        """To `latent` (chain, row), in place."""
        if self.subjects.size and self.columns.size:
            effects = target.project(latent)[self.subjects][:, :, self.columns] @ self.roots
            _shift(target.packed, self, effects, latent, bits_of(rng))


@compiled
def _shift(target: Packed, shifts: Shifts, all_effects: Floats, latent: Floats, bits: Bits) -> None:
    for place in range(len(shifts.subjects)):
        i, precision, effects = shifts.subjects[place], shifts.precisions[place], all_effects[place]
        first, stop = target.offsets[i], target.offsets[i + 1]
        lower, upper = target.lower[first:stop], target.upper[first:stop]
        for k in range(len(shifts.columns)):
            along = target.loadings[target.grid_starts[i] :, shifts.columns[k]]
            root = math.sqrt(precision[k, k])
            if not precision[k, k] > _EXPLAINED:
                continue
            for chain in range(len(latent)):
                values, low, high = latent[chain, first:stop], -math.inf, math.inf
                for j in range(len(values)):
                    if along[j] != 0:
                        down = (lower[j] - values[j]) / along[j]
                        up = (upper[j] - values[j]) / along[j]
                        low, high = max(low, min(down, up)), min(high, max(down, up))
                centre = -effects[chain, k] / root
                step = centre + truncated_normal(low * root - centre, high * root - centre, bits)
                step /= root
                for m in range(len(precision)):
                    effects[chain, m] += step * precision[k, m]
                for j in range(len(values)):
                    values[j] = min(max(values[j] + step * along[j], lower[j]), upper[j])
