"""B-splines that follow the visits, or lie on the user's knots."""

from copy import copy
from functools import lru_cache
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from attrs.validators import instance_of

from fpmodel.base.arrays import Floats
from fpmodel.base.sizes import check_length
from fpmodel.base.warnings import warn
from fpmodel.data.panel import Panel
from fpmodel.data.timeaxis import show
from fpmodel.model.bases.base import MAX_BASIS, MAX_CHOSEN, SizedBasis, gauss_rule
from fpmodel.model.bases.clock import IDENTITY, Clock, onsets, reading, visit_clock, with_room

_DEGREE = 3


def _as_knots(knots: Any) -> Any:
    if knots is None or (isinstance(knots, str) and knots == "even"):
        return knots
    check_length("knots", knots)
    if np.ndim(knots) != 1:
        raise ValueError(f'knots must be a list of times, "even" or None, not {knots!r}')
    return tuple(knots)


@attrs.frozen
class BSplineBasis(SizedBasis):
    """Cubic B-splines, or of degree `n_basis - 1` if that is lower.

    By default their knots are evenly spaced on a clock that counts visits, so they are close
    together where the visits are. On an even grid that clock is time, as in the paper. Where a
    changing covariate begins to vary, as a treatment does after baseline, they leave room for a
    step.

    Parameters
    ----------
    n_basis : int, optional
        At most 64. By default it grows with the amount of data, up to 20.
    knots : "even" or sequence of times, optional
        "even" spaces them evenly in time. A sequence gives them in the table's own units, and sets
        `n_basis`; the domain's ends are always knots.
    periodic : bool
        Join the curves smoothly at the domain's ends, so pass the full cycle as `domain`. The
        knots are then even unless they are given.
    warp, inner : optional
        The clock, and the given knots on [0, 1]. A fit sets them.
    """

    knots: Any = attrs.field(default=None, converter=_as_knots, kw_only=True)
    periodic: bool = attrs.field(default=False, validator=instance_of(bool), kw_only=True)
    warp: Clock = attrs.field(default=IDENTITY, kw_only=True, repr=False)
    inner: tuple[float, ...] | None = attrs.field(default=None, kw_only=True, repr=False)

    is_local: ClassVar[bool] = True

    def resolve(self, panel: Panel) -> Self:
        if isinstance(self.knots, tuple):
            return self._on_given_knots(panel)
        follows = self.knots is None and not self.periodic
        warp, gaps = (visit_clock(panel), onsets(panel)) if follows else (IDENTITY, [])
        # Not `evolve`, because a user's subclass may have a constructor of its own.
        basis = copy(super().resolve(panel))
        n_added = sum(gap.n_pieces for gap in gaps)
        if self.n_basis is None:
            size = min(basis._size + n_added, panel.n_times, MAX_CHOSEN)
            object.__setattr__(basis, "n_basis", size)
        # As many functions as times can take any shape already.
        if gaps and _DEGREE + n_added < basis._size < panel.n_times:
            warp = with_room(warp, gaps, basis._size - _DEGREE)
        object.__setattr__(basis, "warp", warp)
        return basis

    def evaluate(self, times: Floats, derivative: int = 0) -> Floats:
        splines = _splines(self._edges, self._degree, self.periodic)
        if self.warp == IDENTITY:
            return splines(times, nu=derivative)
        readings = self.read_clock(times)
        if derivative == 0:
            return splines(readings)
        speed, slopes = self.read_clock(times, 1)[:, None], splines(readings, nu=1)
        if derivative == 1:
            return slopes * speed
        return splines(readings, nu=2) * speed**2 + slopes * self.read_clock(times, 2)[:, None]

    def read_clock(self, times: Floats, derivative: int = 0) -> Floats:
        if self.warp != IDENTITY:
            return reading(self.warp)(times, derivative)
        if not self.inner or self.periodic:
            return super().read_clock(times, derivative)
        # The curve whose weights would make a straight line if the knots were even.
        even = np.pad(np.linspace(0, 1, len(self._edges)), _DEGREE - 1, mode="edge")
        return self.evaluate(times, derivative) @ np.convolve(even, [1 / 3] * 3, "valid")

    def _rule(self) -> tuple[Floats, Floats]:
        # Panels end where a polynomial piece does, which makes the rule exact.
        edges = np.array(self._edges)
        if self.warp != IDENTITY:
            edges = np.array(_pieces(self.warp, self._edges))
        return gauss_rule(edges, max(10, 480 // len(edges) if len(edges) > 5 else 96))

    @property
    def _degree(self) -> int:
        return _DEGREE if self.periodic else min(_DEGREE, self._size - 1)

    @property
    def _edges(self) -> tuple[float, ...]:
        if isinstance(self.knots, tuple):
            if self.inner is None:
                raise ValueError("knots are in a table's units, so they need a fit to place them")
            return (0.0, *self.inner, 1.0)
        n_pieces = self._size if self.periodic else self._size - self._degree
        return tuple(np.linspace(0, 1, n_pieces + 1).tolist())

    def _on_given_knots(self, panel: Panel) -> Self:
        knots = np.sort(panel.layout.axis.read(list(self.knots), "knots"))
        if (twice := knots[1:][knots[1:] == knots[:-1]]).size:
            raise ValueError(f"the knot {show(twice[0])} is given twice")
        unit = panel.layout.axis.to_unit(knots, "drop that knot, or widen domain=")
        inner = tuple(unit[(unit > 0) & (unit < 1)].tolist())
        size = len(inner) + (1 if self.periodic else _DEGREE + 1)
        if self.n_basis not in (None, size) or size > MAX_BASIS:
            raise ValueError(
                f"these knots make {size} basis functions: leave n_basis out, and keep to "
                f"{MAX_BASIS} functions"
            )
        if size > panel.n_times:
            warn(
                f"these knots make {size} basis functions, which is more than the {panel.n_times} "
                "distinct times can determine: between visits the curves rest on smoothing alone"
            )
        return attrs.evolve(self, n_basis=size, inner=inner, warp=IDENTITY)


@lru_cache(64)
def _splines(edges: tuple[float, ...], degree: int, periodic: bool) -> Any:
    from scipy.interpolate import BSpline  # slow to import

    n_pieces = len(edges) - 1
    if not periodic:
        return BSpline(np.pad(edges, degree, mode="edge"), np.eye(n_pieces + degree), degree)
    turns, place = np.divmod(np.arange(-degree, n_pieces + degree + 1), n_pieces)
    wrapped = np.eye(n_pieces)[np.arange(n_pieces + degree) % n_pieces]
    return BSpline(turns + np.array(edges)[place], wrapped, degree)


@lru_cache(64)
def _pieces(warp: Clock, knots: tuple[float, ...]) -> list[float]:
    """The times at which the clock or a spline on it starts a new polynomial."""
    clock = reading(warp)
    crossings = [clock.solve(knot, extrapolate=False)[:1] for knot in knots[1:-1]]
    edges = np.unique(np.concatenate([clock.x, *crossings]))
    return [0.0, *edges[1:][np.diff(edges) > 1e-12].tolist()]
