"""The mean of the latent values: x' beta(t) for the subject, and v' gamma(t) for the row."""

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Layout
from fpmodel.model.parameters import Parameters


def mean_weights(design: Floats, parameters: Parameters) -> Floats:
    """B' x_i of equation (8), the basis weights of each subject's mean curve: (subject, basis)."""
    return design @ parameters.coef


def row_curves(layout: Layout, values: Floats, row_coef: Floats) -> Floats:
    """gamma(t) for each column of the rows' design, at basis `values`: shape (column, time).

    It is on the identified scale, so a constant term's curve is flat there.
    """
    weights, constants = _split(layout, row_coef, values.shape[1])
    return np.vstack([weights @ values.T, np.outer(constants, np.ones(len(values)))])


def row_shift(layout: Layout, row_design: Floats, values: Floats, row_coef: Floats) -> Floats:
    """v' gamma(t) on the identified scale, where `values` is the basis at each row's time."""
    weights, constants = _split(layout, row_coef, values.shape[1])
    curved, flat = row_design[:, : layout.n_curved], row_design[:, layout.n_curved :]
    return np.einsum("nj,nj->n", curved @ weights, values) + flat @ constants


def shift_slopes(layout: Layout, row_design: Floats, values: Floats) -> Floats:
    """The derivatives of `row_shift` in `row_coef`: shape (row, coefficient)."""
    products = row_design[:, : layout.n_curved, None] * values[:, None]
    curved = products.reshape(len(values), layout.n_curved * values.shape[1])
    return np.hstack([curved, row_design[:, layout.n_curved :]])


def _split(layout: Layout, row_coef: Floats, n_basis: int) -> tuple[Floats, Floats]:
    size = layout.n_curved * n_basis
    return row_coef[:size].reshape(-1, n_basis), row_coef[size:]
