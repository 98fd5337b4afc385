"""The degrees of freedom of a sandwich, which differ from one quantity to the next.

They are Satterthwaite's (1946) for one quantity, and Hotelling's for several at once (Tipton and
Pustejovsky 2015). Both match the variance that the sandwich would have if the model were right.
Where subjects vary more than it allows, the largest count for more (Imbens and Kolesar 2016).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.errors import Sandwich, Variations
from fpmodel.marginal.leverage import ABSORBED, magnified

# A contrast has a p-value and a band if three units of equal weight inform it, and not if two do.
# With fewer, its heavy tails would swamp a test of several contrasts.
FEWEST_UNITS = 2.5
# The model's variance can replace that of a subject that is fitted exactly. It knows nothing of how
# clusters differ, so there it may give only this share of a variance.
_MOST_ABSORBED = 0.25
# With fewer degrees of freedom a test at 5% rejects about 10% if the covariance is wrong.
FEW_DF = 4
_NUMBERS_AT_ONCE = 2**22


@attrs.frozen(eq=False, slots=False)
class Shares:
    """How the variance of sets of quantities is shared among the independent units.

    `deviations` (set, axis, quantity) are along the model's axes. Each set is taken in coordinates
    where its variance under the model is the identity.
    """

    sandwich: Sandwich
    deviations: Floats
    has_clusters: bool

    def degrees_of_freedom(self) -> Floats:
        """(set,): those of the Wishart distribution with the sandwich's total variance.

            nu = q (q + 1) / sum over k, l of Var(V_kl)

        V is the sandwich of a set of q quantities. Unit i holds the share S_i of it, and adds
        tr(S_i^2) + tr(S_i)^2 to the sum. Pairs of units add more, because all fit one mean.
        """
        roots, loadings, leverages = self._roots, self._loadings, self._leverages
        n_units, n_influential, size = self.sandwich.n_units, len(roots), loadings.shape[-1]
        # What no influential unit holds is spread evenly. Subjects and items may hold the same
        # part.
        left, axes = np.linalg.eigh(np.eye(size) - np.einsum("surq,surp->sqp", loadings, loadings))
        even = axes * np.maximum(left, 0)[:, None] @ axes.mT / n_units
        kept = loadings * (leverages <= ABSORBED)[:, :, None]
        shares = np.concatenate([kept.mT @ kept + even[:, None], even[:, None]], axis=1)
        counts = np.append(np.ones(n_influential), n_units - n_influential)
        traces = np.einsum("suqq->su", shares)
        variance = (np.sum(shares**2, axis=(2, 3)) + traces**2) @ counts
        variance += _between_units((loadings * magnified(leverages)[:, :, None]).mT @ roots)
        df = size * (size + 1) / np.maximum(variance, 1e-12)
        # Only what lies beyond the sandwich's own standard error counts.
        excess = np.maximum(1 - self._explained * (1 + np.sqrt(2 / (size * df))), 0)
        return df / _unevenness(np.maximum(traces, 1e-100), counts, excess)

    def concentration(self) -> Floats:
        """(set, quantity, quantity): C, with c'Cc < 1 if enough units inform the combination c.

        It rests on 1 / sum(c' S_i^2 c) units, which must exceed `FEWEST_UNITS`. This is the one
        rule for every p-value and band.
        """
        shares = self._loadings.mT @ self._loadings
        absorbed = self._loadings[:, self._leverages > ABSORBED]
        concentration = FEWEST_UNITS * np.sum(shares @ shares, axis=1)
        return concentration + self.has_clusters * absorbed.mT @ absorbed / _MOST_ABSORBED

    def testable(self) -> Floats:
        """(quantity, combination): those combinations of a lone set that enough units inform."""
        eigenvalues, axes = np.linalg.eigh(self.concentration()[0])
        return np.linalg.solve(self._whitened.R[0], axes[:, eigenvalues < 1])

    @cached_property
    def _whitened(self) -> Any:
        """The QR factors of the deviations, in the rows of `Sandwich.model`."""
        return np.linalg.qr(self.sandwich.model @ self.deviations)

    @property
    def _explained(self) -> Floats | float:
        """(set,): the model's variance over the sandwich's. With clusters it is taken as 1,
        since the model has no variance between them."""
        sandwich = np.sum((self.sandwich.sampling @ self.deviations) ** 2, axis=(1, 2)) + 1e-300
        return 1.0 if self.has_clusters else np.sum(self._whitened.R**2, axis=(1, 2)) / sandwich

    @cached_property
    def _roots(self) -> Floats:
        return self.sandwich.roots.astype(float)

    @cached_property
    def _leverages(self) -> Floats:
        """(unit, row): the eigenvalues of each influential unit's information."""
        return np.sum(self._roots**2, axis=2)

    @cached_property
    def _loadings(self) -> Floats:
        """(set, unit, row, quantity): A_i, with S_i = A_i' A_i."""
        of_mean = self._whitened.Q[:, : self._roots.shape[2]]
        return np.tensordot(self._roots, of_mean, (2, 1)).transpose(2, 0, 1, 3)


def one_at_a_time(sandwich: Sandwich, deviations: Floats, has_clusters: bool) -> Iterator[Shares]:
    """With a set for each entry of `deviations` (axis, ...), in batches that fit in memory."""
    sets = deviations.reshape(len(deviations), deviations[0].size).T[:, :, None]
    n_batches = 1 + len(sets) * sandwich.roots[:, :1].size // _NUMBERS_AT_ONCE
    for batch in np.array_split(np.nan_to_num(sets), n_batches):
        yield Shares(sandwich, batch, has_clusters)


def satterthwaite(variations: Variations, deviations: Floats) -> Floats:
    """2 v^2 / Var(v), for the model's own variance v of each entry of `deviations` (axis, ...).

    Var(v) is by the delta method, from the errors in the variances (Giesbrecht and Burns 1985).
    """
    flat = np.nan_to_num(deviations).reshape(len(deviations), -1)
    whitened = variations.whitener @ flat
    variance = sum(np.sum(whitened * (each @ whitened), axis=0) ** 2 for each in variations.changes)
    df = 2 * (np.sum(flat**2, axis=0) ** 2 + 1e-150) / (variance + 1e-300)
    return df.reshape(deviations.shape[1:])


def _between_units(couplings: Floats) -> Floats:
    """(set,): the sum over units i != j of tr(C_ij^2) + tr(C_ij)^2, where C_ij = G_i G_j'.

    The `couplings` G have the shape (set, unit, quantity, coordinate). tr(C_ij^2) is costly, so the
    smaller of the sums of |C_ij|^2 and of tr(C_ij)^2 takes its place.
    """
    n_sets, n_units, size, width = couplings.shape
    squares = _gram_norm(couplings.reshape(n_sets, n_units * size, width))
    squares -= _gram_norm(couplings).sum(axis=1)
    if size == 1:
        return 2 * squares
    traces = _gram_norm(couplings.reshape(n_sets, n_units, size * width))
    traces -= np.sum(np.sum(couplings**2, axis=(2, 3)) ** 2, axis=1)
    return traces + np.minimum(traces, squares)


def _unevenness(shares: Floats, counts: Floats, excess: Floats) -> Floats:
    """What multiplies the sandwich's variance, if effects that differ between units make up an
    `excess` share of the estimate's. `counts` units have each share s, and add to that as s^2:

        sum(t^2) / sum(s^2),    t = (1 - excess) s + excess s^2 / sum(s^2)
    """
    shares = shares / (shares @ counts)[:, None]
    squares = shares**2 @ counts
    tilted = shares + excess[:, None] * (shares**2 / squares[:, None] - shares)
    return tilted**2 @ counts / squares


def _gram_norm(rows: Floats) -> Floats:
    """|A A'|^2 in Frobenius's norm, for each matrix A of a stack."""
    rows = rows if rows.shape[-2] < rows.shape[-1] else rows.mT
    return np.sum((rows @ rows.mT) ** 2, axis=(-2, -1))
