"""Covariates that are whole curves x(s), as their integrals against splines in s."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats, gauss_rule
from fpmodel.base.warnings import warn
from fpmodel.data.columns import native
from fpmodel.data.timeaxis import TimeAxis, as_times

# Enough for several bumps in s. The penalty, not this number, sets the smoothness.
_MAX_SPLINES = 12
# A straight line across more of the range than this is a guess.
_LONG_GAP = 0.25
# A new grid that passes the fitted range by more than this share may be in other units.
_OVERHANG = 0.05
# Shapes with less than this share of the largest one's variance do not inform the surface.
_NEGLIGIBLE = 1e-4
_MIN_SHAPES, _MIN_SPANNED = 4, 0.9


def read_curves(curves: Any, names: Sequence[str], units: Sequence[str]) -> dict[str, pd.DataFrame]:
    """The `curves=` argument: for each name, subjects by ascending s."""
    curves = {} if curves is None else curves
    if not isinstance(curves, Mapping):
        raise ValueError('curves must be a dict, as in curves={"activity": wide_table}')
    if missing := [name for name in names if name not in curves]:
        raise ValueError(
            f"functional({missing[0]}) needs its curves: pass curves={{{missing[0]!r}: wide}}, "
            "where wide has the ids as its index and a column for each s"
        )
    if spare := [name for name in curves if name not in names]:
        raise ValueError(
            f"curves holds {spare[0]!r}, but the formula has no functional({spare[0]})"
        )
    return {name: _wide(curves[name], f"curves[{name!r}]", units) for name in names}


def _wide(given: Any, what: str, units: Sequence[str]) -> pd.DataFrame:
    if isinstance(given, xr.DataArray) and given.ndim == 2:
        if given.dims[1] in ("subject", *units) or given.dims[0] == "s":
            given = given.T
        if not set(given.dims) <= set(given.coords):
            raise ValueError(f"{what} needs coordinates: the ids, and the values of s")
        given = given.to_pandas()
    if not isinstance(given, pd.DataFrame):
        raise ValueError(
            f"{what} must be a DataFrame with the ids as its index and s as its columns, or a "
            f"DataArray (subject, s), not a {type(given).__name__}"
        )
    given = native(given)
    try:
        grid = as_times(_labels(given.columns), what)
    except (ValueError, TypeError):
        shown = ", ".join(map(str, given.columns[:4]))
        raise ValueError(
            f"the column labels of {what} ({shown}, ...) must be the values of s; the ids go in "
            "its index"
        ) from None
    if len(np.unique(grid)) < max(len(grid), 2) or not np.isfinite(grid).all():
        raise ValueError(f"{what} needs two or more columns, each with its own finite value of s")
    if given.index.has_duplicates:
        raise ValueError(
            f"{what} has two rows for subject {given.index[given.index.duplicated()].tolist()[0]!r}"
        )
    try:
        values = given.to_numpy(dtype=float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{what} must hold numbers: {error}") from None
    if np.isinf(values).any():
        raise ValueError(f"{what} holds infinite values; a gap is NaN")
    return pd.DataFrame(values, given.index, grid).sort_index(axis=1)


def _labels(columns: pd.Index) -> pd.Index:
    """A table that was read from a file has text for its values of s."""
    if not any(isinstance(label, str) for label in columns):
        return columns
    try:
        return pd.to_numeric(columns)
    except ValueError:
        return pd.to_datetime(columns, format="ISO8601", utc=True)


def has_curve(name: str, wide: pd.DataFrame, subjects: pd.Index) -> np.ndarray:
    """For each row of a table, whether its subject has some value in `wide`."""
    is_listed, index = subjects.isin(wide.index), wide.index
    # Row numbers from 0 nearly match ids from 1, and would give each subject the next one's curve.
    is_numbered = index.name is None and index.equals(pd.RangeIndex(len(index)))
    is_off = is_numbered and 0 not in subjects and len(index) in subjects
    if is_off or not is_listed.any():
        fault = "is indexed by row numbers" if is_off else "has none of the table's subjects"
        raise ValueError(
            f"curves[{name!r}] {fault}: its index must hold the ids of "
            f"{' and '.join(map(repr, subjects.names))}, such as "
            f"{subjects.tolist()[0]!r}"
        )
    return subjects.isin(index[wide.notna().any(axis=1)])


@attrs.frozen(eq=False)
class Functional:
    """The splines in s of one functional term. They are orthonormal on [0, 1]."""

    name: str
    axis: TimeAxis
    size: int

    @classmethod
    def covering(cls, name: str, wide: pd.DataFrame) -> "Functional":
        grid = wide.columns.to_numpy()
        return cls(name, TimeAxis(grid[[0, -1]]), min(len(grid), _MAX_SPLINES))

    @property
    def label(self) -> str:
        return f"functional({self.name})"

    @cached_property
    def _splines(self) -> Any:
        from scipy.interpolate import BSpline  # slow to import

        degree = min(3, self.size - 1)
        knots = np.pad(np.linspace(0, 1, self.size - degree + 1), degree, mode="edge")
        nodes, weights = gauss_rule(np.unique(knots))
        values = BSpline(knots, np.eye(self.size), degree)(nodes)
        root = np.linalg.cholesky((values.T * weights) @ values)
        return BSpline(knots, np.linalg.inv(root).T, degree)

    def values(self, unit: Floats) -> Floats:
        """At s on [0, 1]: shape (s, spline)."""
        return self._splines(unit)

    def roughness(self) -> Floats:
        nodes, weights = gauss_rule(np.unique(self._splines.t))
        curvature = self._splines(nodes, nu=2)
        return (curvature.T * weights) @ curvature

    def integrals(self, wide: pd.DataFrame) -> Floats:
        """(subject, spline), over s in the user's units.

        A curve is straight between its points, and level beyond its first and last.
        """
        ends, what = self.axis.ends, f"the columns of curves[{self.name!r}]"
        given = self.axis.read(wide.columns, what)
        grid = (given - ends[0]) / (ends[1] - ends[0])
        if grid[0] >= 1 or grid[-1] <= 0:
            raise ValueError(f"{what} lie outside the fitted range of s, {self.axis}")
        if max(-grid[0], grid[-1] - 1) > _OVERHANG:
            warn(
                f"{what} run from {TimeAxis(given[[0, -1]])}, and only the fitted range, "
                f"{self.axis}, is used. Check that s has the units that it had in the fit"
            )
        values = wide.to_numpy(copy=True)
        gaps = np.full(len(values), _longest_gap(grid))
        for subject in np.flatnonzero(np.isnan(values).any(axis=1)):
            seen = ~np.isnan(values[subject])
            values[subject] = np.interp(grid, grid[seen], values[subject, seen])
            gaps[subject] = _longest_gap(grid[seen])
        if (thin := wide.index[gaps > max(_LONG_GAP, 1.5 / (self.size - 1))]).size:
            warn(
                f"the curves of {self.name!r} have a gap of over a quarter of {self.axis} for "
                f"{len(thin)} subjects, such as {thin.tolist()[0]!r}. A straight line fills it"
            )
        nodes, weights = gauss_rule(np.unique([*np.clip(grid, 0, 1), *self._splines.t]), 3)
        place = np.interp(nodes, grid, np.arange(len(grid)))
        below = np.minimum(place.astype(np.int64), len(grid) - 2)
        weighted = self.values(nodes) * weights[:, None]
        of_points = np.zeros((len(grid), self.size))
        np.add.at(of_points, below, weighted * (below + 1 - place)[:, None])
        np.add.at(of_points, below + 1, weighted * (place - below)[:, None])
        return values @ of_points * self.axis.length

    def check_span(self, centred: Floats, integrals: Floats) -> None:
        """Warn if the subjects' curves, less what other terms explain, take too few shapes."""
        sizes, shapes = np.linalg.eigh(centred.T @ centred)
        if not sizes[-1] > 1e-20 * np.sum(integrals**2):
            raise ValueError(
                f"{self.label} is aliased: its curves are the same for all subjects, or follow "
                "from the other terms. Drop it from the formula"
            )
        shapes = shapes[:, sizes > _NEGLIGIBLE * sizes[-1]]
        # Smoothness fills in the rest, but says nothing of a surface that is straight in s.
        straight = np.linalg.eigh(self.roughness())[1][:, :2]
        spanned = np.linalg.svd(shapes.T @ straight, compute_uv=False).min() ** 2
        if shapes.shape[1] < min(_MIN_SHAPES, self.size):
            cause = f"they differ between subjects in only {shapes.shape[1]} ways"
        elif spanned < _MIN_SPANNED:
            cause = "they hardly differ in level or in slope, as when each was centred"
        else:
            return
        warn(
            f"the curves of {self.name!r} span too little to identify the surface: {cause}. "
            "Predictions for similar curves hold, but the surface's shape in s comes partly from "
            "the smoothing"
        )


def _longest_gap(grid: Floats) -> float:
    return float(np.diff(np.clip([0, *grid, 1], 0, 1)).max())
