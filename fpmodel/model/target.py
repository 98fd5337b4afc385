"""What a sampler draws from."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, ranges
from fpmodel.compiled.conditional import factorize
from fpmodel.compiled.curves import project
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import pad
from fpmodel.compiled.windows import NO_WINDOWS, Windows
from fpmodel.model.outer import OuterUnit


class SubjectTarget(NamedTuple):
    """One subject's share of a `Target`.

    Attributes
    ----------
    rows : slice
        The subject's place among all rows.
    mean, noise_sd, lower, upper : (row,)
    loadings : (row, rank)
    """

    rows: slice
    mean: Floats
    loadings: Floats
    noise_sd: Floats
    lower: Floats
    upper: Floats

    @property
    def covariance(self) -> Floats:
        """Of W before truncation: shape (row, row)."""
        return self.loadings @ self.loadings.T + np.diag(self.noise_sd**2)


@attrs.frozen(eq=False)
class Target:
    """Independent subjects, each with W = mean + loadings @ u + noise, inside [lower, upper].

    The effects u are standard normal. A row with `lower == upper` is known exactly.
    A sampler in plain NumPy needs only `subjects()`; the attributes are the compact form, in which
    subjects seen at the same times share one grid.

    Attributes
    ----------
    offsets : (subject + 1,)
        Subject `i` owns the rows `offsets[i]:offsets[i + 1]`.
    mean, lower, upper : (row,)
    grids : (subject,)
        Each subject's grid.
    grid_offsets : (grid + 1,)
        Grid `g` owns the points `grid_offsets[g]:grid_offsets[g + 1]`.
    grid_loadings : (point, rank)
    grid_noise_sd : (point,)
    outer : tuple
        Any outer units, whose effects add to u. A sampler's target has their curves in `mean`.
    windows : tuple
        For dense rows, `grid_loadings` again, in a form that is quicker to approximate with.
    """

    offsets: Ints
    mean: Floats
    lower: Floats
    upper: Floats
    grids: Ints
    grid_offsets: Ints
    grid_loadings: Floats
    grid_noise_sd: Floats
    outer: tuple[OuterUnit, ...] = ()
    windows: Windows = NO_WINDOWS

    def given(self, mean: Floats) -> "Target":
        """With the outer units' curves fixed, which makes this the mean."""
        target = attrs.evolve(self, mean=mean, outer=())
        object.__setattr__(target, "packed", self.packed._replace(mean=mean))
        for name in ("conditional", "leverages"):
            object.__setattr__(target, name, getattr(self, name))
        return target

    def subjects(self) -> list[SubjectTarget]:
        """The target, one subject at a time."""
        parts = []
        for index, grid in enumerate(self.grids):
            rows = slice(self.offsets[index], self.offsets[index + 1])
            points = slice(self.grid_offsets[grid], self.grid_offsets[grid + 1])
            law = self.mean[rows], self.grid_loadings[points], self.grid_noise_sd[points]
            parts.append(SubjectTarget(rows, *law, self.lower[rows], self.upper[rows]))
        return parts

    @property
    def rank(self) -> int:
        return self.grid_loadings.shape[1]

    @property
    def reach(self) -> float:
        """The farthest that an interval lies from its row's mean, in the noise's sd."""
        gaps = np.abs(np.clip(self.mean, self.lower, self.upper) - self.mean)
        return float(np.max(gaps / self.grid_noise_sd[self.points], initial=0))

    @cached_property
    def points(self) -> Ints:
        """The grid point of each row."""
        return ranges(self.grid_offsets[self.grids], np.diff(self.offsets))

    @cached_property
    def owners(self) -> Ints:
        """The subject of each row."""
        return np.repeat(np.arange(len(self.grids)), np.diff(self.offsets))

    @cached_property
    def packed(self) -> Packed:
        return Packed(
            self.offsets,
            self.grid_offsets[self.grids],
            self.mean,
            pad(self.grid_loadings),
            self.grid_noise_sd,
            np.ascontiguousarray(self.lower),
            np.ascontiguousarray(self.upper),
        )

    @cached_property
    def conditional(self) -> tuple[Floats, Floats]:
        """Padded roots R (grid, rank, rank) and gains G (point, rank) of the law of u given W.

        With e = (W - mean) / noise_sd, u = R' v and v ~ N(G' e, I).
        """
        return factorize(self.grid_offsets, self.packed.loadings, self.grid_noise_sd)

    @cached_property
    def roots(self) -> Floats:
        """Each subject's R, without padding: shape (subject, rank, rank)."""
        return self.conditional[0][:, : self.rank, : self.rank].take(self.grids, axis=0)

    @cached_property
    def leverages(self) -> Floats:
        """h = |g|^2 for each row g of G. Given the subject's other rows, e has precision 1 - h."""
        gains = self.conditional[1]
        return np.minimum(np.einsum("jk,jk->j", gains, gains), 1 - 1e-12)

    def project(self, latent: Floats) -> tuple[Floats, float]:
        """G'e (subject, draw, padded rank) for `latent` (draw, row), and the draws' mean |e|^2."""
        law = self.mean, self.grid_noise_sd, self.conditional[1]
        return project(*self.packed[:2], *law, latent)
