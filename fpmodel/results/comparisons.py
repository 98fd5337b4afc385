"""Adjusted means, and their comparisons: the same subjects, given one value or another."""

from typing import Any, Literal, NamedTuple, get_args

import attrs
import numpy as np

from fpmodel.base.arrays import Bools, Floats, gauss_rule
from fpmodel.base.sizes import check_length
from fpmodel.base.warnings import warn
from fpmodel.data.columns import with_columns
from fpmodel.model.bases import times_at
from fpmodel.model.parameters import Parameters
from fpmodel.results.averages import Population
from fpmodel.results.distribution import RATIO, Difference, Transform, carried
from fpmodel.results.estimands import Estimand, describe_hidden
from fpmodel.results.outcomes import outcome_transform
from fpmodel.results.record import Grid, Record
from fpmodel.results.scenarios import (
    check_names,
    cohort_of,
    reported_events,
    subgroups_by,
    subject_weights,
    with_reference,
)

Kind = Literal["difference", "ratio", "odds_ratio"]
KINDS = get_args(Kind)
_N_EDGES = 21
_TINY = 1e-12


class Stretch(NamedTuple):
    """The times and the `shares` of a mean over time."""

    grid: Grid
    shares: Floats


class Request(NamedTuple):
    """The arguments that `Uncertainty.means` and `Uncertainty.comparisons` share."""

    variable: str
    values: Any
    by: str | None
    table: Any
    curves: Any
    unit: str | None
    cumulative: bool


@attrs.frozen(eq=False)
class Means:
    """A checked request for the mean outcome under each of the `values` of a `variable`.

    Attributes
    ----------
    population : with a scenario for each value
    within : the labels of any subgroups and grades
    """

    variable: str
    values: list[Any]
    population: Population
    within: dict[str, Any]
    cumulative: bool

    @classmethod
    def read(cls, record: Record, request: Request, reference: Any = None) -> "Means":
        schema, variable, table = record.schema, request.variable, request.table
        check_names(schema.design.formula, schema.time, variable, request.by, request.values)
        values = with_reference(schema.design, variable, request.values, reference)
        cohort = cohort_of(record, table, request.curves, {variable: values[0]})
        sampling = cohort.panel.weights if table is None else schema.weights_in(table, cohort)
        weights = subject_weights(schema, cohort, request.unit) * sampling
        covariates = cohort.covariates
        part = "fixed" if variable in covariates.fixed else "changing"
        frames = (with_columns(getattr(covariates, part), {variable: value}) for value in values)
        scenarios = [attrs.evolve(covariates, **{part: frame}) for frame in frames]
        groups, within = np.zeros(len(covariates.fixed), dtype=np.int64), dict[str, Any]()
        if request.by is not None:
            groups, within["group"] = subgroups_by(schema.design.formula, covariates, request.by)
        events, of_events = reported_events(record, request.cumulative)
        # Subjects that the user lists are taken as given, and the fitted ones as a sample.
        units = cohort.independent if table is None else None
        population = Population(record, scenarios, groups, weights, units, events)
        return Means(variable, values, population, within | of_events, request.cumulative)

    def compared(self, kind: Kind, reference: int = 0) -> "Comparison":
        """Each value after the one at the place `reference`, against that one."""
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
        if kind == "odds_ratio" and self.record.problem.link.quantity != "probability":
            raise ValueError(
                "a measurement or a count has a mean and no odds: ask for a difference or a ratio"
            )
        population = attrs.evolve(self.population, scenarios=self.population.scenarios[reference:])
        values = self.values[reference:]
        return Comparison(self.variable, values, population, self.within, self.cumulative, kind)

    @property
    def record(self) -> Record:
        return self.population.record

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the result's axes, but for time."""
        return {"value": self.values, **self.within}

    @property
    def transform(self) -> Transform:
        """The scale on which bands are symmetric."""
        return outcome_transform(self.record.problem.link)

    def at(self, grid: Grid, centre: Parameters, shares: Floats | None = None) -> Estimand:
        """(..., time): the result at each time, or that of the means by the times' `shares`."""
        averages = self.population.averages(grid, centre, shares)

        def weights() -> Floats:
            of_times = self._weights(grid)
            return of_times if shares is None else (shares @ of_times)[..., None, :]

        def spread() -> Floats:
            deviations = self.population.spread(grid, centre, shares)
            return carried(self._contrast, averages(centre), deviations)

        is_sample = self.population.units is not None
        return Estimand(
            quantity=lambda at: self._contrast(averages(at)),
            weights=weights,
            spread=spread if is_sample else None,
            has_parts=self._has_parts,
        )

    def over(self, stretch: Stretch, centre: Parameters) -> Estimand:
        """(..., 1). As in a band, its gap to the mean of the straight lines between visits counts
        as an error."""
        mean, record = self.at(stretch.grid, centre, stretch.shares), self.record
        times, shares = record.support.at_visits(stretch.grid.scaled, stretch.shares)
        of_lines = self.at(Grid(record.schema.axis.from_unit(times), times), centre, shares)
        gap = np.nan_to_num(of_lines.quantity(centre) - mean.quantity(centre))
        of_covariates = mean.spread() if mean.spread else None
        spread = np.array([gap, *(() if of_covariates is None else of_covariates)])
        return mean._replace(spread=lambda: spread)

    def stretch(self, over: Any, quietly: bool = False) -> Stretch:
        """Over the times at which the result is estimable."""
        record, support, axis = self.record, self.record.support, self.record.schema.axis
        check_length("over", over)
        ends = axis.to_unit(axis.read(over, "over"))
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(f"over must be (start, end) with start before end, not {over!r}")
        times, weights = _time_rule(record, ends)
        if support.silences:
            by_entry = support.hides(self._weights(Grid(axis.from_unit(times), times)), times)
            is_hidden = by_entry.reshape(-1, len(times)).any(axis=0)
            if is_hidden.any():
                reason = describe_hidden(record, f"the effect of {self.variable}", times[is_hidden])
                if is_hidden.all():
                    raise ValueError(reason)
                if not quietly:
                    warn(f"{reason}. The mean is over the rest of the stretch")
            times, weights = times[~is_hidden], weights[~is_hidden]
        return Stretch(Grid(axis.from_unit(times), times), weights / weights.sum())

    def warn_of_open_covariates(self, times: np.ndarray) -> None:
        schema, covariates = self.record.schema, self.population.scenarios[0]
        names = [name for name in covariates.changing if name not in (self.variable, schema.time)]
        if names and (gaps := np.sum(~covariates.in_force(schema.axis.to_unit(times))[1], 0)).any():
            warn(
                f"the rows leave {', '.join(names)} open for up to {gaps.max():,} of "
                f"{len(covariates.fixed):,} subjects, at {schema.time} "
                f"{schema.axis.show(times[gaps.argmax()])}. They stay in the average, with the "
                "values of their "
                "latest row, or else of their first. To choose other values, give them in table="
            )

    @property
    def _has_parts(self) -> bool:
        return "level" in self.within and not self.cumulative

    def _weights(self, grid: Grid) -> Floats:
        """(..., time, column): the combination of the curves that each entry rests on."""
        designs = self._of_designs(self.population.mean_designs(grid))
        sizes = [1 if name == "level" else len(labels) for name, labels in self.coords.items()]
        return designs.reshape(*sizes, *designs.shape[2:])

    def _of_designs(self, designs: Floats) -> Floats:
        return designs

    def _contrast(self, means: Floats) -> Floats:
        return means.reshape(*map(len, self.coords.values()), -1)


