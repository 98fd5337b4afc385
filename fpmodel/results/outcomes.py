"""The expected outcome among all subjects who share a row of the designs."""

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.augmented.calibration import Calibrated
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.terms import row_curves
from fpmodel.results.curves import Quantity


def expected_outcomes(
    problem: Problem, rows: Floats, times: Floats, when: Ints, of_events: bool
) -> Quantity:
    """(row, event): the integral of P(event | eta) N(eta; mean, K(t, t)), or else that mean.

    `rows` (row, column) holds the two designs side by side, each at the time `times[when]`.
    """
    values, layout = problem.process.basis.evaluate(times), problem.panel.layout

    def outcomes(parameters: Parameters) -> Floats:
        scaled = values / problem.scale(values, parameters)[:, None]

        def mean_under(locations: Floats) -> Floats:
            part = parameters.split(locations)
            curves = np.vstack(
                [part["coef"] @ scaled.T, row_curves(layout, values, part["row_coef"])]
            )
            return np.einsum("nc,nc->n", rows, curves.T[when])

        mean = mean_under(parameters.locations)
        if not of_events:
            return mean[:, None]
        variance = np.vecdot(scaled @ parameters.covariance, scaled)[when]
        chances = problem.link.event_probability(mean, variance, parameters)
        if chances is None:
            raise ValueError(f"{problem.link!r} defines no event to give a probability of")
        if isinstance(parameters, Calibrated):
            return parameters.corrected(chances, mean_under)
        return chances[:, None] if chances.ndim == 1 else chances

    return outcomes


def on_grid(
    problem: Problem, design: Floats, row_design: Floats, times: Floats, of_events: bool
) -> Quantity:
    """(subject, event, time), for a `row_design` of shape (subject, time or 1, column)."""
    rows, shape = side_by_side(design, row_design), (len(design), len(times))
    rows = np.broadcast_to(rows, (*shape, rows.shape[2])).reshape(-1, rows.shape[2])
    when = np.tile(np.arange(len(times)), len(design))
    outcomes = expected_outcomes(problem, rows, times, when, of_events)

    def by_subject(parameters: Parameters) -> Floats:
        values = outcomes(parameters)
        return values.reshape(*shape, values.shape[1]).mT

    return by_subject


def side_by_side(design: Floats, row_design: Floats) -> Floats:
    """(subject, time or 1, column)."""
    return np.concatenate([np.repeat(design[:, None], row_design.shape[1], 1), row_design], axis=2)
