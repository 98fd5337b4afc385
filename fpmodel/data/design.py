"""From covariates to the subjects' design and the rows' design."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.coding import Coding, finite, version_1_coding
from fpmodel.data.covariates import Covariates
from fpmodel.data.formula.expression import UnknownLevel
from fpmodel.data.formula.limits import MAX_COLUMNS
from fpmodel.data.formula.sides import Formula
from fpmodel.data.functional import Functional
from fpmodel.data.orthonormal import CHANGING, CONSTANT, SUBJECT, orthonormalize, with_smooths
from fpmodel.data.panel import Layout, Surface
from fpmodel.data.parameter_design import ParameterDesign
from fpmodel.data.random_terms import RandomTerms
from fpmodel.data.smooth import Smooth
from fpmodel.data.timeaxis import TimeAxis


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

    The fit sees orthonormal columns, so the covariates' units and offsets change nothing.

    Attributes
    ----------
    known : the training covariates, from which the coding can be rebuilt
    terms : the names of the formula's columns, each of which is reported as a curve
    groups : the columns of each formula term; a factor has several
    kinds : for each column: "subject", "changing" or "constant"
    functionals : the functional terms, whose integrals are further columns after those
    transform : takes coefficients of the orthonormal columns, in `Layout`'s order, to theirs
    of_parameters : the designs of the formulas for the likelihood's parameters
    smooths : the smooth terms, whose splines are the last columns. Their lines are among `terms`
    random : the random slopes, the crossed units and the groups
    """

    formula: Formula
    known: Covariates
    terms: list[str]
    groups: dict[str, list[int]]
    kinds: list[str]
    functionals: list[Functional]
    transform: Floats
    of_parameters: Sequence[ParameterDesign] = ()
    smooths: Sequence[Smooth] = ()
    random: RandomTerms = attrs.field(factory=RandomTerms)

    @classmethod
    def learn(
        cls, formula: Formula, known: Covariates, functionals: Sequence[Functional], owners: Ints
    ) -> tuple["Design", Floats, Floats]:
        """The coding, and the two designs. `owners` gives the subject of each training row."""
        _refuse_constants(known)
        try:
            coding, matrix = Coding.learn(formula, known)
        except UnknownLevel as mismatch:
            raise ValueError(f"the formula's levels= leave some out: {mismatch}") from None
        terms, groups, kinds = _describe(formula, coding, list(known.changing))
        values = finite(matrix, terms)
        n_subjects, n_curves = len(known.fixed), kinds.count(SUBJECT)
        if not 0 < len(terms) <= MAX_COLUMNS:
            raise ValueError(
                f"the formula makes {len(terms)} columns; 1 to {MAX_COLUMNS} are allowed"
            )
        if not n_curves:
            raise ValueError("the formula needs a curve for the subjects' mean: keep the intercept")
        if n_subjects < n_curves + 2:
            raise ValueError(
                f"{n_subjects} subjects are too few for {n_curves} coefficient curves and a "
                f"covariance: at least {n_curves + 2} are needed"
            )
        by_subject, by_row, smooth_columns = values, None, _smooth_columns(formula, groups)
        if known.has_changing:
            by_subject, by_row = values[np.searchsorted(owners, np.arange(n_subjects))], values
        elif n_curves < len(terms) or functionals or smooth_columns:
            by_row = values[owners]
        transform = orthonormalize(terms, kinds, by_subject, by_row, functionals, known.integrals)
        smooths = [
            Smooth.learn(terms[k], k, kinds[k] == CONSTANT, np.asarray(by_row)[:, k])
            for k in smooth_columns
        ]
        transform = with_smooths(transform, kinds, smooths)
        design = cls(
            formula, known, terms, groups, kinds, list(functionals), transform, smooths=smooths
        )
        if formula.has_code:
            design._coding.refuse_pooled_transforms(known, values, terms)
        rows: Floats = np.empty((len(owners), 0))
        if by_row is not None:
            rows = design._to_rows(by_row, known.integrals[owners])
        return design, design._to_subjects(by_subject), rows

    @property
    def covariates(self) -> pd.DataFrame:
        """Those that describe a whole subject: one row for each training subject."""
        return self.known.fixed

    @property
    def to_terms(self) -> Floats:
        """(term, column), which takes the orthonormal columns' curves to the formula's."""
        return self.transform[: len(self.terms)]

    def to_splines(self, functional: Functional) -> Floats:
        """(spline, column), which takes them to the curves of a functional term's splines."""
        before = self.functionals[: self.functionals.index(functional)]
        first = len(self.terms) + sum(term.size for term in before)
        return self.transform[first : first + functional.size]

    def to_smooth(self, smooth: Smooth) -> Floats:
        """(1 + spline, column), which takes them to a smooth term's slope, and then its splines."""
        stop = len(self.transform) - sum(
            e.size for e in self.smooths[self.smooths.index(smooth) + 1 :]
        )
        return self.transform[np.r_[smooth.column, stop - smooth.size : stop]]

    @property
    def changing_terms(self) -> list[str]:
        """The formula's terms that change within subjects, be their effect a curve or constant."""
        right, changing = self.formula.right, set(self.known.changing)
        labels = {
            f"constant({right.label(term)})" if right.is_constant(term) else right.label(term)
            for term in right.terms
            if any(changing & set(factor.columns) for factor in right.factors(term))
        }
        return [name for name in self.groups if name in labels]

    @property
    def has_row_terms(self) -> bool:
        return len(self.transform) > self.kinds.count(SUBJECT)

    def layout(self, axis: TimeAxis) -> Layout:
        surfaces = tuple(Surface(term.roughness(), np.eye(term.size)) for term in self.functionals)
        splines = [f"{term.label}[{k}]" for term in self.functionals for k in range(term.size)]
        names = (*self.terms, *splines, *(name for each in self.smooths for name in each.names))
        curved, constant = (
            tuple(
                Surface(np.diag(each.roughness), np.eye(each.size), is_functional=False)
                for each in self.smooths
                if each.is_constant == is_constant
            )
            for is_constant in (False, True)
        )
        terms = [
            number
            for kind in (SUBJECT, CHANGING)
            for number, columns in enumerate(self.groups.values())
            for column in columns
            if self.kinds[column] == kind
        ]
        n_changing = self.kinds.count(CHANGING)
        return Layout(
            axis=axis,
            n_changing=n_changing,
            surfaces=surfaces + curved,
            names=names,
            transform=self.transform,
            terms=tuple(terms),
            link_formulas=tuple(part.name for part in self.of_parameters for _ in part.terms[1:]),
            smooths=constant,
            slope_levels=tuple(slope.level for slope in self.random.slopes),
            slope_zeros=tuple(-slope.mean / slope.sd for slope in self.random.slopes),
            n_groups=len(self.random.group_labels),
            item_counts=tuple(len(each.labels) for each in self.random.crossed),
            is_dependent=bool(self.formula.right.currents),
        )

    @cached_property
    def _coding(self) -> Coding:
        coding = Coding.learn(self.formula, self.known)[0]
        if self.formula.version == 1:
            return version_1_coding(coding, self.covariates, self.to_terms)
        return coding

    def subject_design(self, covariates: Covariates) -> Floats:
        """(subject, column), for any subjects."""
        return self._to_subjects(self.columns(covariates.frame()))

    def row_design(
        self, covariates: Covariates, owners: Ints, frame: pd.DataFrame | None
    ) -> Floats:
        """(row, column), for rows of the subjects `owners`. Changing ones come from `frame`."""
        if not (self.has_row_terms and len(owners)):
            return np.empty((len(owners), len(self.transform) - self.kinds.count(SUBJECT)))
        values = self.columns(covariates.fixed)[owners] if frame is None else self.columns(frame)
        return self._to_rows(values, covariates.integrals[owners])

    def at_rows(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """Both designs at each row of a frame of covariates, if no term is functional."""
        values = self.columns(frame)
        return self._to_subjects(values), self._to_rows(values, np.empty((len(values), 0)))

    def link_design(
        self, covariates: Covariates, owners: Ints, frame: pd.DataFrame | None
    ) -> Floats:
        """The same for the formulas of the likelihood's parameters."""
        if not (self.of_parameters and len(owners)):
            return np.empty((len(owners), sum(len(part.terms) - 1 for part in self.of_parameters)))
        if frame is None:
            return self.link_columns(covariates.fixed)[owners]
        return self.link_columns(frame)

    def link_columns(self, covariates: pd.DataFrame) -> Floats:
        """That design, for a frame that holds those formulas' covariates."""
        parts: list[Floats] = [np.empty((len(covariates), 0))]
        for part in self.of_parameters:
            with self._as_in_fit(covariates, part.formula.covariates) as typed:
                parts.append(part.columns(typed))
        return np.hstack(parts)

    def random_design(
        self, covariates: Covariates, owners: Ints, frame: pd.DataFrame | None
    ) -> Floats:
        """The same for `Panel.random_columns`."""
        slopes: Floats = np.empty((len(owners), len(self.random.slopes)))
        if slopes.size:
            parts = []
            for part in self.random.of_slopes:
                rows = covariates.fixed if frame is None else frame
                with self._as_in_fit(rows, part.formula.covariates) as typed:
                    parts.append(part.columns(typed))
            slopes = np.hstack(parts)[owners if frame is None else slice(None)]
        in_group = self.subject_groups(covariates)[owners, None] == np.arange(
            len(self.random.group_labels)
        )
        return np.hstack([slopes, in_group])

    def subject_groups(self, covariates: Covariates) -> Ints:
        """(subject,): as `Panel.groups`."""
        if (by := self.formula.by) is None:
            return np.zeros(len(covariates.fixed), dtype=np.int8)
        self._refuse_unseen(covariates.fixed, by)
        labels = pd.Index(self.random.group_labels)
        return labels.get_indexer(covariates.fixed[by].tolist()).astype(np.int8)

    def _to_subjects(self, values: Floats) -> Floats:
        columns = np.flatnonzero(np.array(self.kinds) == SUBJECT)
        return values[:, columns] @ self.transform[columns, : len(columns)]

    def _to_rows(self, values: Floats, integrals: Floats) -> Floats:
        splines = [each.values(values[:, each.column]) for each in self.smooths]
        return (
            np.hstack([values, integrals, *splines])
            @ self.transform[:, self.kinds.count(SUBJECT) :]
        )

    def columns(self, covariates: pd.DataFrame) -> Floats:
        """The formula's columns, for a frame that holds all its covariates."""
        with self._as_in_fit(covariates, self.formula.mean_covariates) as typed:
            return finite(self._coding.columns(typed), self.terms)

    @contextmanager
    def _as_in_fit(self, covariates: pd.DataFrame, names: list[str]) -> Iterator[pd.DataFrame]:
        """Gives the named covariates the types that they had, and names any level that is new."""
        covariates = covariates.copy()
        for name in names:
            known = self._known(name)
            if isinstance(known.dtype, pd.CategoricalDtype):
                self._refuse_unseen(covariates, name)
                covariates[name] = covariates[name].astype(object).astype(known.dtype)
            else:
                covariates[name] = plain(covariates[name].infer_objects())
                if isinstance(covariates[name].dtype, pd.CategoricalDtype):
                    covariates[name] = plain(covariates[name].astype(object))
                if isinstance(covariates[name].dtype, pd.CategoricalDtype):
                    raise ValueError(
                        f"the covariate {name!r} must hold numbers, as it did in the fit"
                    )
        try:
            yield covariates
        except UnknownLevel as mismatch:
            for name in (name for name in self.formula.factor_columns if name in names):
                self._refuse_unseen(covariates, name)
            raise ValueError(f"a factor has a level that the fit never saw: {mismatch}") from None

    def _known(self, name: str) -> pd.Series:
        return (self.known.fixed if name in self.known.fixed else self.known.changing)[name]

    def _refuse_unseen(self, covariates: pd.DataFrame, name: str) -> None:
        known = self._known(name).unique().tolist()
        if unseen := covariates[name][~covariates[name].isin(known)].tolist():
            raise ValueError(
                f"{name!r} has the level {unseen[0]!r}, which the fit never saw; its levels are "
                f"{', '.join(sorted(map(repr, known)))}"
            )


def _describe(
    formula: Formula, coding: Coding, changing: list[str]
) -> tuple[list[str], dict[str, list[int]], list[str]]:
    """The columns' names, each term's columns, and the columns' kinds."""
    terms, groups, right = list(coding.spec.column_names), {}, formula.right
    if terms.count("Intercept") > 1:
        raise ValueError("a covariate cannot be called 'Intercept': rename it")
    kinds = [SUBJECT] * len(terms)
    for term, columns in coding.spec.term_indices.items():
        label = right.label(term)
        read = [name for factor in right.factors(term) for name in factor.columns]
        for column in columns:
            if right.is_constant(term):
                rest = terms[column].removeprefix(label)
                is_whole = rest == terms[column]
                terms[column] = f"constant({rest})" if is_whole else f"constant({label}){rest}"
                kinds[column] = CONSTANT
            elif set(read) & set(changing):
                kinds[column] = CHANGING
        if len(columns):
            groups[f"constant({label})" if right.is_constant(term) else label] = list(columns)
    return terms, groups, kinds


def _smooth_columns(formula: Formula, groups: dict[str, list[int]]) -> list[int]:
    labels = [factor.label for factor in formula.right.used if factor.is_smooth]
    names = [name for label in labels for name in (label, f"constant({label})")]
    return [groups[name][0] for name in names if name in groups]


def factors(formula: Formula, covariates: pd.DataFrame) -> list[str]:
    """The covariates whose values are labels."""
    return [
        name
        for name, column in covariates.items()
        if isinstance(column.dtype, pd.CategoricalDtype) or name in formula.factor_columns
    ]


def _refuse_constants(known: Covariates) -> None:
    for name, column in known.fixed.items():
        if column.nunique() == 1:
            raise ValueError(
                f"the covariate {name!r} is aliased: it is {column.tolist()[0]!r} for every "
                "subject. Drop it from the formula"
            )


def discrete_covariates(formula: Formula, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Those that are factors or have two values, as a trial's arm does."""
    coded = {*factors(formula, frame), *formula.factor_columns}
    return {n: column for n, column in frame.items() if n in coded or column.nunique() == 2}
