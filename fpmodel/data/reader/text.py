"""Decode a delimited text file and split it into cells."""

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
# Among all that it knows, the library takes "Zürich" in a small table for another alphabet.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "cp1252"]
ENCODING_ADVICE = (
    "give encoding= (utf-8, cp1252 for Western European Windows, cp1250 for Central European, "
    "cp1251 for Cyrillic) or save the file from a spreadsheet as CSV UTF-8"
)
_NOT_TEXT = f"this is not an .xlsx workbook, or text in a usual encoding; {ENCODING_ADVICE}"


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """A file's text, and the encoding that it was read in."""
    from charset_normalizer import from_bytes  # slow to import

    if encoding is not None:
        try:
            return content.decode(encoding).removeprefix("\ufeff"), encoding
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"cannot read it as {encoding}: {error}; {ENCODING_ADVICE}") from None
    match = from_bytes(content, cp_isolation=_ENCODINGS).best()
    if match is None:
        raise ValueError(_NOT_TEXT)
    return str(match), match.encoding


def read_delimited(text: str, names: Sequence[str]) -> RawTable:
    """Read the named columns from the text of a CSV or TSV file."""
    if re.search(r"[\x00-\x08]", text[:4096]) or "\x00" in text:
        raise ValueError(_NOT_TEXT)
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
    columns = collect_columns(header, _data_rows(lines, delimiter, header), _WidthCheck(header))
    return RawTable(columns, _USUAL_DECIMAL.get(delimiter))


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
