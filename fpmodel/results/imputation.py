"""Multiple imputation of the outcomes that a table lacks, at random or with a stated departure."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Floats
from fpmodel.base.seeds import Seed, generator
from fpmodel.base.sizes import check_entries
from fpmodel.base.validators import check_whole
from fpmodel.data.cohort import Cohort
from fpmodel.data.columns import as_frame, select, with_columns
from fpmodel.data.design import discrete_covariates
from fpmodel.marginal.importance import draw_weights
from fpmodel.model.parameters import Parameters
from fpmodel.model.simulation import latent_given
from fpmodel.results.new_outcomes import as_column, drawn_outcomes, irreversible
from fpmodel.results.record import Record
from fpmodel.results.scales import rescaling

MAX_IMPUTATIONS = 10_000
# Apart from the streams of a fit, of `Fit.simulate` and of `Fit.forecast`.
STREAM = 2**31 + 3


@attrs.frozen(eq=False, slots=False)
class Imputer:
    """For one `table`, which has a row for each planned outcome.

    `jump` gives the arm's column the reference's value. It is empty if all are missing at random.
    """

    record: Record
    table: pd.DataFrame
    curves: Any
    delta: Floats
    jump: dict[str, Any]

    @classmethod
    def read(
        cls, record: Record, table: Any, count: int, delta: Any, reference: Any, curves: Any
    ) -> "Imputer":
        table = as_frame(table, [])
        check_whole("n", count, 1, MAX_IMPUTATIONS)
        check_entries({"imputations": count, "rows": len(table)}, copies=table.shape[1])
        if len(record.schema.design.formula.measured_columns) > 1:
            raise irreversible(record)
        imputer = cls(record, table, curves, _deltas(table, delta), _jump(record, reference))
        if not imputer._given.panel.n_rows:
            raise ValueError(
                f"the table holds no values of {imputer._outcome!r}. It needs the rows that were "
                "seen as well as those to impute, as fpmodel.every_visit gives them"
            )
        if not imputer._is_missing.any():
            raise ValueError(
                "the table has no row to impute: add the visits that were missed, with a missing "
                "outcome, as fpmodel.every_visit does"
            )
        return imputer

    def tables(self, sets: Sequence[Parameters], seed: int) -> Iterator[pd.DataFrame]:
        """One for each set of parameters. The random numbers do not depend on `delta`."""
        for index, parameters in enumerate(sets):
            stream = (seed, STREAM, index)
            latent = self._latent(self._given, self._planned, parameters, (*stream, 0))
            if self.jump:
                latent = self._after_jump(latent, parameters, stream)
            scale: Any = "marginal" if self.record.problem.is_by_visit else "link"
            unit = rescaling(self.record.problem, parameters, self._planned.panel.times, scale)
            latent += self.delta[self._planned.positions] / unit
            yield self._filled(self._is_missing, latent, parameters, stream)

    def _after_jump(self, latent: Floats, parameters: Parameters, stream: Seed) -> Floats:
        """Jump to reference (Carpenter, Roger and Kenward 2013).

        Gaps before a subject's last outcome are filled at random. The later rows then have the
        reference's mean, plus what its covariance predicts from the subject's earlier residuals
        about the mean of its own arm.
        """
        is_late, given = self._is_after_last, self._given
        if (is_gap := self._is_missing & ~is_late).any():
            given = self.record.read(self._filled(is_gap, latent, parameters, stream), self.curves)
        jumped = self._jumped
        groups = jumped.panel.groups[jumped.ids.get_indexer(given.ids)]
        given = attrs.evolve(given, panel=attrs.evolve(given.panel, groups=groups))
        by_position = np.empty(len(self.table))
        by_position[jumped.positions] = self._latent(given, jumped, parameters, (*stream, 1))
        return np.where(is_late, by_position[self._planned.positions], latent)

    def _latent(
        self, given: Cohort, planned: Cohort, parameters: Parameters, stream: Seed
    ) -> Floats:
        """A draw of eta at the `planned` rows, from the subjects' curves `given` their outcomes."""
        weights = draw_weights(self.record.problem_on(given.panel), parameters, stream)
        weights = weights[given.ids.get_indexer(planned.ids)]
        problem = self.record.problem_on(planned.panel)
        return latent_given(problem, parameters, weights, generator((*stream, STREAM)))

    def _filled(
        self, is_filled: Bools, latent: Floats, parameters: Parameters, stream: Seed
    ) -> pd.DataFrame:
        """The table, with outcomes drawn at these of the planned rows."""
        record, link, positions = self.record, self.record.problem.link, self._planned.positions
        rows, old = self.table.iloc[positions], self.table[self._outcome]
        auxiliary = record.problem.auxiliary(parameters, self._link_design)
        drawn = drawn_outcomes(
            record, latent, auxiliary, select(rows, link.columns), generator(stream)
        )
        drawn = as_column(record, rows, pd.Series(np.asarray(drawn))).to_numpy(object)
        values = old.to_numpy(object, copy=True)
        values[positions[is_filled]] = drawn[is_filled]
        if not link.standardized:
            column = pd.to_numeric(pd.Series(values)).astype(float)
        elif isinstance(old.dtype, pd.CategoricalDtype):
            # The table's categories may lack a grade that the fit has seen.
            added = pd.Index(drawn).difference(old.cat.categories, sort=False)
            column = pd.Series(values, dtype=old.cat.add_categories(added).dtype)
        else:
            column = pd.Series(values).astype(old.dtype)
        return with_columns(self.table, {self._outcome: column.array})

    @property
    def _outcome(self) -> str:
        return self.record.schema.design.formula.measured_columns[0]

    @cached_property
    def _given(self) -> Cohort:
        return self.record.read(self.table, self.curves)

    @cached_property
    def _planned(self) -> Cohort:
        return self._as_planned(self.table)

    @cached_property
    def _jumped(self) -> Cohort:
        return self._as_planned(with_columns(self.table, self.jump))

    def _as_planned(self, table: pd.DataFrame) -> Cohort:
        return self.record.schema.read(
            table, self.record.problem.link, self.curves, as_planned=True
        )

    @cached_property
    def _link_design(self) -> Floats:
        """After a jump, a row has the reference's noise and other parameters too."""
        design = self._planned.panel.link_design
        if not self.jump:
            return design
        by_position = np.empty((len(self.table), design.shape[1]))
        by_position[self._jumped.positions] = self._jumped.panel.link_design
        return np.where(self._is_after_last[:, None], by_position[self._planned.positions], design)

    @cached_property
    def _is_missing(self) -> Bools:
        return ~np.isin(self._planned.positions, self._given.positions)

    @cached_property
    def _is_after_last(self) -> Bools:
        """Whether a planned row comes after its subject's last outcome."""
        panel, is_seen = self._planned.panel, ~self._is_missing
        last = np.full(panel.n_subjects, -np.inf)
        np.maximum.at(last, panel.owners()[is_seen], panel.times[is_seen])
        return panel.times > last[panel.owners()]


