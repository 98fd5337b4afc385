"""Accept cp1252 for a file that is not Unicode only where other code pages would agree."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from fpmodel.data.reader.header import Cell, tidy
from fpmodel.data.reader.rows import RawColumn, RawTable
from fpmodel.data.reader.text import ENCODING_ADVICE

_Convert = Callable[[RawColumn], pd.Series]
# They differ from cp1252 in which bytes are blanks, currency signs or parts of one letter.
_RIVALS = ("utf-8", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "cp949", "cp950")


def guessed_label(table: RawTable, listed: Collection[str], convert: _Convert) -> str | None:
    """A label whose spelling is a guess, if there is any. Refuse if more than spelling is.

    The labels of the `listed` columns were given, so a reading that matches them has no rival.
    """
    # Letters that were found in the names asked for are no guess.
    confirmed, example = set("".join(column.name for column in table.columns)), None
    for column in table.columns if table.is_guess else []:
        letters = (set(value) - confirmed for value in map(str, column.values))
        guessed = [index for index, own in enumerate(letters) if not "".join(own).isascii()]
        if not guessed:
            continue
        if not _changes_only_spelling(column, convert, () if column.name in listed else _RIVALS):
            raise column.error(
                guessed[0], f"is a guess, as the file is not UTF-8; {ENCODING_ADVICE}"
            )
        example = example or f"{column.values[guessed[0]]!r} in column {column.name!r}"
    return example


def _changes_only_spelling(column: RawColumn, convert: _Convert, rivals: Collection[str]) -> bool:
    def grouping(values: list[Cell]) -> list[int] | None:
        """Which rows share a label or lack one, or None if the cells are not labels."""
        with suppress(ValueError):
            if (found := convert(replace(column, values=values))).dtype.kind == "O":
                return pd.factorize(found)[0].tolist()
        return None

    own, labels = grouping(column.values), set(column.values)
    if own is None or "\ufffd" in "".join(map(str, labels)):
        return False
    for rival in rivals:
        values: list[Cell] = [tidy(_reread(str(cell), rival)) for cell in column.cells]
        # Rows pasted from two sources can hold one label in two encodings.
        is_mixed = any(a != b and a in labels for a, b in zip(values, column.values, strict=True))
        if is_mixed or grouping(values) != own:
            return False
    return True


def _reread(cell: str, encoding: str) -> str:
    with suppress(UnicodeError):
        return cell.encode("cp1252").decode(encoding)
    return cell
