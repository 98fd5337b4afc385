"""The degrees of freedom of a sandwich, which differ from one quantity to the next.

They are Satterthwaite's for one quantity, and Hotelling's for several at once (Tipton and
Pustejovsky 2015). Both match the variance that the sandwich would have if the model were right.
Where subjects vary more than it allows, the largest count for more (Imbens and Kolesar 2016).
"""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.errors import Sandwich
from fpmodel.marginal.sandwich import ABSORBED, magnified

# A contrast is tested if three units of equal weight inform it, and not if two do. With fewer, its
# heavy tails would swamp a test of several contrasts.
_FEWEST = 2.5
# The model can stand in for a subject that is fitted exactly. It knows nothing of how clusters
# differ, so there it may give only this share of a variance.
MOST_ABSORBED = 0.25
_NUMBERS_AT_ONCE = 2**22


@attrs.frozen(eq=False)
class Shares:
    """How the variance of sets of quantities is shared among the units.

    `weights` (set, coordinate, quantity) has orthonormal columns, in the rows of `Meat.model`.
    `explained` (set,) is the model's variance over the sandwich's. It is 1 for clusters, of which
    the model claims nothing.
    """

    sandwich: Sandwich
    weights: Floats
    explained: Floats

    @classmethod
    def of(cls, sandwich: Sandwich, deviations: Floats, has_clusters: bool) -> "Shares":
        """For `deviations` (set, axis, quantity) along the model's axes."""
        model, found = (each @ deviations for each in (sandwich.model, sandwich.sampling))
        ratios = np.sum(model**2, axis=(1, 2)) / (np.sum(found**2, axis=(1, 2)) + 1e-300)
        return cls(sandwich, np.linalg.qr(model).Q, np.where(has_clusters, 1.0, ratios))

    def _parts(self) -> tuple[Floats, Floats, Floats]:
        roots = self.sandwich.roots.astype(float)
        of_mean = self.weights[:, : roots.shape[2]]
        parts = np.tensordot(of_mean, roots, (1, 2)).transpose(0, 2, 3, 1)
        return roots, np.sum(roots**2, axis=2), parts

    def freedom(self) -> Floats:
        """(set,)"""
        roots, leverages, parts = self._parts()
        count, size = self.sandwich.n_units, self.weights.shape[2]
        # What no influential unit holds is spread evenly.
        even = (np.eye(size) - np.einsum("surq,surp->sqp", parts, parts)) / count
        kept = parts * (leverages <= ABSORBED)[:, :, None]
        own = kept.swapaxes(2, 3) @ kept + even[:, None]
        wobble = _wobble(own).sum(axis=1) + (count - len(roots)) * _wobble(even)
        # Fitting the mean ties each unit's gradient to the others'.
        ties = (parts * magnified(leverages)[:, :, None]).swapaxes(2, 3) @ roots
        n_sets, n_held, _, width = ties.shape
        squares = _gram_size(ties.reshape(n_sets, n_held * size, width))
        squares -= _gram_size(ties).sum(axis=1)
        traces = squares
        if size > 1:
            traces = _gram_size(ties.reshape(n_sets, n_held, size * width))
            traces -= np.sum(np.sum(ties**2, axis=(2, 3)) ** 2, axis=1)
        wobble += traces + np.minimum(traces, squares)
        freedom = size * (size + 1) / np.maximum(wobble, 1e-12)
        # Only what lies beyond the sandwich's own standard error counts.
        excess = np.maximum(1 - self.explained * (1 + np.sqrt(2 / (size * freedom))), 0)
        shares = np.einsum("suqq->su", np.concatenate([own, even[:, None]], axis=1))
        counts = np.append(np.ones(len(roots)), count - len(roots))
        return freedom / _unevenness(np.maximum(shares, 1e-100), counts, excess)

    def absorbed(self) -> Floats:
        """(set,): the share of the variance for which the model stands in."""
        _, leverages, parts = self._parts()
        return np.sum(parts[:, leverages > ABSORBED] ** 2, axis=(1, 2))


def judged(sandwich: Sandwich, deviations: Floats, has_clusters: bool) -> Floats:
    """(quantity, combination): those combinations of the quantities that enough units inform."""
    weights, triangle = np.linalg.qr(sandwich.model @ deviations)
    _, leverages, (parts,) = Shares(sandwich, weights[None], np.ones(1))._parts()
    own, absorbed = parts.swapaxes(1, 2) @ parts, parts[leverages > ABSORBED]
    doubt = (
        _FEWEST * np.sum(own @ own, axis=0) + has_clusters * absorbed.T @ absorbed / MOST_ABSORBED
    )
    sizes, axes = np.linalg.eigh(doubt)
    return np.linalg.solve(triangle, axes[:, sizes < 1])


def pointwise(sandwich: Sandwich, deviations: Floats, has_clusters: bool) -> tuple[Floats, Floats]:
    """Each quantity's `freedom` and `absorbed`, for `deviations` (axis, ...)."""
    sets = deviations.reshape(len(deviations), deviations[0].size).T[:, :, None]
    count = 1 + len(sets) * sandwich.roots[:, :1].size // _NUMBERS_AT_ONCE
    parts = np.array_split(np.nan_to_num(sets), count)
    chunks = (Shares.of(sandwich, each, has_clusters) for each in parts)
    freedom, absorbed = np.hstack([[each.freedom(), each.absorbed()] for each in chunks])
    return freedom.reshape(deviations.shape[1:]), absorbed.reshape(deviations.shape[1:])


def _unevenness(shares: Floats, counts: Floats, excess: Floats) -> Floats:
    """What multiplies the wobble if effects that differ between units make an `excess` share of
    the variance. A unit adds to that as the square of its share. `counts` units have each share."""
    shares = shares / (shares @ counts)[:, None]
    squares = shares**2 @ counts
    tilted = shares + excess[:, None] * (shares**2 / squares[:, None] - shares)
    return tilted**2 @ counts / squares


def _wobble(shares: Floats) -> Floats:
    return np.sum(shares**2, axis=(-2, -1)) + np.trace(shares, axis1=-2, axis2=-1) ** 2


def _gram_size(rows: Floats) -> Floats:
    """The sum of the squared inner products of all pairs of rows, for a stack of matrices."""
    rows = rows if rows.shape[-2] < rows.shape[-1] else rows.swapaxes(-2, -1)
    return np.sum((rows @ rows.swapaxes(-2, -1)) ** 2, axis=(-2, -1))