def _deltas(table: pd.DataFrame, delta: Any) -> Floats:
    """(row of the table,)."""
    if isinstance(delta, str):
        delta = select(table, [delta])[delta]
    if isinstance(delta, pd.Series) and not delta.index.equals(table.index):
        raise ValueError("delta is a Series, and its index is not that of the table")
    try:
        deltas = np.broadcast_to(np.asarray(delta, dtype=float), len(table))
    except (TypeError, ValueError):
        raise ValueError(
            "delta must be a number, the name of a column, or one number for each row"
        ) from None
    if not np.isfinite(deltas).all():
        raise ValueError("delta holds missing or infinite values")
    return deltas


def _jump(record: Record, reference: Any) -> dict[str, Any]:
    """The one covariate that has the value `reference`, unless a dict names it."""
    if reference is None:
        return {}
    design, arms = record.schema.design, dict[str, list[Any]]()
    for frame in (design.known.fixed, design.known.changing):
        for name, column in discrete_covariates(design.formula, frame).items():
            arms[name] = column.drop_duplicates().sort_values().tolist()
    arms.pop(record.schema.time, None)
    asked = reference if isinstance(reference, Mapping) else dict.fromkeys(arms, reference)
    found = {name: value for name, value in asked.items() if value in arms.get(name, [])}
    if not found or (isinstance(reference, Mapping) and len(found) < len(asked)):
        known = "; ".join(f"{name} has {levels}" for name, levels in arms.items())
        raise ValueError(
            f"the reference arm {reference!r} does not exist: {known or 'the formula has no arm'}"
        )
    if len(found) > 1 and not isinstance(reference, Mapping):
        raise ValueError(
            f"{' and '.join(found)} both have the value {reference!r}, so say which is the arm, as "
            f"in reference={ {next(iter(found)): reference} }"
        )
    return found
