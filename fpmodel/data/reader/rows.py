"""Collect the wanted cells below the header, and keep out rows that are not observations."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fpmodel.base.arrays import Bools
from fpmodel.data.reader.header import Cell, Header, NumberedRow, is_blank, name_key, tidy

SUMMARY_WORD = re.compile(
    r"(?:.* )?(?:(?:sub)?totals?|totale|totaal|sum|summe|somme|suma|gesamt|(?:gesamt)?ergebnis"
    r"|mean|average|mittelwert|moyenne|median|count)\b(?:[ :].*)?",
    re.IGNORECASE,
)


@dataclass
class RawColumn:
    """A column as its distinct cells, in order of appearance, so that each is parsed once."""

    name: str
    values: list[Cell]
    codes: NDArray[np.intp]
    lines: Sequence[int]

    @cached_property
    def counts(self) -> NDArray[np.intp]:
        """Number of rows that hold each distinct value."""
        return np.bincount(self.codes)

    def error(self, index: int, problem: str) -> ValueError:
        """Make an error that points at the first row holding ``values[index]``."""
        line = self.lines[int(np.argmax(self.codes == index))]
        shown = str(self.values[index])[:60]
        return ValueError(f"line {line}, column {self.name!r}: {shown!r} {problem}")

    def mask(self, test: Callable[[Cell], object]) -> Bools:
        """Apply a test to each distinct value."""
        return np.array([bool(test(value)) for value in self.values], dtype=bool)


@dataclass
class RawTable:
    """The wanted columns, and the decimal mark that goes with the file's delimiter, if any."""

    columns: list[RawColumn]
    usual_decimal: str | None = None


def collect_columns(
    header: Header,
    rows: Iterable[NumberedRow],
    check_row: Callable[[int, Sequence[Cell]], None] | None = None,
) -> list[RawColumn]:
    """Gather the wanted columns, skipping blank rows and repeats of the header.

    Rows shorter than the header are padded, unless `check_row` raises for them.
    """
    positions = header.positions()
    wanted = list(positions.values())
    width = max(wanted) + 1
    spellings = {
        spelling
        for name in header.names
        for spelling in (name, name.lower(), name.upper(), name.title(), name_key(name))
    }
    lines: list[int] = []
    cells: list[Cell] = []  # Flat, because a million small lists keep the collector busy.
    last_row: Sequence[Cell] = ()
    previous_row: Sequence[Cell] = ()
    for line, row in rows:
        padded = row if len(row) >= width else [*row, *[""] * (width - len(row))]
        picked = [padded[position] for position in wanted]
        first = tidy(str(picked[0]))
        if not first and is_blank(row):
            continue
        if first in spellings and _repeats_header(header, line, row):
            continue
        if check_row is not None:
            check_row(line, row)
        if not first and is_blank(picked):
            continue
        lines.append(line)
        cells.extend(picked)
        previous_row, last_row = last_row, row
    if not lines:
        raise ValueError(f"there are no data rows below the header on line {header.line}")
    _refuse_footer(lines[-1], last_row, previous_row)
    grid = np.array(cells, dtype=object).reshape(len(lines), len(wanted))
    columns = []
    for name, column in zip(positions, grid.T, strict=True):
        codes, distinct = pd.factorize(column)
        values = [tidy(value) if isinstance(value, str) else value for value in distinct]
        columns.append(RawColumn(name, values, codes, lines))
    return columns


def _repeats_header(header: Header, line: int, row: Sequence[Cell]) -> bool:
    keys = [name_key(cell) for cell in row]
    expected = {position: name_key(name) for name, position in header.positions().items()}
    if not set(expected.values()) <= set(keys):
        return False
    if any(keys[position : position + 1] != [key] for position, key in expected.items()):
        raise ValueError(
            f"line {line} repeats the header with the columns in another order; "
            "keep one table in the file"
        )
    return True


def _refuse_footer(line: int, row: Sequence[Cell], previous_row: Sequence[Cell]) -> None:
    """Catch a closing total, which may be labelled in a column that is not read."""
    position = next(position for position, cell in enumerate(row) if not is_blank([cell]))
    text = tidy(str(row[position]))
    above = tidy(str(previous_row[position])) if position < len(previous_row) else ""
    if not SUMMARY_WORD.fullmatch(text) or text == above:
        return
    # Under other words and in a full row, "total" may be one level of a factor.
    has_new_gap = any(
        is_blank(row[index : index + 1]) and not is_blank([cell])
        for index, cell in enumerate(previous_row)
    )
    if has_new_gap or not above.replace(" ", "").isalpha():
        raise ValueError(f"line {line} starts with {text[:60]!r}; delete rows of totals and notes")
