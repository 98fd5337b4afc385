"""The mean of the latent values: x' beta(t) for the subject, and v' gamma(t) for the row."""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.panel import Layout, Panel
from fpmodel.model.parameters import Parameters
from fpmodel.model.process import LatentGaussianProcess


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


class Model(Protocol):
    """The part of a `Problem` that forms means. `Problem` itself is built on this module."""

    @property
    def panel(self) -> Panel: ...

    @property
    def process(self) -> LatentGaussianProcess: ...

    def values(self, times: Floats, parameters: Parameters) -> Floats: ...


class RowMean(NamedTuple):
    """The mean of W at some rows, on the identified scale, as a function of the curves' weights.

    `values` (row, basis) is the scaled basis, and `shift` (row,) what the terms of the row add.
    """

    values: Floats
    shift: Floats

    def given(self, weights: Floats) -> Floats:
        """(row,), where `weights` (row, basis) are those of each row's subject."""
        return np.einsum("nj,nj->n", self.values, weights) + self.shift


def row_mean(model: Model, parameters: Parameters, rows: Ints | slice) -> RowMean:
    """At rows of the panel, each with its own time and covariates."""
    panel = model.panel
    where, times = pd.factorize(panel.times[rows])
    shift: Floats = np.zeros(len(where))
    if parameters.row_coef.size:
        raw = model.process.basis.evaluate(times)[where]
        shift = row_shift(panel.layout, panel.row_design[rows], raw, parameters.row_coef)
    return RowMean(model.values(times, parameters).take(where, axis=0), shift)


def grid_shift(model: Model, parameters: Parameters, row_design: Floats, times: Floats) -> Floats:
    """(subject, time): what the terms of the row add at times that all subjects share.

    `row_design` is (subject, time, column), or (subject, 1, column) if nothing changes.
    """
    raw = model.process.basis.evaluate(times)
    curves = row_curves(model.panel.layout, raw, parameters.row_coef)
    if row_design.shape[1] == 1:
        return row_design[:, 0] @ curves
    return np.einsum("itc,ct->it", row_design, curves)


def population_moments(
    model: Model, parameters: Parameters, design: Floats, row_design: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """The curves' mean (subject, time) and variance (time,) among all with these covariates."""
    values, shift = (
        model.values(times, parameters),
        grid_shift(model, parameters, row_design, times),
    )
    return mean_weights(design, parameters) @ values.T + shift, parameters.variances(values)


def _split(layout: Layout, row_coef: Floats, n_basis: int) -> tuple[Floats, Floats]:
    size = layout.n_curved * n_basis
    return row_coef[:size].reshape(-1, n_basis), row_coef[size:]
