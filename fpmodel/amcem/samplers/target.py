"""What a sampler of latent values draws from."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, ranges
from fpmodel.compiled.cholesky import inverse_roots
from fpmodel.compiled.design import BandedDesign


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


class Packed(NamedTuple):
    """A `Target` as the compiled samplers take it."""

    offsets: Ints
    grid_starts: Ints
    mean: Floats
    loadings: Floats
    noise_sd: Floats
    lower: Floats
    upper: Floats
    gains: Floats


class GivenLatent(NamedTuple):
    """The effects given W, for each grid: `roots` R (grid, rank, rank) and `gains` G (point, rank).

    With e = (W - mean) / noise_sd, the effects are u = R'v, and v ~ N(G'e, I).
    """

    roots: Floats
    gains: Floats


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
    """

    offsets: Ints
    mean: Floats
    lower: Floats
    upper: Floats
    grids: Ints
    grid_offsets: Ints
    grid_loadings: Floats
    grid_noise_sd: Floats

    def with_mean(self, mean: Floats) -> "Target":
        """It shares the work on the grids with this one."""
        target = attrs.evolve(self, mean=mean)
        object.__setattr__(target, "packed", self.packed._replace(mean=mean))
        object.__setattr__(target, "given_latent", self.given_latent)
        return target

    def subjects(self) -> list[SubjectTarget]:
        """The target, one subject at a time."""
        parts = []
        for index, grid in enumerate(self.grids):
            rows = slice(self.offsets[index], self.offsets[index + 1])
            points = slice(self.grid_offsets[grid], self.grid_offsets[grid + 1])
            part = SubjectTarget(
                rows=rows,
                mean=self.mean[rows],
                loadings=self.grid_loadings[points],
                noise_sd=self.grid_noise_sd[points],
                lower=self.lower[rows],
                upper=self.upper[rows],
            )
            parts.append(part)
        return parts

    @property
    def rank(self) -> int:
        return self.grid_loadings.shape[1]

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
            offsets=self.offsets,
            grid_starts=self.grid_offsets[self.grids],
            mean=self.mean,
            loadings=np.ascontiguousarray(self.grid_loadings),
            noise_sd=self.grid_noise_sd,
            lower=np.ascontiguousarray(self.lower),
            upper=np.ascontiguousarray(self.upper),
            gains=self.given_latent.gains,
        )

    @cached_property
    def given_latent(self) -> GivenLatent:
        return given_latent(self.grid_offsets, self.grid_loadings / self.grid_noise_sd[:, None])

    def project(self, latent: Floats) -> Floats:
        """G'e, of shape (subject, chain, rank), for `latent` values (chain, row)."""
        gains = self.given_latent.gains / self.grid_noise_sd[:, None]
        design = BandedDesign.whole(self.offsets, self.packed.grid_starts, gains)
        return design.project(latent - self.mean)


def given_latent(offsets: Ints, loadings: Floats) -> GivenLatent:
    """For grids with these `offsets`, whose `loadings` A are in standard deviations of the noise:
    R'R = (I + A'A)^-1 and G = A R'."""
    design = BandedDesign.whole(offsets, offsets[:-1], loadings)
    roots = inverse_roots(design.gram(np.ones(len(loadings))))
    return GivenLatent(roots, np.ascontiguousarray(design.evaluate(roots).T))
