"""The parameters that EM updates."""

from collections.abc import Sequence
from functools import cache, cached_property

import attrs
import numpy as np

from fpmodel.base.arrays import Floats

# On the standardized scale. Below it the samplers hardly move.
MIN_NOISE_VARIANCE = 1e-4
_RANK_TOLERANCE = 1e-13


@attrs.frozen(eq=False)
class Parameters:
    """The model's parameters, on the raw scale.

    Attributes
    ----------
    coef : (term, basis)
        B, for the orthonormalized design.
    covariance : (basis, basis)
        Sigma. It may be singular, so work from `factor` and never invert it.
    noise_variance : float
        sigma^2.
    link : (k,)
        The link's own parameters.
    row_coef : (k,)
        gamma, for the terms of the row, on the identified scale.
    process : (k,)
        The process's own parameters.
    """

    coef: Floats
    covariance: Floats
    noise_variance: float = attrs.field(converter=float)
    link: Floats = attrs.field(factory=lambda: np.empty(0))
    row_coef: Floats = attrs.field(factory=lambda: np.empty(0))
    process: Floats = attrs.field(factory=lambda: np.empty(0))

    @cached_property
    def factor(self) -> Floats:
        """L, of shape (basis, rank), with Sigma = L L'."""
        values, vectors = np.linalg.eigh(self.covariance)
        kept = values > _RANK_TOLERANCE * values[-1]
        # Fixed signs keep a seeded run from changing course over a rounding error.
        signs = np.where(np.sqrt(np.arange(2, len(values) + 2)) @ vectors < 0, -1, 1)
        return (vectors * signs)[:, kept] * np.sqrt(values[kept])

    def variances(self, values: Floats) -> Floats:
        """K(t, t), shape (time,), for basis `values` of shape (time, basis)."""
        return np.sum((values @ self.factor) ** 2, axis=1)

    def is_finite(self) -> bool:
        return all(np.isfinite(each).all() for each in attrs.astuple(self, recurse=False))

    def with_rest_of(self, other: "Parameters") -> "Parameters":
        """These B, Sigma and sigma^2, which are all that a component need return, and the rest."""
        process = self.process if self.process.size else other.process
        return attrs.evolve(self, link=other.link, row_coef=other.row_coef, process=process)


def average(sequence: Sequence[Parameters]) -> Parameters:
    """The element-wise mean."""
    fields = zip(*(attrs.astuple(each, recurse=False) for each in sequence), strict=True)
    return Parameters(*(np.mean(values, axis=0) for values in fields))


def check_shapes(
    proposal: Parameters, previous: Parameters, names: Sequence[str] = ("coef", "covariance")
) -> None:
    """Refuse an update that broadcasting would silently accept."""
    for name in names:
        found, wanted = (np.shape(getattr(each, name)) for each in (proposal, previous))
        if found != wanted:
            raise ValueError(f"a component gave {name} the shape {found}, not {wanted}")


@cache
def directions(size: int) -> Floats:
    """An orthonormal basis of the symmetric matrices: shape (direction, size, size)."""
    rows, columns = np.triu_indices(size)
    basis, index = np.zeros((len(rows), size, size)), np.arange(len(rows))
    basis[index, rows, columns] = basis[index, columns, rows] = np.where(
        rows == columns, 1, 0.5**0.5
    )
    return basis


def steady_root(covariance: Floats) -> Floats:
    """A root of Sigma, which is kept barely of full rank because B's gradient needs that."""
    return np.linalg.cholesky(covariance + 1e-10 * covariance.trace() * np.eye(len(covariance)))
