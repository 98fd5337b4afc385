"""Polars and Arrow tables as pandas ones, column by column so that polars needs no pyarrow."""

from collections.abc import Collection
from typing import Any

import narwhals as nw
import pandas as pd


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
    if isinstance(values, pd.Series | pd.Index):
        return values
    column = nw.from_native(values, series_only=True, pass_through=True)
    return _converted(column).array if isinstance(column, nw.Series) else values


def _converted(column: Any) -> pd.Series:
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
