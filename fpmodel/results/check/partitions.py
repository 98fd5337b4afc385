"""Ways to cut the rows into cells: by stretch of time, by group, and by both."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.cohort import Cohort
from fpmodel.data.design import Design, factors
from fpmodel.data.schema import Schema
from fpmodel.data.timeaxis import show
from fpmodel.model.bases import Basis

# About as many as the default basis has functions, so that a miss between knots does not cancel.
_N_STRETCHES = 10
# A time that holds this share of the rows is a planned visit, and a stretch by itself.
_VISIT_SHARE = 0.05
# Thirds of a number with so few values would be lopsided.
MAX_LEVELS = 5


class Partition(NamedTuple):
    """The cell of each row, and each cell's group and stretch in words. "" stands for all.

    The groups are those of the table's column `covariate`, if it is named.
    """

    cells: Ints
    labels: list[tuple[str, str]]
    covariate: str = ""

    def total(self, values: Floats | None = None) -> np.ndarray:
        """Each cell's sum of `values`, or its number of rows."""
        return np.bincount(self.cells, values, len(self.labels))

    def within(self, stretches: "Partition") -> "Partition":
        """Each of these groups in each stretch of time."""
        labels = [(group, stretch) for group, _ in self.labels for _, stretch in stretches.labels]
        return Partition(
            self.cells * len(stretches.labels) + stretches.cells, labels, self.covariate
        )


def covariates(design: Design, cohort: Cohort, rows: Ints) -> dict[str, pd.Series]:
    """Each covariate's values at the given rows of the cohort. Factors are categorical."""
    fixed, changing, owners = design.covariates, design.known.changing, cohort.panel.owners(rows)
    columns = {name: fixed[name].iloc[owners] for name in fixed}
    columns |= {name: changing[name].iloc[rows] for name in changing}
    coded = {*factors(design.formula, fixed), *design.formula.factor_columns} & columns.keys()
    return columns | {name: columns[name].astype("category") for name in coded}


def by_stretch(schema: Schema, cohort: Cohort, basis: Basis, rows: Ints) -> Partition:
    scaled, first, where, counts = np.unique(
        cohort.panel.times[rows], return_index=True, return_inverse=True, return_counts=True
    )
    shares = counts / len(rows)
    # The ranks keep crowded visits apart where the basis, and so its clock, ignores them.
    places = (basis.read_clock(scaled) + np.cumsum(shares) - shares / 2) / 2
    alone = (shares >= _VISIT_SHARE) | (len(scaled) <= _N_STRETCHES)
    opens = np.append(True, (np.diff(np.floor(places * _N_STRETCHES)) > 0) | alone[1:] | alone[:-1])
    times = schema.axis.labelled(cohort.times[rows[first]])
    ends = zip(times[opens], times[np.roll(opens, -1)], strict=True)
    labels = [("", f"{schema.time} {_span(low, high)}") for low, high in ends]
    return Partition((np.cumsum(opens) - 1)[where], labels)


def by_value(name: str, values: pd.Series) -> Partition:
    """Levels of a factor or of a number with few values, and otherwise thirds."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.nunique() <= MAX_LEVELS:
        cells, levels = pd.factorize(values, sort=True)
        return Partition(cells, [(f"{name} = {level}", "") for level in levels], name)
    numbers = values.to_numpy()
    cuts = np.quantile(numbers, [1 / 3, 2 / 3], method="lower")
    # Where a third of the rows share the top value, they would otherwise join the rest.
    cuts = np.unique(np.minimum(cuts, numbers[numbers < numbers.max()].max()))
    cells = np.searchsorted(cuts, numbers)
    members = (numbers[cells == cell] for cell in range(len(cuts) + 1))
    labels = [(f"{name} {_span(part.min(), part.max())}", "") for part in members]
    return Partition(cells, labels, name)


def _span(low: np.generic, high: np.generic) -> str:
    if low == high:
        return f"= {show(low)}"
    if isinstance(low, np.floating):
        short = [f"{end:.4g}" if abs(end) < 1e4 else f"{end:.0f}" for end in np.array([low, high])]
        if short[0] != short[1]:
            return " to ".join(short)
    return f"{show(low)} to {show(high)}"
