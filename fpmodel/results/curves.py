"""The coefficient curves and the shares that are reported, for any parameters."""

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.design import Design
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.terms import row_curves
from fpmodel.results.scales import Scale, rescaling


def column_curves(
    problem: Problem, parameters: Parameters, unit: Floats, scale: Scale = "standardized"
) -> Floats:
    """(column, time): the curve of each column of the subjects' design, and then of the rows'."""
    factor = rescaling(problem, parameters, unit, scale)
    if scale == "raw":
        curves = problem.coef(unit, parameters, standardized=False)
    else:
        curves = problem.coef(unit, parameters) * factor
    if not parameters.row_coef.size:
        return curves
    raw = problem.process.basis.evaluate(unit)
    return np.vstack([curves, row_curves(problem.panel.layout, raw, parameters.row_coef) * factor])


def coef_curves(
    design: Design,
    problem: Problem,
    parameters: Parameters,
    unit: Floats,
    scale: Scale = "standardized",
) -> Floats:
    """(term, time), at times on [0, 1]. On the standardized scale, alpha(t) of equation (14)."""
    return design.to_terms @ column_curves(problem, parameters, unit, scale)


def component_shares(problem: Problem, parameters: Parameters, count: int) -> Floats:
    """The first `count` principal components' shares of the variance; 0 beyond Sigma's rank."""
    eigenvalues = problem.components(parameters).eigenvalues
    return np.pad(eigenvalues / eigenvalues.sum(), (0, count))[:count]


def unit_shares(problem: Problem, parameters: Parameters, times: Floats) -> Floats:
    """(unit, time): each kind of unit's share of K(t, t), at times on [0, 1]."""
    values = problem.process.basis.evaluate(times)
    variances = np.array([unit.variances(values) for unit in parameters.by_unit])
    return variances / variances.sum(axis=0)
