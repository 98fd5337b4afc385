"""The search for the objective's maximum, with expectation propagation in place of sampling.

It costs a few dozen sweeps of a sampler, carries no noise and waits for no chain to mix.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.linalg import block_diag

from fpmodel.base.arrays import Floats, Ints, ranges
from fpmodel.compiled.held import Held
from fpmodel.marginal.ascent import Objective, Point, inverse_of, prior_at, root_of
from fpmodel.marginal.correction import UNCORRECTED, Correction
from fpmodel.marginal.likelihood import LOOSE_TOLERANCE, Evaluation, Likelihood
from fpmodel.marginal.quadratic import Quadratic
from fpmodel.model.coordinates import Coordinates, Pullback
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Parameters, add_gradients
from fpmodel.model.problem import Problem

# The search ends when the objective can gain no more than this, a fifth of a standard error. Past
# so many subjects the gain grows with them: it then lies in the smallest components.
_GAIN, _MANY_SUBJECTS = 0.02, 400
# Without a prior on Sigma the top is flat, and a step promises far less than is left to gain.
_GAIN_ON_A_PLATEAU = 1e-4
# Added to the information about each variance, some of which have next to no effect.
DAMPING = 0.1
MAX_STEPS = 300
# Where the model fits, a leap gains about what it promised. On real minutes of activity it may not.
_KEPT_PROMISE = 0.5
# A large table is first fitted on this many rows, and then on eight times more at each stage.
_FIRST_ROWS, _MIN_ROWS_EACH, _MIN_SUBJECTS = 2**14, 100, 200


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
    correction : Correction
        What was added to EP's log-likelihood.
    sites : Held
        EP's, from the last pass.
    """

    parameters: Parameters
    prior: Any
    value: float
    curvature: Floats
    prior_curvature: Floats
    ran_out: bool
    correction: Correction
    sites: Held | None

    @property
    def axes(self) -> Floats:
        """Steps of roughly one standard error, whose outer products add up to the covariance."""
        return root_of(inverse_of(self.curvature))


class Search:
    """On `part` of a `problem`, with Sigma in a `family` of kernels or else free."""

    def __init__(
        self,
        problem: Problem,
        part: Problem,
        family: KernelFamily | None,
        correction: Correction = UNCORRECTED,
    ) -> None:
        self._problem, self._family, self._correction = problem, family, correction
        self._panel, self._is_large = part.panel, part.panel.n_rows > 2 * _FIRST_ROWS
        # Loose sites lag behind in the same direction for all subjects, which misleads a long step.
        self._likelihood = Likelihood(part) if self._is_large else Likelihood(part, LOOSE_TOLERANCE)
        self._passes: list[tuple[Parameters, Evaluation]] = []

    def maximize(
        self,
        parameters: Parameters,
        prior: Any,
        revise: Callable[[Any, Parameters, Evaluation], Any] | None = None,
    ) -> Mode:
        """From `parameters`. Between ascents, `revise` gives the prior better settings."""
        n_taken, reached, counts, self._passes = 0, -np.inf, self._panel.nesting.counts, []
        is_leaping = self._is_large
        while True:
            last, origin = parameters, parameters.of_full_rank()
            coordinates = Coordinates(self._problem, origin, self._family)
            parameters, pullback = coordinates.at_origin
            is_known = is_leaping and n_taken and last.is_close(parameters)
            found = self._passes[-1][1] if is_known else self._pass(parameters)
            prior = revise(prior, parameters, found) if revise else prior
            information = _information(coordinates, found, counts, DAMPING)
            curvature = coordinates.through_scale(prior.curvature(coordinates))
            start = prior_at(self._problem, prior, np.zeros(coordinates.size), parameters, pullback)
            start = start.plus(*self._corrected(found, parameters, pullback))
            if not np.isfinite(start.value):
                raise FloatingPointError(
                    f"the objective under {prior!r} is not finite, so it has no maximum"
                )
            own = coordinates.places["covariance"]
            gain = _GAIN if curvature[own, own].trace() > DAMPING else _GAIN_ON_A_PLATEAU
            # The last leap takes most of what is left, and a kernel only centres the prior. So
            # neither need be as exact as the outermost units allow.
            is_rough = is_leaping or self._family is not self._problem.family
            tolerance = gain * max(1, counts[-1 if is_rough else 0] / _MANY_SUBJECTS)
            objective = self._objective(coordinates, prior, self._likelihood.gradient)
            # Nothing changes along the scale, so any curvature there keeps the steps off it.
            whole = information + curvature + np.outer(coordinates.gauge, coordinates.gauge)
            start = objective.feasible(start, pullback)
            leap = self._leap(coordinates, prior, start, whole, tolerance) if is_leaping else None
            # The first settings are a guess, so the first ascent is short.
            is_leaping, n_steps = bool(leap), 1 if leap else 15 if n_taken else 3
            end, is_done = leap or objective.ascend(start, whole, n_steps, tolerance)
            parameters, n_taken = end.parameters, n_taken + n_steps
            # An ascent starts below the last one's end if a kernel's logit was clipped.
            if np.isfinite(reached):
                reached += prior.log_density(self._problem, last)
            is_done &= end.value - max(start.value, reached) < 5 * tolerance
            reached = end.value - prior.log_density(self._problem, parameters)
            if is_done or n_taken >= MAX_STEPS:
                break
        sites = self._likelihood.sites
        return Mode(
            parameters, prior, end.value, whole, curvature, not is_done, self._correction, sites
        )

    def _leap(
        self, coordinates: Coordinates, prior: Any, start: Point, whole: Floats, tolerance: float
    ) -> tuple[Point, bool] | None:
        """To the maximum of the prior plus a `Quadratic`, or None if that proves a poor guide.

        No pass checks a leap so short that it ends the search.
        """
        free, found = attrs.evolve(coordinates, family=None), self._passes[-1][1]
        information = _information(free, found, self._panel.nesting.counts, 0.0)
        quadratic = Quadratic(free, found, information).learned(self._passes)
        near = self._objective(coordinates, prior, quadratic.gradient)
        best = near.ascend(start, whole, MAX_STEPS, tolerance / 10)[0]
        if best.value - start.value < tolerance:
            return best, True
        try:
            end = self._objective(coordinates, prior, self._pass).at(best.step)
        except FloatingPointError:
            return None
        is_kept = end.value - start.value > _KEPT_PROMISE * (best.value - start.value)
        return (end, False) if is_kept else None

    def _pass(self, at: Parameters) -> Evaluation:
        self._passes.append((at, self._likelihood.information(at)))
        return self._passes[-1][1]

    def _objective(
        self, coordinates: Coordinates, prior: Any, evaluate: Callable[[Parameters], Evaluation]
    ) -> Objective:
        def log_likelihood(_: Floats, at: Parameters, pullback: Pullback) -> tuple[float, Floats]:
            if any(len(each) < len(at.covariance) for each in at.to_unit_effects):
                raise FloatingPointError("Sigma is singular, which hides part of B's gradient")
            return self._corrected(evaluate(at), at, pullback)

        return Objective(coordinates, prior, log_likelihood)

    def _corrected(
        self, found: Evaluation, at: Parameters, pullback: Pullback
    ) -> tuple[float, Floats]:
        gradient = add_gradients([found.gradient, self._correction.gradient(self._problem, at)])
        return found.log_likelihood + self._correction.value(self._problem, at), pullback(gradient)


