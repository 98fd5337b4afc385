"""From subjects' covariates to the design matrix."""

from functools import cached_property

import attrs
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from scipy.linalg import solve_triangular

from fpmodel.data.arrays import Floats
from fpmodel.data.coding import Coding
from fpmodel.data.formula import Formula
from fpmodel.data.limits import MAX_COLUMNS
from fpmodel.data.panel import Layout
from fpmodel.data.shared_state import as_fitted
from fpmodel.data.timeaxis import TimeAxis

_ALIASED = 1e-11


def plain(column: pd.Series) -> pd.Series:
    """A covariate without missing values, as numbers or as a Categorical of the levels it holds."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    held = pd.api.types.infer_dtype(column)
    if held == "boolean" or (held == "integer" and column.astype(float).abs().max() < 2**63):
        return column.astype(np.int64)
    if held in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return column.astype(float)
    if held == "string":
        return column.astype(object).astype("category")
    raise ValueError(
        f"the covariate {column.name!r} must hold numbers or text, not {held} values: convert it "
        "to numbers, or to a factor with .astype('category')"
    )


@attrs.frozen(eq=False)
class Design:
    """The training subjects' coding.

    The fit sees X with orthonormal columns, so the covariates' units and offsets change nothing.

    Attributes
    ----------
    covariates : one row for each training subject, from which the coding can be rebuilt
    terms : the names of X's columns
    groups : the columns of each formula term; a factor has several
    to_terms : (term, term), which takes coefficients of the orthonormal columns to X's
    """

    formula: Formula
    covariates: pd.DataFrame
    terms: list[str]
    groups: dict[str, list[int]]
    to_terms: Floats

    @classmethod
    def learn(cls, formula: Formula, covariates: pd.DataFrame) -> tuple["Design", Floats]:
        """The coding, and the training subjects' orthonormal design."""
        _refuse_constants(covariates)
        try:
            coding, matrix = Coding.learn(formula, covariates)
        except DataMismatchWarning as mismatch:
            raise ValueError(f"the formula's levels= leave some out: {mismatch}") from None
        terms = list(coding.spec.column_names)
        if terms.count("Intercept") > 1:
            raise ValueError("a covariate cannot be called 'Intercept': rename it")
        values = _finite(matrix, terms)
        if not 0 < len(terms) <= MAX_COLUMNS:
            raise ValueError(
                f"the formula makes {len(terms)} columns; 1 to {MAX_COLUMNS} are allowed"
            )
        if len(values) < len(terms) + 2:
            raise ValueError(
                f"{len(values)} subjects are too few for {len(terms)} coefficient curves and a "
                f"covariance: at least {len(terms) + 2} are needed"
            )
        to_terms = _orthonormalizer(values, terms)
        groups = {
            formula.right.label(term): list(columns)
            for term, columns in coding.spec.term_indices.items()
            if len(columns)
        }
        design = cls(formula, covariates, terms, groups, to_terms)
        if formula.has_code:
            design._refuse_pooled_transforms(values)
        return design, values @ to_terms

    @cached_property
    def _coding(self) -> Coding:
        coding = Coding.learn(self.formula, self.covariates)[0]
        if self.formula.version == 1:
            return as_fitted(coding, self.covariates, self.to_terms)
        return coding

    def layout(self, axis: TimeAxis) -> Layout:
        return Layout(axis, names=tuple(self.terms), transform=self.to_terms)

    def encode(self, covariates: pd.DataFrame) -> Floats:
        """The orthonormal design of any subjects."""
        return self.columns(covariates) @ self.to_terms

    def columns(self, covariates: pd.DataFrame) -> Floats:
        """X, for any subjects."""
        covariates = covariates.copy()
        for name, known in self.covariates.items():
            if isinstance(known.dtype, pd.CategoricalDtype):
                self._refuse_unseen(covariates, name)
                covariates[name] = covariates[name].astype(object).astype(known.dtype)
            else:
                covariates[name] = plain(covariates[name].astype(object))
                if isinstance(covariates[name].dtype, pd.CategoricalDtype):
                    raise ValueError(
                        f"the covariate {name!r} must hold numbers, as it did in the fit"
                    )
        try:
            return _finite(self._coding.columns(covariates), self.terms)
        except DataMismatchWarning as mismatch:
            raise ValueError(f"{self._unseen_numbers(covariates)}: {mismatch}") from None

    def _unseen_numbers(self, covariates: pd.DataFrame) -> str:
        for name in self.formula.factor_columns:
            self._refuse_unseen(covariates, name)
        return "a factor has a level that the fit never saw"

    def _refuse_unseen(self, covariates: pd.DataFrame, name: str) -> None:
        known = self.covariates[name].unique().tolist()
        if unseen := covariates[name][~covariates[name].isin(known)].tolist():
            raise ValueError(
                f"{name!r} has the level {unseen[0]!r}, which the fit never saw; its levels are "
                f"{', '.join(sorted(map(repr, known)))}"
            )

    def _refuse_pooled_transforms(self, values: Floats) -> None:
        """A term like I(x - x.mean()) would be coded differently for new subjects."""
        rounding = 1e-7 * np.ptp(values, axis=0) + 1e-13 * np.abs(values).max(axis=0)
        for subject in {*values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()}:
            one = self.covariates.iloc[[subject]]
            alone = self._coding.columns(one)[0]
            if (wrong := np.flatnonzero(~(np.abs(alone - values[subject]) <= rounding))).size:
                raise ValueError(
                    f"the term {self.terms[wrong[0]]!r} depends on other subjects' values, so it "
                    "cannot code a new subject. Use center() or scale(), or add it as a column"
                )


def _orthonormalizer(values: Floats, terms: list[str]) -> Floats:
    triangle = np.linalg.qr(values, mode="r")
    own, whole = np.diag(triangle), np.abs(triangle).max(axis=0)
    if not (aliased := np.abs(own) <= _ALIASED * whole).any():
        inverse = solve_triangular(triangle, np.diag(np.sign(own)))
        # What is left of a column may be only the rounding of a larger one before it.
        aliased = np.abs(inverse * whole[:, None]).max(axis=0) * _ALIASED >= 1
    if aliased.any():
        raise ValueError(
            f"the column {terms[aliased.argmax()]!r} is aliased: it is constant, or a combination "
            "of the columns before it. Drop it from the formula, or center() a covariate that is "
            "huge beside its spread"
        )
    # In the order that a file gives back, so that a loaded fit rounds alike.
    return np.ascontiguousarray(inverse * np.sqrt(len(values)))


def factors(formula: Formula, covariates: pd.DataFrame) -> list[str]:
    """The covariates whose values are labels."""
    return [
        name
        for name, column in covariates.items()
        if isinstance(column.dtype, pd.CategoricalDtype) or name in formula.factor_columns
    ]


def _refuse_constants(covariates: pd.DataFrame) -> None:
    for name, column in covariates.items():
        if column.nunique() == 1:
            raise ValueError(
                f"the covariate {name!r} is aliased: it is {column.tolist()[0]!r} for every "
                "subject. Drop it from the formula"
            )


def _finite(values: Floats, terms: list[str]) -> Floats:
    if (bad := np.flatnonzero(~np.isfinite(values).all(axis=0))).size:
        raise ValueError(f"the term {terms[bad[0]]!r} is infinite or undefined for some subjects")
    return values
