"""The mean of W on the identified scale, at a panel's rows or on a grid of times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.terms import mean_weights, row_curves, row_term_design


class RowMean(NamedTuple):
    """The mean of W at some rows, on the identified scale, as a function of the curves' weights.

    `values` (row, basis) is the scaled basis, and `shift` (row,) what the terms of the row add.
    """

    values: Floats
    shift: Floats

    def given(self, weights: Floats) -> Floats:
        """(row,), where `weights` (row, basis) are those of each row's subject."""
        return np.einsum("nj,nj->n", self.values, weights) + self.shift


def row_mean(problem: Problem, parameters: Parameters, rows: Ints | slice) -> RowMean:
    """At rows of the panel, each with its own time and covariates."""
    panel = problem.panel
    where, times = pd.factorize(panel.times[rows])
    shift = panel.offset_terms[rows].sum(axis=1)
    if parameters.row_coef.size:
        raw = problem.process.basis.evaluate(times)[where]
        shift += row_term_design(panel.layout, panel.row_design[rows], raw) @ parameters.row_coef
    return RowMean(problem.values(times, parameters).take(where, axis=0), shift)


def grid_shift(
    problem: Problem, parameters: Parameters, row_design: Floats, times: Floats
) -> Floats:
    """(subject, time): what the terms of the row add at times that all subjects share.

    `row_design` is (subject, time, column), or (subject, 1, column) if nothing changes.
    """
    raw = problem.process.basis.evaluate(times)
    curves = row_curves(problem.panel.layout, raw, parameters.row_coef)
    if row_design.shape[1] == 1:
        return row_design[:, 0] @ curves
    return np.einsum("itc,ct->it", row_design, curves)


def population_moments(
    problem: Problem, parameters: Parameters, design: Floats, row_design: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """The curves' mean (subject, time) and variance (time,) among all with these covariates."""
    values = problem.values(times, parameters)
    shift = grid_shift(problem, parameters, row_design, times)
    return mean_weights(design, parameters) @ values.T + shift, parameters.variances(values)
