"""Give a value that is merged down several rows of a worksheet to each of them."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from openpyxl.utils.cell import range_boundaries

from fpmodel.reader.header import Cell, NumberedRow, is_blank

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?\bref\s*=\s*["']([^"'<>]+)""")


class Area(NamedTuple):
    """Rows count from 1, and include both ends. Columns are a slice's bounds."""

    top: int
    bottom: int
    start: int
    stop: int


def merged_areas(sheet_xml: bytes) -> list[Area]:
    bounds = (range_boundaries(name.decode()) for name in _MERGE.findall(sheet_xml))
    return [Area(top, bottom, left - 1, right) for left, top, right, bottom in bounds]


def fill_merged(rows: Iterable[tuple[int, list[Cell]]], areas: list[Area]) -> Iterator[NumberedRow]:
    """Only rows with a value of their own are filled, as an area may run to the sheet's end."""
    waiting = sorted(areas, reverse=True)
    values: dict[Area, Cell] = {}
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
