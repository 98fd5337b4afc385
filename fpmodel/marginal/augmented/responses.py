"""The number r(y) whose mean the augmented equations match, and its forecasts.

It is scaled so that its expectation rises with the latent mean at the rate tau, which is the
precision of a typical row's site.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import Normal
from fpmodel.model.model import BlockModel, Model
from fpmodel.model.parameters import DIFFERENCE_STEP
from fpmodel.model.problem import Problem

_TINY = 1e-12


class Sloped(NamedTuple):
    """A `value` at each row, and the `slope` of the forecast in the row's latent mean."""

    value: Floats
    slope: Floats


class Response(ABC):
    """`precision` has tau for each bin of time."""

    precision: Floats

    @abstractmethod
    def expected(self, model: BlockModel, latent: Normal, bins: Ints) -> Sloped:
        """E[r(y)] for the model's rows, in these `bins`, when eta is distributed as `latent`."""

    @abstractmethod
    def residuals(self, approximation: Approximation, bins: Ints) -> Sloped:
        """r(y), less its expectation given all the unit's rows."""


@attrs.frozen(eq=False)
class LatentResponse(Response):
    """For outcomes with units: tau eta. A row's residual is then its score, and without weights
    the equations are the likelihood's own."""

    precision: Floats

    def expected(self, model: BlockModel, latent: Normal, bins: Ints) -> Sloped:
        return Sloped(self.precision[bins] * latent.mean, slope=self.precision[bins])

    def residuals(self, approximation: Approximation, bins: Ints) -> Sloped:
        posterior = approximation.posterior
        return Sloped(posterior.site_scores, slope=posterior.sites.precision)


@attrs.frozen(eq=False)
class MeanResponse(Response):
    """For counts and other outcomes with a mean: y, times one of the `multipliers` (bin,).

    So a group's fitted total at a visit is its observed total, whatever the exposures.
    """

    precision: Floats
    multipliers: Floats

    def expected(self, model: BlockModel, latent: Normal, bins: Ints) -> Sloped:
        return Sloped(*(each * self.multipliers[bins] for each in _sloped(_means, model, latent)))

    def residuals(self, approximation: Approximation, bins: Ints) -> Sloped:
        model = approximation.model
        forecast = self.expected(model, approximation.posterior.marginal, bins)
        observed = model.block.panel.outcomes[:, 0] * self.multipliers[bins]
        return forecast._replace(value=observed - forecast.value)


@attrs.frozen(eq=False)
class EventResponse(Response):
    """For yes/no and graded outcomes: a score for each event.

    With an event's mean chance p and its mean slope d in a bin, the score is in proportion to
    d / p, the derivative of log p. The row's information is I = E[sum of d^2 / p], and a Gaussian
    row with the same information would have the variance 1 / I = K(t, t) + 1 / tau.

    Attributes
    ----------
    scores, slopes : (bin, event)
        r, and d.
    """

    precision: Floats
    scores: Floats
    slopes: Floats

    def expected(self, model: BlockModel, latent: Normal, bins: Ints) -> Sloped:
        return Sloped(
            *(np.vecdot(each, self.scores[bins]) for each in _sloped(chances, model, latent))
        )

    def residuals(self, approximation: Approximation, bins: Ints) -> Sloped:
        model = approximation.model
        forecast = self.expected(model, approximation.posterior.marginal, bins)
        return forecast._replace(value=np.vecdot(events(model), self.scores[bins]) - forecast.value)

    def beyond_shift(self, residuals: Floats, bins: Ints) -> Floats:
        """Residuals (row, event), less what a shift of the latent mean would make of them."""
        shifts = np.vecdot(residuals, self.scores[bins]) / self.precision[bins]
        return residuals - shifts[:, None] * self.slopes[bins]


def has_events(problem: Problem) -> bool:
    link = problem.link
    return link.standardized and link.events(problem.panel.outcomes[:1]) is not None


def has_own_equations(problem: Problem) -> bool:
    """Whether averages need other equations than the likelihood's, even without weights."""
    return has_events(problem) or problem.link.defines("mean")


def response_at(likelihood: MarginalLikelihood, model: Model) -> Response:
    """It is the same for all subjects, so the residuals of each arm add up to 0 at each visit."""
    problem = likelihood.problem
    if has_events(problem):
        return _event_response(problem, model)
    total = likelihood.total(model, lambda each: each.posterior.sites.precision.sum())
    precision = np.full(problem.n_bins, total / problem.panel.n_rows)
    if not problem.link.defines("mean"):
        return LatentResponse(precision)

    def on_block(block: Block) -> Floats:
        rows, bins = model.on(block), block.grid_bins[block.points]
        slopes = _sloped(_means, rows, unconditional(rows)).slope
        return np.array([np.bincount(bins, each, problem.n_bins) for each in (None, slopes)])

    counts, slopes = problem.blocks().total(on_block)
    return MeanResponse(precision, precision * counts / np.where(slopes, slopes, np.inf))


def _event_response(problem: Problem, model: Model) -> EventResponse:
    n_bins = problem.n_bins

    def on_block(block: Block) -> Floats:
        rows, bins = model.on(block), block.grid_bins[block.points]
        found = _sloped(chances, rows, latent := unconditional(rows))
        information = np.sum(found.slope**2 / (found.value + _TINY), axis=1)
        columns = np.ones(len(bins)), latent.variance, information, *found.value.T, *found.slope.T
        return np.array([np.bincount(bins, column, n_bins) for column in columns])

    counts, *sums = problem.blocks().total(on_block)
    variance, information, *of_events = sums / np.maximum(counts, 1)
    mean_chances, slopes = np.split(np.transpose(of_events), 2, axis=1)
    precision = (information + _TINY) / (1 - information * variance)
    scores = slopes / (mean_chances + _TINY)
    scores *= (precision / (np.vecdot(scores, slopes) + _TINY))[:, None]
    return EventResponse(precision, scores, slopes)


def unconditional(model: BlockModel) -> Normal:
    """The distribution of each row's eta, given the covariates alone."""
    loadings = model.loadings()
    return Normal(model.predictor.mean, np.vecdot(loadings, loadings)[model.block.points])


def chances(model: BlockModel, latent: Normal) -> Floats:
    """(row, event)."""
    return _all_events(model.model.likelihood.event_probability(*latent, model.auxiliary))


def events(model: BlockModel) -> Floats:
    """(row, event): 1 where it happened."""
    return _all_events(model.model.likelihood.events(model.block.panel.outcomes))


def _means(model: BlockModel, latent: Normal) -> Floats:
    outcomes = model.block.panel.outcomes
    means = model.model.likelihood.expected_outcome(*latent, model.auxiliary, outcomes)
    assert means is not None
    return means


def _sloped(
    function: Callable[[BlockModel, Normal], Floats], model: BlockModel, latent: Normal
) -> Sloped:
    value = function(model, latent)
    moved = function(model, latent._replace(mean=latent.mean + DIFFERENCE_STEP))
    return Sloped(value, slope=(moved - value) / DIFFERENCE_STEP)


def _all_events(values: Floats | None) -> Floats:
    """A lone event is joined by its opposite."""
    assert values is not None
    return values if values.ndim == 2 else np.column_stack([1 - values, values])
