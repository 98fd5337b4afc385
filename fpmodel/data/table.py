"""Reading a long table: for a fit, and later for new subjects in the fit's terms."""

import difflib
from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeVar

import attrs
import numpy as np
import pandas as pd

from fpmodel.data.arrays import Floats, Ints, offsets_of
from fpmodel.data.design import Design, plain
from fpmodel.data.formula import Formula
from fpmodel.data.frames import as_column, as_pandas
from fpmodel.data.panel import Layout, Panel
from fpmodel.data.strays import warn_of_strays
from fpmodel.data.timeaxis import TimeAxis, as_times
from fpmodel.data.warnings import warn


class Coder(Protocol):
    """The part of a link that reads outcomes."""

    @property
    def columns(self) -> tuple[str, ...]: ...

    def resolve(self, outcome: pd.Series) -> Self: ...

    def encode(self, outcome: pd.Series, table: pd.DataFrame) -> Floats: ...


_Coder = TypeVar("_Coder", bound=Coder)


@attrs.frozen(eq=False)
class Sample:
    """A panel with the user's labels.

    Attributes
    ----------
    ids : (subject,), sorted
    times : (row,), in the user's units
    positions : (row,), each row's place in the user's table, counted from 0
    n_dropped : rows of the table that had a missing value
    """

    panel: Panel
    ids: pd.Index
    times: np.ndarray
    positions: Ints
    n_dropped: int


@attrs.frozen(eq=False)
class Schema:
    """How a table is read. `outcome_shape` is that of one row's outcome as the link encodes it."""

    subject: str
    time: str
    axis: TimeAxis
    design: Design
    outcome_shape: tuple[int, ...] = ()

    def read(self, table: Any, link: Coder) -> Sample:
        """New subjects. A row without an outcome only supplies covariates."""
        formula = self.design.formula
        formula.require_trust()
        columns = [self.subject, self.time, *formula.outcome_columns, *formula.covariates]
        table = _frame(table, [*columns, *link.columns])
        _warn_of_misspelled_outcome(table, formula, self.time)
        has_outcomes = all(name in table for name in formula.outcome_columns) and bool(
            _complete(_select(table, formula.outcome_columns)).any()
        )
        if self.subject not in table and not has_outcomes:
            table = table.copy(deep=False)
            table[self.subject] = table.index if table.index.is_unique else np.arange(len(table))
        about_rows = [self.time, *formula.outcome_columns, *link.columns] if has_outcomes else []
        table = _select(table, [self.subject, *formula.covariates, *about_rows])
        seen = _complete(table[formula.outcome_columns]) if has_outcomes else False
        usable = _complete(table[[self.subject, *formula.covariates]])
        if has_outcomes:
            usable = usable & ~(seen & table[self.time].isna().to_numpy())
        needed = [self.subject, *formula.covariates, *about_rows[:1]]
        if not usable.any():
            raise ValueError(f"no row is complete ({_missing(table, needed)})")
        _warn_dropped(table, usable, needed)
        rows = table if usable.all() else table[usable]
        owners, ids = _subjects(rows[self.subject])
        design = self.design.encode(_per_subject(rows, formula, owners, ids))
        positions = np.flatnonzero(usable & seen)
        outcomes: Floats
        times, outcomes = self.axis.ends[:0], np.empty((0, *self.outcome_shape))
        if positions.size:
            rows = table if positions.size == len(table) else table.iloc[positions]
            times = self.axis.read(rows[self.time], f"the time column {self.time!r}")
            outcomes = link.encode(formula.outcome(rows), rows)
        owners = owners[(usable & seen)[usable]]
        return _sample(
            self.design.layout(self.axis),
            ids,
            design,
            owners,
            times,
            outcomes,
            positions,
            (~usable).sum(),
        )


