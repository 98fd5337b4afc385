"""The search for the objective's maximum, with expectation propagation in place of sampling.

It costs a few dozen sweeps of a sampler, carries no noise and waits for no chain to mix.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats, Ints, ranges
from fpmodel.marginal.ascent import Objective, inverse_of, prior_at, root_of
from fpmodel.marginal.likelihood import LOOSE_TOLERANCE, Evaluation, Likelihood
from fpmodel.model.coordinates import Coordinates, Pullback
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# The search ends when the objective can gain no more than this, a fifth of a standard error. Past
# so many subjects the gain grows with them, since the approximation's own error does.
_GAIN, MANY_SUBJECTS = 0.02, 400
# Without a prior on Sigma the top is flat, and a step promises far less than is left to gain.
_GAIN_ON_A_PLATEAU = 1e-4
# Added to the information about each variance, some of which have next to no effect.
DAMPING = 0.1
# Steps that a search may take, and rows that they may visit in all.
MAX_STEPS, _MAX_VISITS = 300, 1.5e7
# A large table is first fitted on this many rows, and then on eight times more at each stage.
_FIRST_ROWS, _MIN_ROWS_EACH, _MIN_SUBJECTS = 2**14, 100, 200
# Past this many rows of dense subjects, EM finishes the climb in the iterations that it discards.
_MAX_ROWS = 2**22


class Mode(NamedTuple):
    """Where a search ended.

    Attributes
    ----------
    parameters : Parameters
    prior : Prior
        With any settings that the search revised.
    value : float
        The objective's.
    curvature, prior_curvature : (coordinate, coordinate)
        Roughly the objective's, and the prior's part of it.
    ran_out : bool
        Whether it took `MAX_STEPS` without reaching the maximum.
    """

    parameters: Parameters
    prior: Any
    value: float
    curvature: Floats
    prior_curvature: Floats
    ran_out: bool

    @property
    def axes(self) -> Floats:
        """Steps of roughly one standard error, whose outer products add up to the covariance."""
        return root_of(inverse_of(self.curvature))


class Search:
    """On `part` of a `problem`, with Sigma in a `family` of kernels or else free."""

    def __init__(self, problem: Problem, part: Problem, family: KernelFamily | None) -> None:
        self._problem, self._family = problem, family
        self._likelihood, self._panel = Likelihood(part, LOOSE_TOLERANCE), part.panel

    def maximize(
        self,
        parameters: Parameters,
        prior: Any,
        revise: Callable[[Any, Parameters, Evaluation], Any] | None = None,
    ) -> Mode:
        """From `parameters`. Between ascents, `revise` gives the prior better settings."""
        # The first settings are a guess, so the first ascent is short.
        n_steps, n_taken, reached = 3, 0, -np.inf
        n_allowed = min(_MAX_VISITS / self._panel.n_rows, MAX_STEPS)
        # A kernel that only centres the prior need not be as exact as the outermost units allow.
        count = self._panel.nesting.counts[0 if self._family is self._problem.family else -1]
        while True:
            last, origin = parameters, parameters.of_full_rank()
            coordinates = Coordinates(self._problem, origin, self._family)
            parameters, pullback = coordinates.at_origin
            found = self._likelihood.information(parameters)
            prior = revise(prior, parameters, found) if revise else prior
            information = _information(coordinates, found, self._panel.nesting.counts)
            curvature = coordinates.through_scale(prior.curvature(coordinates))
            start = prior_at(self._problem, prior, np.zeros(coordinates.size), parameters, pullback)
            start = start.plus(found.log_likelihood, pullback(found.gradient))
            if not np.isfinite(start.value):
                raise FloatingPointError(
                    f"the objective under {prior!r} is not finite, so it has no maximum"
                )
            own = coordinates.places["covariance"]
            gain = _GAIN if curvature[own, own].trace() > DAMPING else _GAIN_ON_A_PLATEAU
            tolerance = gain * max(1, count / MANY_SUBJECTS)
            objective = Objective(coordinates, prior, self._log_likelihood)
            # Nothing changes along the scale, so any curvature there keeps the steps off it.
            whole = information + curvature + np.outer(coordinates.gauge, coordinates.gauge)
            start = objective.feasible(start, pullback)
            end, is_done = objective.ascend(start, whole, n_steps, tolerance)
            parameters, n_taken = end.parameters, n_taken + n_steps
            # An ascent starts below the last one's end if a kernel's parameter was put back in range.
            if np.isfinite(reached):
                reached += prior.log_density(self._problem, last)
            is_done &= end.value - max(start.value, reached) < 5 * tolerance
            reached = end.value - prior.log_density(self._problem, parameters)
            if is_done or n_taken >= n_allowed:
                break
            n_steps = 15
        ran_out = not is_done and n_taken >= MAX_STEPS
        return Mode(parameters, prior, end.value, whole, curvature, ran_out)

    def _log_likelihood(
        self, step: Floats, parameters: Parameters, pullback: Pullback
    ) -> tuple[float, Floats]:
        if any(len(each) < len(parameters.covariance) for each in parameters.to_unit_effects):
            raise FloatingPointError("Sigma is singular, which hides part of B's gradient")
        found = self._likelihood.gradient(parameters)
        return found.log_likelihood, pullback(found.gradient)


def _information(coordinates: Coordinates, found: Evaluation, counts: Ints) -> Floats:
    """The Fisher information if EP's Gaussian stand-ins for the rows were the data."""
    problem, at, size = coordinates.problem, coordinates.origin, coordinates.n_locations
    structure, seen = coordinates.structure, np.eye(coordinates.size)
    n_steps, stretches = len(structure.scaling), np.zeros_like(structure.jacobian)
    about_structure = np.zeros((n_steps, n_steps))
    if coordinates.gauge.any():
        # The data see the curves only relative to sqrt(K(t, t)), and the locations relative to the
        # sd of W. `stretches` does to a curve's weights what each step does to that root.
        _, values, shares = problem.bins
        nearest = np.linalg.pinv(values * np.sqrt(shares)[:, None], 1e-3) * np.sqrt(shares)
        stretches = nearest @ (coordinates.log_sd_jacobian[:, :, None] * values)
        seen[: at.coef.size, size + 1 :] = -(at.coef @ stretches.mT).reshape(n_steps, -1).T
        # What the basis cannot follow of that stretching, the rows see one by one.
        missed = coordinates.log_sd_jacobian[:, :, None] * values - values @ stretches
        spread = np.linalg.cholesky(at.covariance + at.coef.T @ at.coef)
        missed = (missed @ spread * np.sqrt(shares)[:, None]).reshape(len(missed), -1)
        about_structure += found.about_means * missed @ missed.T
        seen[:size, size] = -coordinates.scaling[:size] * problem.noise_share(at)
    for index, (unit, place) in enumerate(zip(at.by_unit, structure.places, strict=True)):
        jacobian = -stretches @ unit.covariance - unit.covariance @ stretches.mT
        jacobian[place] += structure.jacobian[place]
        weighted = found.about_weights[index] @ jacobian
        about_structure += np.tensordot(weighted, weighted, ((1, 2), (2, 1))) / (2 * counts[index])
    own = scipy.linalg.block_diag(found.about_locations, found.about_noise, about_structure)
    damping = np.diag(np.arange(len(own)) >= size) * DAMPING
    return coordinates.through_scale(seen.T @ own @ seen + damping)


