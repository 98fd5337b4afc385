"""Write CSV files that are safe to open in a spreadsheet."""

import os
from numbers import Number

import pandas as pd

_FORMULA_SIGNS = ("=", "+", "-", "@")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8 with a byte-order mark, without which Excel garbles accents.

    Text and column names that a spreadsheet would run as a formula get a leading apostrophe.
    Numbers are left as they are.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. Its index is written as leading columns, unless it is unnamed row numbers.
    path : path-like
        File to create or replace.
    """
    only_row_numbers = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    table = frame.reset_index(drop=only_row_numbers, allow_duplicates=True)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufM":
            cells = [_as_text(cell) for cell in table.iloc[:, position]]
            table.isetitem(position, pd.Series(cells, dtype=object))
    table = table.rename(columns=_as_text)
    # With both characters in the terminator, a cell that holds either one is quoted.
    table.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _as_text(cell: object) -> object:
    if isinstance(cell, Number):
        return cell
    text = str(cell)
    # Some spreadsheets trim a cell before they look for a formula.
    if text.startswith(("\t", "\r")) or text.lstrip().startswith(_FORMULA_SIGNS):
        return "'" + text
    return cell
