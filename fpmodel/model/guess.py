"""Parameters to begin from, made without fitting anything."""

from functools import partial

import attrs
import numpy as np

from fpmodel.model.kernel_process import KernelFamily, KernelProcess, line_and_wander
from fpmodel.model.likelihoods.independent import Guess
from fpmodel.model.parameters import LOCATIONS, LevelCovariance, Parameters, check_shapes, stretch
from fpmodel.model.problem import Problem

_LENGTH = KernelProcess.ranges["length"][1]
_MATERN = partial(line_and_wander, rough_share=1, length=_LENGTH, slope_share=0, correlation=0)


def flat_guess(problem: Problem) -> Parameters:
    """A flat mean, a smooth covariance, and noise and slopes that vary less."""
    return flat_guesses(problem)[0]


def flat_guesses(problem: Problem) -> list[Parameters]:
    """With any others from which the likelihood may have a higher maximum."""
    guesses = problem.latent_scale.guesses
    return problem.once("flat guesses", lambda: [_flat_guess(problem, each) for each in guesses])


def _flat_guess(problem: Problem, first: Guess) -> Parameters:
    panel, likelihood, scale = problem.panel, problem.link, problem.latent_scale
    matern = KernelFamily(problem.process.basis, _MATERN, {}, takes_readings=True)
    covariance = matern.covariance(np.zeros(1))
    covariance *= scale.variance / problem.typical_variance(covariance) / panel.nesting.depth
    slope_levels, levels = np.array(panel.layout.slope_levels), []
    for level in range(panel.nesting.depth):
        of_slopes = np.diag(slope_levels == level) * scale.variance / 4
        slopes = np.pad(of_slopes, ((0, 0), (problem.n_basis, 0)))
        levels.append(LevelCovariance(covariance, np.empty(0), slopes))
    link = first.parameters
    guess = Parameters.of(
        levels,
        noise_variance=scale.variance / 2 if likelihood.has_noise else scale.variance_at(link),
        coef=np.outer(
            problem.projection.sum(axis=1), first.level * matern.projection.matrix.sum(axis=1)
        ),
        row_coef=np.zeros(problem.n_row_coef),
        item_coef=np.zeros(problem.n_item_coef),
        link=link,
        link_coef=np.zeros(likelihood.auxiliary_model(panel.layout.link_formulas, len(link)).size),
    ).in_groups(problem.group_shares)
    return in_family(problem, problem.family, guess) if problem.family else guess


def in_family(problem: Problem, family: KernelFamily, parameters: Parameters) -> Parameters:
    """With each Sigma at the kernel's starting values, and as variable as it was."""
    parts, typical = [], problem.typical_variance
    for level in parameters.parts:
        position = family.position_of(np.empty(0))
        position[0] += np.log(typical(level.covariance) / typical(family.covariance(position)))
        covariance = family.covariance(position)
        slopes = level.mapped(stretch(level.covariance, covariance)).slopes
        parts.append(LevelCovariance(covariance, family.values_at(position), slopes))
    return parameters.with_parts(parts)


def completed(problem: Problem, given: Parameters, usual: Parameters | None = None) -> Parameters:
    """A component's parameters, checked, with those that it left out taken from `usual`."""
    usual = usual or flat_guess(problem)
    if not isinstance(given, Parameters):
        raise ValueError(
            f"a start or a stopping rule gave a {type(given).__name__}, not Parameters"
        )
    names = [name for name in (*LOCATIONS[1:], "process") if not np.size(getattr(given, name))]
    given = attrs.evolve(given, **{name: getattr(usual, name) for name in names})
    check_shapes(given, usual, ("covariance", *LOCATIONS))
    if not problem.link.has_noise:
        given = attrs.evolve(given, noise_variance=problem.latent_scale.variance_at(given.link))
    if not (given.is_finite() and given.noise_variance > 0 and given.factor.size):
        raise ValueError("a start or a stopping rule gave a variance of 0, or a value not finite")
    has_all = given.slopes.shape == usual.slopes.shape and given.groups.shape == usual.groups.shape
    is_whole = has_all and (given.slopes.size or given.groups.size)
    return given if is_whole else given.with_levels_like(usual)
