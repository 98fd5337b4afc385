"""How the independent units were sampled, which the errors follow."""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints


@attrs.frozen(eq=False)
class Sample:
    """Each subject's independent unit, its stratum if there are any, and its sampling weight."""

    units: Ints
    strata: Ints | None
    weights: Floats

    @property
    def has_strata(self) -> bool:
        return self.strata is not None

    @property
    def unit_strata(self) -> Ints:
        """(unit,). Without strata, all are in one."""
        of_units = np.zeros(self.units.max() + 1, dtype=np.int64)
        of_units[self.units] = 0 if self.strata is None else self.strata
        return of_units

    @property
    def degrees_of_freedom(self) -> float:
        """The units less the strata, among those that have any weight (Korn and Graubard 1999). A
        stratum of one unit costs none, since it is not centred."""
        if self.strata is None:
            return np.inf
        counts = np.bincount(self.unit_strata[np.bincount(self.units, self.weights) > 0])
        return float(np.sum(np.maximum(counts - 1, counts > 0)))

    def within_strata(self, scores: Floats, labels: Ints) -> Floats:
        """The first rows of `scores` are of the units with these `labels`. Each becomes

            (s - its stratum's mean) sqrt(n / (n - 1))

        for a stratum of n units (Binder 1983). A lone unit stays as it is, measured from the mean
        of all, which is conservative (Lumley 2010).
        """
        if self.strata is None:
            return scores
        strata, result = self.unit_strata[labels], scores.copy()
        counts, sums = np.bincount(strata), np.zeros((strata.max() + 1, scores.shape[1]))
        np.add.at(sums, strata, scores[: len(labels)])
        means = sums * ((counts > 1) / counts)[:, None]
        factors = np.sqrt(counts / np.maximum(counts - 1, 1))
        result[: len(labels)] = (scores[: len(labels)] - means[strata]) * factors[strata, None]
        return result

    def for_degrees_of_freedom(self, roots: Floats, labels: Ints) -> Floats:
        """From `roots` (unit, ...) of the weighted information to those of the scores' variance,
        in which the weights count twice."""
        squares, sums = (np.bincount(self.units, self.weights**power) for power in (2, 1))
        typical = (squares / np.where(sums, sums, 1))[labels[: len(roots)]]
        return roots * np.sqrt(typical)[:, None, None]
