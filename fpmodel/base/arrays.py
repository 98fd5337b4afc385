"""Array aliases, the index arithmetic of ragged arrays, and quadrature."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

# float64 and int64, spelled loosely because NumPy's own annotations lose the precision.
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]


def offsets_of(counts: Ints) -> Ints:
    """Where each run starts, and the last one ends, when runs of `counts` are laid end to end."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`range(start, start + count)` for each pair, laid end to end."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def pieces(count: int, size: int = 2**16) -> list[slice]:
    """For work on all rows whose temporary arrays would be a large table's peak in memory."""
    return [slice(first, first + size) for first in range(0, count, size)]


_legendre = cache(np.polynomial.legendre.leggauss)


def gauss_rule(edges: Floats, order: int = 4) -> tuple[Floats, Floats]:
    """Nodes and weights of `order` Gauss-Legendre points between each pair of `edges`."""
    nodes, weights = _legendre(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()


def narrow(indices: Ints) -> Ints:
    """In the smallest signed type that holds them."""
    return indices.astype(np.min_scalar_type(-1 - int(indices.max(initial=0))))
