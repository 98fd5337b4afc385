"""Decode a delimited text file and split it into cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from fpmodel.data.reader.header import Cell, Header, NumberedRow, find_header, is_blank, tidy
from fpmodel.data.reader.rows import RawTable, collect_columns

_DELIMITERS = ",;\t|"
_USUAL_DECIMAL = {",": ".", ";": ","}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
ENCODING_ADVICE = (
    "give encoding= (cp1252 for Western European Windows, cp1250 for Central European, "
    "cp1251 for Cyrillic) or save the file as CSV UTF-8"
)


def read_delimited(content: bytes, names: Sequence[str], encoding: str | None) -> RawTable:
    """Read the named columns from the bytes of a CSV or TSV file."""
    text, is_guess = _decode(content, encoding)
    if re.search(r"[\x00-\x08]", text[:4096]) or "\x00" in text:
        raise ValueError("this is not a text file or an .xlsx workbook; save it as CSV UTF-8")
    # Old Windows programs close a file with Ctrl-Z.
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    headers = {
        delimiter: header
        for delimiter in _DELIMITERS
        if (header := find_header(_leading_rows(lines, delimiter), names))
    }
    if not headers:
        raise ValueError("the file is empty")
    delimiter = max(headers, key=lambda delimiter: headers[delimiter].rank)
    header = headers[delimiter]
    if is_guess and not "".join(header.missing).isascii():
        raise ValueError(
            f"no column {', '.join(map(repr, header.missing))}, and the file is not UTF-8; "
            + ENCODING_ADVICE
        )
    columns = collect_columns(header, _data_rows(lines, delimiter, header), _WidthCheck(header))
    return RawTable(columns, _USUAL_DECIMAL.get(delimiter), is_guess)


def _decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its letters beyond ASCII are only a guess."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, None) or encoding or _unmarked_utf16(content)
    try:
        return content.decode(encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; {ENCODING_ADVICE}") from None
    except UnicodeDecodeError as error:
        if encoding is None and not _is_mostly_utf8(content):
            return content.decode("cp1252", errors="replace"), True
        before = content[: error.start].decode(encoding or "utf-8", errors="replace")
        line = before.count("\n") + 1
        advice = f"retype that line, or {ENCODING_ADVICE}"
        raise ValueError(f"line {line} is not valid {encoding or 'UTF-8'}; {advice}") from None


def _is_mostly_utf8(content: bytes) -> bool:
    """Tell UTF-8 with a few stray bytes from a legacy code page."""
    text = content.decode("utf-8", errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return beyond_ascii > 2 * text.count("\ufffd")


def _unmarked_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte beside every digit and delimiter."""
    even, odd = content[0:4096:2], content[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 4 and low.count(0) < len(low) / 10:
            return name
    return None


def _leading_rows(lines: list[str], delimiter: str) -> Iterator[NumberedRow]:
    """Yield the row that starts on each line, so a stray quote in a title hides nothing."""
    for start in range(len(lines)):
        # A cell over the csv module's size limit is no column name.
        with suppress(csv.Error):
            window = lines[start : start + 50]
            yield start + 1, next(csv.reader(window, delimiter=delimiter, skipinitialspace=True))


def _data_rows(lines: list[str], delimiter: str, header: Header) -> Iterator[NumberedRow]:
    end = first = header.line + "".join(header.cells).count("\n")
    # Strict mode notices an unclosed quote, but would also refuse padding after a closed one.
    padding = re.compile(rf'" +(?=[{delimiter}]|$)')
    body = (
        padding.sub('"', line) if '" ' in line and _is_padded(line, delimiter) else line
        for line in islice(lines, first, None)
    )
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            start, end = end, first + reader.line_num
            # Two stray quotes, such as ditto marks, would swallow the rows between them.
            if end - start > 1 and all(
                line.count(delimiter) == len(row) - 1 > 0 for line in lines[start:end]
            ):
                raise ValueError(
                    f"a quotation mark on line {start + 1} joins the rows up to line {end} "
                    "into one cell; remove it"
                )
            yield start + 1, row
    except csv.Error as error:
        raise ValueError(f"line {end + 1} has an unmatched quotation mark ({error})") from None


def _is_padded(line: str, delimiter: str) -> bool:
    """Tell whether the line's quotes need the space after them removed to be valid."""
    try:
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


class _WidthCheck:
    """Refuse rows of uneven length, whose cells may have slipped into other columns."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.named = max((i + 1 for i, cell in enumerate(header.cells) if tidy(cell)), default=0)
        self.width: int | None = None

    def __call__(self, line: int, row: Sequence[Cell]) -> None:
        header_width = len(self.header.cells)
        # The header and the data may differ by closing delimiters, if all rows agree.
        if self.width is None:
            self.width = max(len(row), self.named)
        if len(row) > header_width and not is_blank(row[header_width:]):
            expected = f"the header has {header_width}"
        elif len(row) != self.width:
            above = "the header has" if self.width == header_width else "the first row has"
            expected = f"{above} {self.width}"
        else:
            return
        raise ValueError(
            f"line {line} (starting {str(row[0])[:40]!r}) has {len(row)} cell(s), but {expected}; "
            "delete notes and totals, and check for a missing or unquoted delimiter"
        )
