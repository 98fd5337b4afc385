"""What the model expects of groups, on average, and how sure it is."""

from collections.abc import Sequence

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.parameters import Parameters
from fpmodel.results.bands import Uncertainty
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import PLAIN, PROBIT
from fpmodel.results.estimands import Estimand, band
from fpmodel.results.outcomes import Designs, What, expected_outcomes, on_grid
from fpmodel.results.record import Grid, Record

_AT_ONCE = 500
# A band takes hundreds of averages, and its width hardly depends on who is in them.
_MEMBERS_FOR_BAND = 60


def average(
    record: Record,
    grid: Grid | None,
    groups: Sequence[Ints],
    of_events: bool,
    errors: Uncertainty | None,
    level: float,
) -> Floats:
    """The mean over each group's members of the events' chances, or else of the latent mean.

    The members are subjects on a `grid` of times, or else rows. The shape is (curve, group, time,
    event): the estimate, and with `errors` its band's two ends. The band is that of a few members'
    mean, shifted on the transformed scale to the mean of all.
    """
    distribution = errors._for_averages(None) if errors else None
    centre = distribution.centre if distribution else record.parameters
    few = [members[:: -(-len(members) // _MEMBERS_FOR_BAND)] for members in groups]
    chosen, sizes = np.concatenate(few), np.array([*map(len, few)])
    what: What = "event" if of_events else "latent"
    transform = PROBIT if of_events else PLAIN

    def outcomes(members: Ints, nodes: Grid) -> Quantity:
        """(member, event, time). No covariate changes where the members are subjects."""
        problem, panel = record.problem, record.cohort.panel
        if grid is not None:
            firsts = panel.offsets[members]
            rows = Designs(panel.row_design[firsts, None], panel.link_design[firsts, None])
            return on_grid(problem, panel.design[members], rows, nodes.scaled, what)
        of_mean = np.hstack([panel.design[panel.owners(members)], panel.row_design[members]])
        rows = Designs(of_mean, panel.link_design[members])
        times, when = np.unique(panel.times[members], return_inverse=True)
        of_rows = expected_outcomes(problem, rows, times, when, what)
        return lambda parameters: of_rows(parameters)[..., None]

    def estimand_at(nodes: Grid) -> Estimand:
        of_chosen = outcomes(chosen, nodes)

        def in_full(members: Ints) -> Floats:
            parts = np.array_split(members, -(-len(members) // _AT_ONCE))
            sums = [outcomes(part, nodes)(centre).sum(axis=0) for part in parts]
            return np.sum(sums, axis=0) / len(members)

        def roughly(parameters: Parameters) -> Floats:
            sums = np.add.reduceat(of_chosen(parameters), np.cumsum(sizes) - sizes)
            return transform.forward(sums / sizes[:, None, None])

        gap = transform.forward(np.array([*map(in_full, groups)])) - roughly(centre)
        return Estimand(lambda at: transform.back(roughly(at) + gap), has_parts=True)

    times = grid or record.grid(record.cohort.times.distinct[:1])
    if distribution is None:
        return estimand_at(times).quantity(centre).mT[None]
    limits = band(distribution, estimand_at, times, level, transform, False).limits
    return np.array([limits[name].mT for name in ("estimate", "lower", "upper")])
