"""How subjects differ beyond their curves: random slopes, groups' covariances and crossed units."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.coding import Coding, finite
from fpmodel.data.columns import number_subjects
from fpmodel.data.covariates import Covariates, changes, warn_of_near_twins
from fpmodel.data.formula.bars import Bar
from fpmodel.data.formula.sides import Formula
from fpmodel.data.nesting import Nesting
from fpmodel.data.orthonormal import orthonormalizer

# The work on a covariance grows as the fourth power of its columns, and as the square of the
# groups.
MAX_SLOPES, MAX_GROUPS = 12, 12
# The work on the items' curves grows as the cube of their number.
MAX_ITEMS = 500
# Fewer say next to nothing of their variance.
FEWEST_ITEMS = 5


@attrs.frozen(eq=False)
class SlopeDesign:
    """The columns of one term with a bar, which are named `terms`, at this `level` of nesting.

    The fit sees them less their `means` over the rows, and over their `sds`.
    """

    bar: Bar
    level: int
    formula: Formula
    known: Covariates
    terms: list[str]
    means: Floats
    sds: Floats

    @classmethod
    def learn(
        cls, bar: Bar, formula: Formula, known: Covariates, owners: Ints, nesting: Nesting
    ) -> tuple["SlopeDesign", Floats]:
        """With the design of the training rows, whose subjects are the `owners`."""
        if bar.unit not in nesting.names:
            raise ValueError(
                f"{bar} needs {bar.unit!r} among the units of subject=, which are "
                f"{list(nesting.names)}. A crossed unit takes only (1 | {bar.unit})"
            )
        level, (coding, matrix) = nesting.names.index(bar.unit), Coding.learn(formula, known)
        names = list(coding.spec.column_names)
        values = finite(matrix, names)
        coding.refuse_pooled_transforms(known, values, names)
        values = (values if known.has_changing else values[owners])[:, 1:]
        for name, column in zip(names[1:], values.T, strict=True):
            if not changes(pd.Series(column), nesting.owners(level)[owners]).size:
                raise ValueError(
                    f"{name} never changes within a {bar.unit!r}, so it can have no slope there. "
                    "If groups differ in their spread, use LatentGaussianProcess(by=)"
                )
        design = cls(bar, level, formula, known, names[1:], values.mean(axis=0), values.std(axis=0))
        return design, (values - design.means) / design.sds

    def columns(self, covariates: pd.DataFrame) -> Floats:
        values = finite(self._coding.columns(covariates)[:, 1:], self.terms)
        return (values - self.means) / self.sds

    @cached_property
    def _coding(self) -> Coding:
        return Coding.learn(self.formula, self.known)[0]


class Slope(NamedTuple):
    """One column of a `SlopeDesign`."""

    term: str
    unit: str
    level: int
    mean: float
    sd: float

    @property
    def name(self) -> str:
        return f"{self.term} | {self.unit}"


class Crossed(NamedTuple):
    """A crossed unit's column, and its sorted `labels`."""

    name: str
    labels: pd.Index

    def numbers(self, column: pd.Series) -> Ints:
        """As `Panel.items` has them. A missing label is a new item of its own."""
        numbers = self.labels.get_indexer(pd.Index(column.tolist(), tupleize_cols=False))
        new = pd.factorize(column[numbers < 0])[0]
        new[new < 0] = new.max(initial=-1) + 1 + np.arange(np.sum(new < 0))
        numbers[numbers < 0] = -1 - new
        return numbers


@attrs.frozen(eq=False)
class RandomTerms:
    """`group_labels` are the sorted values of the formula's `by`, if it has one."""

    of_slopes: Sequence[SlopeDesign] = ()
    crossed: Sequence[Crossed] = ()
    group_labels: Sequence[Any] = ()

    @property
    def slopes(self) -> list[Slope]:
        return [
            Slope(term, part.bar.unit, part.level, mean, sd)
            for part in self.of_slopes
            for term, mean, sd in zip(
                part.terms, part.means.tolist(), part.sds.tolist(), strict=True
            )
        ]

    def items(self, rows: pd.DataFrame) -> Ints:
        """(row, crossed unit). Without its column, every row has a new item."""
        absent = pd.Series(np.nan, rows.index)
        numbers = [each.numbers(rows.get(each.name, absent)) for each in self.crossed]
        return np.array(numbers, dtype=np.int32).reshape(-1, len(rows)).T


def learn_slopes(
    formula: Formula, known: Covariates, owners: Ints, nesting: Nesting
) -> tuple[list[SlopeDesign], Floats]:
    learned = [SlopeDesign.learn(*pair, known, owners, nesting) for pair in formula.of_slopes]
    designs = [design for design, _ in learned]
    columns = np.hstack([np.empty((len(owners), 0)), *(values for _, values in learned)])
    slopes = RandomTerms(designs).slopes
    if len(slopes) > MAX_SLOPES:
        raise ValueError(
            f"the formula has {len(slopes)} random slopes, and the limit is {MAX_SLOPES}"
        )
    for level in {slope.level for slope in slopes}:
        places = [place for place, slope in enumerate(slopes) if slope.level == level]
        orthonormalizer(columns[:, places], [f"({slopes[place].name})" for place in places])
    return designs, columns


def learn_crossed(
    formula: Formula, rows: pd.DataFrame, outermost: Ints, units: Any
) -> list[Crossed]:
    """A unit of `subject=` has its curve already, unless its labels recur between `outermost`
    units."""
    crossed = []
    for name in dict.fromkeys(bar.unit for bar in formula.right.bars if bar.terms == "1"):
        numbers, labels = number_subjects(rows[name])
        if name in units and not changes(pd.Series(outermost), numbers).size:
            continue
        if len(labels) < FEWEST_ITEMS:
            raise ValueError(
                f"{len(labels)} values of {name!r} are too few to learn how they differ: "
                f"(1 | {name}) needs {FEWEST_ITEMS}. Add C({name}) to the formula instead"
            )
        if len(labels) > len(rows) / 2:
            raise ValueError(
                f"most values of {name!r} are in one row, so they cannot be told from noise"
            )
        crossed.append(Crossed(name, labels))
        if (count := sum(len(each.labels) for each in crossed)) > MAX_ITEMS:
            raise ValueError(
                f"the crossed units have {count:,} levels with those of {name!r}, and the limit is "
                f"{MAX_ITEMS}. Put the unit with the most levels in subject=, which has no limit"
            )
        warn_of_near_twins(rows[name])
    return crossed


def learn_groups(by: str | None, known: Covariates, nesting: Nesting) -> list[Any]:
    if by is None:
        return []
    if by in known.changing or changes(known.fixed[by], nesting.owners()).size:
        raise ValueError(
            f"by={by!r} changes within a {nesting.names[0]!r}, so it makes no groups of them. For "
            f"a covariate that changes, add the random slope ({by} | {nesting.names[0]})"
        )
    labels = group_labels(known.fixed[by])
    if not 1 < len(labels) <= MAX_GROUPS:
        raise ValueError(
            f"by={by!r} makes {len(labels):,} groups, and 2 to {MAX_GROUPS} are allowed"
        )
    return labels


def group_labels(column: pd.Series) -> list[Any]:
    return column.drop_duplicates().sort_values().tolist()
