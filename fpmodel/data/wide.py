"""From a subjects-by-times matrix to a long table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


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

    Parameters
    ----------
    values : array, DataFrame or DataArray of shape (subject, time)
        A DataFrame's index and columns, or a DataArray's coordinates, give the ids and times.
        A DataArray's other coordinates along the subjects become covariates.
    times : sequence, optional
        The time of each column, in place of its label or position.
    covariates : DataFrame or dict of columns, optional
        One row for each subject. A DataFrame is matched to labelled `values` by its index.
    subject, time, outcome : str
        Names of the long table's columns. A DataArray dimension with one of the first two
        names is taken as that axis.
    """
    labelled, extra = isinstance(values, pd.DataFrame | xr.DataArray), {}
    if np.ndim(values) != 2:
        raise ValueError(
            f"values must have two dimensions, subject and time, not {np.ndim(values)}"
        )
    if isinstance(values, xr.DataArray):
        if values.dims[0] == time or values.dims[1] == subject:
            values = values.T
        rows = values.dims[0]
        extra = {
            name: coordinate.values
            for name, coordinate in values.coords.items()
            if coordinate.dims == (rows,) and name != rows
        }
        labelled, values = rows in values.coords, values.to_pandas()
    wide = pd.DataFrame(values)
    if wide.index.has_duplicates:
        raise ValueError(f"subject {wide.index[wide.index.duplicated()][0]!r} has two rows")
    times = _column_times(wide.columns) if times is None else pd.Index(times)
    if len(times) != wide.shape[1]:
        raise ValueError(f"there are {len(times)} times for {wide.shape[1]} columns")
    about = pd.concat([pd.DataFrame(extra), _matched(covariates, wide.index, labelled)], axis=1)
    if len(set(names := [subject, time, outcome, *about.columns])) < len(names):
        raise ValueError(f"the long table's column names must differ, but are {names}")
    row, column = np.nonzero(wide.notna().to_numpy())
    cells = pd.Series(wide.to_numpy()[row, column]).infer_objects()
    if len(set(wide.dtypes)) == 1:
        cells = cells.astype(wide.dtypes.iloc[0])
    long = {subject: wide.index[row], time: times[column], outcome: cells}
    return pd.DataFrame(long | {name: about[name].array[row] for name in about})


def _column_times(labels: pd.Index) -> pd.Index:
    if pd.api.types.infer_dtype(labels) != "string":
        return labels
    try:
        return pd.to_numeric(labels)
    except ValueError:
        raise ValueError(
            f"the column labels ({', '.join(labels[:4])}, ...) are not times: pass times=[...], "
            "and keep ids in the index and covariates in covariates="
        ) from None


def _matched(covariates: Any, ids: pd.Index, labelled: bool) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame()
    about = pd.DataFrame(covariates)
    parts = covariates.values() if isinstance(covariates, dict) else [covariates]
    if labelled and any(isinstance(part, pd.Series | pd.DataFrame) for part in parts):
        if (absent := ids.difference(about.index)).size:
            raise ValueError(f"covariates has no row with the index {absent.tolist()[0]!r}")
        about = about.loc[ids]
    if len(about) != len(ids):
        raise ValueError(f"covariates has {len(about)} rows for {len(ids)} subjects")
    return about.reset_index(drop=True)
