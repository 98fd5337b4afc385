"""The search for the objective's maximum, with expectation propagation in place of sampling.

It costs a few dozen sweeps of a sampler, carries no noise and waits for no chain to mix.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, ranges
from fpmodel.compiled.held import Held
from fpmodel.marginal.ascent import Ascent, Objective, curvature_of, with_prior
from fpmodel.marginal.information import information_at
from fpmodel.marginal.likelihood import Evaluation, MarginalLikelihood
from fpmodel.model.blocks import DENSE_ROWS
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.kernel_process import KernelFamily
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

# The search ends when the objective can gain no more than this, a fifth of a standard error. Past
# so many units, or dense sets of rows, it grows with them: it then lies in the smallest components.
_GAIN, MANY_UNITS = 0.02, 500
# Without a prior on Sigma the top is flat, and a step promises far less than is left to gain.
_GAIN_ON_A_PLATEAU = 1e-4
# Steps in the first ascent, whose smoothing weights are a guess; in each later one; and the
# ascents.
_FIRST_STEPS, _STEPS, MAX_ASCENTS = 3, 15, 20
# A large table is first fitted on this many rows, and then on eight times more at each stage.
_FIRST_ROWS, _MIN_SUBJECTS = 2**14, 200
RAN_OUT = f"it had not reached the maximum in {MAX_ASCENTS} ascents"

Revision = Callable[[Any, Parameters, Evaluation], Any]


class Mode(NamedTuple):
    """Where a search ended.

    Attributes
    ----------
    parameters : Parameters
    prior : Prior
        With any settings that the search revised.
    value : float
        The objective's.
    coordinates, curvature
        Those of the last ascent, and roughly minus the objective's Hessian in them.
    failure : str
        Why this may not be the maximum. It is empty if the search converged.
    sites : Held
        EP's, from the last pass.
    """

    parameters: Parameters
    prior: Any
    value: float
    coordinates: Coordinates
    curvature: Floats
    failure: str
    sites: Held | None


class Search:
    """On `part` of a `problem`, with Sigma in a `family` of kernels or of a reduced `rank`, or else
    unstructured."""

    def __init__(
        self,
        problem: Problem,
        part: Problem,
        family: KernelFamily | None,
        sites: Held | None = None,
        rank: int | None = None,
    ) -> None:
        self._problem, self._family, self._rank = problem, family, rank
        self._likelihood = MarginalLikelihood(part, sites)

    def maximize(
        self,
        parameters: Parameters,
        prior: Any,
        revise: Revision | None = None,
        is_near: bool = False,
    ) -> Mode:
        """From `parameters`. Between ascents, `revise` gives the prior better settings.

        The start `is_near` if it is the maximum for a large part of the table. The prior's settings
        then need no second revision, and so the first ascent that converges is the last.
        """
        n_ascents, log_likelihood = 0, -np.inf
        while True:
            coordinates = self._about(parameters.of_full_rank())
            origin = coordinates.at_origin
            evaluation, information = self._evaluate(origin)
            prior = revise(prior, origin.parameters, evaluation) if revise else prior
            objective = Objective(coordinates, prior, self._log_likelihood)
            start = with_prior(
                prior, origin, evaluation.log_likelihood, origin.pullback(evaluation.score)
            )
            if not np.isfinite(start.value):
                raise FloatingPointError(
                    f"the objective under {prior!r} is not finite, so it has no maximum"
                )
            curvature = curvature_of(coordinates, information, prior)
            tolerance = self._tolerance(coordinates, curvature - information)
            max_steps = _STEPS if n_ascents or is_near else _FIRST_STEPS
            ascent = objective.ascend(start, curvature, max_steps, tolerance)

            # An ascent starts below the last one's end if a kernel's logit was clipped.
            last_end = log_likelihood + prior.log_density(self._problem, parameters)
            gain = ascent.end.value - max(start.value, last_end)
            parameters, n_ascents = ascent.end.point.parameters, n_ascents + 1
            log_likelihood = ascent.end.value - prior.log_density(self._problem, parameters)
            is_over = (ascent.converged or ascent.failed) and gain < 5 * tolerance
            is_over |= ascent.converged and is_near
            if is_over or n_ascents == MAX_ASCENTS:
                return Mode(
                    parameters=parameters,
                    prior=prior,
                    value=ascent.end.value,
                    coordinates=coordinates,
                    curvature=curvature,
                    failure=_failure(ascent, evaluation, is_over),
                    sites=self._likelihood.sites,
                )

    def _about(self, parameters: Parameters) -> Coordinates:
        return Coordinates(self._problem, parameters, self._family, self._rank)

    def _evaluate(self, origin: Point) -> tuple[Evaluation, Floats]:
        """With the information in the coordinates."""
        evaluation = self._likelihood.evaluate(origin.model, with_information=True)
        assert evaluation.information
        return evaluation, information_at(origin, evaluation.information)

    def _log_likelihood(self, point: Point) -> tuple[float, Floats]:
        evaluation = self._likelihood.evaluate(point.model)
        return evaluation.log_likelihood, point.pullback(evaluation.score)

    def _tolerance(self, coordinates: Coordinates, prior_curvature: Floats) -> float:
        """The gain that is not worth a step."""
        # The damping is the same for every variance, so any unevenness is a prior's.
        of_covariance = prior_curvature.diagonal()[coordinates.places["covariance"]]
        has_prior = of_covariance.size and np.ptp(of_covariance) > 1e-3
        # A kernel that only centres the prior need not be as exact as the outermost units allow.
        level = 0 if self._family is self._problem.family else -1
        panel = self._likelihood.problem.panel
        n_units = max(panel.nesting.counts[level], panel.n_rows / DENSE_ROWS)
        return (_GAIN if has_prior else _GAIN_ON_A_PLATEAU) * max(1, n_units / MANY_UNITS)


def _failure(ascent: Ascent, evaluation: Evaluation, is_over: bool) -> str:
    if not is_over:
        return RAN_OUT
    if ascent.failed:
        return "its last line search found no higher point"
    return "expectation propagation ran out of sweeps" if evaluation.n_unconverged else ""


def stages(problem: Problem) -> list[Problem]:
    """Ever larger parts of the table, ending with the whole."""
    panel, parts, size = problem.panel, [], _FIRST_ROWS
    while 2 * size < panel.n_rows:
        # Rows are left out only to keep enough subjects, since fewer rows hide the small
        # components. They are staggered, so that no time is left out.
        least = min(max(_MIN_SUBJECTS, 10 * panel.design.shape[1]), panel.n_subjects)
        widest = -(-panel.n_rows * least // (panel.n_subjects * size))
        strides = np.clip(panel.counts // DENSE_ROWS, 1, widest)
        firsts = np.arange(panel.n_subjects) % strides
        counts = -((firsts - panel.counts) // strides)
        wanted = max(panel.n_subjects * size // counts.sum(), least)
        chosen = panel.nesting.sample(wanted, least, np.random.default_rng(0))
        strides, counts = strides[chosen], counts[chosen]
        steps = ranges(np.zeros_like(counts), counts) * np.repeat(strides, counts)
        rows = np.repeat((panel.offsets[:-1] + firsts)[chosen], counts) + steps
        parts.append(attrs.evolve(problem, panel=panel.pick(chosen, counts, rows)))
        size *= 8
    return [*parts, problem]
