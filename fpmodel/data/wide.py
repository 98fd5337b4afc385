"""From a subjects-by-times matrix to a long table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.warnings import warn
from fpmodel.data.columns import as_column, as_pandas, native


def from_wide(
    values: Any,
    times: Any = None,
    covariates: Any = None,
    *,
    subject: str = "subject",
    time: str = "time",
    outcome: str = "y",
) -> pd.DataFrame:
    """The long table that `AMCEM.fit` takes. Missing cells are gaps, and make no row.

    A subject whose cells are all missing is left out, with a warning.

    Parameters
    ----------
    values : array, DataFrame or DataArray of shape (subject, time)
        A DataFrame's index and columns, or a DataArray's coordinates, give the ids and times.
        A DataArray's other coordinates along the subjects become covariates.
        A polars or Arrow table has no index, so its column named `subject`, if any, gives the ids.
    times : sequence, optional
        The time of each column, in place of its label or position.
    covariates : DataFrame or dict of columns, optional
        One row for each subject. Labelled columns are matched to labelled `values` by their
        index, and others by position.
    subject, time, outcome : str
        Names of the long table's columns. A DataArray's dimension or coordinate with one of the
        first two names is taken as that axis.
    """
    labelled, extra = isinstance(values, pd.DataFrame | xr.DataArray), {}
    if (converted := _indexed(values, subject)) is not values:
        labelled, values = converted.index.name == subject, converted
    if np.ndim(values) != 2:
        raise ValueError(
            f"values must have two dimensions, subject and time, not {np.ndim(values)}"
        )
    if isinstance(values, xr.DataArray):
        if _lies_along(values, time, 0) or _lies_along(values, subject, 1):
            values = values.T
        for name, dim in zip((subject, time), values.dims, strict=True):
            if name != dim and name in values.coords and values[name].dims == (dim,):
                values = values.swap_dims({dim: name})
        rows = values.dims[0]
        extra = {
            name: native(coordinate.values)
            for name, coordinate in values.coords.items()
            if coordinate.dims == (rows,) and name != rows
        }
        labelled, values = rows in values.coords, values.to_pandas()
    wide = native(pd.DataFrame(values))
    if wide.index.has_duplicates:
        raise ValueError(f"subject {wide.index[wide.index.duplicated()][0]!r} has two rows")
    times = _column_times(wide.columns) if times is None else pd.Index(as_column(times))
    if len(times) != wide.shape[1]:
        raise ValueError(f"there are {len(times)} times for {wide.shape[1]} columns")
    if (converted := _indexed(covariates, subject)) is not covariates:
        has_ids = converted.index.name == subject
        covariates = converted if has_ids else {name: c.array for name, c in converted.items()}
        labelled = labelled or has_ids
    about = pd.concat([pd.DataFrame(extra), _matched(covariates, wide.index, labelled)], axis=1)
    if len(set(names := [subject, time, outcome, *about.columns])) < len(names):
        raise ValueError(f"the long table's column names must differ, but are {names}")
    seen = wide.notna().to_numpy()
    if empty := wide.index[~seen.any(axis=1)].tolist():
        shown = ", ".join(map(repr, empty[:5])) + " and more" * (len(empty) > 5)
        warn(f"dropped {len(empty):,} of {len(wide):,} subjects, with every value missing: {shown}")
    row, column = np.nonzero(seen)
    cells = pd.Series(wide.to_numpy()[row, column]).infer_objects()
    if len(set(wide.dtypes)) == 1:
        cells = cells.astype(wide.dtypes.iloc[0])
    long = {subject: wide.index[row], time: times[column], outcome: cells}
    return pd.DataFrame(long | {name: about[name].array[row] for name in about})


def _indexed(table: Any, subject: str) -> Any:
    """A polars or Arrow table as a DataFrame, indexed by its ids if it has them."""
    frame = as_pandas(table)
    return frame.set_index(subject) if frame is not table and subject in frame else frame


def _lies_along(values: xr.DataArray, name: str, axis: int) -> bool:
    known = name in values.dims or name in values.coords
    return known and values[name].dims == (values.dims[axis],)


def _column_times(labels: pd.Index) -> pd.Index:
    if not any(isinstance(label, str) for label in labels):
        return labels
    try:
        return pd.to_numeric(labels)
    except (ValueError, TypeError):
        shown = ", ".join(map(str, labels[:4]))
        raise ValueError(
            f"the column labels ({shown}, ...) are not times: pass times=[...], "
            "and keep ids in the index and covariates in covariates="
        ) from None


def _matched(covariates: Any, ids: pd.Index, labelled: bool) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame()
    if isinstance(covariates, pd.Series | xr.DataArray):
        covariates = {covariates.name: covariates}
    if not isinstance(covariates, dict | pd.DataFrame | xr.Dataset):
        raise ValueError("covariates must be a DataFrame or a dict of columns")
    columns = {name: _column(values, ids, labelled) for name, values in covariates.items()}
    return pd.DataFrame(columns)


def _column(values: Any, ids: pd.Index, labelled: bool) -> Any:
    if isinstance(values, xr.DataArray):
        values = values.to_series() if values.indexes else values.values
    column = pd.Series(as_column(values))
    if labelled and isinstance(values, pd.Series | dict):
        if (absent := ids[~ids.isin(column.index)]).size:
            raise ValueError(f"covariates has no row with the index {absent.tolist()[0]!r}")
        column = column.loc[ids]
    if len(column) != len(ids):
        raise ValueError(f"covariates has {len(column)} rows for {len(ids)} subjects")
    return column.array
