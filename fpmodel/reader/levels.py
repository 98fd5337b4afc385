"""Read a column whose labels the user has listed, such as the grades 0, 1, 2 and 3+."""

from collections.abc import Sequence

import pandas as pd

from fpmodel.reader.header import Cell, tidy
from fpmodel.reader.rows import RawColumn


def read_levels(column: RawColumn, levels: Sequence[Cell], missing: frozenset[str]) -> pd.Series:
    """Each distinct cell in the spelling of its level. A level outranks a mark for missing."""
    labels: list[Cell | None] = []
    for index, value in enumerate(column.values):
        exact = [level for level in levels if tidy(str(level)) == value]
        matches = exact or [level for level in levels if _key(level) == _key(value)]
        if not exact and value in missing:
            labels.append(None)
        elif len(matches) == 1:
            labels.append(matches[0])
        else:
            raise column.error(index, f"is not one of levels= ({', '.join(map(str, levels))})")
    return pd.Series(labels, dtype=object)


def _key(cell: Cell) -> float | str:
    """What is left when case and the spelling of a number are ignored."""
    label = tidy(str(cell))
    try:
        return float(label.replace(",", "."))
    except ValueError:
        return label.casefold()
