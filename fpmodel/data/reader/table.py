"""Read the wanted columns of a CSV, TSV or Excel file."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from fpmodel.data.reader.cells import convert_columns
from fpmodel.data.reader.excel import read_workbook
from fpmodel.data.reader.text import read_delimited

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    columns: Iterable[str],
    *,
    labels: Collection[str] = (),
    levels: Mapping[str, Sequence[str]] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Read the named columns of a table, refusing whatever could be read in two ways.

    Parameters
    ----------
    path : path-like
        A delimited text file or an Excel workbook. The content decides, not the extension.
    columns : iterable of str
        Names to read. They also locate the header row, the delimiter and the sheet. A name
        without an exact match is matched ignoring case and spaces versus underscores.
    labels : collection of str, optional
        Those of `columns` that are identifiers. They keep their spelling, unless all are
        plain integers, and cannot be empty.
    levels : mapping, optional
        The labels that some of `columns` may hold. Such a column is read as text, even where
        most labels look like numbers.
    encoding : str, optional
        Encoding of a text file that has no byte-order mark and is not UTF-8.
    decimal : {".", ","}, optional
        Decimal mark. The other mark is then the thousands separator.
    sheet : str or int, optional
        Name of the worksheet, or its position counted from 1.
    date_format : str, optional
        A `strptime` format such as ``"%d/%m/%Y"``.

    Returns
    -------
    pandas.DataFrame
        The columns in the order and spelling given, as numbers, booleans, datetimes or text.

    Raises
    ------
    ValueError
        For any fault of the input, with a one-line message that names the file and the cause.
    """
    names = list(dict.fromkeys(columns))
    try:
        if not names:
            raise ValueError("no columns were asked for")
        if decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}")
        content = _read_bytes(Path(path))
        if content.startswith(_ZIP_SIGNATURE):
            table = read_workbook(content, names, sheet)
        elif sheet is not None:
            raise ValueError("--sheet was given, but this is not an Excel workbook")
        else:
            table = read_delimited(content, names, encoding)
        return convert_columns(table, labels, levels or {}, decimal, date_format)
    except ValueError as error:
        raise ValueError(" ".join(f"{path}: {error}".splitlines())) from error


def _read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise ValueError("this is a folder; name a CSV, TSV or Excel file")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot open the file: {error.strerror}") from error
    if content.startswith(_OLD_OFFICE_SIGNATURE):
        raise ValueError(
            "this is an old .xls or a password-protected workbook; "
            "save it as .xlsx without a password, or as CSV"
        )
    return content
