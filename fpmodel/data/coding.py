"""Turning a formula's terms into columns, in a way that can be repeated for new subjects."""

import math
import re
from collections import defaultdict
from itertools import islice, product
from typing import Any

import attrs
import formulaic
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats
from fpmodel.data.covariates import Covariates
from fpmodel.data.formula import names
from fpmodel.data.formula.expression import Expression, computing, refuse_unknown
from fpmodel.data.formula.limits import MAX_COLUMNS
from fpmodel.data.formula.sides import Formula

_MAX_TRIALS = 256


@attrs.frozen(eq=False)
class Coding:
    """What the training subjects settled.

    Attributes
    ----------
    spec : formulaic's record of the columns, the levels and the contrasts
    learned : for each call of a transform, its mean, knots and the like
    """

    formula: Formula
    spec: Any
    learned: dict[str, Any]

    @classmethod
    def learn(cls, formula: Formula, known: Covariates) -> tuple["Coding", Floats]:
        """The coding, and the columns of the subjects, or of the rows if a covariate changes.

        The columns are counted before they are made.
        """
        terms, table = formula.terms, _table(formula, known.fixed)
        learned: dict[str, Any] = {}
        if known.has_changing:
            # A subject's own covariate is centred or scaled with each subject counted once.
            for factor in formula.right.used:
                if set(factor.columns) <= set(known.fixed):
                    _evaluate(factor, table, learned)
            table = _table(formula, known.frame(np.arange(len(known.owners))))
        values: dict[str, Any] = {}
        widths: dict[str, tuple[int, int]] = {}
        fewest = 0
        for factors in map(formula.right.factors, terms):
            for factor in factors:
                if factor.label not in values:
                    values[factor.label] = _evaluate(factor, table, learned)
                    widths[factor.label] = _widths(factor, values[factor.label])
            # A term adds at least its contrasts, and the model spans at least its cells.
            fewest += math.prod(widths[factor.label][1] for factor in factors)
            if (count := max(fewest, math.prod(widths[e.label][0] for e in factors))) > MAX_COLUMNS:
                raise ValueError(
                    f"the formula makes {count:,} columns or more; 1 to {MAX_COLUMNS} are allowed"
                )
        matrix = _materialize(terms, values, table.index)
        return cls(formula, matrix.model_spec, learned), np.asarray(matrix, dtype=float)

    def columns(self, covariates: pd.DataFrame) -> Floats:
        table = _table(self.formula, covariates)
        values = {e.label: _evaluate(e, table, self.learned) for e in self.formula.right.used}
        for label, (_, state) in self.spec.encoder_state.items():
            if "categories" in state:
                refuse_unknown(values[label], state["categories"])
        return np.asarray(_materialize(self.spec, values, table.index), dtype=float)

    def refuse_pooled_transforms(self, known: Covariates, values: Floats, terms: list[str]) -> None:
        """A term like I(x - x.mean()) would be coded differently for new subjects."""
        rounding = 1e-7 * np.ptp(values, axis=0) + 1e-13 * np.abs(values).max(axis=0)
        for unit in {*values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()}:
            row = known.frame(np.array([unit])) if known.has_changing else known.fixed.iloc[[unit]]
            alone = self.columns(row)[0]
            if (wrong := np.flatnonzero(~(np.abs(alone - values[unit]) <= rounding))).size:
                raise ValueError(
                    f"the term {terms[wrong[0]]!r} depends on other subjects' values, so it "
                    "cannot code a new subject. Use center() or scale(), or add it as a column"
                )


def finite(values: Floats, terms: list[str]) -> Floats:
    if (bad := np.flatnonzero(~np.isfinite(values).all(axis=0))).size:
        raise ValueError(f"the term {terms[bad[0]]!r} is infinite or undefined for some subjects")
    return values


def _table(formula: Formula, covariates: pd.DataFrame) -> pd.DataFrame:
    # Products and powers of integers overflow without a word.
    whole = [name for name, column in covariates.items() if column.dtype.kind == "i"]
    floats = {name: float for name in whole if name not in formula.labelling_columns}
    return covariates.reset_index(drop=True).astype(floats)


def _evaluate(factor: Expression, table: pd.DataFrame, learned: dict[str, Any]) -> Any:
    with computing(f"the formula's term {factor.label}"):
        return factor.transform(table, learned)


def _materialize(spec: Any, values: dict[str, Any], index: pd.Index) -> Any:
    with computing("the formula's terms"):
        rows = pd.DataFrame(index=index)
        return formulaic.model_matrix(spec, rows, context=values, na_action="ignore")


def _widths(factor: Expression, values: Any) -> tuple[int, int]:
    """A factor's columns in full, and beside an intercept."""
    about = getattr(values, "__formulaic_metadata__", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict) or np.ndim(values) > 1:
        count = len(values) if isinstance(values, dict) else np.shape(values)[1]
        return count, count - bool(about and about.spans_intercept)
    column = pd.Series(values)
    if column.dtype.kind in "biuf" and not (about and about.kind.value == "categorical"):
        return 1, 1
    if (count := column.nunique()) > MAX_COLUMNS:
        name = (factor.factor_columns or [factor.label])[0]
        raise ValueError(
            f"the factor {name!r} has {count:,} levels, and the limit is "
            f"{MAX_COLUMNS}. If it should hold numbers, convert it with pandas.to_numeric"
        )
    return count, count - 1


def version_1_coding(coding: Coding, covariates: pd.DataFrame, to_terms: Floats) -> Coding:
    """The coding of a version 1 fit, where scale(`CD4+`) and scale(`CD4-`) shared mean and spread.

    Names that differed only in punctuation were taken for one, and chance chose whose state was
    kept. The file does not say, but only the right choice makes the saved design orthonormal.
    """
    alike = defaultdict(list)
    for call in coding.learned:
        key = call
        for name in covariates:
            key = key.replace(names.placeholder(name), re.sub(r"\W", "_", name))
        alike[key].append(call)
    if len(alike) == len(coding.learned):
        return coding

    def sharing(kept: tuple[str, ...]) -> Coding:
        pairs = zip(kept, alike.values(), strict=True)
        learned = {call: coding.learned[source] for source, calls in pairs for call in calls}
        return attrs.evolve(coding, learned=learned)

    def error(candidate: Coding) -> float:
        try:
            design = candidate.columns(covariates) @ to_terms
        except ValueError:
            return np.inf
        return float(np.abs(design.T @ design / len(design) - np.eye(len(to_terms))).max())

    return min([coding, *map(sharing, islice(product(*alike.values()), _MAX_TRIALS))], key=error)
