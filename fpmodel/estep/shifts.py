"""Moving all of a subject's latent values together.

With little noise, one latent value given the others can hardly move, and a sampler that takes them
in turn needs dozens of sweeps to raise or tilt the whole curve. These moves do that at once.
"""

import numpy as np
from numpy.random import Generator

from fpmodel.compiled.curves import project
from fpmodel.compiled.shifts import shift_latent
from fpmodel.compiled.simd import pad
from fpmodel.data.arrays import Floats
from fpmodel.model.target import Target

# The leading components that are moved along. Later ones are too small to be slow.
_N_DIRECTIONS = 3
# With more rows, one of them is always too near its interval's end to leave any room.
_MAX_ROWS = 100


class Shifts:
    """For a move W + A c, the log density of c has slope -E[u | W] and precision I - Var(u | W)."""

    def __init__(self, target: Target) -> None:
        exact = np.flatnonzero(target.lower == target.upper)
        n_exact = np.diff(np.searchsorted(exact, target.offsets))
        self._subjects = np.flatnonzero((np.diff(target.offsets) <= _MAX_ROWS) & (n_exact == 0))
        self._target, self._columns = target, np.arange(target.rank)[::-1][:_N_DIRECTIONS].copy()
        # R is lower triangular, so its last columns involve only the last columns of G.
        (roots, gains), columns = target.conditional, self._columns
        leading, grids = roots[:, columns[:, None], columns], target.grids[self._subjects]
        precisions = np.eye(len(columns)) - leading.swapaxes(1, 2) @ leading
        self._precisions, self._to_effects = pad(precisions)[grids], pad(leading, 2)[grids]
        self._law = *target.packed[:2], target.mean, target.grid_noise_sd, pad(gains[:, columns])

    def apply(self, latent: Floats, rng: Generator) -> None:
        """To `latent` (chain, row), in place."""
        if len(subjects := self._subjects):
            effects = project(*self._law, latent)[0][subjects] @ self._to_effects
            moves = subjects, self._columns, self._precisions, effects
            shift_latent(self._target.packed, *moves, latent, rng)
