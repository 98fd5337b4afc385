"""Read dates without guessing the order of day and month."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fpmodel.base.arrays import Bools
from fpmodel.data.reader.header import Cell
from fpmodel.data.reader.rows import RawColumn

Dates = NDArray[np.datetime64]

# Not taken from `calendar`, whose names follow the locale.
_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    name[:length]: str(number)
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], start=1)
    for length in (3, 4, None)
}
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?P<minutes>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH_WORD = r"(?P<month>[^\W\d]{3,10})\.?"
_YEAR_FIRST, _YEAR_LAST, _DAY_THEN_WORD, _WORD_THEN_DAY = _LAYOUTS = [
    re.compile(layout + _CLOCK, re.IGNORECASE)
    for layout in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<day>\d\d?)[-/.] ?(?P<month>\d\d?)[-/.] ?{_YEAR}",
        rf"(?P<day>\d\d?)\.?[-/ ]?{_MONTH_WORD},?[-/ ]?{_YEAR}",
        rf"(?:[a-z]+, )?{_MONTH_WORD} (?P<day>\d\d?),? {_YEAR}",
    )
]
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")


def looks_like_date(value: Cell) -> bool:
    """Tell whether a cell is laid out as a date, valid or not."""
    return isinstance(value, datetime) or (isinstance(value, str) and _match(value) is not None)


def formatted_dates(column: RawColumn, filled: Bools, date_format: str | None) -> Dates | None:
    """Read the values that fit the user's format, or a column that is all like 20240131."""
    if date_format is None:
        if not all(_COMPACT.fullmatch(str(column.values[i])) for i in np.flatnonzero(filled)):
            return None
        date_format = "%Y%m%d"
    elif "%" not in date_format:
        raise ValueError(f"date_format={date_format!r} must be written like %d/%m/%Y")
    texts = ["" if isinstance(value, datetime) else str(value) for value in column.values]
    if re.fullmatch(r"(?:%[Yymd])+", date_format):
        # Parsing lets leading zeros go, which would turn the measurement 201511 into a date.
        digits = len(datetime(2000, 1, 1).strftime(date_format))
        texts = [text if len(text) == digits else "" for text in texts]
    try:
        return _parse(texts, date_format)
    except (ValueError, re.error) as error:
        raise ValueError(f"date_format={date_format!r} is not valid: {error}") from None


def read_dates(column: RawColumn, filled: Bools, formatted: Dates | None) -> Dates:
    """Read each distinct value of a date column. Times with an offset are converted to UTC."""
    if formatted is None:
        dates = _infer_dates(column, filled)
        problem = "is not a date like the rest of the column; correct it or give date_format="
    else:
        # A workbook's own dates and ISO dates need no format.
        iso = [
            str(value) if np.isnat(date) and _YEAR_FIRST.fullmatch(str(value)) else ""
            for value, date in zip(column.values, formatted, strict=True)
        ]
        dates = np.where(np.isnat(formatted), _parse(iso, "ISO8601"), formatted)
        problem = "is not a valid date, or does not fit date_format="
    unread = filled & np.isnat(dates)
    if unread.any():
        raise column.error(int(unread.argmax()), problem)
    return dates


def _infer_dates(column: RawColumn, filled: Bools) -> Dates:
    matches = [_match(str(value)) for value in column.values]
    dated = {index: match for index, match in enumerate(matches) if match}
    has_zone = any(match["zone"] for match in dated.values())
    has_stored_dates = any(isinstance(value, datetime) for value in column.values)
    for index, match in dated.items():
        if len(match["year"]) == 2:
            raise column.error(
                index, "has a two-digit year; give date_format=, such as %d/%m/%y or %d-%b-%y"
            )
        if has_zone and not match["zone"]:
            raise column.error(index, "has no time zone, but other times in the column do")
        if has_stored_dates and match.re is _YEAR_LAST:
            raise column.error(
                index,
                "is text among Excel dates, in which Excel may have swapped day and month; "
                "check those, then give date_format=",
            )
    day_first = _parse([_to_iso(match, swap=False) for match in matches], "ISO8601")
    if not any(match.re is _YEAR_LAST for match in dated.values()):
        return day_first
    month_first = _parse([_to_iso(match, swap=True) for match in matches], "ISO8601")
    day_faults, month_faults = (np.isnat(dates[filled]).sum() for dates in (day_first, month_first))
    if day_faults or month_faults:
        return day_first if day_faults <= month_faults else month_first
    differing = filled & (day_first != month_first)
    if differing.any():
        index = int(differing.argmax())
        mark = re.sub(r"\d", "", dated[index].string)[0]
        clock = " followed by the time, such as %H:%M" if dated[index]["hour"] else ""
        raise column.error(
            index,
            "could have the day or the month first; give "
            f"date_format='%d{mark}%m{mark}%Y' or '%m{mark}%d{mark}%Y'{clock}",
        )
    return day_first


def _match(text: str) -> re.Match[str] | None:
    for layout in _LAYOUTS:
        match = layout.fullmatch(text)
        # A short year beside an unknown word is more likely a code, such as 12ABC34.
        if match and (len(match["year"]) == 4 or _month_number(match["month"])):
            return match
    return None


def _month_number(month: str) -> str:
    return month if month.isdigit() else _MONTHS.get(month.lower(), "")


def _to_iso(match: re.Match[str] | None, *, swap: bool) -> str:
    if match is None:
        return ""
    day, month = match["day"], _month_number(match["month"])
    if swap and match.re is _YEAR_LAST:
        day, month = month, day
    date = f"{match['year']}-{month:0>2}-{day:0>2}"
    if not match["hour"]:
        return date
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    zone = (match["zone"] or "").upper().replace("UTC", "Z")
    return f"{date}T{hour:02}{match['minutes'].replace(',', '.')}{zone}"


def _parse(texts: list[str], date_format: str) -> Dates:
    # Pandas reads these two words as the present moment under any format.
    texts = ["" if text in ("now", "today") else text for text in texts]
    parsed = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    return parsed.tz_localize(None).to_numpy().astype("datetime64[us]")
