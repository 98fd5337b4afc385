"""Parameters to begin from, made without fitting anything."""

from functools import partial
from typing import Any

import attrs
import numpy as np

from fpmodel.model.kernel_process import KernelFamily, line_and_wander
from fpmodel.model.parameters import Parameters, check_shapes, joined
from fpmodel.model.problem import Problem

# In median deviations. A value this far off is left out, if the noise can account for it.
_OUTLYING = 30


def flat_guess(problem: Problem) -> Parameters:
    """A flat mean and a smooth covariance, in the outcome's units if it has any."""
    return problem.once("flat guess", lambda: _flat_guess(problem))


def _flat_guess(problem: Problem) -> Parameters:
    outcomes, basis = problem.panel.outcomes, problem.process.basis
    link = np.asarray(problem.link.initial_parameters(outcomes), dtype=float)
    level, variance = 0.0, 1.0
    if not problem.link.standardized:
        ends, _, distances = problem.ends()
        if problem.noise_law[:, 1].max() > _OUTLYING**2:
            ends = ends[distances < _OUTLYING]
        level, variance = ends.mean(), ends.var() / 2 or 1.0
    plain: dict[str, Any] = {
        "rough_share": 1.0,
        "length": 0.3,
        "slope_share": 0.0,
        "correlation": 0.0,
    }
    matern = KernelFamily(basis, partial(line_and_wander, **plain), {}, takes_readings=True)
    covariance = matern.covariance(np.zeros(1))
    covariance *= variance / problem.typical_variance(covariance)
    coef = np.outer(problem.projection.sum(axis=1), level * matern.projection[1].sum(axis=1))
    depth, row_coef = problem.panel.nesting.depth, np.zeros(problem.n_row_coef)
    guess = joined([Parameters(coef, covariance / depth, variance / 2, link, row_coef)] * depth)
    return in_family(problem, problem.family, guess) if problem.family else guess


def in_family(problem: Problem, family: KernelFamily, parameters: Parameters) -> Parameters:
    """With Sigma at the kernel's starting values, and as variable as it was."""
    if parameters.units.size:
        return joined([in_family(problem, family, unit) for unit in parameters.by_unit])
    position = family.position_of(attrs.evolve(parameters, process=np.empty(0)))
    typical = problem.typical_variance
    position[0] += np.log(typical(parameters.covariance) / typical(family.covariance(position)))
    own = family.values_at(position)
    return attrs.evolve(parameters, covariance=family.covariance(position), process=own)


def completed(problem: Problem, given: Parameters, usual: Parameters | None = None) -> Parameters:
    """A component's parameters, checked, with those that it left out taken from `usual`."""
    usual = usual or flat_guess(problem)
    if not isinstance(given, Parameters):
        raise ValueError(
            f"a start or a stopping rule gave a {type(given).__name__}, not Parameters"
        )
    names = [name for name in ("link", "row_coef", "process") if not np.size(getattr(given, name))]
    given = attrs.evolve(given, **{name: getattr(usual, name) for name in names})
    check_shapes(given, usual, ("coef", "covariance", "link", "row_coef"))
    if not (given.is_finite() and given.noise_variance > 0 and given.factor.size):
        raise ValueError("a start or a stopping rule gave a variance of 0, or a value not finite")
    return given.shared_like(usual)
