"""Read numbers written with either decimal mark."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpmodel.base.arrays import Bools
from fpmodel.data.reader.header import Cell
from fpmodel.data.reader.rows import RawColumn

_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = " '\u2019\u2009\u202f"
_UNIT = re.compile(r"^([+-]?)([$€£¥]) ?| ?([%$€£¥])$")


def _number_pattern(mark: str) -> re.Pattern[str]:
    separator = f"[{_OTHER_MARK[mark]}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+(?:[{mark}]\d*)?"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped})", re.ASCII)


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER_MARK}


@dataclass
class NumberReadings:
    """A column's distinct values under each decimal mark, NaN where they are not numbers."""

    column: RawColumn
    by_mark: dict[str, NDArray[np.float64]]
    units: dict[int, str]

    @property
    def is_number(self) -> Bools:
        """Which values are numbers under some mark."""
        return np.isfinite(self.by_mark["."]) | np.isfinite(self.by_mark[","])

    def needs(self, mark: str) -> Bools:
        """Tell which values are numbers under this mark only."""
        return np.isfinite(self.by_mark[mark]) & np.isnan(self.by_mark[_OTHER_MARK[mark]])

    @property
    def proven_marks(self) -> set[str]:
        """Decimal marks that some value of the column needs."""
        return {mark for mark in _OTHER_MARK if self.needs(mark).any()}


def read_numbers(column: RawColumn) -> NumberReadings:
    """Read each distinct value both ways."""
    by_mark = {mark: np.full(len(column.values), np.nan) for mark in _OTHER_MARK}
    units = {}
    for index, value in enumerate(column.values):
        if isinstance(value, int | float):
            by_mark["."][index] = by_mark[","][index] = value
        elif isinstance(value, str) and value:
            text = value.replace("\u2212", "-")
            if not (text[-1].isdigit() and text[:2].isascii() and "$" not in text) and (
                unit := _UNIT.search(text)
            ):
                units[index] = unit[2] or unit[3]
                text = _UNIT.sub(r"\1", text, count=1)
            for mark, pattern in _NUMBER.items():
                if pattern.fullmatch(text):
                    by_mark[mark][index] = _to_float(text, mark)
    return NumberReadings(column, by_mark, units)


def _to_float(text: str, mark: str) -> float:
    text = text.replace(_OTHER_MARK[mark], "").replace(mark, ".")
    try:
        return float(text)
    except ValueError:
        return float(re.sub(f"[{_SPACERS}]", "", text))


def choose_numbers(
    readings: NumberReadings, decimal: str | None, file_marks: set[str]
) -> NDArray[np.float64]:
    """Settle on one reading of a numeric column.

    Parameters
    ----------
    readings : NumberReadings
        Both readings.
    decimal : str or None
        The mark that the user gave.
    file_marks : set of str
        Marks that the rest of the file points to.
    """
    mark = decimal or _infer_mark(readings, file_marks)
    misfits = readings.needs(_OTHER_MARK[mark])
    if misfits.any():
        source = "decimal=" if decimal else "the rest of the column"
        raise readings.column.error(
            int(misfits.argmax()), f"does not fit the decimal mark {mark!r} of {source}"
        )
    numbers = readings.by_mark[mark]
    if not readings.units:
        return numbers
    marked, unit = next(iter(readings.units.items()))
    if any(readings.units.get(int(i)) != unit for i in np.flatnonzero(readings.is_number)):
        raise readings.column.error(marked, "has a unit that other numbers in the column lack")
    # A spreadsheet stores the cell that it shows as 45% as 0.45.
    return numbers / 100 if unit == "%" else numbers


def _infer_mark(readings: NumberReadings, file_marks: set[str]) -> str:
    column = readings.column
    proven = readings.proven_marks
    if len(proven) == 2:
        return max(".,", key=lambda mark: column.counts[readings.needs(mark)].sum())
    point, comma = readings.by_mark["."], readings.by_mark[","]
    two_ways = np.flatnonzero(np.isfinite(point) & np.isfinite(comma) & (point != comma))
    if not two_ways.size:
        return next(iter(proven), ".")
    mark = next(iter(proven), "." if "." in str(column.values[two_ways[0]]) else ",")
    if not proven and mark not in file_marks:
        ambiguous = [int(two_ways[0])]
    elif proven and any(
        _has_separator(column.values[i], mark) for i in np.flatnonzero(readings.needs(mark))
    ):
        ambiguous = []
    else:
        # Beside 2,5 the value 1.234 may be a thousand or a slip of the finger.
        ambiguous = [int(i) for i in two_ways if _has_separator(column.values[i], mark)]
    if ambiguous:
        index = ambiguous[0]
        raise column.error(
            index,
            f"is {point[index]:g} with decimal='.' and {comma[index]:g} with decimal=','; give one",
        )
    return mark


def _has_separator(value: Cell, mark: str) -> bool:
    return _OTHER_MARK[mark] in str(value)
