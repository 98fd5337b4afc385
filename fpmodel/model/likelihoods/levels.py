"""Labels of categorical outcomes, shared by the binary and ordinal links."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.base.sizes import check_length


def as_levels(levels: Iterable[Any] | None) -> tuple[Any, ...] | None:
    """Check the `levels` setting, and make its members plain Python values."""
    if levels is None:
        return None
    if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
        raise ValueError(f"levels must be a list of labels, lowest first, not {levels!r}")
    check_length("levels", levels)
    plain = tuple(level.item() if isinstance(level, np.generic) else level for level in levels)
    if any(pd.isna(level) for level in plain):
        raise ValueError("a missing value is not a level")
    if len(set(plain)) < max(len(plain), 2):
        raise ValueError(f"levels must be two or more different labels, not {plain!r}")
    return plain


def observed_levels(outcome: pd.Series) -> list[Any]:
    """The labels that occur, commonest first. An outcome that never varies is refused."""
    counts = outcome.value_counts()
    labels = counts.index[counts > 0].tolist()
    if len(labels) < 2:
        raise ValueError(
            f"the outcome {outcome.name!r} never varies: it is {labels[0]!r} in every row"
        )
    return labels


def declared_order(outcome: pd.Series) -> list[Any] | None:
    """The categories of an ordered Categorical."""
    ordered = isinstance(outcome.dtype, pd.CategoricalDtype) and outcome.dtype.ordered
    return outcome.dtype.categories.tolist() if ordered else None


def are_numbers(labels: Iterable[Any]) -> bool:
    return all(isinstance(label, Real | Decimal | np.bool_) for label in labels)


def listed(labels: Sequence[Any]) -> str:
    shown = ", ".join(map(repr, labels[:8]))
    return shown if len(labels) <= 8 else f"{shown} and {len(labels) - 8} more"


def refuse_strays(outcome: pd.Series, seen: Sequence[Any], levels: Sequence[Any]) -> None:
    known = set(levels)
    if stray := [label for label in seen if label not in known]:
        raise ValueError(
            f"the outcome {outcome.name!r} holds {listed(stray)}, "
            f"but its levels are {listed(levels)}"
        )


def positions(outcome: pd.Series, levels: Sequence[Any] | None) -> Floats:
    """Each outcome's place in `levels`. Any other value is refused by name."""
    if levels is None:
        raise ValueError("give the link its levels to use it outside a fit")
    codes, labels = pd.factorize(outcome)
    refuse_strays(outcome, labels.tolist(), levels)
    place = {level: index for index, level in enumerate(levels)}
    return np.array([place[label] for label in labels.tolist()], dtype=float)[codes]
