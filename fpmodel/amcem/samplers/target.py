"""What a sampler of latent values draws from."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, ranges
from fpmodel.compiled.cholesky import inverse_roots
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.vectors import add_outer, add_scaled, dot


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
        sums = np.zeros((len(self.grids), len(latent), self.rank))
        _project(self.packed, np.ascontiguousarray(latent, dtype=float), sums)
        return sums


def given_latent(offsets: Ints, loadings: Floats) -> GivenLatent:
    """For grids with these `offsets`, whose `loadings` A are in standard deviations of the noise:
    R'R = (I + A'A)^-1 and G = A R'."""
    rank, loadings = loadings.shape[1], np.ascontiguousarray(loadings)
    informations = np.zeros((len(offsets) - 1, rank, rank))
    _sum_products(offsets, loadings, informations)
    roots, gains = inverse_roots(informations).roots, np.empty(loadings.shape)
    _multiply_rows(offsets, loadings, roots, gains)
    return GivenLatent(roots, gains)


@compiled
def _sum_products(offsets: Ints, loadings: Floats, informations: Floats) -> None:
    for grid in range(len(informations)):
        for j in range(offsets[grid], offsets[grid + 1]):
            add_outer(informations[grid], loadings, j, 1.0)


@compiled
def _multiply_rows(offsets: Ints, loadings: Floats, roots: Floats, gains: Floats) -> None:
    for grid in range(len(roots)):
        for j in range(offsets[grid], offsets[grid + 1]):
            for k in range(roots.shape[1]):
                gains[j, k] = dot(roots[grid], k, loadings, j)


@compiled
def _project(target: Packed, latent: Floats, sums: Floats) -> None:
    for i in range(len(sums)):
        to_point = target.grid_starts[i] - target.offsets[i]
        for j in range(target.offsets[i], target.offsets[i + 1]):
            point = j + to_point
            for chain in range(len(latent)):
                standardized = (latent[chain, j] - target.mean[j]) / target.noise_sd[point]
                add_scaled(sums[i], chain, target.gains, point, standardized)
