"""Taking columns from a user's table, and accounting for the rows that have gaps."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Ints
from fpmodel.base.warnings import warn


def as_frame(table: Any, needed: Sequence[str]) -> pd.DataFrame:
    if isinstance(table, dict):
        table = pd.DataFrame({name: as_column(values) for name, values in table.items()})
    table = as_pandas(table, needed)
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"the table must be a pandas, polars or Arrow table with one row for each observation, "
            f"not a {type(table).__name__}. For a matrix or a DataArray, use fpmodel.from_wide. "
            "Any times come after the table"
        )
    if len(table) == 0:
        raise ValueError("the table has no rows")
    table = native(table)
    in_index = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(in_index) if in_index else table


def as_pandas(table: Any, needed: Collection[str] = ()) -> Any:
    """Another library's table as a DataFrame. Anything else is returned as it is."""
    if isinstance(table, pd.DataFrame):
        return table
    frame = nw.from_native(table, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return table
    # If a column is absent, the others are kept for the message that suggests one.
    if needed and set(needed) <= set(frame.collect_schema().names()):
        frame = frame.select(list(dict.fromkeys(needed)))
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    return pd.DataFrame({name: _converted(frame.get_column(name)) for name in frame.columns})


def as_column(values: Any) -> Any:
    """Another library's column as a pandas array. Anything else is returned as it is."""
    if isinstance(values, pd.Series | pd.Index | np.ndarray):
        return native(values)
    column = nw.from_native(values, series_only=True, pass_through=True)
    return _converted(column).array if isinstance(column, nw.Series) else values


def _converted(column: Any) -> pd.Series:
    """Tables are converted column by column, so that polars needs no pyarrow."""
    dtype = column.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_numpy(), list(dtype.categories), ordered=True))
    if dtype == nw.Categorical and column.implementation.is_pyarrow():
        return column.to_native().to_pandas()
    if dtype.is_integer() and column.null_count():
        # As floats, long ids would merge.
        return pd.Series(pd.array(column.to_list()))
    if dtype.is_integer() or dtype.is_float() or dtype in (nw.Date, nw.Datetime, nw.Duration):
        return pd.Series(column.to_numpy())
    # A polars Categorical is text too: its order depends on what else the process has seen.
    return pd.Series(column.to_list(), dtype=object).infer_objects()


def select(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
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


def with_columns(table: pd.DataFrame, columns: Mapping[Any, Any]) -> pd.DataFrame:
    """As `table.assign(**columns)`, which fails on a column that is named "self"."""
    table = table.copy()
    for name, values in columns.items():
        table[name] = values
    return table


def native(values: Any) -> Any:
    """An array, index, column or table in this machine's byte order, which pandas needs.

    Binary formats such as FITS and netCDF-3 give the other order.
    """
    if isinstance(values, pd.DataFrame):
        values = values.copy(deep=False)
        for place, dtype in enumerate(values.dtypes):
            if _is_foreign(dtype):
                values.isetitem(place, native(values.iloc[:, place].to_numpy()))
        values.index, values.columns = native(values.index), native(values.columns)
    elif isinstance(values, pd.Series) and _is_foreign(values.index.dtype):
        values = values.set_axis(native(values.index))
    if _is_foreign(getattr(values, "dtype", None)):
        return values.astype(values.dtype.newbyteorder())
    return values


def _is_foreign(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _ordinary(column: pd.Series) -> Any:
    """Arrow factors as Categoricals. Nullable floats as NumPy floats, so that NaN is missing."""
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        return column.array.__arrow_array__().to_pandas().array
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense().array
    if column.dtype.kind == "f":
        return column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan)
    return column.array


def complete(table: pd.DataFrame) -> np.ndarray:
    return table.notna().to_numpy().all(axis=1)


def report_dropped(table: pd.DataFrame, usable: np.ndarray, names: Sequence[str]) -> None:
    """Warn of the rows that have gaps in `names`, or refuse a table that has no others."""
    if usable.all():
        return
    dropped = table[~usable]
    counts = {name: dropped[name].isna().sum() for name in names}
    gaps = ", ".join(f"{name} is missing in {count:,}" for name, count in counts.items() if count)
    if not usable.any():
        raise ValueError(f"no row is complete ({gaps})")
    warn(f"dropped {len(dropped):,} of {len(table):,} rows: {gaps}")


def number_subjects(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's subject, and the ids in sorted order, so that row order changes nothing."""
    codes, distinct = pd.factorize(column)
    ids = pd.Index(distinct.tolist(), tupleize_cols=False)
    try:
        order = ids.argsort()
    except TypeError:
        order = ids.map(repr).argsort()
    return np.argsort(order)[codes], ids[order]