def prepare(
    text: str, table: Any, subject: str, time: str, link: _Coder, domain: Any = None
) -> tuple[Schema, Sample, _Coder]:
    """Validate a training table; return how it was read, its arrays, and the resolved link."""
    if isinstance(table, str) and not isinstance(text, str):
        raise ValueError("the formula comes first, and then the table")
    formula = Formula(text)
    formula.check_meaning()
    if isinstance(subject, list) or isinstance(time, list):
        raise ValueError(
            "subject and time each name one column. To make one id of several columns, use "
            "table.groupby([...]).ngroup()"
        )
    if subject == time:
        raise ValueError(f"subject and time are both {time!r}; they must be different columns")
    if time in formula.covariates:
        raise ValueError(
            f"the time column {time!r} cannot be a covariate: every coefficient is already a "
            "curve over time. Drop it from the formula"
        )
    required = [*formula.outcome_columns, subject, time, *formula.covariates]
    columns = [*required, *link.columns]
    table = _select(_frame(table, columns), columns)
    usable = _complete(table[list(dict.fromkeys(required))])
    if not usable.any():
        raise ValueError(f"no row is complete ({_missing(table, required)})")
    _warn_dropped(table, usable, required)
    rows = table if usable.all() else table[usable]
    owners, ids = _subjects(rows[subject])
    if len(ids) == len(rows):
        raise ValueError(
            f"every value of {subject!r} has one row, so a subject's curve cannot be told from "
            "noise. The table must be long, with repeated rows for its subjects"
        )
    times = as_times(rows[time], f"the time column {time!r}")
    axis = TimeAxis.covering(times, domain, time)
    outcome = _rowwise_outcome(formula, rows)
    link = link.resolve(outcome)
    outcomes = link.encode(outcome, rows)
    covariates = _per_subject(rows, formula, owners, ids)
    covariates = covariates.assign(**{name: plain(column) for name, column in covariates.items()})
    design, matrix = Design.learn(formula, covariates)
    positions = np.flatnonzero(usable)
    sample = _sample(
        design.layout(axis), ids, matrix, owners, times, outcomes, positions, (~usable).sum()
    )
    warn_of_strays(time, sample.times, sample.panel.times, sample.panel.owners())
    is_tied = np.diff(sample.panel.times) == 0
    n_tied = is_tied.sum() - is_tied[sample.panel.offsets[1:-1] - 1].sum()
    if n_tied > len(rows) / 3:
        warn(
            f"{n_tied:,} of {len(rows):,} rows repeat a subject's time. All are kept; if ids are "
            f"reused, say between centres, make {subject!r} unique"
        )
    return Schema(subject, time, axis, design, sample.panel.outcomes.shape[1:]), sample, link


def _frame(table: Any, needed: Sequence[str]) -> pd.DataFrame:
    if isinstance(table, dict):
        table = pd.DataFrame({name: as_column(values) for name, values in table.items()})
    table = as_pandas(table, needed)
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"the table must be a pandas, polars or Arrow table with one row for each observation, "
            f"not a {type(table).__name__}. For a matrix or a DataArray, use fpmodel.from_wide"
        )
    if len(table) == 0:
        raise ValueError("the table has no rows")
    in_index = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(in_index) if in_index else table


def _select(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    for name in names:
        if name not in table:
            known = [str(column) for column in table.columns]
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(known[:20])}"
            raise ValueError(f"the table has no column {name!r}; {hint}")
        if isinstance(table[name], pd.DataFrame):
            raise ValueError(f"the table has more than one column named {name!r}")
    table = table[list(dict.fromkeys(names))].copy(deep=False)
    for name, column in table.items():
        if not isinstance(column.dtype, np.dtype):
            table[name] = _ordinary(column)
    return table


def _ordinary(column: pd.Series) -> Any:
    """Arrow factors as Categoricals. Nullable floats as NumPy floats, so that NaN is missing."""
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        return column.array.__arrow_array__().to_pandas().array
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense().array
    if column.dtype.kind == "f":
        return column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan)
    return column.array


def _complete(table: pd.DataFrame) -> np.ndarray:
    return table.notna().to_numpy().all(axis=1)


