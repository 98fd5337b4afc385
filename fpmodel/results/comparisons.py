"""Counterfactual comparisons: the same subjects, given one value of a covariate or another."""

from typing import Any, Literal, Self, get_args

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints, gauss_rule
from fpmodel.base.warnings import warn
from fpmodel.data.columns import as_frame, with_columns
from fpmodel.data.covariates import Covariates, changes
from fpmodel.data.design import Design, factors
from fpmodel.data.formula.sides import Formula
from fpmodel.data.timeaxis import show
from fpmodel.model.bases import times_at
from fpmodel.results.averages import averages
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import PLAIN, PROBIT, RATIO, Difference, Transform
from fpmodel.results.predictions import event_coords
from fpmodel.results.record import Record

Kind = Literal["difference", "ratio", "odds_ratio"]
KINDS = get_args(Kind)
_MAX_SUBGROUPS = 10
_N_EDGES = 21
_TINY = 1e-12


@attrs.frozen(eq=False)
class Comparison:
    """A checked request for `Uncertainty.comparisons`.

    Attributes
    ----------
    scenarios : the subjects' covariates under each value, the reference first
    groups : (subject,), each one's subgroup
    events : which of the link's events can occur
    coords : the labels of the result's axes, but for time
    """

    record: Record
    variable: str
    kind: Kind
    scenarios: list[Covariates]
    groups: Ints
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
    ) -> Self:
        schema, link = record.schema, record.problem.link
        check_names(schema.design.formula, schema.time, variable, by, values)
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
        if kind == "odds_ratio" and not link.standardized:
            raise ValueError(
                "a measurement has a mean and no odds: ask for a difference or a ratio"
            )
        values = _values(schema.design, variable, values)
        covariates = _population(record, table, curves, {variable: values[0]})
        part = "fixed" if variable in covariates.fixed else "changing"
        frames = (with_columns(getattr(covariates, part), {variable: value}) for value in values)
        scenarios = [attrs.evolve(covariates, **{part: frame}) for frame in frames]
        base, *others = (f"{v:.10g}" if isinstance(v, float) else str(v) for v in values)
        sign = "-" if kind == "difference" else "/"
        coords: dict[str, Any] = {"comparison": [f"{other} {sign} {base}" for other in others]}
        groups, events = np.zeros(len(covariates.fixed), dtype=np.int64), np.arange(1)
        if by is not None:
            groups, coords["group"] = _subgroups(schema.design.formula, covariates, by)
        if link.standardized:
            # So wide a distribution reaches every grade but those that the data never held.
            chances = link.event_probability(np.zeros(1), np.full(1, 1e6), record.parameters)
            if chances is None:
                raise ValueError(
                    f"{link!r} defines no event to compare the chances of. It needs a "
                    "`probability` method, and a saved fit needs it in fpmodel.load's components="
                )
            events = np.flatnonzero(chances)
            coords |= {name: labels[events] for name, labels in event_coords(link).items()}
        return cls(record, variable, kind, scenarios, groups, events, coords)

    @property
    def transform(self) -> Transform:
        """The scale on which bands are symmetric, and no effect is 0."""
        if self.kind != "difference":
            return RATIO
        scale = PROBIT if self.record.problem.link.standardized else PLAIN
        return Difference(scale.forward, scale.back)

    def curve(self, times: np.ndarray, is_asked: bool) -> Quantity:
        """(..., time). Times that the user did not ask for raise no warning and no error."""
        average = self._averages(times, is_asked)
        return lambda parameters: self._contrast(average(parameters), is_asked)

    def over(self, stretch: Any) -> Quantity:
        """The comparison of the two means over a stretch of time, by Gauss-Legendre quadrature."""
        axis, basis = self.record.schema.axis, self.record.problem.process.basis
        ends = axis.to_unit(axis.read(stretch, "over"))
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(f"over must be (start, end) with start before end, not {stretch!r}")
        # Curves change fastest where the basis's clock runs fastest.
        on_clock = times_at(basis, np.linspace(0, 1, _N_EDGES)).clip(*ends)
        edges = np.union1d(np.linspace(ends[0], ends[1], _N_EDGES), on_clock)
        nodes, weights = gauss_rule(edges, 2)
        average = self._averages(axis.from_unit(nodes), is_asked=True)
        shares = weights[:, None] / weights.sum()
        return lambda point: self._contrast(average(point) @ shares, is_asked=True)[..., 0]

    def _averages(self, times: np.ndarray, is_asked: bool) -> Quantity:
        schema, covariates = self.record.schema, self.scenarios[0]
        entries = np.empty((len(self.groups), 0), dtype=np.int64)
        if covariates.has_changing:
            entries, is_known = covariates.in_force(schema.axis.to_unit(times))
            names = [n for n in covariates.changing if n not in (self.variable, schema.time)]
            if names and is_asked and not is_known.all():
                gaps = np.sum(~is_known, axis=0)
                warn(
                    f"the rows leave {', '.join(names)} open for up to {gaps.max():,} of "
                    f"{len(entries):,} subjects, at {schema.time} {show(times[gaps.argmax()])}. "
                    "They stay in the average, with the values of their latest row, or else of "
                    "their first. To choose other values, give them in table="
                )
        return averages(self.record, self.scenarios, self.groups, times, entries)

    def _contrast(self, means: Floats, is_asked: bool) -> Floats:
        """Against the reference m0: the pair (m, m0), m / m0, or m (1 - m0) / (m0 (1 - m))."""
        means, shape = means[:, :, self.events], [*map(len, self.coords.values()), -1]
        if self.kind == "difference":
            return np.reshape(np.broadcast_arrays(means[1:], means[0]), [2, *shape])
        is_chance, is_odds = self.record.problem.link.standardized, self.kind == "odds_ratio"
        # A chance within rounding of 0 or 1 has no digits left to divide by.
        is_valid = (means > _TINY * is_chance) & (means < (1 - _TINY if is_odds else np.inf))
        if is_asked and not is_valid.all():
            cause = "a chance is all but 0 or 1" if is_chance else "a mean may be zero or negative"
            raise ValueError(
                f"there is no {self.kind.replace('_', ' ')}, because {cause} here: ask for a "
                "difference, or for other times or values"
            )
        means = np.where(is_valid, means, np.nan)
        means = means / (1 - means) if is_odds else means
        return (means[1:] / means[0]).reshape(shape)


