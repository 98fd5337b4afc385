"""What the model expects of groups, on average, and how sure it is."""

from collections.abc import Callable, Sequence

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.conditioning import Normal
from fpmodel.model.parameters import Parameters
from fpmodel.model.rows import population_moments, row_mean
from fpmodel.model.terms import mean_weights
from fpmodel.results.bands import Uncertainty
from fpmodel.results.distribution import PLAIN, PROBIT
from fpmodel.results.record import Record

# For some members: the mean of their latent curves (member, time), and the variance about it.
Moments = Callable[[Parameters, Ints], Normal]
_AT_ONCE = 500
# A band takes hundreds of averages, and its width hardly depends on who is in them.
_MEMBERS_FOR_BAND = 60


def of_subjects(record: Record, times: Floats) -> Moments:
    """Whole curves at `times` on [0, 1], for a fit in which no covariate changes."""
    problem, panel = record.problem, record.cohort.panel

    def moments(parameters: Parameters, subjects: Ints) -> Normal:
        rows = panel.row_design[panel.offsets[subjects], None]
        return Normal(*population_moments(problem, parameters, panel.design[subjects], rows, times))

    return moments


def of_rows(record: Record) -> Moments:
    """Each row at its own time and covariates."""
    problem, panel = record.problem, record.cohort.panel
    owners = panel.owners()

    def moments(parameters: Parameters, rows: Ints) -> Normal:
        at_rows = row_mean(problem, parameters, rows)
        mean = at_rows.given(mean_weights(panel.design[owners[rows]], parameters))
        return Normal(mean[:, None], variance=parameters.variances(at_rows.values)[:, None])

    return moments


def average(
    record: Record,
    moments: Moments,
    groups: Sequence[Ints],
    of_events: bool,
    errors: Uncertainty | None,
    level: float,
) -> Floats:
    """The mean over each group's members of the events' chances, or else of the latent mean.

    The shape is (curve, group, time, event): the estimate, and with `errors` its band's two ends.
    The band is that of a few members' mean, shifted on the transformed scale to the mean of all.
    """

    def by_member(parameters: Parameters, members: Ints) -> Floats:
        latent = moments(parameters, members)
        if not of_events:
            return latent.mean[..., None]
        chances = record.problem.link.event_probability(latent.mean, latent.variance, parameters)
        assert chances is not None
        return chances.reshape(*latent.mean.shape, -1)

    def in_full(members: Ints) -> Floats:
        parts = np.array_split(members, -(-len(members) // _AT_ONCE))
        sums = [by_member(record.parameters, part).sum(axis=0) for part in parts]
        return np.sum(sums, axis=0) / len(members)

    estimate = np.array([*map(in_full, groups)])
    if errors is None:
        return estimate[None]
    few = [members[:: -(-len(members) // _MEMBERS_FOR_BAND)] for members in groups]
    chosen, sizes = np.concatenate(few), np.array([*map(len, few)])
    transform = PROBIT if of_events else PLAIN
    forward, back = transform.forward, transform.back

    def roughly(parameters: Parameters) -> Floats:
        sums = np.add.reduceat(by_member(parameters, chosen), np.cumsum(sizes) - sizes)
        return forward(sums / sizes[:, None, None])

    gap = forward(estimate) - roughly(record.parameters)
    limits = errors._distribution.limits(lambda p: back(roughly(p) + gap), level, transform)
    return np.array([estimate, limits["lower"], limits["upper"]])
