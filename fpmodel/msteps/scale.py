"""The last part of an update: thresholds, and the scale that discrete outcomes leave open.

Noise and thresholds are proportional to sqrt(K(t, t)), so Sigma enters P(y | Z) as well as the law
of Z. The paper's M-step sees only the second. Left at that, K(t, t) runs toward zero wherever the
data are noisier than average. The missing gradient is added here, in one damped Newton step.
"""

from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.compiled import slopes as column
from fpmodel.data.arrays import Floats
from fpmodel.model.blocks import Block
from fpmodel.model.parameters import Parameters, check_shapes
from fpmodel.model.problem import Problem
from fpmodel.model.target import Target

# On the standardized scale. Below it the samplers hardly move.
MIN_NOISE_VARIANCE = 1e-4


class Scores(NamedTuple):
    """Gradients of log P(y | Z) and their information, as sums over rows."""

    covariance: Floats
    scale: float
    scale_information: Floats
    link: Floats
    link_information: Floats


def add_up(parts: list[Scores]) -> Scores:
    return Scores._make(sum(values) for values in zip(*parts, strict=True))


def scores_from(
    slopes: Floats, problem: Problem, block: Block, target: Target, scale: Floats, link: Floats
) -> Scores:
    """Carry the rows' `slopes` to Sigma and to the link's parameters, by the chain rule."""
    n_points = len(block.values)
    gradient = np.bincount(target.points, slopes[:, column.SCALE], n_points)
    information = np.bincount(target.points, slopes[:, column.SCALE_SCALE], n_points)
    variances = np.einsum("jk,jk->j", target.grid_loadings, target.grid_loadings)
    return Scores(
        (block.values.T * (gradient / (2 * variances))) @ block.values,
        gradient.sum(),
        np.bincount(problem.bin_of(block.grid_times), information, problem.n_bins).astype(float),
        *_link_scores(slopes, problem, block, scale, link),
    )


def _link_scores(
    slopes: Floats, problem: Problem, block: Block, scale: Floats, link: Floats
) -> tuple[Floats, Floats]:
    if not link.size:
        return np.empty(0), np.empty((0, 0))
    # Differencing the intervals spares a link's author their derivatives.
    outcomes, nudge = block.panel.outcomes, 1e-6
    ends = np.array(problem.link.intervals(outcomes, link))
    moved = np.array(
        [problem.link.intervals(outcomes, link + step) for step in nudge * np.eye(link.size)]
    )
    change = np.subtract(moved, ends, out=np.zeros(moved.shape), where=np.isfinite(ends))
    lower, upper = change.swapaxes(0, 1) * (scale / nudge)
    mixed = (lower * slopes[:, column.LOWER_UPPER]) @ upper.T
    information = (lower * slopes[:, column.LOWER_LOWER]) @ lower.T + mixed + mixed.T
    information += (upper * slopes[:, column.UPPER_UPPER]) @ upper.T
    return lower @ slopes[:, column.LOWER] + upper @ slopes[:, column.UPPER], information


def identify(
    problem: Problem,
    previous: Parameters,
    proposal: Parameters,
    scores: Scores,
    prior_subjects: float,
) -> tuple[Parameters, float]:
    """Finish an update, and return the factor that the raw scale was divided by."""
    check_shapes(proposal, previous)
    if problem.link.standardized:
        weight = problem.panel.n_subjects + prior_subjects
        covariance = _with_scale_gradient(
            problem, previous.covariance, proposal.covariance, scores, weight
        )
        proposal = attrs.evolve(proposal, covariance=covariance)
    parameters, scale = rescale(problem, previous, proposal, scores)
    return attrs.evolve(problem.process.restrict(parameters), link=parameters.link), scale


def rescale(
    problem: Problem, previous: Parameters, proposal: Parameters, scores: Scores
) -> tuple[Parameters, float]:
    """Step the link's parameters, and bring the typical K(t, t) to 1 if the scale is open."""
    coef, covariance, noise = proposal.coef, proposal.covariance, proposal.noise_variance
    variance = problem.typical_variance(covariance) if problem.link.standardized else 1.0
    scale, link = float(np.sqrt(variance)), previous.link
    if link.size:
        step = np.linalg.lstsq(scores.link_information, scores.link, rcond=1e-10)[0]
        link = problem.link.update(link, step, scale)
    covariance = (covariance + covariance.T) / (2 * variance)
    noise = max(noise / variance, MIN_NOISE_VARIANCE * problem.link.standardized)
    parameters = Parameters(coef / scale, covariance, noise, link)
    if not (parameters.is_finite() and parameters.noise_variance > 0):
        raise FloatingPointError(
            "an update left the parameters not finite, or the noise variance at zero; "
            "try a smaller basis or a smoothness constraint"
        )
    return parameters, scale


def _with_scale_gradient(
    problem: Problem, current: Floats, proposal: Floats, scores: Scores, weight: float
) -> Floats:
    used, values, shares = problem.bins
    variances, reach = problem.variances(current), values @ current
    # The overall level is left to the M-step, where it acts as parameter expansion.
    level = problem.typical_variance(proposal)
    gradient = 2 * scores.covariance - (values.T * (scores.scale * shares / variances)) @ values
    step = proposal / level - current + current @ gradient @ current / weight
    information = scores.scale_information[used]
    centring = np.eye(len(used)) - shares
    curvature = (centring.T * information) @ centring
    coupling = (reach @ values.T) ** 2 / np.outer(variances, 2 * weight * variances)
    undamped = problem.variances(step) / (2 * variances)
    change = np.linalg.solve(np.eye(len(used)) + coupling @ curvature, undamped)
    step -= (reach.T * (curvature @ change / (weight * variances))) @ reach
    floor = -1e-10 * np.trace(current)
    for _ in range(30):
        if not np.linalg.eigvalsh(0.9 * current + step)[0] < floor:
            break
        step /= 2
    return level * (current + step)
