"""Choose the sheet of an Excel workbook and read its cells."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import openpyxl
from openpyxl.utils.cell import range_boundaries

from fpmodel.data.reader.header import Cell, Header, NumberedRow, find_header, is_blank, name_key
from fpmodel.data.reader.rows import RawTable, collect_columns

UNCALCULATED = "#UNCALCULATED!"
_STRICT_NAMESPACE = b"http://purl.oclc.org/ooxml/"
_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?\bref\s*=\s*["']([^"'<>]+)""")

# SyntaxError is the base of the XML parsers' errors.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, SyntaxError, TypeError)


def read_workbook(content: bytes, names: Sequence[str], sheet: str | int | None) -> RawTable:
    """Read the named columns from the bytes of an .xlsx or .xlsm file."""
    try:
        with warnings.catch_warnings():
            # These concern styles and extensions that would be lost on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            workbook = _Workbook(content)
            title, header = _choose_sheet(workbook, names, sheet)
            rows = (row for row in workbook.rows(title) if row[0] > header.line)
            return RawTable(collect_columns(header, rows))
    except _DAMAGE as error:
        raise ValueError(
            "this is a damaged workbook or another kind of archive; save it as .xlsx or CSV"
        ) from error


class _Workbook:
    """A workbook's cells as the spreadsheet shows them."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            if any(_STRICT_NAMESPACE in archive.read(name) for name in parts):
                raise ValueError(
                    "this is a Strict Open XML workbook, which cannot be read; "
                    "save it as an ordinary Excel Workbook (.xlsx) or as CSV"
                )
        # Unless it streams, openpyxl makes an object for every blank or merged cell.
        self.formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)

    @cached_property
    def results(self) -> Any:
        """The same workbook with the stored result in place of each formula."""
        return openpyxl.load_workbook(io.BytesIO(self.content), read_only=True, data_only=True)

    def rows(self, title: str) -> Iterator[NumberedRow]:
        """Yield a sheet's filled rows with their numbers."""
        # A streamed sheet does not report its merged cells, so they are taken from its XML.
        with self.formulas[title]._get_source() as source:
            areas = _merged_areas(source.read())
        return _fill_merged(self._stored_rows(title), areas)

    def _stored_rows(self, title: str) -> Iterator[tuple[int, list[Cell]]]:
        results = None
        for line, cells in _numbered_rows(self.formulas[title]):
            row = [_plain(cell.value) for cell in cells]
            formulas = [index for index, cell in enumerate(cells) if cell.data_type == "f"]
            if formulas:
                results = results or _numbered_rows(self.results[title])
                stored = next(result_cells for number, result_cells in results if number == line)
                for index in formulas:
                    row[index] = _result(stored[index]) if index < len(stored) else UNCALCULATED
            yield line, row


def _numbered_rows(worksheet: Any) -> Iterator[tuple[int, Any]]:
    # A declared range may be too small, which cuts the table short, or a million rows too large.
    worksheet.reset_dimensions()
    return ((line, cells) for line, cells in enumerate(worksheet.iter_rows(), start=1) if cells)


def _result(cell: Any) -> Cell:
    # A formula that gave the empty string is typed as text; one never calculated is not.
    return UNCALCULATED if cell.value is None and cell.data_type == "n" else _plain(cell.value)


def _plain(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    return value if isinstance(value, int | float | datetime) else str(value)


def _choose_sheet(
    workbook: _Workbook, names: Sequence[str], sheet: str | int | None
) -> tuple[str, Header]:
    worksheets = workbook.formulas.worksheets
    if sheet is None:
        titles = [worksheet.title for worksheet in worksheets if worksheet.sheet_state == "visible"]
    else:
        titles = [_named_sheet([worksheet.title for worksheet in worksheets], str(sheet))]
    headers = {
        title: header for title in titles if (header := find_header(workbook.rows(title), names))
    }
    if not headers:
        raise ValueError("the workbook is empty" if sheet is None else "the sheet is empty")
    complete = [title for title, header in headers.items() if not header.missing]
    if len(complete) > 1:
        raise ValueError(
            f"sheets {', '.join(map(repr, complete))} all have the columns; choose with sheet="
        )
    title = max(headers, key=lambda title: headers[title].rank)
    try:
        headers[title].positions()
    except ValueError as error:
        raise ValueError(f"sheet {title!r}: {error}") from None
    return title, headers[title]


def _named_sheet(titles: list[str], sheet: str) -> str:
    if sheet in titles:
        return sheet
    close = [title for title in titles if name_key(title) == name_key(sheet)]
    if len(close) == 1:
        return close[0]
    if sheet.isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    listing = ", ".join(map(repr, titles))
    raise ValueError(f"no sheet {sheet!r}; the sheets, counted from 1, are {listing}")


class _Area(NamedTuple):
    """Rows count from 1, and include both ends. Columns are a slice's bounds."""

    top: int
    bottom: int
    start: int
    stop: int


def _merged_areas(sheet_xml: bytes) -> list[_Area]:
    bounds = (range_boundaries(name.decode()) for name in _MERGE.findall(sheet_xml))
    return [_Area(top, bottom, left - 1, right) for left, top, right, bottom in bounds]


def _fill_merged(
    rows: Iterable[tuple[int, list[Cell]]], areas: list[_Area]
) -> Iterator[NumberedRow]:
    """Give a value that is merged down several rows to each of them.

    Only rows with a value of their own are filled, as an area may run to the sheet's end.
    """
    waiting = sorted(areas, reverse=True)
    values: dict[_Area, Cell] = {}
    for line, row in rows:
        while waiting and waiting[-1].top <= line:
            area = waiting.pop()
            values[area] = row[area.start] if area.top == line and area.start < len(row) else ""
        values = {area: value for area, value in values.items() if area.bottom >= line}
        for area in values:
            # Some programs keep the values that a merge hides.
            hidden = slice(area.start + (area.top == line), area.stop)
            row[hidden] = [""] * len(row[hidden])
        if values and is_blank(row):
            continue
        for area, value in values.items():
            if value != "":
                row += [""] * (area.start + 1 - len(row))
                row[area.start] = value
        yield line, row
