"""The coordinates in which errors are stored, and whole sets of parameters drawn in them.

A step holds the changes in the locations and in log sigma^2, and for each part the symmetric S in
Sigma = L (I + S) L', where L is the estimate's Cholesky factor. They are the same for every
process. If Sigma has a reduced rank, L has further columns, toward which the components can turn.
"""

from functools import cached_property

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.likelihoods.base import positive_ratio
from fpmodel.model.parameters import LevelCovariance, Parameters, symmetric_basis
from fpmodel.model.problem import Problem

# The largest standard deviation of a relative change in the variances. Where the data leave one
# open, the information says only that it is large.
_WIDEST = 1.0


@attrs.frozen(eq=False)
class Tangent:
    """Local coordinates about the `estimate`, in which errors are stored."""

    problem: Problem
    _estimate: Parameters
    rank: int | None

    @cached_property
    def estimate(self) -> Parameters:
        estimate = self._estimate.of_full_rank()
        if not self.rank:
            return estimate
        return Coordinates.about(self.problem, estimate).at_origin.parameters

    def jacobian(self, point: Point) -> Floats:
        """(the point's coordinate, coordinate): takes a step there to the same step here."""
        coordinates = point.coordinates
        parts = [point.jacobian[: coordinates.n_locations + 1].T]
        for root, derivatives in zip(self._roots, point.covariance_derivatives, strict=True):
            inverse, basis = np.linalg.inv(root), symmetric_basis(len(root))
            changes = np.tensordot(inverse @ derivatives @ inverse.T, basis, ((1, 2), (1, 2)))
            parts.append(np.pad(changes, ((coordinates.places["covariance"].start, 0), (0, 0))))
        return np.hstack(parts)

    def at(self, step: Floats) -> Parameters:
        """The normal distribution of the estimates holds to first order, but a draw goes a long
        way. So this path sets out in the step's direction, and keeps variances and gaps
        positive."""
        estimate, size = self.estimate, len(self.estimate.locations)
        locations = estimate.rest(estimate.locations + step[:size])
        if estimate.link.size:
            change = estimate.split(step[:size])["link"]
            locations["link"] = self.problem.link.update(estimate.link, change, 1.0)
        parts, changes = [], np.split(step[size + 1 :], len(estimate.parts))
        for part, rank, svd, change in zip(
            estimate.parts, self._ranks, self._components, changes, strict=True
        ):
            symmetric = svd.Vh @ np.tensordot(change, symmetric_basis(len(svd.S)), 1) @ svd.Vh.T
            sds = np.sqrt(positive_ratio(symmetric.diagonal()))
            factor = svd.U * svd.S @ (np.tril(symmetric, -1) + np.diag(sds))[:, :rank]
            parts.append(LevelCovariance.of(factor, len(part.covariance), part.process))
        return Parameters.of(parts, estimate.noise_variance * np.exp(step[size]), **locations)

    def draw(self, offset: Floats | float, axes: Floats, normals: Floats) -> list[Parameters]:
        """One set for each row z of `normals`, at the step `offset` + z @ `axes`."""
        svd = np.linalg.svd(axes[:, len(self.estimate.locations) :])
        axes = svd.U.T @ axes
        axes[: len(svd.S)] /= np.maximum(svd.S / _WIDEST, 1)[: len(axes), None]
        return [*map(self.at, offset + normals @ axes)]

    @cached_property
    def _roots(self) -> list[Floats]:
        """The further columns are half as long as the smallest component."""
        roots = []
        for part, rank in zip(self.estimate.parts, self._ranks, strict=True):
            variances, axes = np.linalg.eigh(part.joint)
            further = axes[:, : len(axes) - rank]
            roots.append(
                np.linalg.cholesky(part.joint + variances[-rank] / 4 * further @ further.T)
            )
        return roots

    @cached_property
    def _ranks(self) -> list[int]:
        of_curve = self.rank or self.problem.n_basis
        return [of_curve + int(part.has_slope.sum()) for part in self.estimate.parts]

    @cached_property
    def _components(self) -> list:
        return [np.linalg.svd(root) for root in self._roots]