def _missing(table: pd.DataFrame, names: Sequence[str]) -> str:
    counts = {name: table[name].isna().sum() for name in names}
    return ", ".join(f"{name} is missing in {count:,}" for name, count in counts.items() if count)


def _warn_dropped(table: pd.DataFrame, usable: np.ndarray, names: Sequence[str]) -> None:
    if dropped := (~usable).sum():
        warn(f"dropped {dropped:,} of {len(table):,} rows: {_missing(table[~usable], names)}")


def _warn_of_misspelled_outcome(table: pd.DataFrame, formula: Formula, time: str) -> None:
    """Without its outcome a table still predicts, from covariates alone, so a typo would pass."""
    spare = {str(name).lower(): name for name in table if name not in (*formula.covariates, time)}
    held = [name for name in formula.measured_columns if name in table]
    for name in formula.outcome_columns:
        close = difflib.get_close_matches(name.lower(), spare, n=1, cutoff=0.75)
        if name not in table and time in table and (close or held):
            hint = f". If {spare[close[0]]!r} is the outcome, rename it" if close else ""
            warn(f"the table has no column {name!r}, so only covariates are used{hint}")


def _subjects(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's subject, and the ids in sorted order, so that row order changes nothing."""
    codes, found = pd.factorize(column)
    ids = pd.Index(found.tolist(), tupleize_cols=False)
    try:
        order = ids.argsort()
    except TypeError:
        order = ids.map(repr).argsort()
    return np.argsort(order)[codes], ids[order]


def _per_subject(rows: pd.DataFrame, formula: Formula, owners: Ints, ids: pd.Index) -> pd.DataFrame:
    example = np.empty(len(ids), dtype=np.int64)
    example[owners] = np.arange(len(owners))
    for name in formula.covariates:
        column = rows[name]
        values = column.to_numpy() if column.dtype.kind in "iuf" else pd.factorize(column)[0]
        if (differs := np.flatnonzero(values != values[example][owners])).size:
            raise ValueError(
                f"the covariate {name!r} varies within subject {ids.tolist()[owners[differs[0]]]!r}"
                ", but a covariate describes a whole subject. Check that ids are not reused; "
                "otherwise use its baseline value or its mean"
            )
    return rows[formula.covariates].iloc[example].reset_index(drop=True)


def _rowwise_outcome(formula: Formula, rows: pd.DataFrame) -> pd.Series:
    outcome = formula.outcome(rows)
    if formula.left.column is None:
        numeric = outcome.dtype.kind in "biuf"
        ranks = outcome if numeric else pd.factorize(outcome)[0]
        for row in (ranks.argmin(), ranks.argmax()):
            alone, together = formula.outcome(rows.iloc[[row]]).iloc[0], outcome.iloc[row]
            if alone != together and not (numeric and np.isclose(alone, together, atol=0)):
                raise ValueError(
                    f"{formula.outcome_name} depends on other rows' values, so it cannot code a "
                    "new subject. Add it to the table as a column"
                )
    return outcome


def _sample(
    layout: Layout,
    ids: pd.Index,
    design: Floats,
    owners: Ints,
    times: np.ndarray,
    outcomes: Floats,
    positions: Ints,
    n_dropped: int,
) -> Sample:
    unit, outcomes = layout.axis.to_unit(times), np.asarray(outcomes, dtype=float)
    if len(outcomes) != len(unit):
        raise ValueError(f"the link encoded {len(unit)} rows as {len(outcomes)}")
    next_subject = np.diff(owners)
    if not np.all((next_subject > 0) | ((next_subject == 0) & (np.diff(unit) > 0))):
        # Rows at one time are ordered by outcome, so that their order in the table is lost too.
        order = np.lexsort((*outcomes.reshape(len(unit), -1).T, unit, owners))
        unit, times, outcomes, positions = (
            unit[order],
            times[order],
            outcomes[order],
            positions[order],
        )
    offsets = offsets_of(np.bincount(owners, minlength=len(ids)))
    return Sample(
        Panel(offsets, unit, outcomes, design, layout=layout), ids, times, positions, int(n_dropped)
    )
