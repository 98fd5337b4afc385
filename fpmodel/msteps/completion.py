"""What an update needs beyond the paper's M-step: the parameters that act on the rows.

Thresholds and the terms of the row take a Newton step. And because noise and thresholds are
proportional to sqrt(K(t, t)), Sigma enters P(y | Z) as well as the law of Z. Equation (11) sees
only the second. Left at that, K(t, t) runs toward zero wherever the data are noisier than average,
so the missing gradient is added here.
"""

from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import MIN_NOISE_VARIANCE, Parameters
from fpmodel.model.problem import Problem


class RowGradients(NamedTuple):
    """Gradients and their information, as sums over rows.

    Attributes
    ----------
    covariance, scale, scale_information : (basis, basis), float, (bin,)
        In Sigma, in the log of the scale's unit, and about that in each bin.
    link, link_information
        In the link's parameters.
    row_coef, row_information
        Of the density of W, with the curves integrated out. Given Z instead, a term that is
        constant within subjects would crawl.
    """

    covariance: Floats
    scale: float
    scale_information: Floats
    link: Floats
    link_information: Floats
    row_coef: Floats
    row_information: Floats


def add_up(parts: list[RowGradients], weight: float = 1.0) -> RowGradients:
    return RowGradients._make(weight * sum(values) for values in zip(*parts, strict=True))


def step_rows(
    problem: Problem, current: Parameters, gradients: RowGradients, penalty: Floats, scale: float
) -> tuple[Floats, Floats]:
    """The link's parameters and the terms of the row, after the latent values are divided."""
    link, row_coef = current.link, current.row_coef
    if link.size:
        step = np.linalg.lstsq(gradients.link_information, gradients.link, rcond=1e-10)[0]
        link = problem.link.update(link, step, scale)
    if row_coef.size:
        pull = gradients.row_coef - penalty @ row_coef
        row_coef = (row_coef + np.linalg.solve(gradients.row_information + penalty, pull)) / scale
    return link, row_coef


def step_covariance(
    problem: Problem,
    current: Parameters,
    proposal: Parameters,
    gradients: RowGradients | None,
    weight: float,
) -> Parameters:
    """The proposal, whose Sigma stands for `weight` subjects, with any scale gradient added."""
    if family := problem.process.kernel_family():
        position = family.position_of(current)
        position = position + _kernel_step(problem, family, current, proposal, gradients, weight)
        return family.placed(proposal, family.within(position))
    if gradients is None:
        return proposal
    covariance = _free_step(problem, current.covariance, proposal.covariance, gradients, weight)
    return attrs.evolve(proposal, covariance=covariance)


def normalized(problem: Problem, parameters: Parameters) -> tuple[Parameters, float]:
    """With a typical K(t, t) of 1 if the scale is open, and what the curves were divided by."""
    covariance, standardized = parameters.covariance, problem.link.standardized
    variance = problem.typical_variance(covariance) if standardized else 1.0
    parameters = attrs.evolve(
        parameters,
        coef=parameters.coef / np.sqrt(variance),
        covariance=(covariance + covariance.T) / (2 * variance),
        noise_variance=max(parameters.noise_variance / variance, MIN_NOISE_VARIANCE * standardized),
    )
    return parameters, float(np.sqrt(variance))


def _shape_gradient(
    problem: Problem, current: Floats, gradients: RowGradients
) -> tuple[Floats, Floats]:
    """Twice the gradient in Sigma, and the curvature in each bin's log sqrt(K(t, t)).

    The overall level is left to the M-step, where it acts as parameter expansion.
    """
    used, _, shares = problem.bins
    centring = np.eye(len(used)) - shares
    gradient = 2 * gradients.covariance - gradients.scale * problem.variance_slope(current)
    return gradient, (centring.T * gradients.scale_information[used]) @ centring


def _free_step(
    problem: Problem, current: Floats, proposal: Floats, gradients: RowGradients, weight: float
) -> Floats:
    values, level = problem.bins[1], problem.typical_variance(proposal)
    variances, reach = problem.variances(current), values @ current
    gradient, curvature = _shape_gradient(problem, current, gradients)
    step = proposal / level - current + current @ gradient @ current / weight
    coupling = (reach @ values.T) ** 2 / np.outer(variances, 2 * weight * variances)
    undamped = problem.variances(step) / (2 * variances)
    change = np.linalg.solve(np.eye(len(values)) + coupling @ curvature, undamped)
    step -= (reach.T * (curvature @ change / (weight * variances))) @ reach
    # No variance may fall to under a tenth in one step.
    floor = -1e-10 * np.trace(current)
    for _ in range(30):
        if not np.linalg.eigvalsh(0.9 * current + step)[0] < floor:
            break
        step /= 2
    return level * (current + step)


def _kernel_step(
    problem: Problem,
    family: KernelFamily,
    current: Parameters,
    proposal: Parameters,
    gradients: RowGradients | None,
    weight: float,
) -> Floats:
    """One Fisher scoring step for a kernel's parameters, on the completed curves."""
    position = family.position_of(current)
    covariance = family.covariance(position)
    slopes, inverse = family.slopes(position, covariance), np.linalg.inv(covariance)
    by_covariance = weight * inverse @ (proposal.covariance - covariance) @ inverse
    relative = inverse @ slopes
    information = weight / 2 * np.tensordot(relative, relative, ((1, 2), (2, 1)))
    if gradients is not None:
        gradient, curvature = _shape_gradient(problem, covariance, gradients)
        units = np.array([*map(problem.variances, slopes)]) / (2 * problem.variances(covariance))
        by_covariance, information = (
            by_covariance + gradient,
            information + units @ curvature @ units.T,
        )
    # A subject's worth of damping, for a parameter that has next to no effect where it stands.
    step = np.linalg.solve(
        information + np.eye(len(position)), np.tensordot(slopes, by_covariance, 2) / 2
    )
    return step / max(1, np.abs(step).max())
