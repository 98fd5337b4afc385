"""The correlations between outcomes, as functions of unconstrained numbers.

A correlation matrix is the exponential of a symmetric matrix A with a zero diagonal, scaled to a
unit diagonal. Every A is allowed, and the outcomes' order plays no part. For two outcomes, the one
entry of A is Fisher's z (compare Archakov and Hansen 2021).
"""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.model.parameters import DIFFERENCE_STEP

# The level, the trend and the bend of two curves are correlated freely.
_N_FREE_SHAPES = 3
# It rounds off the absolute values in `NoiseCorrelation.split`, and costs a row this share of its
# own noise for each other outcome.
_ROUNDING = 0.02


def of_eigenvalues(function: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    """A function of symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT


def correlation_root(entries: Floats, pairs: Ints, count: int) -> Floats:
    """Q with Q Q' = D^-1/2 exp(A) D^-1/2, where D holds the diagonal blocks of exp(A).

    A has `count` blocks each way. `entries` (..., pair, size, size) are those at the `pairs`.
    """
    *batch, _, _, size = entries.shape
    blocks = np.zeros((*batch, count, count, size, size))
    blocks[..., pairs[:, 0], pairs[:, 1], :, :] = entries
    upper = blocks.swapaxes(-3, -2).reshape(*batch, count * size, count * size)
    half = of_eigenvalues(np.exp, (upper + upper.mT) / 2)
    rows = half.reshape(*batch, count, size, count * size)
    return (of_eigenvalues(lambda values: values**-0.5, rows @ rows.mT) @ rows).reshape(half.shape)


def derivatives(function: Callable[[Floats], Floats], position: Floats) -> Floats:
    """(entry, ...), by central differences of a `function` that takes a stack of positions."""
    steps = DIFFERENCE_STEP * np.eye(len(position))
    return (function(position + steps) - function(position - steps)) / (2 * DIFFERENCE_STEP)


@attrs.frozen
class CurveCorrelation:
    """Between the white noises behind `n_curves` curves, each of `n_basis` orthonormal shapes.

    For each pair of curves, a position holds the block of A among their first shapes, and then one
    entry that all their further shapes share.
    """

    n_curves: int
    n_basis: int

    @property
    def n_free(self) -> int:
        return min(_N_FREE_SHAPES, self.n_basis)

    @property
    def pairs(self) -> Ints:
        return np.transpose(np.triu_indices(self.n_curves, 1))

    @property
    def is_alike(self) -> Bools:
        """For a pair's entries: whether it is between the same shapes of the two curves."""
        further = np.ones(int(self.n_basis > self.n_free))
        return np.append(np.eye(self.n_free), further) > 0

    @property
    def size(self) -> int:
        return len(self.pairs) * len(self.is_alike)

    def root(self, position: Floats) -> Floats:
        """(..., curve and shape, effect). The smoothest shapes' effects come last."""
        count, free, batch = self.n_curves, self.n_free, position.shape[:-1]
        entries = position.reshape(*batch, len(self.pairs), len(self.is_alike))
        rows = np.arange(count * self.n_basis).reshape(count, -1)
        columns = np.arange(count * self.n_basis).reshape(-1, count)[::-1].T

        root = np.zeros((*batch, rows.size, rows.size))
        blocks = entries[..., : free**2].reshape(*entries.shape[:-1], free, free)
        leading = correlation_root(blocks, self.pairs, count)
        root[..., rows[:, :free].reshape(-1, 1), columns[:, :free].ravel()] = leading
        further = correlation_root(entries[..., -1:, None], self.pairs, count)
        for shape in range(free, self.n_basis):
            root[..., rows[:, shape, None], columns[:, shape]] = further
        return root


class NoiseSplit(NamedTuple):
    """R = Lambda Lambda' + diag(d): the `loadings` Lambda (outcome, effect), and the share d of its
    noise that each outcome's rows keep as their `own`."""

    loadings: Floats
    own: Floats


@attrs.frozen(eq=False)
class NoiseCorrelation:
    """Between the noises at one visit, for these `pairs` of outcomes. One that has no noise of its
    own, as a count does not, has all of it in the effects."""

    pairs: Ints
    has_noise: Bools

    @property
    def sharers(self) -> Ints:
        return np.unique(self.pairs)

    def matrix(self, position: Floats) -> Floats:
        """R."""
        root = correlation_root(position[..., None, None], self.pairs, len(self.has_noise))
        return root @ root.mT

    def split(self, position: Floats) -> NoiseSplit:
        """With 1 / d_k the sum of the absolute values in row k of R^-1, so that R - diag(d) is
        positive definite. For Gaussian noise the likelihood is the same under any such d."""
        matrix, sharers = self.matrix(position), self.sharers
        among = matrix[..., sharers[:, None], sharers]
        identity = np.eye(len(sharers))
        sums = np.hypot(np.linalg.inv(among), _ROUNDING * (1 - identity)).sum(axis=-1)
        kept = self.has_noise[sharers] / sums
        loadings, own = np.zeros((*matrix.shape[:-1], len(sharers))), np.ones(matrix.shape[:-1])
        loadings[..., sharers, :] = of_eigenvalues(np.sqrt, among - kept[..., None] * identity)
        own[..., sharers] = np.where(self.has_noise[sharers], kept, 1)
        return NoiseSplit(loadings, own)
