"""From subjects' covariates to the design matrix."""

import warnings
from functools import cached_property
from typing import Any

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from scipy.linalg import solve_triangular

from fpmodel.data.arrays import Floats
from fpmodel.data.formula import FUNCTIONS, Formula

MAX_TERMS = 100
_ALIASED = 1e-9


def plain(column: pd.Series) -> pd.Series:
    """A covariate without missing values, as numbers or as a Categorical of the levels it holds."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    held = pd.api.types.infer_dtype(column)
    if held in ("boolean", "integer"):
        return column.astype(np.int64)
    if held in ("floating", "mixed-integer-float", "decimal", "empty"):
        return column.astype(float)
    if held == "string":
        return column.astype(object).astype("category")
    raise ValueError(f"the covariate {column.name!r} must hold numbers or text, not {held} values")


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
        _refuse_too_many_levels(formula, covariates)
        matrix = _materialize(formula.terms, covariates)
        terms = list(matrix.model_spec.column_names)
        values = _finite(matrix, terms)
        if not 0 < len(terms) <= MAX_TERMS:
            raise ValueError(
                f"the formula makes {len(terms)} columns; 1 to {MAX_TERMS} are allowed"
            )
        if len(values) < len(terms) + 2:
            raise ValueError(
                f"{len(values)} subjects are too few for {len(terms)} coefficient curves and a "
                f"covariance: at least {len(terms) + 2} are needed"
            )
        triangle = np.linalg.qr(values, mode="r")
        own = np.abs(np.diag(triangle))
        if (aliased := np.flatnonzero(own <= _ALIASED * np.linalg.norm(values, axis=0))).size:
            raise ValueError(
                f"the column {terms[aliased[0]]!r} is aliased: it is constant, or a combination "
                "of the columns before it. Drop it from the formula"
            )
        signs = np.diag(np.sign(np.diag(triangle)))
        to_terms = solve_triangular(triangle, signs) * np.sqrt(len(values))
        groups = {
            "Intercept" if term.degree == 0 else str(term): list(columns)
            for term, columns in matrix.model_spec.term_indices.items()
            if len(columns)
        }
        design = cls(formula, covariates, terms, groups, to_terms)
        if formula.has_code:
            design._refuse_pooled_transforms(values)
        return design, values @ to_terms

    @cached_property
    def _spec(self) -> Any:
        return _materialize(self.formula.terms, self.covariates).model_spec

    def encode(self, covariates: pd.DataFrame) -> Floats:
        """The orthonormal design of any subjects."""
        return self._columns(covariates) @ self.to_terms

    def _columns(self, covariates: pd.DataFrame) -> Floats:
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
            return _finite(_materialize(self._spec, covariates), self.terms)
        except DataMismatchWarning as mismatch:
            raise ValueError(f"{self._unseen_numbers(covariates)}: {mismatch}") from None

    def _unseen_numbers(self, covariates: pd.DataFrame) -> str:
        for factor, (kind, _) in self._spec.encoder_state.items():
            if kind.value == "categorical":
                for name in Formula(f"_ ~ {factor}").covariates if "(" in factor else []:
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
        for subject in {0, *values.argmax(axis=0).tolist()}:
            alone = self._columns(self.covariates.iloc[[subject]])[0]
            if (wrong := np.flatnonzero(~np.isclose(alone, values[subject]))).size:
                raise ValueError(
                    f"the term {self.terms[wrong[0]]!r} depends on other subjects' values, so it "
                    "cannot code a new subject. Use center() or scale(), or add it as a column"
                )


def _refuse_too_many_levels(formula: Formula, covariates: pd.DataFrame) -> None:
    for name, column in covariates.items():
        if column.nunique() == 1:
            raise ValueError(
                f"the covariate {name!r} is aliased: it is {column.tolist()[0]!r} for every "
                "subject. Drop it from the formula"
            )
        is_factor = isinstance(column.dtype, pd.CategoricalDtype) or f"C({name}" in formula.text
        if is_factor and column.nunique() > MAX_TERMS:
            raise ValueError(
                f"the factor {name!r} has {column.nunique():,} levels, and the limit is "
                f"{MAX_TERMS}. If it should hold numbers, convert it with pandas.to_numeric"
            )


def _materialize(spec: Any, covariates: pd.DataFrame) -> Any:
    table = covariates.reset_index(drop=True)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return formulaic.model_matrix(spec, table, context=FUNCTIONS, na_action="ignore")
    except DataMismatchWarning:
        raise
    except Exception as error:
        raise ValueError(f"cannot compute the formula's terms: {error}") from error


def _finite(matrix: Any, terms: list[str]) -> Floats:
    values = np.asarray(matrix, dtype=float)
    if (bad := np.flatnonzero(~np.isfinite(values).all(axis=0))).size:
        raise ValueError(f"the term {terms[bad[0]]!r} is infinite or undefined for some subjects")
    return values
