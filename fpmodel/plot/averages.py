"""What the model expects of groups, on average, and how sure it is."""

from collections.abc import Sequence

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.columns import with_columns
from fpmodel.model.parameters import Parameters
from fpmodel.model.rows import population_variance
from fpmodel.plot.compared import Compared
from fpmodel.plot.exposure import expected_at_rows
from fpmodel.results.bands import Uncertainty
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import PLAIN, PROBIT
from fpmodel.results.estimands import Estimand, band
from fpmodel.results.outcomes import Designs, What, expected_outcomes, on_grid, outcome_transform
from fpmodel.results.record import Grid, Record

_AT_ONCE = 500
# A band takes hundreds of averages, and its width hardly depends on who is in them.
_MEMBERS_FOR_BAND = 60


def average(
    record: Record,
    grid: Grid | None,
    groups: Sequence[Ints],
    compared: Compared,
    errors: Uncertainty | None,
    level: float,
) -> Floats:
    """The mean over each group's members of what is `compared`.

    The members are subjects on a `grid` of times, or else rows, which count by their exposure. The
    shape is (curve, group, time, event): the estimate, and with `errors` its band's two ends. The
    band is that of a few members' mean, shifted on the transformed scale to the mean of all.
    """
    distribution = errors._for_averages(None) if errors else None
    centre = distribution.centre if distribution else record.parameters
    few = [members[:: -(-len(members) // _MEMBERS_FOR_BAND)] for members in groups]
    chosen, sizes = np.concatenate(few), np.array([*map(len, few)])
    starts = np.cumsum(sizes) - sizes
    transforms = {"event": PROBIT, "latent": PLAIN}
    transform = transforms.get(compared.what) or outcome_transform(record.problem.link)
    weights = compared.exposures if grid is None else np.ones(record.cohort.panel.n_subjects)
    weights = weights[:, None, None]

    def outcomes(members: Ints, nodes: Grid) -> Quantity:
        if grid is None:
            return _of_rows(record, members, compared)
        return _of_subjects(record, members, nodes, compared.what)

    def estimand_at(nodes: Grid) -> Estimand:
        of_chosen = outcomes(chosen, nodes)

        def in_full(members: Ints) -> Floats:
            parts = np.array_split(members, -(-len(members) // _AT_ONCE))
            sums = [np.sum(weights[part] * outcomes(part, nodes)(centre), 0) for part in parts]
            return np.sum(sums, axis=0) / weights[members].sum()

        def roughly(parameters: Parameters) -> Floats:
            sums = np.add.reduceat(weights[chosen] * of_chosen(parameters), starts)
            return transform.forward(sums / np.add.reduceat(weights[chosen], starts))

        gap = transform.forward(np.array([*map(in_full, groups)])) - roughly(centre)
        return Estimand(lambda at: transform.back(roughly(at) + gap), has_parts=True)

    times = grid or record.grid(record.cohort.times.distinct[:1])
    if distribution is None:
        return estimand_at(times).quantity(centre).mT[None]
    limits = band(distribution, estimand_at, times, level, transform, False).limits
    return np.array([limits[name].mT for name in ("estimate", "lower", "upper")])


def _of_subjects(record: Record, subjects: Ints, grid: Grid, what: What) -> Quantity:
    """(subject, event, time). Of what it depends on, only time may change within a subject."""
    schema, panel, covariates = record.schema, record.cohort.panel, record.cohort.covariates
    firsts = panel.offsets[subjects]
    link_design = panel.link_design[firsts, None]
    if schema.time in covariates.changing and what != "latent":
        owners = np.repeat(subjects, len(grid.times))
        frame = covariates.frame(np.searchsorted(covariates.owners, owners))
        frame = with_columns(frame, {schema.time: np.tile(grid.times, len(subjects))})
        link_design = schema.link_design(covariates, owners, frame)
        link_design = link_design.reshape(len(subjects), len(grid.times), -1)
    rows = Designs(
        panel.row_design[firsts, None], link_design, panel.random_columns(firsts)[:, None]
    )
    return on_grid(record.problem, panel.design[subjects], rows, grid.scaled, what)


def _of_rows(record: Record, rows: Ints, compared: Compared) -> Quantity:
    """(row, event, 1), per unit of exposure."""
    problem, panel = record.problem, record.cohort.panel
    of_mean = np.hstack([panel.design[panel.owners(rows)], panel.row_design[rows]])
    designs = Designs(of_mean, panel.link_design[rows], panel.random_columns(rows))
    times, when = np.unique(panel.times[rows], return_inverse=True)
    if not compared.needs_rows:
        per_unit = expected_outcomes(problem, designs, times, when, compared.what)
        return lambda parameters: per_unit(parameters)[..., None]
    latent = expected_outcomes(problem, designs, times, when, "latent")
    values = problem.process.basis.evaluate(times)

    def with_offsets(parameters: Parameters) -> Floats:
        mean, of_events = latent(parameters)[:, 0], compared.what == "event"
        variance = population_variance(problem, parameters, values, when, designs.random)
        expected = expected_at_rows(record, parameters, rows, mean, variance, of_events)
        return expected.reshape(len(rows), -1, 1) / compared.exposures[rows, None, None]

    return with_offsets
