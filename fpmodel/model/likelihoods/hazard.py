"""The time of an event, such as death or dropout."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from attrs.validators import instance_of

from fpmodel.base.arrays import Bools, Floats
from fpmodel.data.joint.events import EXPOSURE, as_events
from fpmodel.model.bases import Basis
from fpmodel.model.likelihoods.base import Columns, Likelihood
from fpmodel.model.likelihoods.independent import Guess, LatentScale

# The midpoint rule on so many stretches is within 0.2% of the integral of a hazard that grows a
# hundredfold. There are at least two for each basis function, so that no wiggle lies between them.
_FEWEST_STRETCHES = 24


@attrs.frozen
class HazardLink(Likelihood):
    """An event that happens at most once, at the hazard exp(eta(t)), with right censoring.

        log p = event * eta(T) - integral of exp(eta(t)), from the subject's first row to T

    The outcome is 1 if the event happened at T, and 0 if the subject was censored then. The
    intercept's curve is the log of the baseline hazard, per unit of time. Its formula needs
    `current(y)`, for another outcome y of the fit.

    Parameters
    ----------
    time : str
        The column of T, in the units of the fit's `time`.
    """

    time: str = attrs.field(validator=instance_of(str))

    @property
    def event_time(self) -> str:
        return self.time

    @property
    def columns(self) -> tuple[str, ...]:
        """The fit makes a row for each stretch at risk, and one more for each event."""
        return (EXPOSURE,)

    def describe(self) -> str:
        return f"the event or its censoring is at {self.time!r}"

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats:
        """With the subject's status in all its rows. `with_events` leaves it in the event's."""
        return np.column_stack([as_events(outcome), table[EXPOSURE].to_numpy(float)])

    def log_probability(self, y: Floats, latent: Floats, rows: Columns, **_: Any) -> Floats:
        return y * latent - np.exp(latent + np.log(rows[EXPOSURE]))

    def latent_scale(self, outcomes: Floats, offset: Floats) -> LatentScale:
        """The crude rate, with one unit of log hazard about it."""
        rate = outcomes[:, 0].sum() / (outcomes[:, 1] @ np.exp(offset))
        return LatentScale([Guess(float(np.log(rate)), np.empty(0))], variance=1 / 2)

    def bounded_sides(self, outcomes: Floats) -> Bools:
        return outcomes.T > 0


def stretch_edges(basis: Basis) -> Floats:
    """On [0, 1]. They are even on the mean of time and the basis's clock, since the hazard may
    change quickly on either."""
    times = np.linspace(0, 1, 1001)
    count = max(_FEWEST_STRETCHES, 2 * basis.evaluate(times[:1]).shape[1])
    return np.interp(np.linspace(0, 1, count + 1), (times + basis.read_clock(times)) / 2, times)
