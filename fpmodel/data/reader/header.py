"""Find the header row, and in it the columns that the user named."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

Cell = str | int | float | datetime
NumberedRow = tuple[int, Sequence[Cell]]

_ROWS_SEARCHED = 200
_NAMES_LISTED = 60
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))


def tidy(text: str) -> str:
    """Remove differences that the eye cannot see: padding, marks and composed accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE).replace("\xa0", " ")
    return text.strip()


def name_key(name: Cell) -> str:
    """Reduce a column name to what is left when case and spacing are ignored."""
    return re.sub(r"[\s_]+", "_", tidy(str(name)).casefold())


def is_blank(row: Sequence[Cell]) -> bool:
    """Tell whether a row shows nothing."""
    return not any(tidy(str(cell)) for cell in row)


@dataclass(frozen=True)
class Header:
    """A candidate header row, with the positions that each wanted name could refer to."""

    line: int
    cells: list[str]
    matches: dict[str, list[int]]

    @property
    def missing(self) -> list[str]:
        """Wanted names that the row lacks."""
        return [name for name, positions in self.matches.items() if not positions]

    @property
    def names(self) -> list[str]:
        """The row's filled cells."""
        return [name for name in map(tidy, self.cells) if name]

    @property
    def rank(self) -> tuple[int, int]:
        """Sort key under which the likeliest header is the greatest."""
        return -len(self.missing), len(self.names)

    def positions(self) -> dict[str, int]:
        """Give the position of each wanted name, or say why there is no single one."""
        listing = ", ".join(repr(name[:60]) for name in self.names[:_NAMES_LISTED])
        if len(self.names) > _NAMES_LISTED:
            listing += f" and {len(self.names) - _NAMES_LISTED} more"
        listing = f"the columns on line {self.line} are {listing}"
        if self.missing:
            raise ValueError(f"no column {', '.join(map(repr, self.missing))}; {listing}")
        for name, positions in self.matches.items():
            if len(positions) > 1:
                numbers = " and ".join(str(position + 1) for position in positions)
                raise ValueError(f"{name!r} matches columns {numbers}, so rename one; {listing}")
        return {name: positions[0] for name, positions in self.matches.items()}


def find_header(rows: Iterable[NumberedRow], names: Sequence[str]) -> Header | None:
    """Find the first row with all the names, or else the closest. None if all rows are blank."""
    candidates = []
    filled_rows = (numbered for numbered in rows if not is_blank(numbered[1]))
    for line, row in islice(filled_rows, _ROWS_SEARCHED):
        cells = [str(cell) for cell in row]
        header = Header(line, cells, _match_names(cells, names))
        if not header.missing:
            return header
        candidates.append(header)
    return max(candidates, key=lambda header: header.rank, default=None)


def _match_names(cells: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    keys = [name_key(cell) for cell in cells]
    matches = {}
    for name in names:
        wanted = name_key(name)
        close = [position for position, key in enumerate(keys) if key == wanted]
        # Padding cannot be seen, so it does not tell two columns apart.
        exact = [position for position in close if tidy(cells[position]) == tidy(name)]
        matches[name] = exact or close
    return matches
