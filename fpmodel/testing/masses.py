"""Sums and integrals of a log probability over the outcomes, in any units."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from fpmodel.base.arrays import Floats

# From outcomes y to p(y), which is 0 wherever the log probability is not finite.
Probability = Callable[[Floats], Floats]
_NODES, _WEIGHTS = leggauss(8)
# A panel is halved until that changes its mass by less than this.
_SETTLED = 1e-8
_MAX_HALVINGS, _MAX_PANELS = 60, 5000
# How far past the table's outcomes the panels reach, as a factor. Further out, differences of log
# gamma functions have no digits left.
_REACH = 1e6


class Panels(NamedTuple):
    """Stretches of outcomes in order: their `upper` ends, `masses`, and integrals of y p(y)."""

    upper: Floats
    masses: Floats
    moments: Floats


class Support(NamedTuple):
    """A way to read p(y): as a mass on the whole numbers from `lower` to `upper`, or as a density
    between them with masses at some `atoms`."""

    is_whole: bool
    lower: float
    upper: float
    atoms: tuple[float, ...] = ()

    def describe(self) -> str:
        if self.is_whole:
            return f"sum over the whole numbers from {self.lower:g} to {self.upper:g}"
        masses = "".join(f" plus its mass at {atom:g}" for atom in self.atoms)
        return f"integral from {self.lower:g} to {self.upper:g}{masses}"

    def restrict(self, panels: Panels, probability: Probability) -> Panels:
        """Those within it, and one without width for each atom."""
        ends = panels.upper - self.is_whole / 4
        kept = np.array(panels)[:, (ends > self.lower) & (ends <= self.upper + self.is_whole / 2)]
        if self.atoms:
            atoms = np.array(self.atoms)
            masses = probability(atoms)
            kept = np.hstack([kept, [atoms, masses, atoms * masses]])
        return Panels(*kept[:, np.argsort(kept[0], kind="stable")])


def possible_supports(y: Floats, accepts: Callable[[float], bool]) -> list[Support]:
    """Those that could have given the outcomes `y`, the likeliest first.

    A formula often stays finite where no outcome can lie, so the table has to suggest the bounds.
    `accepts` says whether an outcome is allowed at all.
    """
    low, high, supports = float(y.min()), float(y.max()), []
    if is_whole := bool(np.all(y == np.round(y))):
        lowers = [b for b in (0.0, 1.0) if b == low or (b < low and accepts(b))] + [-np.inf, low]
        supports += [Support(True, *ends) for ends in product(lowers, [np.inf, high])]
    if not is_whole or accepts(low + 0.5):
        # Outcomes that are tied at an extreme may be censored there.
        tied = [end for end in (low, high) if np.sum(y == end) > 1]
        lowers = [0.0] * (low >= 0) + [-np.inf] + [low] * (low in tied)
        for lower, upper in product(
            lowers, [np.inf] + [1.0] * (high <= 1) + [high] * (high in tied)
        ):
            atoms = tuple(float(at) for at in np.unique([lower, 0, upper]) if at in y)
            supports += [Support(False, lower, upper, atoms), Support(False, lower, upper)]
    return list(dict.fromkeys(supports))


def integrate(probability: Probability, y: Floats, is_whole: bool) -> Panels:
    """By adaptive Gauss-Legendre quadrature, from panels that follow the outcomes `y`.

    The sum over whole numbers is the integral of p(round(y)), which stays cheap for large counts.
    """

    def snapped(edges: Floats) -> Floats:
        return np.floor(edges) + 0.5 if is_whole else edges

    def rule(lower: Floats, upper: Floats) -> Floats:
        half = (upper - lower) / 2
        nodes = lower + half * (1 + _NODES[:, None])
        nodes = np.round(nodes) if is_whole else nodes
        masses = half * _WEIGHTS[:, None] * probability(nodes.ravel()).reshape(nodes.shape)
        return np.array([upper, masses.sum(axis=0), np.sum(masses * nodes, axis=0)])

    edges = _first_edges(y)
    edges = np.unique(snapped(np.append(edges, y.min() - 1)) if is_whole else edges)
    lower, done = edges[:-1], []
    panels = rule(lower, edges[1:])
    for _ in range(_MAX_HALVINGS):
        middle = snapped((lower + panels[0]) / 2)
        left, right = rule(lower, middle), rule(middle, panels[0])
        is_rough = np.abs(left[1] + right[1] - panels[1]) > _SETTLED * (1 + panels[1])
        if not 0 < is_rough.sum() < _MAX_PANELS:
            break
        done.append(panels[:, ~is_rough])
        lower = np.concatenate([lower[is_rough], middle[is_rough]])
        panels = np.hstack([left[:, is_rough], right[:, is_rough]])
    panels = np.hstack([*done, panels])
    return Panels(*panels[:, np.argsort(panels[0], kind="stable")])


def _first_edges(y: Floats) -> Floats:
    """The quantiles, the usual bounds, and geometric steps away from 0 and from the median."""
    size, width = np.abs(y).max() or 1.0, np.ptp(y) or 1.0
    from_zero = size * np.geomspace(1e-60, _REACH, 133)
    from_median = width * np.geomspace(1e-3, _REACH, 60)
    return np.concatenate(
        [
            np.quantile(y, np.linspace(0, 1, 65)),
            [-1, 0, 1],
            *(sign * from_zero for sign in (-1, 1)),
            *(np.median(y) + sign * from_median for sign in (-1, 1)),
        ]
    )
