"""The table that a study planned to collect."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from fpmodel.data.columns import as_frame, select
from fpmodel.data.units import unit_names

MAX_ADDED_ROWS = 50_000_000


def every_visit(
    table: Any, outcome: str, *, subject: str | Sequence[str] = "subject", time: str = "time"
) -> pd.DataFrame:
    """The table with a row for every subject at every visit, for `Fit.impute`.

    A visit is a time at which some row has the outcome, and rows at other times are left out. An
    added row has a missing `outcome`. It has the subject's value of each column that is constant
    within all subjects, and the visit's value of each that is constant within all visits. Its other
    cells are missing.

    Parameters
    ----------
    table : pandas, polars or Arrow table
    outcome : str
        The outcome's column.
    subject, time
        As for `AMCEM.fit`.
    """
    units = list(unit_names(subject))
    table, keys = as_frame(table, []), [*units, time]
    if select(table, [*keys, outcome])[keys].isna().any(axis=None):
        raise ValueError(f"every row needs its {' and its '.join(map(repr, keys))}")
    others = table.columns.difference([*keys, outcome], sort=False)

    def described(by: list[Any], names: pd.Index) -> pd.DataFrame:
        groups = table.groupby(by, observed=True)[list(names)]
        return groups.first().loc[:, (groups.nunique() <= 1).all()].reset_index()

    subjects = described(units, others)
    visits = described([time], others.difference(subjects.columns, sort=False))
    visits = visits[visits[time].isin(table[time][table[outcome].notna()])]
    if len(subjects) * len(visits) - len(table) > MAX_ADDED_ROWS:
        raise ValueError(
            f"{len(subjects):,} subjects at {len(visits):,} times would add over "
            f"{MAX_ADDED_ROWS:,} rows. {time!r} should hold the scheduled visits"
        )
    planned = subjects.merge(visits, how="cross")
    rest = table[[*keys, *table.columns.difference(planned.columns, sort=False)]]
    return planned.merge(rest, how="left", on=keys)[table.columns]