@attrs.frozen(eq=False)
class Comparison(Means):
    """Of each later value with the first."""

    kind: Kind

    @property
    def coords(self) -> dict[str, Any]:
        base, *others = (f"{v:.10g}" if isinstance(v, float) else str(v) for v in self.values)
        sign = "-" if self.kind == "difference" else "/"
        return {"comparison": [f"{other} {sign} {base}" for other in others], **self.within}

    @property
    def transform(self) -> Transform:
        """The scale on which bands are symmetric, and no effect is 0."""
        if self.kind != "difference":
            return RATIO
        scale = outcome_transform(self.record.problem.link)
        return Difference(scale.forward, scale.back)

    def refuse_undefined(self, is_undefined: Bools) -> None:
        if is_undefined.any():
            is_chance = self.record.problem.link.quantity == "probability"
            cause = "a chance is all but 0 or 1" if is_chance else "a mean may be zero or negative"
            raise ValueError(
                f"there is no {self.kind.replace('_', ' ')}, because {cause} here: ask for a "
                "difference, or for other times or values"
            )

    @property
    def _has_parts(self) -> bool:
        return super()._has_parts and self.kind == "difference"

    def _of_designs(self, designs: Floats) -> Floats:
        return designs[1:] - designs[0]

    def _contrast(self, means: Floats) -> Floats:
        """Against the reference m0: the pair (m, m0), m / m0, or m (1 - m0) / (m0 (1 - m))."""
        shape = [*map(len, self.coords.values()), -1]
        if self.kind == "difference":
            return np.reshape(np.broadcast_arrays(means[1:], means[0]), [2, *shape])
        is_chance = self.record.problem.link.quantity == "probability"
        is_odds = self.kind == "odds_ratio"
        # A chance within rounding of 0 or 1 has no digits left to divide by.
        is_valid = (means > _TINY * is_chance) & (means < (1 - _TINY if is_odds else np.inf))
        means = np.where(is_valid, means, np.nan)
        means = means / (1 - means) if is_odds else means
        return (means[1:] / means[0]).reshape(shape)


def _time_rule(record: Record, ends: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre quadrature between the `ends`. In a fit by visit, the visits count alike."""
    problem = record.problem
    if problem.is_by_visit:
        visits = problem.panel.time_counts[0]
        visits = visits[(ends[0] <= visits) & (visits <= ends[1])]
        return visits, np.ones(len(visits))
    # Curves change fastest where the basis's clock runs fastest.
    on_clock = times_at(problem.process.basis, np.linspace(0, 1, _N_EDGES))
    silent = [(each.before, each.after) for each in record.support.silences]
    edges = np.concatenate([on_clock, np.ravel(silent)]).clip(*ends)
    return gauss_rule(np.union1d(np.linspace(ends[0], ends[1], _N_EDGES), edges), 2)


def quantity_name(record: Record) -> str:
    """Such as "probability of status = good". An event that is 1 or True goes without saying."""
    link, outcome = record.problem.link, record.schema.design.formula.outcome_name
    if not link.standardized:
        return f"{link.quantity} of {outcome}{per_unit(record)}"
    levels = getattr(link, "levels", None) if link.event_labels is None else None
    event = f" = {levels[-1]}" if levels and levels[-1] != 1 else ""
    return f"probability of {outcome}{event}"


def per_unit(record: Record) -> str:
    """What a mean is given for, if rows differ in their exposure."""
    formula, link = record.schema.design.formula, record.problem.link
    exposures = [f"log({name})" for name in formula.offset_columns]
    offsets = [each.label.replace("np.", "") for each in formula.right.offsets]
    if offsets and offsets == exposures and link.is_positive:
        return f" per unit of {' and '.join(formula.offset_columns)}"
    return " without its offset" * bool(offsets)
