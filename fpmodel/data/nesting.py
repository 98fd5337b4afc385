"""Which subjects lie in which outer units."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, ranges


@attrs.frozen(eq=False)
class Nesting:
    """The kinds of unit are numbered from the outermost. The last are the panel's subjects.

    Attributes
    ----------
    names : tuple
        Each kind's column.
    shared : (subject,)
        How many outer units a subject has in common with the one before it.
    """

    names: tuple[Any, ...]
    shared: Ints

    @classmethod
    def flat(cls, n_subjects: int) -> "Nesting":
        return cls(("subject",), np.zeros(n_subjects, dtype=np.int8))

    @classmethod
    def of(cls, names: tuple[Any, ...], labels: Ints) -> "Nesting":
        """For sorted subjects with these `labels` (outer unit, subject)."""
        is_same = np.diff(labels, prepend=-1) == 0
        return cls(names, np.logical_and.accumulate(is_same).sum(axis=0).astype(np.int8))

    @property
    def depth(self) -> int:
        return len(self.names)

    @cached_property
    def counts(self) -> Ints:
        """Of each kind of unit."""
        return np.cumsum(np.bincount(self.shared, minlength=self.depth))

    @property
    def n_outermost(self) -> int:
        return int(self.counts[0])

    def offsets(self, unit: int = 0) -> Ints:
        """Each unit's first subject, and then the number of subjects."""
        return np.append(np.flatnonzero(self.shared <= unit), len(self.shared))

    def owners(self, unit: int = 0) -> Ints:
        """Each subject's unit of this kind."""
        return np.cumsum(self.shared <= unit) - 1

    @cached_property
    def children(self) -> list[Ints]:
        """For each outer kind, its `offsets` among the units of the next kind."""
        kinds = range(self.depth - 1)
        return [np.searchsorted(self.offsets(unit + 1), self.offsets(unit)) for unit in kinds]

    def in_outermost(self, values: Floats, unit: int = -1) -> Floats:
        """The sums of `values`, which has an entry for each unit of this kind."""
        for offsets in self.children[: unit % self.depth][::-1]:
            values = np.add.reduceat(values, offsets[:-1])
        return values

    def members(self, outermost: Ints) -> Ints:
        """The subjects of these outermost units, in turn."""
        offsets = self.offsets()
        return ranges(offsets[outermost], np.diff(offsets)[outermost])

    def take(self, subjects: Ints | slice) -> "Nesting":
        """Wherever the list of subjects fails to rise, new outer units begin."""
        if isinstance(subjects, slice) or self.depth == 1:
            return Nesting(self.names, self.shared[subjects])
        turns = np.cumsum(np.diff(subjects, prepend=0) <= 0) * len(self.shared)
        labels = [self.owners(unit)[subjects] + turns for unit in range(self.depth - 1)]
        return Nesting.of(self.names, np.array(labels))

    def sample(self, wanted: int, least: int, rng: np.random.Generator) -> Ints:
        """About `wanted` subjects, in order, from at least `least` outermost units.

        Not evenly spaced, because arms often alternate.
        """
        count = max(wanted * self.n_outermost // len(self.shared), least)
        subjects = self.members(np.sort(rng.permutation(self.n_outermost)[:count]))
        if self.depth == 1:
            return subjects
        parents = np.unique(self.owners(self.depth - 2)[subjects], return_inverse=True)[1]
        sizes, order = np.bincount(parents), np.lexsort((rng.random(len(parents)), parents))
        kept = np.maximum(-(-sizes * wanted // len(subjects)), 2)[parents]
        return subjects[np.sort(order[ranges(0 * sizes, sizes) < kept])]
