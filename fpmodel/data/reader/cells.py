"""Decide what each column holds, and convert its cells."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Bools
from fpmodel.data.reader.dates import formatted_dates, looks_like_date, read_dates
from fpmodel.data.reader.excel import UNCALCULATED
from fpmodel.data.reader.header import Cell, tidy
from fpmodel.data.reader.numbers import NumberReadings, choose_numbers, read_numbers
from fpmodel.data.reader.rows import SUMMARY_WORD, RawColumn, RawTable

# "None" and "-" are grades as often as gaps, and "Na" is sodium.
_MISSING_MARKS = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "#N/A", "#NV"}
    | {"NaN", "nan", "NAN", "NaT", "NULL", "null", "Null", "\\N"}
)
# Excel writes booleans in the language of its user.
TRUE_WORDS = frozenset({"true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro"})
BOOLEAN_WORDS = TRUE_WORDS | {"false", "falsch", "faux", "falso", "onwaar"}
_SPREADSHEET_ERROR = re.compile(r"#[A-ZÀ-Ý¡¿/0_]+[!?]|#{3,}|Err:\d+")
_DETECTION_LIMIT = re.compile(r"[<>≤≥]=? ?[+-]?[\d.,]+")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_ROUNDED_IDENTIFIER = re.compile(r"\d(?:[.,]\d+)?E\+\d\d", re.IGNORECASE)
_EXCEL_PRECISION = 1e15
# A leading zero, or more digits than a float keeps.
CODE = re.compile(r"0\d+|\d{16,}")


def convert_columns(
    table: RawTable,
    labels: Collection[str],
    groups: Collection[str],
    levels: Mapping[str, Sequence[Cell]],
    decimal: str | None,
    date_format: str | None,
) -> pd.DataFrame:
    """Turn raw cells into identifiers, numbers, booleans, datetimes or text."""
    for column in table.columns:
        _refuse_spreadsheet_errors(column)
    coded = {
        column.name
        for column in table.columns
        if column.name in groups and column.mask(lambda value: CODE.fullmatch(str(value))).any()
    }
    readings = {
        column.name: read_numbers(column)
        for column in table.columns
        if column.name not in {*labels, *levels, *coded}
    }
    file_marks = set().union(*(reading.proven_marks for reading in readings.values()))
    if not file_marks and table.usual_decimal:
        file_marks = {table.usual_decimal}
    elif len(file_marks) == 2:
        file_marks = set()
    converted = {}
    for column in table.columns:
        if column.name in labels:
            _refuse_notes(column, table)
            distinct = _identifiers(column)
        elif column.name in levels:
            distinct = _levels(column, levels[column.name])
        elif column.name in coded:
            is_missing = column.mask(_MISSING_MARKS.__contains__)
            distinct = pd.Series([*map(_spelling, column.values)]).mask(is_missing)
        else:
            distinct = _measurements(readings[column.name], decimal, file_marks, date_format)
        converted[column.name] = distinct.take(column.codes).reset_index(drop=True)
    return pd.DataFrame(converted)


def _refuse_spreadsheet_errors(column: RawColumn) -> None:
    for index, value in enumerate(column.values):
        if value == UNCALCULATED:
            raise column.error(
                index, "is a formula without a result; open the workbook in Excel and save it"
            )
        if isinstance(value, str) and _SPREADSHEET_ERROR.fullmatch(value):
            raise column.error(index, "is a spreadsheet error; correct it or empty the cell")


def _refuse_notes(column: RawColumn, table: RawTable) -> None:
    """Keep a subtotal, a section heading or a footnote from becoming a subject."""
    is_word = column.mask(lambda value: isinstance(value, str) and not value.isdigit())
    others = [other for other in table.columns if other is not column]
    if not is_word.any() or not others:
        return
    is_summary = column.mask(lambda value: SUMMARY_WORD.fullmatch(str(value)))
    gaps = np.array([other.mask(lambda value: value == "")[other.codes] for other in others])
    is_sentence = column.mask(lambda value: re.search(r"[ :#*]", str(value)))
    stands_out = is_sentence | (is_word.sum() < is_word.size / 2)
    suspects = (is_summary[column.codes] & gaps.any(axis=0)) | (
        (is_word & stands_out & (column.counts == 1))[column.codes] & gaps.all(axis=0)
    )
    last = column.codes[-1]
    suspects[-1] |= is_summary[last] and column.counts[last] == 1
    if suspects.any():
        raise column.error(
            int(column.codes[suspects.argmax()]), "starts a total or a note; delete that row"
        )


def _spelling(value: Cell) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _identifiers(column: RawColumn) -> pd.Series:
    texts = []
    for index, value in enumerate(column.values):
        if value == "":
            raise column.error(index, "is empty; every row needs its identifier")
        if _ROUNDED_IDENTIFIER.fullmatch(str(value)) or (
            isinstance(value, int | float) and abs(value) >= _EXCEL_PRECISION
        ):
            raise column.error(
                index, "may have been rounded by a spreadsheet; store long identifiers as text"
            )
        texts.append(_spelling(value))
    # Programs that hold integers as floats write every one of them like 7.0.
    if all(text.endswith(".0") and _PLAIN_INTEGER.fullmatch(text[:-2]) for text in texts):
        texts = [text[:-2] for text in texts]
    others = [index for index, text in enumerate(texts) if not _PLAIN_INTEGER.fullmatch(text)]
    if not others:
        return pd.Series([int(text) for text in texts], dtype="int64")
    # Among numbers a missing mark is likely no code, and would pool unrelated rows.
    if len(others) < len(texts) and all(texts[index] in _MISSING_MARKS for index in others):
        raise column.error(
            others[0], "could be a missing identifier or a code; delete those rows or rename it"
        )
    return pd.Series(texts)


def _levels(column: RawColumn, levels: Sequence[Cell]) -> pd.Series:
    """Each distinct cell in the spelling of its level. A level outranks a mark for missing."""
    labels: list[Cell | None] = []
    for index, value in enumerate(column.values):
        exact = [level for level in levels if tidy(str(level)) == value]
        matches = exact or [level for level in levels if _level_key(level) == _level_key(value)]
        if not exact and value in _MISSING_MARKS:
            labels.append(None)
        elif len(matches) == 1:
            labels.append(matches[0])
        else:
            raise column.error(index, f"is not one of levels= ({', '.join(map(str, levels))})")
    return pd.Series(labels, dtype=object)


def _level_key(cell: Cell) -> float | str:
    """What is left when case and the spelling of a number are ignored."""
    label = tidy(str(cell))
    try:
        return float(label.replace(",", "."))
    except ValueError:
        return label.casefold()


def _measurements(
    readings: NumberReadings, decimal: str | None, file_marks: set[str], date_format: str | None
) -> pd.Series:
    column = readings.column
    filled = ~column.mask(_MISSING_MARKS.__contains__)
    if not filled.any():
        return pd.Series(np.full(filled.size, np.nan))
    is_number = readings.is_number
    formatted = formatted_dates(column, filled, date_format)
    is_date = np.zeros_like(filled) if formatted is None else ~np.isnat(formatted)
    for index in np.flatnonzero(filled & ~is_number & ~is_date):
        is_date[index] = looks_like_date(column.values[index])
    if _dominates(is_date, column, filled):
        return pd.Series(read_dates(column, filled, formatted))
    if _dominates(is_number, column, filled) or _is_censored(column, filled, is_number):
        if (others := filled & ~is_number).any():
            raise column.error(
                int(others.argmax()),
                f"is not a number ({column.counts[others].sum()} such cell(s) in a column of "
                "numbers); correct it or empty the cell, or write all of the column as words if "
                "it holds labels",
            )
        numbers = choose_numbers(readings, decimal, file_marks)
        is_whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)
        return pd.Series(numbers.astype(np.int64) if is_whole.all() else numbers)
    if (column.mask(lambda value: str(value).lower() in BOOLEAN_WORDS) == filled).all():
        truths = pd.Series(column.mask(lambda value: str(value).lower() in TRUE_WORDS))
        return truths if filled.all() else truths.astype("boolean").where(filled)
    return pd.Series([str(value) for value in column.values]).where(filled)


def _dominates(kind: Bools, column: RawColumn, filled: Bools) -> bool:
    """Tell whether one kind of value makes up half the rows or most distinct values."""
    by_rows = 2 * column.counts[kind].sum() >= column.counts[filled].sum()
    return bool(by_rows or 2 * kind.sum() > filled.sum())


def _is_censored(column: RawColumn, filled: Bools, is_number: Bools) -> bool:
    """Recognise a measurement even when most of it lies below a detection limit."""
    others = (str(column.values[index]) for index in np.flatnonzero(filled & ~is_number))
    return bool(is_number.any()) and all(map(_DETECTION_LIMIT.fullmatch, others))
