"""The expected outcome among all subjects who share a row of the designs."""

from typing import Literal, NamedTuple

import numpy as np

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
    values, layout, link = problem.process.basis.evaluate(times), problem.panel.layout, problem.link
    function = link.event_probability if what == "event" else link.expected_outcome

    def outcomes(parameters: Parameters) -> Floats:
        scaled = values / problem.scale(values, parameters)[:, None]

        def mean_under(locations: Floats) -> Floats:
            coef, row_coef, _ = np.split(
                locations, np.cumsum([parameters.coef.size, problem.n_row_coef])
            )
            of_subjects = coef.reshape(parameters.coef.shape) @ scaled.T
            curves = np.vstack([of_subjects, row_curves(layout, values, row_coef)])
            return np.einsum("nc,nc->n", rows.mean, curves.T[when])

        mean = mean_under(parameters.locations)
        if what == "latent":
            return mean[:, None]
        variance = population_variance(problem, parameters, values, when, rows.random)
        expected = function(mean, variance, problem.auxiliary(parameters, rows.link))
        if expected is None:
            raise ValueError(f"{link!r} defines no event to give a probability of")
        if isinstance(parameters, Calibrated):
            return parameters.corrected(expected, mean_under)
        return expected[:, None] if expected.ndim == 1 else expected

    return outcomes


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
