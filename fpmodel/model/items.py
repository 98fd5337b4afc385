"""The curves of crossed units, such as the items that every subject is shown.

Item k adds c_k(t) = sum over m of gamma_km P_m(t) to its rows. P_m is the m-th Legendre polynomial
on the basis's clock, projected on the basis. The gamma_km are independent normals whose variances
are learned, so they are a penalized part of the coefficients (Wood 2017, section 5.8).
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse import csr_array

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.data.panel import Layout
from fpmodel.model.bases import Basis, times_at

# The work on the coefficients grows as the cube of their number, and with this many it equals that
# on a small table's rows. So many items get smoother curves, but never less than a parabola.
_USUAL_COEFFICIENTS, _FEWEST_SHAPES, _MOST_SHAPES = 400, 3, 10
_N_TIMES = 200


def n_shapes(layout: Layout, n_basis: int) -> int:
    """The number of coefficients of each item."""
    affordable = _USUAL_COEFFICIENTS // max(sum(layout.item_counts), 1)
    return min(max(affordable, _FEWEST_SHAPES), _MOST_SHAPES, n_basis)


def item_shapes(layout: Layout, basis: Basis) -> Floats:
    """(basis, shape): the weights of each P_m, whose mean square is about 1."""
    readings = np.linspace(0, 1, _N_TIMES)
    values = basis.evaluate(times_at(basis, readings))
    degrees = np.arange(n_shapes(layout, values.shape[1]))
    polynomials = legvander(2 * readings - 1, degrees[-1]) * np.sqrt(2 * degrees + 1)
    return np.linalg.lstsq(values, polynomials)[0]


def item_design(layout: Layout, items: Ints, shapes: Floats) -> csr_array:
    """(row, coefficient), for the rows' `items` and the P_m at their times, `shapes` (row, shape).

    An item that the fit never saw has no coefficients.
    """
    firsts, size = offsets_of(np.array(layout.item_counts, dtype=int)), shapes.shape[1]
    columns = (firsts[:-1] + np.maximum(items, 0))[:, :, None] * size + np.arange(size)
    values = (items >= 0)[:, :, None] * shapes[:, None]
    starts = np.arange(len(items) + 1) * items.shape[1] * size
    parts = values.ravel(), columns.ravel().astype(np.int32), starts
    return csr_array(parts, shape=(len(items), firsts[-1] * size))


def by_crossed_unit(layout: Layout, values: Floats) -> list[Floats]:
    """Values for each of the coefficients, as (item, shape) for each crossed unit."""
    ends = np.cumsum(layout.item_counts)
    return np.split(values.reshape(ends[-1], -1), ends[:-1]) if ends.size else []
