"""Read the wanted columns of a CSV, TSV, Excel, SAS, SPSS or Stata file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from fpmodel.base.warnings import warn
from fpmodel.data.reader.cells import CODE, convert_columns
from fpmodel.data.reader.excel import read_workbook
from fpmodel.data.reader.rows import RawTable
from fpmodel.data.reader.statistical import READERS, read_statistical
from fpmodel.data.reader.text import ENCODING_ADVICE, decode, read_delimited

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_GUESSED = f"was taken for cp1252; if that garbles it, {ENCODING_ADVICE}"


def read_table(
    path: str | os.PathLike[str],
    columns: Iterable[str] | None = None,
    *,
    subject: str | Sequence[str] | None = None,
    cluster: str | None = None,
    labels: str | Sequence[str] = (),
    groups: str | Sequence[str] = (),
    codes: str | Sequence[str] = (),
    levels: Mapping[str, Sequence[str | float]] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Read the named columns of a file, as the command line does.

    Whatever could be read in two ways is refused, with the argument that settles it.

    Parameters
    ----------
    path : path-like
        A delimited text file or an Excel workbook. The content decides, not the extension.
        Or a file of SAS (.sas7bdat, .xpt), SPSS (.sav, .zsav, .por) or Stata (.dta), which needs
        the extra `readstat`. Its declared missing values are missing, and a column whose values all
        have labels becomes an ordered categorical. SAS's labels come from a catalog beside the
        file, with the same name or "formats.sas7bcat".
    columns : iterable of str
        Names to read. They also locate the header row, the delimiter and the sheet. A name
        without an exact match is matched ignoring case and spaces versus underscores. Only a file
        of SAS, SPSS or Stata can do without them, and then gives all its columns.
    subject : str or list of str, optional
        The one of `columns` that holds ids, or several for nested units. Ids keep their spelling,
        so "007" and "7" differ, and an empty id or a row of subtotals is refused.
    cluster : str, optional
        The one of `columns` that names the clusters. It is read as the ids are.
    labels : str or list of str, optional
        Further columns that are read as the ids are, such as crossed items and strata.
    groups : str or list of str, optional
        Covariates that also label groups. One that holds a code such as "01" is read as text, and
        otherwise it is read as any covariate is. Its cells may be empty.
    codes : str or list of str, optional
        Columns that are to keep their numbers, and not take their value labels.
    levels : mapping, optional
        The labels that some of `columns` may hold, such as ``{"grade": [0, 1, 2, "3+"]}``.
        Any other label in such a column is refused.
    encoding : str, optional
        Encoding of a text file. Without it, UTF-8, UTF-16 and cp1252 are recognised. Other code
        pages can pass for cp1252, so a warning shows a label whose spelling rests on it.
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
        For any fault of the content, with a one-line message that names the file and the cause.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> visits = fp.read_table("visits.xlsx", ["id", "day", "y"], subject="id")  # doctest: +SKIP
    """
    names = [] if isinstance(columns, str | None) else list(dict.fromkeys(columns))
    is_statistical = Path(path).suffix.lower() in READERS
    reads_all = is_statistical and columns is None
    units = subject if isinstance(subject, list | tuple) else [subject]
    labels, groups, codes = ([n] if isinstance(n, str) else n for n in (labels, groups, codes))
    labels, levels = [name for name in (*units, cluster, *labels) if name is not None], levels or {}
    if not (names or reads_all) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"columns must be a list of names, such as ['id', 'y'], not {columns!r}")
    if not isinstance(levels, Mapping) or any(
        isinstance(listed, str) for listed in levels.values()
    ):
        raise ValueError("levels must give a list for each column, such as {'y': ['no', 'yes']}")
    unread = [name for name in (*labels, *groups, *codes, *levels) if name not in names]
    if unread and not reads_all:
        raise ValueError(f"{unread[0]!r} is not among the columns to read, {names}")

    is_guess = False
    try:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal= must be '.' or ',', not {decimal!r}")
        content = _read_bytes(Path(path), size=0 if is_statistical else -1)
        if is_statistical and sheet is None:
            return read_statistical(Path(path), names, labels, codes, levels, encoding)
        if content.startswith(_ZIP_SIGNATURE):
            table = read_workbook(content, names, sheet)
        elif sheet is not None:
            raise ValueError("sheet= was given, but this is not an Excel workbook")
        else:
            text, used_encoding = decode(content, encoding)
            is_guess = encoding is None and used_encoding == "cp1252"
            table = read_delimited(text, names)
        frame = convert_columns(table, labels, groups, levels, decimal, date_format)
    except ValueError as error:
        aside = f". It {_GUESSED}" if is_guess and not str(error).isascii() else ""
        raise ValueError(" ".join(f"{path}: {error}{aside}".splitlines())) from error
    for column in table.columns if is_guess else ():
        if label := next((value for value in column.values if not str(value).isascii()), None):
            warn(f"column {column.name!r} holds {label!r}. {path} {_GUESSED}")
    if subject is None:
        _warn_of_codes(table, frame)
    return frame


def _warn_of_codes(table: RawTable, frame: pd.DataFrame) -> None:
    """Ids that are read as numbers may pool two subjects."""
    for column in table.columns:
        codes = (value for value in column.values if CODE.fullmatch(str(value)))
        if frame[column.name].dtype.kind in "if" and (code := next(codes, None)):
            warn(
                f"column {column.name!r} is read as numbers, which changes {code!r}. If it holds "
                f"ids, pass subject={column.name!r}"
            )


def _read_bytes(path: Path, size: int) -> bytes:
    if path.is_dir():
        raise ValueError("this is a folder; name a CSV, TSV or Excel file")
    try:
        with path.open("rb") as file:
            content = file.read(size)
    except OSError as error:
        raise type(error)(f"{path}: cannot open the file: {error.strerror}") from error
    if content.startswith(_OLD_OFFICE_SIGNATURE):
        raise ValueError(
            "this is an old .xls or a password-protected workbook; "
            "save it as .xlsx without a password, or as CSV"
        )
    return content
