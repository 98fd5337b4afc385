"""The mean and the variance of eta on the identified scale, at a panel's rows or on a grid."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.items import item_design
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.terms import mean_weights, random_design, row_curves, row_term_design


class ItemCurves(NamedTuple):
    """The `mean` that the crossed units add to some rows, and the `variance` of the new ones."""

    mean: Floats
    variance: Floats


class RowMean(NamedTuple):
    """The mean of W at some rows, on the identified scale, as a function of the curves' weights.

    `values` (row, column) is the scaled basis, and then the slopes' covariates. `shift` (row,) is
    what the terms of the row and the items add, and `variance` is that of any new items.
    """

    values: Floats
    shift: Floats
    variance: Floats

    def given(self, weights: Floats) -> Floats:
        """(row,), where `weights` (row, column) are those of each row's subject."""
        return np.einsum("nj,nj->n", self.values, weights) + self.shift


def row_mean(problem: Problem, parameters: Parameters, rows: Ints | slice) -> RowMean:
    """At rows of the panel, each with its own time and covariates."""
    panel = problem.panel
    where, times = pd.factorize(panel.times[rows])
    of_items = item_curves(problem, parameters, panel.items[rows], times, where)
    shift = panel.offset_terms[rows].sum(axis=1) + of_items.mean
    if parameters.row_coef.size:
        raw = problem.process.basis.evaluate(times)[where]
        shift += row_term_design(panel.layout, panel.row_design[rows], raw) @ parameters.row_coef
    values = random_design(panel, rows, problem.values(times, parameters).take(where, axis=0))
    return RowMean(values, shift, of_items.variance)


def item_curves(
    problem: Problem, parameters: Parameters, items: Ints, times: Floats, when: Ints
) -> ItemCurves:
    """For rows with these `items` (row, crossed unit), at `times[when]`."""
    if not items.size:
        return ItemCurves(np.zeros(len(when)), np.zeros(len(when)))
    shapes = (problem.process.basis.evaluate(times) @ problem.item_shapes)[when]
    mean = item_design(problem.panel.layout, items, shapes) @ parameters.item_coef
    return ItemCurves(mean, np.vecdot(shapes**2, (items < 0) @ problem.item_variances(parameters)))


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


def population_mean(
    problem: Problem, parameters: Parameters, design: Floats, row_design: Floats, times: Floats
) -> Floats:
    """(subject, time): the curves' mean among all with these covariates."""
    of_subjects = mean_weights(design, parameters) @ problem.values(times, parameters).T
    return of_subjects + grid_shift(problem, parameters, row_design, times)


def population_variance(
    problem: Problem, parameters: Parameters, values: Floats, when: Ints, random: Floats
) -> Floats:
    """Var(eta) = z' Sigma z + Var(c(t)), among all subjects and items with the same covariates.

    The basis has the `values[when]`, and `random` (..., column) is as `Panel.random_columns` gives
    it. The last two broadcast together.
    """
    scaled, n_basis = values / problem.scale(values, parameters)[:, None], problem.n_basis
    slopes, in_group = np.split(random, [len(problem.panel.layout.slope_levels)], axis=-1)

    def variance(joint: Floats) -> Floats:
        by_curve = scaled @ joint[:n_basis]
        of_curve = np.vecdot(by_curve[:, :n_basis], scaled)[when]
        if not slopes.size:
            return of_curve
        by_slopes = 2 * by_curve[when, n_basis:] + slopes @ joint[n_basis:, n_basis:]
        return of_curve + np.vecdot(by_slopes, slopes)

    if parameters.groups.size:
        joints = enumerate(parameters.groups.sum(axis=1))
        total = np.sum([in_group[..., group] * variance(joint) for group, joint in joints], axis=0)
    else:
        total = variance(np.sum([level.joint for level in parameters.levels], axis=0))
    if parameters.item_variances.size:
        of_items = (values @ problem.item_shapes) ** 2 @ problem.item_variances(parameters).sum(0)
        total = total + of_items[when]
    return np.asarray(total)