def _information(
    coordinates: Coordinates, found: Evaluation, counts: Ints, damping: float
) -> Floats:
    """The Fisher information if EP's Gaussian stand-ins for the rows were the data."""
    problem, at, size = coordinates.problem, coordinates.origin, coordinates.n_locations
    structure, seen = coordinates.structure, np.eye(coordinates.size)
    # For the noise and then each step of the structure: what it does to a curve's weights.
    stretches = np.zeros((1 + len(structure.scaling), *at.covariance.shape))
    about_variances: Floats = np.zeros((len(stretches), len(stretches)))
    if coordinates.gauge.any():
        # The data see the curves only relative to the noise's sd, which follows sqrt(K(t, t)).
        _, values, shares = problem.bins
        nearest = np.linalg.pinv(values * np.sqrt(shares)[:, None], 1e-3) * np.sqrt(shares)
        stretched = coordinates.log_sd_jacobian[:, :, None] * values
        stretches[0], stretches[1:] = np.eye(problem.n_basis) / 2, nearest @ stretched
        seen[: at.coef.size, size:] = -(at.coef @ stretches.mT).reshape(len(stretches), -1).T
        seen[:size, size] = -coordinates.scaling[:size]
        # What the basis cannot follow of that stretching, the rows see one by one.
        spread = np.linalg.cholesky(at.covariance + at.coef.T @ at.coef)
        missed = (stretched - values @ stretches[1:]) @ spread * np.sqrt(shares)[:, None]
        missed = missed.reshape(len(missed), -1)
        about_variances[1:, 1:] = found.about_means * missed @ missed.T
    for index, (unit, place) in enumerate(zip(at.by_unit, structure.places, strict=True)):
        jacobian = -stretches @ unit.covariance - unit.covariance @ stretches.mT
        jacobian[1:][place] += structure.jacobian[place]
        weighted = found.about_weights[index] @ jacobian
        about_variances += np.tensordot(weighted, weighted, ((1, 2), (2, 1))) / (2 * counts[index])
    # Both measures overstate what is known of the noise: the rows' own with dense rows, and the
    # stand-ins' with sparse ones. The rows' holds the locations still relative to the sd of W.
    if not 0 < about_variances[0, 0] < found.about_noise:
        about_variances = block_diag(found.about_noise, about_variances[1:, 1:])
        seen[:size, size] *= problem.noise_share(at)
    own = block_diag(found.about_locations, about_variances)
    damped = np.diag(np.arange(len(own)) >= size) * damping
    return coordinates.through_scale(seen.T @ own @ seen + damped)


def stages(problem: Problem) -> list[Problem]:
    """Ever larger parts of the table, ending with the whole."""
    panel, parts, size = problem.panel, [], _FIRST_ROWS
    while 2 * size < panel.n_rows:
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
    return [*parts, problem]
