"""Some subjects' covariates: those that describe a subject, and those that change over time."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import warn

# A covariate that changes for no more subjects than this is likelier a slip than a design.
_FEW, _FEW_SHARE = 2, 0.05
# And so is a level that no more rows than this hold.
_FEW_ROWS = 2


@attrs.frozen(eq=False)
class Covariates:
    """An entry is a row of the table, with or without an outcome, sorted by subject and time.

    Attributes
    ----------
    fixed : one row for each subject
    changing : one row for each entry; empty if no covariate changes
    owners : (entry,), the subject of each
    times : (entry,), relative to the domain. None if each subject's one entry holds throughout.
    integrals : (subject, column), of the functional terms' curves against their splines
    """

    fixed: pd.DataFrame
    changing: pd.DataFrame
    owners: Ints
    times: Floats | None
    integrals: Floats

    @property
    def has_changing(self) -> bool:
        return self.changing.shape[1] > 0

    def frame(self, entries: Ints | None = None) -> pd.DataFrame:
        """All covariates at some entries, or by default at each subject's first."""
        if not self.has_changing:
            return self.fixed
        if entries is None:
            entries = np.searchsorted(self.owners, np.arange(len(self.fixed)))
        parts = self.fixed.iloc[self.owners[entries]], self.changing.iloc[entries]
        return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)

    def in_force(self, times: Floats) -> tuple[Ints, np.ndarray]:
        """Each subject's latest entry at each time, and whether that settles its values then."""
        subjects = np.arange(len(self.fixed))
        first, stop = (np.searchsorted(self.owners, subjects, side) for side in ("left", "right"))
        if self.times is None:
            return np.repeat(first[:, None], len(times), 1), np.ones((len(first), len(times)), bool)
        slack = 1e-12
        passed = [
            np.bincount(self.owners, self.times <= time + slack, len(first)) for time in times
        ]
        counts = np.reshape(passed, (len(times), len(first))).T.astype(np.int64)
        is_spanned = (counts > 0) & (times <= self.times[stop - 1, None] + slack)
        entries = first[:, None] + np.maximum(counts - 1, 0)
        return entries, is_spanned & ~self._is_disputed(self.times)[entries]

    def _is_disputed(self, times: Floats) -> np.ndarray:
        """For each entry, whether another of its subject gives other values at the same time."""
        moments = np.cumsum(np.r_[False, (np.diff(self.owners) != 0) | (np.diff(times) != 0)])
        is_disputed = np.zeros(moments[-1] + 1, dtype=bool)
        for _, column in self.changing.items():
            is_disputed[changes(column, moments)] = True
        return is_disputed[moments]


def changes(column: pd.Series, owners: Ints) -> Ints:
    """The subjects within whom a column takes more than one value."""
    values = column.to_numpy() if column.dtype.kind in "iuf" else pd.factorize(column)[0]
    example = np.empty(owners.max() + 1, dtype=values.dtype)
    example[owners] = values
    return np.unique(owners[values != example[owners]])


def changing_columns(
    rows: pd.DataFrame, names: Sequence[str], owners: Ints, ids: pd.Index
) -> list[str]:
    """Those of `names` that change within some subject, with a warning if it is only a few."""
    changed = {name: subjects for name in names if (subjects := changes(rows[name], owners)).size}
    for name, subjects in changed.items():
        if len(subjects) <= min(max(_FEW, _FEW_SHARE * len(ids)), len(ids) / 4):
            shown = ", ".join(map(repr, ids[subjects[:5]].tolist())) + ", ..." * (len(subjects) > 5)
            warn(
                f"the covariate {name!r} varies within only {len(subjects)} of {len(ids):,} "
                f"subjects ({shown}), and is used row by row. If it describes a whole subject, "
                "correct those rows, or check that ids are not reused"
            )
    return list(changed)


def warn_of_odd_levels(column: pd.Series) -> None:
    """Of the levels of a factor, given row by row, that look like typing slips."""
    counts = column.value_counts(sort=False)
    counts = counts[counts > 0]
    if not warn_of_near_twins(column) and (rare := counts[counts <= _FEW_ROWS]).size:
        others = f", as are {len(rare) - 1} more levels" * (len(rare) > 1)
        warn(
            f"the level {rare.index.tolist()[0]!r} of {column.name!r} is in only {rare.iloc[0]} of "
            f"{len(column):,} rows{others}. Correct it if it is a slip, or merge it with another"
        )


def warn_of_near_twins(column: pd.Series) -> bool:
    """Of labels that differ only in case, spaces or punctuation. Returns whether there are any."""
    alike = defaultdict(list)
    for level in sorted(label for label in column.unique() if isinstance(label, str)):
        alike[_bare(level)].append(level)
    if twins := next((spellings for spellings in alike.values() if len(spellings) > 1), None):
        warn(
            f"the levels {' and '.join(map(repr, twins))} of {column.name!r} differ only in case, "
            "spaces or punctuation, and are kept apart. If they are one, correct the table"
        )
    return bool(twins)


def _bare(level: str) -> str:
    """Signs, comparisons and the marks within a number carry meaning: A+ is not A-."""
    kept = r"[^\W_]|[+<>=≤≥]|(?<=\d)[^\w\s](?=\d)|^-|-$"
    return "".join(re.findall(kept, unicodedata.normalize("NFKC", level).strip().casefold()))