def check_names(formula: Formula, time: str, variable: Any, by: Any, values: Any) -> None:
    """Refuse what cannot be compared or make subgroups, as far as the formula tells."""
    known = [name for name in formula.covariates if name != time]
    roles = dict.fromkeys(formula.measured_columns, "the outcome") | {time: "the time"}
    asked = {"compare by": variable} | ({} if by is None else {"make subgroups by": by})
    for action, name in asked.items():
        if not isinstance(name, str):
            raise ValueError(f"name one column to {action}, and not {name!r}")
        if name not in known:
            raise ValueError(
                f"cannot {action} {name!r}, which is {roles.get(name, 'not a covariate')}. The "
                f"formula's covariates are {known}"
            )
    if by == variable:
        raise ValueError(f"{by!r} is being compared, so it cannot also make the subgroups")
    given = list(values) if np.ndim(values) == 1 else []
    if values is not None and (len(set(given)) < max(len(given), 2) or pd.isna(given).any()):
        raise ValueError(
            f"values must list two or more different values, the reference first, not {values!r}"
        )


def check_values(design: Design, variable: str, values: Any = None, by: Any = None) -> None:
    """Refuse what cannot be compared or make subgroups, as far as the fitted table tells."""
    for value in _values(design, variable, values):
        design.columns(with_columns(design.known.frame(), {variable: value}))
    if by is not None:
        _subgroups(design.formula, design.known, by)


def _values(design: Design, variable: str, values: Any) -> list[Any]:
    """Those to compare, the reference first."""
    known = design.known.fixed if variable in design.known.fixed else design.known.changing
    column, is_factor = known[variable], variable in factors(design.formula, known)
    levels = column.drop_duplicates().sort_values().tolist()
    if values is None:
        if is_factor or len(levels) == 2:
            return sorted(levels, key=lambda level: _has_column(design, variable, level))
        values = np.quantile(column, [0.25, 0.75], method="inverted_cdf").tolist()
        if values[0] == values[1]:
            raise ValueError(f"both quartiles of {variable!r} are {values[0]}, so give values=")
    given = list(values)
    if not is_factor:
        if not all(isinstance(value, int | float | np.number | np.bool_) for value in given):
            raise ValueError(f"{variable!r} holds numbers, so values cannot be {values!r}")
        return [levels[levels.index(v)] if v in levels else float(v) for v in given]
    if unseen := [value for value in given if value not in levels]:
        raise ValueError(f"{variable!r} has no level {unseen[0]!r}; its levels are {levels}")
    return [levels[levels.index(value)] for value in given]


def _has_column(design: Design, variable: str, level: Any) -> bool:
    """Whether C(...) gives this level a contrast, as it does not give its reference."""
    coded = [e.label for e in design.formula.right.used if variable in e.factor_columns]
    marks = [f"{label}{close}[T.{level}]" for label in coded for close in ("", ")")]
    return any(mark in term for mark in marks for term in design.terms)


def _population(record: Record, table: Any, curves: Any, setting: dict[str, Any]) -> Covariates:
    if table is not None:
        blank = dict.fromkeys(record.schema.design.formula.measured_columns, np.nan)
        table = with_columns(as_frame(table, []), blank | setting)
    return record.read(table, curves).covariates


def _subgroups(formula: Formula, covariates: Covariates, by: str) -> tuple[Ints, np.ndarray]:
    if by in covariates.changing and changes(covariates.changing[by], covariates.owners).size:
        raise ValueError(f"{by!r} changes within subjects, so it makes no subgroups of them")
    frame = covariates.frame()
    groups, labels = pd.factorize(frame[by], sort=True)
    if len(labels) > _MAX_SUBGROUPS and by not in factors(formula, frame):
        raise ValueError(
            f"{by!r} is continuous, with {len(labels):,} values, so it makes no subgroups. Give "
            f"table= with up to {_MAX_SUBGROUPS} of its values, or with one subgroup's rows"
        )
    return groups, np.asarray(labels)


def quantity_name(record: Record) -> str:
    """Such as "probability of status = good". An event that is 1 or True goes without saying."""
    link, outcome = record.problem.link, record.schema.design.formula.outcome_name
    if not link.standardized:
        return f"mean of {outcome}"
    levels = getattr(link, "levels", None) if link.event_labels is None else None
    event = f" = {levels[-1]}" if levels and levels[-1] != 1 else ""
    return f"probability of {outcome}{event}"
