"""What a checkpoint knows its run by."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.cohort import Cohort
from fpmodel.data.joint.schema import JointSchema
from fpmodel.data.joint.visits import JointCohort
from fpmodel.data.schema import Schema
from fpmodel.storage.code import FPMODEL_AS_IMPORTED
from fpmodel.storage.identity import digest

# Each sum is of so few rows that a change in the eighth digit of one of them still shows.
_ROWS_A_SUM = 1024
# Far above the rounding by which two kinds of processor differ in a logarithm or a spline.
_TOLERANCE = 1e-12


class Fingerprint(NamedTuple):
    """Digests of fpmodel, of the `components` with their code, and of the table's `structure`.

    The table's numbers are computed, so no digest of them would hold on another kind of processor.
    They are compared through `sums`, to within a share of their `sizes`.
    """

    version: str
    components: dict[str, str]
    structure: str
    sums: Floats
    sizes: Floats

    @classmethod
    def of(cls, schema: Any, cohort: Any, settings: dict[str, Any]) -> Self:
        read = _of_several if isinstance(schema, JointSchema) else _of_one
        table, sums, sizes, infinite = read(schema, cohort), [], [], []
        for column in table.columns:
            is_finite, firsts = np.isfinite(column), np.arange(0, len(column), _ROWS_A_SUM)
            infinite.append(digest([np.flatnonzero(~is_finite), column[~is_finite].astype(str)]))
            # With equal weights, two rows could swap their values unseen.
            weights = 1 + np.random.default_rng(0).random(len(column))
            weighted = np.where(is_finite, column, 0) * weights
            sums.append(np.add.reduceat(weighted, firsts))
            sizes.append(np.add.reduceat(np.abs(weighted), firsts))
        return cls(
            version=FPMODEL_AS_IMPORTED,
            components={name: digest(value) for name, value in settings.items()},
            structure=digest([table.structure, [*map(len, sums)], infinite]),
            sums=np.concatenate(sums),
            sizes=np.concatenate(sizes),
        )

    def difference_from(self, saved: dict[str, Any]) -> str | None:
        """In words, from the fields of another by the same version."""
        if saved["structure"] != self.structure or np.any(
            np.abs(saved["sums"] - self.sums) > _TOLERANCE * self.sizes
        ):
            return "the table or the formula has changed"
        for name, component in self.components.items():
            if saved["components"][name] != component:
                return f"{name}= has changed, in its value, its code or a variable that it reads"
        return None


class _Table(NamedTuple):
    """What must be the same exactly, and the `columns` of numbers."""

    structure: Any
    columns: Iterator[Floats]


def _of_one(schema: Schema, cohort: Cohort) -> _Table:
    panel, layout = cohort.panel, cohort.panel.layout
    # A term has the same column whether or not it is constant.
    terms = layout.names, schema.design.kinds, layout.slope_levels, layout.link_formulas
    axes = [layout.axis, *(term.axis for term in schema.design.functionals)]
    shapes = panel.offsets, panel.nesting.shared, panel.items, panel.groups
    return _Table([terms, axes, shapes], _columns(schema, cohort))


def _of_several(schema: JointSchema, cohort: JointCohort) -> _Table:
    tables = [*map(_of_one, schema.outcomes, cohort.cohorts)]
    ties = [(each.currents, each.right.has_level_intercept) for each in schema.formulas]
    visits = [part.visits for part in cohort.visits.parts]
    designs = [each for part in cohort.visits.parts for each in part.designs[1:]]
    of_sources = (column for each in designs for column in np.hstack(each).T)
    return _Table(
        structure=[[each.structure for each in tables], ties, visits],
        columns=chain(*(each.columns for each in tables), of_sources),
    )


def _columns(schema: Schema, cohort: Cohort) -> Iterator[Floats]:
    """The terms are in the user's units, which a prior may read and the panel's have lost."""
    panel, known = cohort.panel, cohort.covariates
    terms = schema.design.columns(known.frame(np.arange(len(known.owners))))
    of_rows = panel.times, panel.outcomes, panel.offset_terms, panel.slope_design, panel.link_design
    for array in (terms, known.integrals, panel.weights, *of_rows):
        yield from np.atleast_2d(array.T)
