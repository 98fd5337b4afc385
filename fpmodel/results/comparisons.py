"""Counterfactual comparisons: the same subjects, given one value of a covariate or another."""

from typing import Any, Literal, NamedTuple, Self, get_args

import attrs
import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints, gauss_rule
from fpmodel.base.warnings import warn
from fpmodel.data.columns import with_columns
from fpmodel.data.timeaxis import show
from fpmodel.model.bases import times_at
from fpmodel.model.parameters import Parameters
from fpmodel.results.averages import Population
from fpmodel.results.distribution import RATIO, Difference, Transform, carried
from fpmodel.results.estimands import Estimand, describe_hidden
from fpmodel.results.outcomes import outcome_transform, possible_events
from fpmodel.results.predictions import event_coords
from fpmodel.results.record import Grid, Record
from fpmodel.results.scenarios import (
    check_names,
    cohort_of,
    subgroups_by,
    subject_weights,
    values_to_compare,
)

Kind = Literal["difference", "ratio", "odds_ratio"]
KINDS = get_args(Kind)
_N_EDGES = 21
_TINY = 1e-12


class Stretch(NamedTuple):
    """The times and the `shares` of a mean over time."""

    grid: Grid
    shares: Floats


@attrs.frozen(eq=False)
class Comparison:
    """A checked request for `Uncertainty.comparisons`.

    Attributes
    ----------
    population : with a scenario for each value, the reference first
    events : which of the link's events can occur
    coords : the labels of the result's axes, but for time
    """

    variable: str
    kind: Kind
    population: Population
    events: Ints
    coords: dict[str, Any]

    @classmethod
    def read(
        cls,
        record: Record,
        variable: str,
        values: Any,
        by: Any,
        kind: Kind,
        table: Any,
        curves: Any,
        unit: Any,
    ) -> Self:
        schema, link = record.schema, record.problem.link
        check_names(schema.design.formula, schema.time, variable, by, values)
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
        if kind == "odds_ratio" and link.quantity != "probability":
            raise ValueError(
                "a measurement or a count has a mean and no odds: ask for a difference or a ratio"
            )
        values = values_to_compare(schema.design, variable, values)
        cohort = cohort_of(record, table, curves, {variable: values[0]})
        sampling = cohort.panel.weights if table is None else schema.weights_in(table, cohort)
        covariates, weights = cohort.covariates, subject_weights(schema, cohort, unit) * sampling
        part = "fixed" if variable in covariates.fixed else "changing"
        frames = (with_columns(getattr(covariates, part), {variable: value}) for value in values)
        scenarios = [attrs.evolve(covariates, **{part: frame}) for frame in frames]
        base, *others = (f"{v:.10g}" if isinstance(v, float) else str(v) for v in values)
        sign = "-" if kind == "difference" else "/"
        coords: dict[str, Any] = {"comparison": [f"{other} {sign} {base}" for other in others]}
        groups = np.zeros(len(covariates.fixed), dtype=np.int64)
        if by is not None:
            groups, coords["group"] = subgroups_by(schema.design.formula, covariates, by)
        events = possible_events(link, record.parameters)
        coords |= {name: labels[events] for name, labels in event_coords(link).items()}
        # Subjects that the user lists are taken as given, and the fitted ones as a sample.
        units = cohort.independent if table is None else None
        population = Population(record, scenarios, groups, weights, units)
        return cls(variable, kind, population, events, coords)

    @property
    def record(self) -> Record:
        return self.population.record

    @property
    def transform(self) -> Transform:
        """The scale on which bands are symmetric, and no effect is 0."""
        if self.kind != "difference":
            return RATIO
        scale = outcome_transform(self.record.problem.link)
        return Difference(scale.forward, scale.back)

    def at(self, grid: Grid, centre: Parameters, shares: Floats | None = None) -> Estimand:
        """(..., time): the comparison at each time, or that of the means by the times' `shares`."""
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
            has_parts="level" in self.coords and self.kind == "difference",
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
        """By Gauss-Legendre quadrature, over the times at which the comparison is estimable."""
        record, support = self.record, self.record.support
        axis, problem = record.schema.axis, record.problem
        ends = axis.to_unit(axis.read(over, "over"))
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(f"over must be (start, end) with start before end, not {over!r}")
        # Curves change fastest where the basis's clock runs fastest.
        on_clock = times_at(problem.process.basis, np.linspace(0, 1, _N_EDGES))
        silent = [(each.before, each.after) for each in support.silences]
        edges = np.concatenate([on_clock, np.ravel(silent)]).clip(*ends)
        times, weights = gauss_rule(np.union1d(np.linspace(ends[0], ends[1], _N_EDGES), edges), 2)
        if silent:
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
                f"{show(times[gaps.argmax()])}. They stay in the average, with the values of their "
                "latest row, or else of their first. To choose other values, give them in table="
            )

    def refuse_undefined(self, is_undefined: Bools) -> None:
        if is_undefined.any():
            is_chance = self.record.problem.link.quantity == "probability"
            cause = "a chance is all but 0 or 1" if is_chance else "a mean may be zero or negative"
            raise ValueError(
                f"there is no {self.kind.replace('_', ' ')}, because {cause} here: ask for a "
                "difference, or for other times or values"
            )

    def _weights(self, grid: Grid) -> Floats:
        """(..., time, column): the difference between the scenarios' mean designs."""
        designs = self.population.mean_designs(grid)
        sizes = [1 if name == "level" else len(labels) for name, labels in self.coords.items()]
        return (designs[1:] - designs[0]).reshape(*sizes, *designs.shape[2:])

    def _contrast(self, means: Floats) -> Floats:
        """Against the reference m0: the pair (m, m0), m / m0, or m (1 - m0) / (m0 (1 - m))."""
        means, shape = means[:, :, self.events], [*map(len, self.coords.values()), -1]
        if self.kind == "difference":
            return np.reshape(np.broadcast_arrays(means[1:], means[0]), [2, *shape])
        is_chance = self.record.problem.link.quantity == "probability"
        is_odds = self.kind == "odds_ratio"
        # A chance within rounding of 0 or 1 has no digits left to divide by.
        is_valid = (means > _TINY * is_chance) & (means < (1 - _TINY if is_odds else np.inf))
        means = np.where(is_valid, means, np.nan)
        means = means / (1 - means) if is_odds else means
        return (means[1:] / means[0]).reshape(shape)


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
