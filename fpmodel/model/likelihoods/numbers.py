"""Reading outcomes and other columns that hold numbers."""

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools, Floats


def numbers(column: pd.Series) -> Floats:
    if column.dtype.kind in "mM":
        raise ValueError(f"{column.name!r} must hold numbers, but holds dates or durations")
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    values = pd.to_numeric(column.astype(object), errors="coerce")
    if (text := column[values.isna() & column.notna()]).size:
        is_graded = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        hint = ". Grades need OrdinalLink()" * is_graded
        raise ValueError(f"{column.name!r} must hold numbers, but holds {text.iloc[0]!r}{hint}")
    return values.to_numpy(dtype=float, na_value=np.nan)


def finite_numbers(column: pd.Series) -> Floats:
    values = numbers(column)
    refuse_rows(column, ~np.isfinite(values), "is missing or infinite")
    return values


def refuse_rows(column: pd.Series, is_wrong: Bools, fault: str, remedy: str = "") -> None:
    """Name the first of the rows that have a `fault`."""
    if count := np.count_nonzero(is_wrong):
        first = int(is_wrong.argmax())
        raise ValueError(
            f"{column.name!r} {fault} in {count:,} {'row' if count == 1 else 'rows'}: row "
            f"{column.index[first]} has {column.iloc[first]}" + f". {remedy}" * bool(remedy)
        )
