"""The Gaussian law of the outer units' effects, by elimination from the inside out.

A subject's whole curve has the effects u + a, where u is standard normal and a is the sum of G v
over its outer units, whose own effects v are standard normal too. If the subject's rows alone give
u the law N(c, V), they give a the precision I - V and the linear term c. An outer unit adds those
up, integrates its v out, and passes on the same two things. So the cost is linear in the units.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.conditional import inverse_roots


class OuterUnit(NamedTuple):
    """Unit j holds the units `offsets[j]:offsets[j + 1]` of the next kind. `loadings` is G."""

    offsets: Ints
    loadings: Floats

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.offsets[:-1])

    def repeated(self, values: Floats) -> Floats:
        return np.repeat(values, np.diff(self.offsets), axis=0)


class _Eliminated(NamedTuple):
    """With the children's precision P: R'R = (I + G'PG)^-1, and `pulls` = R G'P."""

    unit: OuterUnit
    roots: Floats
    pulls: Floats
    log_determinants: Floats


class OuterLaw:
    """Given each subject's V: `covariances` (subject, rank, rank). Lists are outermost first."""

    def __init__(self, outer: Sequence[OuterUnit], covariances: Floats) -> None:
        self._steps: list[_Eliminated] = []
        precisions = np.eye(covariances.shape[1]) - covariances if outer else covariances
        for unit in reversed(outer):
            precisions = unit.sums(precisions)
            loaded = unit.loadings.T @ precisions
            roots, log_determinants = inverse_roots(loaded @ unit.loadings)
            pulls = roots @ loaded
            precisions = precisions - pulls.mT @ pulls
            self._steps.insert(0, _Eliminated(unit, roots, pulls, log_determinants))

    @property
    def is_nested(self) -> bool:
        return bool(self._steps)

    @property
    def log_determinants(self) -> list[Floats]:
        """Of each unit's precision, given the units above it."""
        return [step.log_determinants for step in self._steps]

    def whitened(self, centres: Floats) -> list[Floats]:
        """R G' times each unit's linear term, for the subjects' c: (subject, column, rank).

        Their squares are what the outer units explain of the rows' sum of squares.
        """
        found: list[Floats] = []
        for unit, roots, pulls, _ in reversed(self._steps):
            centres = unit.sums(centres)
            found.insert(0, centres @ unit.loadings @ roots.mT)
            centres = centres - found[0] @ pulls
        return found

    def effects(
        self, whitened: Sequence[Floats], rng: Generator | None = None
    ) -> tuple[list[Floats], Floats]:
        """Each unit's v and each subject's a: their means, or with `rng` a draw for each column."""
        found: list[Floats] = []
        above: Floats = np.zeros((len(whitened[0]), 1, self._steps[0].pulls.shape[2]))
        for (unit, roots, pulls, _), own in zip(self._steps, whitened, strict=True):
            own = own + rng.standard_normal(own.shape) if rng else own
            found.append((own - above @ pulls.mT) @ roots)
            above = unit.repeated(above + found[-1] @ unit.loadings.T)
        return found, above

    @cached_property
    def covariances(self) -> tuple[list[Floats], Floats]:
        """Of each unit's v, and of each subject's a."""
        count, _, rank = self._steps[0].pulls.shape
        found: list[Floats] = []
        above: Floats = np.zeros((count, rank, rank))
        for unit, roots, pulls, _ in self._steps:
            own, slopes = roots.mT @ roots, roots.mT @ pulls
            found.append(own + slopes @ above @ slopes.mT)
            carried = np.eye(rank) - unit.loadings @ slopes
            above = unit.loadings @ own @ unit.loadings.T + carried @ above @ carried.mT
            above = unit.repeated(above)
        return found, above
