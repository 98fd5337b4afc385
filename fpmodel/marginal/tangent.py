"""The coordinates in which errors are stored, and whole sets of parameters drawn in them.

A step holds the changes in the locations and in log sigma^2, and for each level the symmetric S in
Sigma = L (I + S) L', where L is the estimate's Cholesky factor. They are the same for every
process.
"""

from functools import cached_property

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Point
from fpmodel.model.likelihoods.base import Likelihood, positive_ratio
from fpmodel.model.parameters import LevelCovariance, Parameters, symmetric_basis

# The largest standard deviation of a relative change in the variances. Where the data leave one
# open, the information says only that it is large.
_WIDEST = 1.0


@attrs.frozen(eq=False)
class Tangent:
    """Local coordinates about the `estimate`, in which errors are stored."""

    likelihood: Likelihood
    _estimate: Parameters

    @cached_property
    def estimate(self) -> Parameters:
        return self._estimate.of_full_rank()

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
        locations = estimate.split(estimate.locations + step[:size])
        if estimate.link.size:
            change = estimate.split(step[:size])["link"]
            locations["link"] = self.likelihood.update(estimate.link, change, 1.0)
        levels, changes = [], np.split(step[size + 1 :], len(estimate.levels))
        for level, svd, change in zip(estimate.levels, self._components, changes, strict=True):
            symmetric = svd.Vh @ np.tensordot(change, symmetric_basis(len(svd.S)), 1) @ svd.Vh.T
            sds = np.sqrt(positive_ratio(symmetric.diagonal()))
            factor = svd.U * svd.S @ (np.tril(symmetric, -1) + np.diag(sds))
            levels.append(LevelCovariance.of(factor, len(level.covariance), level.process))
        return Parameters.of(levels, estimate.noise_variance * np.exp(step[size]), **locations)

    def draw(self, offset: Floats | float, axes: Floats, normals: Floats) -> list[Parameters]:
        """One set for each row z of `normals`, at the step `offset` + z @ `axes`."""
        svd = np.linalg.svd(axes[:, len(self.estimate.locations) :])
        axes = svd.U.T @ axes
        axes[: len(svd.S)] /= np.maximum(svd.S / _WIDEST, 1)[: len(axes), None]
        return [*map(self.at, offset + normals @ axes)]

    @cached_property
    def _roots(self) -> list[Floats]:
        return [np.linalg.cholesky(level.joint) for level in self.estimate.levels]

    @cached_property
    def _components(self) -> list:
        return [np.linalg.svd(root) for root in self._roots]
