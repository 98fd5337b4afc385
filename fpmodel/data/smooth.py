"""The splines of a smooth term s(x), beyond its straight line.

They are cubic B-splines with knots at the quantiles of x, in the form of Demmler and Reinsch
(1975): orthonormal over the rows, orthogonal to 1 and x, and with a diagonal roughness penalty. So
they run from the smoothest bend to the roughest. Past the fitted range they go on as straight
lines.
"""

import attrs
import numpy as np
from scipy.interpolate import BSpline

from fpmodel.base.arrays import Floats, gauss_rule

# mgcv's default. The penalty, not this number, sets the smoothness.
_MAX_SPLINES = 10
_FEWEST_VALUES = 5
_MAX_ROWS = 20_000


@attrs.frozen(eq=False)
class Smooth:
    """The term `label`, whose x is the formula's column number `column`.

    Attributes
    ----------
    knots : distinct, from the least x to the greatest
    transform : (2 + B-spline, spline), from 1, x and the B-splines, with x on [0, 1]
    roughness : (spline,), the integral of each one's squared second derivative on [0, 1]
    """

    label: str
    column: int
    is_constant: bool
    knots: Floats
    transform: Floats
    roughness: Floats

    @classmethod
    def learn(cls, label: str, column: int, is_constant: bool, x: Floats) -> "Smooth":
        """For the rows' values `x`."""
        if len(distinct := np.unique(x)) < _FEWEST_VALUES:
            raise ValueError(
                f"{label} has only {len(distinct)} distinct values, and a smooth term needs "
                f"{_FEWEST_VALUES}. Write C() in place of s(), for an effect of each"
            )
        n_knots = min(_MAX_SPLINES, len(distinct)) - 2
        knots = np.quantile(distinct, np.linspace(0, 1, n_knots))
        nodes, weights = gauss_rule(_scaled(knots, knots), 2)
        bends = _splines(knots)(nodes, 2)
        penalties, axes = np.linalg.eigh((bends.T * weights) @ bends)
        # The first two axes are the straight lines.
        axes = axes[:, 2:] / np.sqrt(penalties[2:])

        columns = _columns(knots, np.sort(x)[:: -(-len(x) // _MAX_ROWS)])
        line, curved = columns[:, :2], columns[:, 2:] @ axes
        slopes = np.linalg.lstsq(line, curved)[0]
        svd = np.linalg.svd((curved - line @ slopes) / np.sqrt(len(line)), full_matrices=False)
        kept = 1e-6 * svd.S[0] < svd.S
        transform = np.vstack([-slopes, axes]) @ svd.Vh[kept].T / svd.S[kept]
        return cls(label, column, is_constant, knots, transform, svd.S[kept] ** -2)

    @property
    def covariate(self) -> str:
        """What is inside s()."""
        return self.label.removeprefix("constant(")[len("s(") : -1 - self.is_constant]

    @property
    def size(self) -> int:
        return len(self.roughness)

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{k}]" for k in range(self.size)]

    def values(self, x: Floats) -> Floats:
        """(x, spline)."""
        return _columns(self.knots, x) @ self.transform


def _scaled(knots: Floats, x: Floats) -> Floats:
    return (x - knots[0]) / (knots[-1] - knots[0])


def _splines(knots: Floats) -> BSpline:
    return BSpline(np.pad(_scaled(knots, knots), 3, "edge"), np.eye(len(knots) + 2), 3)


def _columns(knots: Floats, x: Floats) -> Floats:
    x, splines = _scaled(knots, x), _splines(knots)
    within = x.clip(0, 1)
    values = splines(within) + (x - within)[:, None] * splines(within, 1)
    return np.column_stack([np.ones(len(x)), x, values])
