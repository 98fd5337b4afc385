"""The quantities that are reported, for any parameters. Times here are on [0, 1]."""

from collections.abc import Callable

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.design import Design
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.terms import row_curves
from fpmodel.results.scales import Scale, rescaling

Quantity = Callable[[Parameters], Floats]


def column_curves(
    problem: Problem, parameters: Parameters, times: Floats, scale: Scale = "standardized"
) -> Floats:
    """(column, time): B e(t) / s(t) for the subjects' design, and then gamma(t) for the rows'."""
    factor, is_raw = rescaling(problem, parameters, times, scale), scale == "raw"
    # Raw curves are finite even where s(t) is 0.
    curves = problem.coef(times, parameters, standardized=not is_raw) * (1 if is_raw else factor)
    if not parameters.row_coef.size:
        return curves
    basis, layout = problem.process.basis.evaluate(times), problem.panel.layout
    return np.vstack([curves, row_curves(layout, basis, parameters.row_coef) * factor])


def coef_curves(
    design: Design, problem: Problem, times: Floats, scale: Scale = "standardized"
) -> Quantity:
    """(term, time). If standardized, alpha(t) = beta(t) / sqrt(K(t, t)) of equation (14)."""
    return lambda parameters: design.to_terms @ column_curves(problem, parameters, times, scale)


def component_shares(problem: Problem, parameters: Parameters, count: int) -> Floats:
    """lambda_k / sum(lambda) for the first `count` eigenvalues of K; 0 beyond Sigma's rank."""
    eigenvalues = problem.components(parameters).eigenvalues
    return np.pad(eigenvalues / eigenvalues.sum(), (0, count))[:count]


def unit_shares(problem: Problem, times: Floats) -> Quantity:
    """(unit, time): K_l(t, t) / K(t, t) for each level l of nesting."""
    basis = problem.process.basis.evaluate(times)

    def shares(parameters: Parameters) -> Floats:
        variances = np.array(
            [unit.variances(basis) for unit in problem.at_zero(parameters).by_unit]
        )
        return variances / variances.sum(axis=0)

    return shares


def threshold_values(problem: Problem, parameters: Parameters) -> Floats:
    """(threshold,): the likelihood's own parameters, as it reports them."""
    return np.array([*problem.link.thresholds(parameters.link).values()])


def is_noise_identified(problem: Problem) -> bool:
    """Whether the rows can tell more noise from a change in the curves' covariance."""
    panel = problem.panel
    is_repeated = (np.diff(panel.times) == 0) & (np.diff(panel.owners()) == 0)
    return panel.n_times > min(problem.n_basis, 3) or bool(is_repeated.any())
