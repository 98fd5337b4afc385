"""What the model expects of groups, on average, and how sure it is."""

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.columns import with_columns
from fpmodel.model.parameters import Parameters
from fpmodel.model.rows import item_curves, population_variance
from fpmodel.plot.canvas import row_weights
from fpmodel.plot.compared import Compared
from fpmodel.plot.exposure import expected_at_rows
from fpmodel.results.bands import Uncertainty
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import PLAIN, PROBIT
from fpmodel.results.estimands import Estimand, band
from fpmodel.results.outcomes import Designs, What, expected_outcomes, on_grid, outcome_transform
from fpmodel.results.record import Grid, Record
from fpmodel.results.row_designs import row_designs

_SUBJECTS_AT_ONCE, _ROWS_AT_ONCE = 500, 10_000
# A band takes hundreds of averages, and its width hardly depends on who is in them.
_MEMBERS_FOR_BAND = 60


@attrs.frozen(eq=False)
class Averages:
    """Means over each group's members of what is `compared`, by their sampling weights.

    Each result is (curve, group, time, event): the estimate, and with `errors` and a `level` its
    band's two ends. Rows count by their exposure too, and give one time.
    """

    record: Record
    compared: Compared
    errors: Uncertainty | None
    level: float | None

    def of_subjects(self, groups: Sequence[Ints], grid: Grid) -> Floats:
        outcomes = partial(_of_subjects, self.record, self.compared.what)
        return self._means(groups, self.record.cohort.panel.weights, outcomes, grid)

    def of_rows(self, groups: Sequence[Ints]) -> Floats:
        panel = self.record.cohort.panel

        def outcomes(rows: Ints, _: Grid) -> Quantity:
            of_mean = np.hstack([panel.design[panel.owners(rows)], panel.row_design[rows]])
            designs = Designs(of_mean, panel.link_design[rows], panel.random_columns(rows))
            return _of_rows(self.record, self.compared, rows, designs)

        return self._means(groups, self._row_sizes, outcomes)

    def of_rows_given(self, groups: Sequence[Ints], names: list[str], donors: Ints) -> Floats:
        """(curve, group, donor, event): as if all the rows had each donor row's values of the
        covariates `names`."""
        cells = [(rows, np.full(len(rows), donor)) for rows in groups for donor in donors]
        rows, given = np.hstack(cells)
        members = np.split(np.arange(len(rows)), np.cumsum([len(each) for each, _ in cells])[:-1])

        def outcomes(chosen: Ints, _: Grid) -> Quantity:
            designs = _designs_given(self.record, rows[chosen], names, given[chosen])
            return _of_rows(self.record, self.compared, rows[chosen], designs)

        curves = self._means(members, self._row_sizes[rows], outcomes)
        return curves.reshape(len(curves), len(groups), len(donors), -1)

    @property
    def _row_sizes(self) -> Floats:
        return self.compared.exposures * row_weights(self.record)

    def _means(
        self,
        groups: Sequence[Ints],
        weights: Floats,
        outcomes: Callable[[Ints, Grid], Quantity],
        grid: Grid | None = None,
    ) -> Floats:
        """The band is that of a few members' mean, shifted on the transformed scale to the mean of
        all."""
        record, weights = self.record, weights[:, None, None]
        distribution = self.errors._for_averages() if self.errors else None
        centre = distribution.centre if distribution else record.parameters
        few = [members[:: -(-len(members) // _MEMBERS_FOR_BAND)] for members in groups]
        chosen, sizes = np.concatenate(few), np.array([*map(len, few)])
        starts = np.cumsum(sizes) - sizes
        at_once = _ROWS_AT_ONCE if grid is None else _SUBJECTS_AT_ONCE
        transforms = {"event": PROBIT, "latent": PLAIN}
        transform = transforms.get(self.compared.what) or outcome_transform(record.problem.link)

        def estimand_at(nodes: Grid) -> Estimand:
            of_chosen = outcomes(chosen, nodes)

            def in_full(members: Ints) -> Floats:
                parts = np.array_split(members, -(-len(members) // at_once))
                sums = [np.sum(weights[part] * outcomes(part, nodes)(centre), 0) for part in parts]
                return np.sum(sums, axis=0) / weights[members].sum()

            def roughly(parameters: Parameters) -> Floats:
                sums = np.add.reduceat(weights[chosen] * of_chosen(parameters), starts)
                return transform.forward(sums / np.add.reduceat(weights[chosen], starts))

            gap = transform.forward(np.array([*map(in_full, groups)])) - roughly(centre)
            return Estimand(lambda at: transform.back(roughly(at) + gap), has_parts=True)

        times = grid or record.grid(record.cohort.times.distinct[:1])
        if distribution is None or self.level is None:
            return estimand_at(times).quantity(centre).mT[None]
        limits = band(distribution, estimand_at, times, self.level, transform, False).limits
        return np.array([limits[name].mT for name in ("estimate", "lower", "upper")])


def _of_subjects(record: Record, what: What, subjects: Ints, grid: Grid) -> Quantity:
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


def covariates_at(record: Record, rows: Ints) -> pd.DataFrame:
    """All the covariates of these fitted rows."""
    known = record.cohort.covariates
    if known.has_changing:
        return known.frame(rows)
    return known.fixed.iloc[record.cohort.panel.owners(rows)].reset_index(drop=True)


def _designs_given(record: Record, rows: Ints, names: list[str], donors: Ints) -> Designs:
    """Of fitted `rows`, each with its donor's values of the covariates `names`."""
    schema, known, owners = record.schema, record.cohort.covariates, record.cohort.panel.owners
    given = covariates_at(record, donors)
    frame = with_columns(covariates_at(record, rows), {name: given[name] for name in names})
    # Each row stands as a subject of its own.
    alone = attrs.evolve(
        known, fixed=frame, changing=known.changing[[]], integrals=known.integrals[owners(rows)]
    )
    designs = row_designs(schema, alone, np.arange(len(rows)), frame)
    return designs._replace(mean=np.hstack([schema.design.subject_design(alone), designs.mean]))


def _of_rows(record: Record, compared: Compared, rows: Ints, designs: Designs) -> Quantity:
    """(row, event, 1), per unit of exposure.

    Each row has its own items' curves, as its outcome has. A mark holds few items, so it would
    leave a correct model's average over new ones.
    """
    problem, items = record.problem, record.cohort.panel.items[rows]
    times, when = np.unique(record.cohort.panel.times[rows], return_inverse=True)
    if not (compared.needs_rows or items.size):
        per_unit = expected_outcomes(problem, designs, times, when, compared.what)
        return lambda parameters: per_unit(parameters)[..., None]
    latent = expected_outcomes(problem, designs, times, when, "latent")
    values, of_events = problem.process.basis.evaluate(times), compared.what == "event"

    def given_rows(parameters: Parameters) -> Floats:
        mean = latent(parameters)[:, 0] + item_curves(problem, parameters, items, times, when).mean
        if compared.what == "latent":
            return mean[:, None, None]
        known = attrs.evolve(parameters, item_variances=np.empty(0)) if items.size else parameters
        variance = population_variance(problem, known, values, when, designs.random)
        expected = expected_at_rows(
            record, parameters, rows, mean, variance, of_events, designs.link
        )
        return expected.reshape(len(rows), -1, 1) / compared.exposures[rows, None, None]

    return given_rows
