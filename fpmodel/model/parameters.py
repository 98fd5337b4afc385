"""The parameters that EM updates."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from fpmodel.data.arrays import Floats

_RANK_TOLERANCE = 1e-13


@attrs.frozen(eq=False)
class Parameters:
    """The paper's gamma, on the raw scale.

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
    """

    coef: Floats
    covariance: Floats
    noise_variance: float = attrs.field(converter=float)
    link: Floats = attrs.field(factory=lambda: np.empty(0))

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
        total = self.coef.sum() + self.covariance.sum() + self.link.sum() + self.noise_variance
        return bool(np.isfinite(total))


def average(sequence: Sequence[Parameters]) -> Parameters:
    """The element-wise mean."""
    fields = zip(*(attrs.astuple(each, recurse=False) for each in sequence), strict=True)
    return Parameters(*(np.mean(values, axis=0) for values in fields))


def check_shapes(proposal: Parameters, previous: Parameters) -> None:
    """Refuse an update that broadcasting would silently accept."""
    for name in ("coef", "covariance"):
        found, wanted = (np.shape(getattr(each, name)) for each in (proposal, previous))
        if found != wanted:
            raise ValueError(f"an M-step or constraint gave {name} the shape {found}, not {wanted}")
