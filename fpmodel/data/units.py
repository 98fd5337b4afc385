"""Reading the columns that name a table's units, and refusing those that cannot be nested."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.base.warnings import warn
from fpmodel.data.columns import number_subjects
from fpmodel.data.nesting import Nesting
from fpmodel.data.panel import Panel

# Inner labels are taken for the outer ones if they explain this share of the variance between the
# curves' means, and this many times as much as the outer labels do.
_SWAPPED_SHARE, _SWAPPED_RATIO = 0.2, 4


def unit_names(subject: Any) -> tuple[Any, ...]:
    """The `subject=` argument as columns, outermost first."""
    names = tuple(subject) if isinstance(subject, list | tuple) else (subject,)
    if not names or any(pd.api.types.is_list_like(name) for name in names):
        raise ValueError('subject names a column, or nested ones such as ["id", "day"]')
    if len(set(names)) < len(names):
        raise ValueError(f"subject={list(names)} names a column twice")
    return names


def number_units(rows: pd.DataFrame, names: tuple[Any, ...]) -> tuple[Ints, pd.Index, Nesting]:
    """Each row's subject, the subjects' sorted ids, and their nesting."""
    codes, levels = zip(*(number_subjects(rows[name]) for name in names), strict=True)
    owners = codes[0]
    for inner_codes, labels in zip(codes[1:], levels[1:], strict=True):
        owners = pd.factorize(owners * len(labels) + inner_codes, sort=True)[0]
    example = np.empty(owners.max() + 1, dtype=np.int64)
    example[owners] = np.arange(len(owners))
    paths = np.array([level_codes[example] for level_codes in codes])
    ids = pd.MultiIndex(levels, paths, names=names) if len(names) > 1 else levels[0]
    return owners, ids, Nesting.of(names, paths[:-1])


def ids_of(ids: pd.Index, nesting: Nesting, unit: int) -> pd.Index:
    """Of each unit of this kind, from the subjects' `ids`."""
    inner = list(range(unit % nesting.depth + 1, nesting.depth))
    return ids[nesting.offsets(unit)[:-1]].droplevel(inner) if inner else ids


def as_text(ids: pd.Index) -> np.ndarray:
    """Nested ids as "3/2", for whatever cannot hold a MultiIndex. Others stay as they are."""
    return (
        np.array(["/".join(map(str, path)) for path in ids]) if ids.nlevels > 1 else ids.to_numpy()
    )


def keys_of(table: pd.DataFrame, names: Sequence[Any], index: pd.Index) -> pd.Index:
    """Each row's label in an `index` of units of some kind."""
    if index.nlevels == 1 or len(names) == 1:
        return pd.Index(table[names[0]], tupleize_cols=False)
    return pd.MultiIndex.from_frame(table[list(names[: index.nlevels])])


def check_nesting(panel: Panel, ids: pd.Index) -> None:
    nesting, names = panel.nesting, panel.nesting.names
    for unit, (outer, inner) in enumerate(pairwise(names)):
        if nesting.counts[unit] == nesting.counts[unit + 1]:
            is_reversed = ids.get_level_values(unit + 1).nunique() < len(ids.unique(unit))
            advice = f"If each {inner!r} holds several of {outer!r}, list it first; otherwise drop"
            raise ValueError(
                f"every {outer!r} holds one {inner!r}, so their curves cannot be told apart. "
                "subject= goes from the outermost unit inward. "
                f"{advice if is_reversed else 'Drop'} one of the two"
            )
    # The outer curves then differ in at least three ways, beyond what the terms explain.
    if nesting.depth > 1 and nesting.n_outermost < (needed := round(panel.n_outermost_terms()) + 3):
        raise ValueError(
            f"{nesting.n_outermost} values of {names[0]!r} are too few to learn how they differ: "
            f"this formula needs {needed}. Add C({names[0]}) to the formula instead, and give the "
            f"units within them ids of their own, as by table.groupby({list(names[:2])}).ngroup()"
        )
    if nesting.depth > 1:
        _warn_if_swapped(panel, ids)
        _warn_if_end_to_end(panel)


def _warn_if_end_to_end(panel: Panel) -> None:
    """Timestamps give each day a stretch of time of its own."""
    first, last = panel.times[panel.offsets[:-1]], panel.times[panel.offsets[1:] - 1]
    # Two curves of four rows are apart by chance once in 35 times.
    is_long = panel.counts >= 4
    pairs = is_long[1:] & is_long[:-1] & (panel.nesting.shared[1:] == panel.nesting.depth - 1)
    are_apart = (first[1:] > last[:-1]) | (first[:-1] > last[1:])
    if pairs.sum() > 1 and are_apart[pairs].all():
        outer, inner = panel.nesting.names[-2:]
        warn(
            f"within a {outer!r}, each {inner!r} has a stretch of time of its own, so their curves "
            f"can hardly be told apart. Time should start again in each {inner!r}, as the hour of "
            "the day does"
        )


def _warn_if_swapped(panel: Panel, ids: pd.MultiIndex) -> None:
    """Labels that repeat can be nested either way round, and only the outcomes tell which."""
    outcomes = panel.outcomes.reshape(panel.n_rows, -1)[:, 0]
    ranks = pd.Series(outcomes[:: (step := -(-panel.n_rows // 2**17))]).rank()
    means = ranks.groupby(panel.owners()[::step]).mean()
    design = panel.design[means.index]
    left = means.to_numpy() - design @ np.linalg.lstsq(design, means)[0]
    outer, inner = (ids.codes[unit][means.index] for unit in (0, 1))
    share = _explained(left, inner)
    if inner.max() > outer.max() and share > max(
        _SWAPPED_SHARE, _SWAPPED_RATIO * _explained(left, outer)
    ):
        first, second = panel.nesting.names[:2]
        warn(
            f"curves with the same {second!r} are far more alike than those with the same "
            f"{first!r}, yet subject= puts {second!r} within {first!r}. It goes from the outermost "
            "unit inward: check the order"
        )


def _explained(values: Floats, groups: Ints) -> float:
    """The groups' share of the variance, less what chance would give them."""
    counts = np.bincount(groups)
    within = np.sum((values - (np.bincount(groups, values) / np.maximum(counts, 1))[groups]) ** 2)
    residual_df = len(values) - np.count_nonzero(counts)
    if residual_df < 20 or not values.any():
        return 0.0
    return float(1 - within / residual_df / values.var(ddof=1))