def stages(problem: Problem) -> list[Problem]:
    """Ever larger parts of the table, as a rule ending with the whole."""
    panel, parts, size = problem.panel, [], _FIRST_ROWS
    while 3 * size < panel.n_rows:
        # Dense subjects lose rows first, staggered so that no time is left out.
        strides = np.clip(panel.counts // _MIN_ROWS_EACH, 1, -(-panel.n_rows // size))
        firsts = np.arange(panel.n_subjects) % strides
        counts = -((firsts - panel.counts) // strides)
        least = max(_MIN_SUBJECTS, 10 * panel.design.shape[1])
        wanted = max(panel.n_subjects * size // counts.sum(), least)
        chosen = panel.nesting.sample(wanted, least, np.random.default_rng(0))
        strides, counts = strides[chosen], counts[chosen]
        steps = ranges(np.zeros_like(counts), counts) * np.repeat(strides, counts)
        rows = np.repeat((panel.offsets[:-1] + firsts)[chosen], counts) + steps
        parts.append(attrs.evolve(problem, panel=panel.pick(chosen, counts, rows)))
        size *= 8
    has_everyone = parts and parts[-1].panel.n_subjects == panel.n_subjects
    return parts if has_everyone and panel.n_rows > _MAX_ROWS else [*parts, problem]
