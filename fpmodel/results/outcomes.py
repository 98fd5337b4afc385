"""The expected outcome among all subjects who share a row of the designs."""

from functools import cached_property
from typing import Literal, NamedTuple

import attrs
import numpy as np
from scipy.sparse import bsr_array

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.augmented.calibration import Calibrated
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.rows import population_variance
from fpmodel.model.terms import row_curves
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import LOG, PLAIN, PROBIT, Transform

# The events' chances, the likelihood's own `quantity` per unit of exposure, or the latent mean.
What = Literal["event", "outcome", "latent"]


class Designs(NamedTuple):
    """The designs of the `mean`, of the formulas for the parameters of the `link`, and of the
    `random` terms, as `Panel.random_columns` has it."""

    mean: Floats
    link: Floats
    random: Floats


def expected_outcomes(
    problem: Problem, rows: Designs, times: Floats, when: Ints, what: What
) -> Quantity:
    """(row, event): the integral of E[outcome | eta] N(eta; mean, variance), without any offset.

    `rows.mean` (row, column) holds the two designs side by side, each at the time `times[when]`.
    """
    return RowOutcomes(problem, rows, problem.process.basis.evaluate(times), when, what)


@attrs.frozen(eq=False)
class RowOutcomes:
    """`expected_outcomes`, for the basis's `values` at the times.

    A row's first predictor is its latent mean, and any others are its grades' corrections.
    """

    problem: Problem
    rows: Designs
    values: Floats
    when: Ints
    what: What

    def __call__(self, parameters: Parameters) -> Floats:
        return self.given(parameters, self.predictors(parameters))

    def predictors(self, parameters: Parameters) -> Floats:
        """(predictor, row)."""
        curves = predictor_curves(self.problem, self.values, parameters)
        return np.array([self._design @ each.ravel() for each in curves])

    def given(self, parameters: Parameters, predictors: Floats) -> Floats:
        """(row, event), with these `predictors` in place of the parameters' own."""
        problem, link, mean = self.problem, self.problem.link, predictors[0]
        if self.what == "latent":
            return mean[:, None]
        function = link.event_probability if self.what == "event" else link.expected_outcome
        random = self.rows.random
        variance = population_variance(problem, parameters, self.values, self.when, random)
        expected = function(mean, variance, problem.auxiliary(parameters, self.rows.link))
        if expected is None:
            raise ValueError(f"{link!r} defines no event to give a probability of")
        if isinstance(parameters, Calibrated):
            return parameters.corrected(expected, predictors[1:].T)
        return expected[:, None] if expected.ndim == 1 else expected

    @cached_property
    def _design(self) -> bsr_array:
        """(row, time * column): each row's columns stand at its own time."""
        n_rows, n_columns = self.rows.mean.shape
        blocks = np.ascontiguousarray(self.rows.mean)[:, None]
        shape = n_rows, len(self.values) * n_columns
        return bsr_array((blocks, self.when, np.arange(n_rows + 1)), shape=shape)


def predictor_curves(problem: Problem, values: Floats, parameters: Parameters) -> Floats:
    """(predictor, time, column): what the designs' columns are multiplied by in `RowOutcomes`."""
    scaled = values / problem.scale(values, parameters)[:, None]

    def under(locations: Floats) -> Floats:
        ends = np.cumsum([parameters.coef.size, problem.n_row_coef])
        coef, row_coef, _ = np.split(locations, ends)
        of_subjects = coef.reshape(parameters.coef.shape) @ scaled.T
        return np.vstack([of_subjects, row_curves(problem.panel.layout, values, row_coef)]).T

    corrections = parameters.corrections if isinstance(parameters, Calibrated) else ()
    return np.array([under(parameters.locations), *map(under, corrections)])


def on_grid(problem: Problem, design: Floats, rows: Designs, times: Floats, what: What) -> Quantity:
    """(subject, event, time), for the `rows`' designs of shape (subject, time or 1, column)."""
    shape = len(design), len(times)
    flat = Designs._make(
        np.broadcast_to(each, (*shape, each.shape[2])).reshape(shape[0] * shape[1], each.shape[2])
        for each in (side_by_side(design, rows.mean), rows.link, rows.random)
    )
    when = np.tile(np.arange(len(times)), len(design))
    outcomes = expected_outcomes(problem, flat, times, when, what)

    def by_subject(parameters: Parameters) -> Floats:
        values = outcomes(parameters)
        return values.reshape(*shape, values.shape[1]).mT

    return by_subject


def side_by_side(design: Floats, row_design: Floats) -> Floats:
    """(subject, time or 1, column)."""
    return np.concatenate([np.repeat(design[:, None], row_design.shape[1], 1), row_design], axis=2)


def outcome_transform(link: Likelihood) -> Transform:
    """The scale on which the band of an expected outcome is symmetric."""
    if link.quantity == "probability":
        return PROBIT
    return LOG if link.is_positive else PLAIN


def possible_events(link: Likelihood, parameters: Parameters) -> Ints:
    """Which entries of an expected outcome can occur. Refuses a likelihood that has none."""
    # So wide a distribution reaches every grade but those that the data never held.
    variance = np.full(1, 1e6 * link.standardized)
    with np.errstate(all="ignore"):
        expected = link.expected_outcome(np.zeros(1), variance, Auxiliary.typical(parameters))
    if expected is None:
        what, method = ("event", "probability") if link.standardized else ("mean", "mean")
        raise ValueError(
            f"{link!r} defines no {what} to compare. It needs a `{method}` method, and a saved fit "
            "needs it in fpmodel.load's components="
        )
    return np.flatnonzero(expected) if link.standardized else np.arange(1)
