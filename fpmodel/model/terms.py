"""The terms of the predictor. Each is a design: the basis at a row's time, times a covariate.

    eta_j = offset_j + v_j' gamma(t_j) + (x_i' beta(t_j) + z_j' w_i) / s(t_j)

The subject's terms x have the curves beta(t) = B e(t). The terms of the row v have the curves
gamma(t), which may be constants. The random terms z_j are the basis e(t_j), followed by any
covariates that have a random slope. s(t) is the unit of the identified scale.
"""

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Layout, Panel
from fpmodel.model.parameters import Parameters


def mean_weights(design: Floats, parameters: Parameters) -> Floats:
    """B' x_i of equation (8), the basis weights of each subject's mean curve: (subject, basis)."""
    return design @ parameters.coef


def row_curves(layout: Layout, values: Floats, row_coef: Floats) -> Floats:
    """gamma(t) for each column of the rows' design, at basis `values`: shape (column, time).

    It is on the identified scale, so a constant term's curve is flat there.
    """
    n_weights = layout.n_curved * values.shape[1]
    weights, constants = row_coef[:n_weights].reshape(-1, values.shape[1]), row_coef[n_weights:]
    return np.vstack([weights @ values.T, np.outer(constants, np.ones(len(values)))])


def row_term_design(layout: Layout, row_design: Floats, values: Floats) -> Floats:
    """(row, coefficient): times `row_coef`, it is v' gamma(t). `values` is the basis at each
    row."""
    products = row_design[:, : layout.n_curved, None] * values[:, None]
    curved = products.reshape(len(values), layout.n_curved * values.shape[1])
    return np.hstack([curved, row_design[:, layout.n_curved :]])


def mean_design(layout: Layout, design: Floats, row_design: Floats, values: Floats) -> Floats:
    """(row, coefficient): times B and gamma, it is x' B e(t) + v' gamma(t). `design` holds x at
    each row."""
    products = design[:, :, None] * values[:, None]
    of_subjects = products.reshape(len(values), design.shape[1] * values.shape[1])
    return np.hstack([of_subjects, row_term_design(layout, row_design, values)])


def random_design(panel: Panel, rows: np.ndarray | slice, values: Floats) -> Floats:
    """z at these `rows`, where the basis has these `values`: shape (row, basis + slope)."""
    return np.hstack([values, panel.slope_design[rows]]) if panel.layout.slope_levels else values
