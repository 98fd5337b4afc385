"""Moving all of a subject's latent values together.

With little noise, one latent value given the others can hardly move, and a sampler that takes them
in turn needs dozens of sweeps to raise or tilt the whole curve. These moves do that at once.
"""

import numpy as np
from numpy.random import Generator

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.compiled.bits import bits_of
from fpmodel.compiled.curves import project
from fpmodel.compiled.shifts import shift_latent
from fpmodel.compiled.simd import pad
from fpmodel.model.target import Target

# The leading components that are moved along. Later ones are too small to be slow.
_N_DIRECTIONS = 3
# With more rows, one of them is always too near its interval's end to leave any room, unless
# all the ends lie on one side, as they do for a subject whose outcome never changes.
_MAX_ROWS = 100


class Shifts:
    """For a move W + A c, the log density of c has slope -E[u | W] and precision I - Var(u | W)."""

    @classmethod
    def of(cls, target: Target) -> "Shifts | None":
        """None if no subject can move."""

        def lacks(rows: Bools) -> Bools:
            return np.diff(np.searchsorted(np.flatnonzero(rows), target.offsets)) == 0

        is_one_sided = lacks(np.isfinite(target.lower)) | lacks(np.isfinite(target.upper))
        has_room = (np.diff(target.offsets) <= _MAX_ROWS) & lacks(target.lower == target.upper)
        subjects = np.flatnonzero(has_room | is_one_sided)
        return cls(target, subjects) if len(subjects) else None

    def __init__(self, target: Target, subjects: Ints) -> None:
        self._target, self._subjects = target, subjects
        self._columns = np.arange(target.rank)[::-1][:_N_DIRECTIONS].copy()
        # R is lower triangular, so its last columns involve only the last columns of G.
        (roots, gains), columns = target.conditional, self._columns
        leading, grids = roots[:, columns[:, None], columns], target.grids[self._subjects]
        precisions = np.eye(len(columns)) - leading.swapaxes(1, 2) @ leading
        self._precisions, self._to_effects = pad(precisions)[grids], pad(leading, 2)[grids]
        self._law = *target.packed[:2], target.mean, target.grid_noise_sd, pad(gains[:, columns])

    def apply(self, latent: Floats, rng: Generator, taken: Floats | None = None) -> None:
        """To `latent` (chain, row), in place.

        `taken` (subject, chain, rank) is the part of E[u | W] that outer units' curves account for.
        """
        effects = project(*self._law, latent)[0][self._subjects] @ self._to_effects
        if taken is not None:
            effects[:, :, : len(self._columns)] -= taken[self._subjects][:, :, self._columns]
        moves = self._subjects, self._columns, self._precisions, effects
        shift_latent(self._target.packed, *moves, latent, bits_of(rng))
