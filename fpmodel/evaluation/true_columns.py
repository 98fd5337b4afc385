"""The covariates, exposures and trials that a simulation draws."""

from collections.abc import Callable, Collection, Mapping
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from fpmodel.model.likelihoods.numbers import finite_numbers

Draws = Mapping[str, Callable[[np.random.Generator, pd.DataFrame], Any]]
_EXAMPLE = "lambda rng, table: rng.normal(size=len(table))"


def as_dict(named: Any) -> dict[str, Any]:
    if not isinstance(named, Mapping):
        raise ValueError(
            f"coefficients, covariates and row_columns are dicts by name, not {named!r}"
        )
    return dict(named)


def standard_normal(rng: np.random.Generator, table: pd.DataFrame) -> Any:
    return rng.standard_normal(len(table))


def check(by_subject: Draws, by_row: Draws, read: Collection[str], taken: Collection[str]) -> None:
    """The link and the offset `read` some columns, and the simulation has `taken` some names."""
    for name, function in (*by_subject.items(), *by_row.items()):
        if not isinstance(name, str) or not name.isidentifier() or iskeyword(name):
            raise ValueError(
                f"{name!r} must be a plain name of a column. For an interaction or a transform, "
                "draw a column that holds it"
            )
        if name in taken:
            raise ValueError(f"the simulation makes {name!r} itself: choose another name")
        if name in by_subject and name in by_row:
            raise ValueError(f"{name!r} is in both covariates= and row_columns=")
        if not callable(function):
            raise ValueError(f"{name!r} must be drawn by a function, such as {_EXAMPLE}")
    if absent := [name for name in read if name not in (*by_subject, *by_row, "time")]:
        raise ValueError(
            f"the link or the offset reads the column {absent[0]!r}: say how it is drawn, in "
            "covariates= or row_columns="
        )


def draw(draws: Draws, table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The `table` with each column added in turn, so that one may depend on those before it."""
    for name, function in draws.items():
        try:
            values = np.asarray(function(rng, table))
        except TypeError as error:
            raise ValueError(
                f"{name!r} must be drawn by a function such as {_EXAMPLE} ({error})"
            ) from error
        if values.shape != (len(table),):
            raise ValueError(
                f"the draw of {name!r} has the shape {values.shape}, and needs ({len(table)},), as "
                f"in {_EXAMPLE}"
            )
        # A formula would make a factor of True and False, whose term has another name.
        table = table.assign(**{name: values.astype(int) if values.dtype == bool else values})
    return table


def check_numbers(table: pd.DataFrame, names: Collection[str]) -> None:
    for name in names:
        finite_numbers(table[name])
