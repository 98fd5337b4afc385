"""A formula's two sides, and the columns that they read."""

import ast
import re
import reprlib
from functools import cached_property
from typing import Any

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from fpmodel.base.arrays import Floats
from fpmodel.base.warnings import warn
from fpmodel.data.formula.bars import Bar
from fpmodel.data.formula.expression import Expression, computing, is_safe
from fpmodel.data.formula.limits import MAX_CHARACTERS, check_cost, refuse_r_syntax
from fpmodel.data.formula.terms import ONE_OUTCOME, Current, Terms

_BRACKETS = ". A random slope or a crossed unit goes in brackets, as in (x | id) or (1 | item)"


@attrs.frozen
class Formula:
    """`outcome ~ terms`. Parsing runs none of it, and only a `trusted` one may run any code.

    `version` is how the text is read, and is saved with it. Version 1 read the left side as a list
    of terms, so that `z - base` was `z`, and did its arithmetic as pandas does.
    `parameter_texts` are the formulas of the likelihood's parameters, such as "noise ~ arm". `by`
    is the column of the groups whose covariances differ.
    """

    text: str
    trusted: bool = True
    version: int = attrs.field(default=2, validator=attrs.validators.in_((1, 2)))
    parameter_texts: tuple[str, ...] = attrs.field(default=(), converter=tuple)
    by: str | None = None

    @classmethod
    def of(cls, texts: Any, by: str | None = None) -> "Formula":
        """From one formula, or from a list of the outcome's and then the parameters'."""
        if isinstance(texts, list | tuple) and texts:
            return cls(texts[0], parameter_texts=texts[1:], by=by)
        return cls(texts, by=by)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.text, str) or "~" not in self.text:
            raise ValueError(f"the formula must look like 'y ~ age * sex', not {self.text!r}")
        if len(self.text) > MAX_CHARACTERS:
            raise ValueError(
                f"the formula {reprlib.repr(self.text)} is longer than the limit of "
                f"{MAX_CHARACTERS:,} characters"
            )
        try:
            for expression in self._expressions:
                check_cost(expression)
        except (RecursionError, MemoryError):
            raise ValueError("the formula is too long, or too deeply nested, to read") from None
        except (FormulaicError, SyntaxError, ValueError, TypeError, LookupError) as error:
            reason = error.msg if isinstance(error, SyntaxError) else str(error)
            reason = re.sub(r"\b_\d+\b", "...", reason.partition("\n")[0].rstrip("."))
            hint = _BRACKETS * ("|" in self.text and reason == ONE_OUTCOME)
            raise ValueError(f"cannot read the formula {self.text!r}: {reason}{hint}") from None

    @cached_property
    def of_parameters(self) -> list["Formula"]:
        """Each has its parameter's name as its `outcome_name`."""
        return [Formula(text, self.trusted) for text in self.parameter_texts]

    @cached_property
    def of_slopes(self) -> list[tuple[Bar, "Formula"]]:
        """Each term with a bar, but those such as (1 | item), and what is before it as a
        formula."""
        bars = [bar for bar in self.right.bars if bar.terms != "1"]
        return [(bar, Formula(f"slopes ~ {bar.terms}", self.trusted)) for bar in bars]

    @property
    def currents(self) -> list[Current]:
        """Each names an outcome as `outcome_name` does."""
        return [each._replace(outcome=outcome_label(each.outcome)) for each in self.right.currents]

    @property
    def _parts(self) -> list["Formula"]:
        return [*self.of_parameters, *(part for _, part in self.of_slopes)]

    @property
    def whole_text(self) -> str:
        return "; ".join([self.text, *self.parameter_texts])

    @cached_property
    def _texts(self) -> tuple[str, str]:
        operators = [t for t in tokenize(self.text) if t.kind and t.kind.value == "operator"]
        if not (tildes := [token.source_start for token in operators if "~" in token.token]):
            raise ValueError("it has no ~ between the outcome and the terms")
        middle = self.text.index("~", tildes[0])
        return self.text[:middle].strip(), self.text[middle + 1 :]

    @cached_property
    def left(self) -> Expression:
        read = _outcome if self.version > 1 else _version_1_outcome
        return read(self._texts[0])

    @cached_property
    def right(self) -> Terms:
        return Terms.parse(self._texts[1], as_in_r=self.version > 1)

    @property
    def _expressions(self) -> list[Expression]:
        return [self.left, *self.right.used, *self.right.offsets]

    def check_meaning(self) -> None:
        """Before a fit, refuse or warn of what does not mean what it seems to."""
        for expression in self._expressions:
            refuse_r_syntax(expression)
        if not self.measured_columns:
            raise ValueError(
                f"the outcome {self.outcome_name!r} is among the terms, and cannot explain itself. "
                "Drop it, or put its baseline value in a column of its own"
            )
        if self.right.has_level_intercept and not self.right.currents:
            raise ValueError(
                f"in {self.text!r}, constant() takes covariates; the intercept is always a curve, "
                "unless the formula has current()"
            )
        for warning in dict.fromkeys(self.right.warnings):
            warn(f"in the formula {self.text!r}, {warning}")
        for part in self.of_parameters:
            part._check_plain(
                repr(part.text), "Each has one coefficient, and time may be among them"
            )
            if all(term.degree for term in part.right.terms):
                raise ValueError(f"{part.text!r} needs its intercept")
        for bar, part in self.of_slopes:
            part._check_plain(str(bar), "Each gets one slope for each unit")
            if all(term.degree for term in part.right.terms):
                raise ValueError(
                    f"{bar} leaves out the intercept, but a unit always has its curve, and its "
                    "slopes are correlated with that: drop the 0 or the -1"
                )

    def _check_plain(self, name: str, reason: str) -> None:
        self.check_meaning()
        right = self.right
        is_smooth = any(factor.is_smooth for factor in right.used)
        is_marked = right.functionals or right.offsets or right.bars or right.currents
        if right.constant or is_marked or is_smooth:
            raise ValueError(
                f"{name} takes plain terms, without constant(), functional(), s(), offset(), "
                f"current() or a bar. {reason}"
            )

    def require_trust(self) -> None:
        """Refuse code that came from a file, beyond arithmetic and the known transforms."""
        if not (self.trusted or self.is_safe):
            raise ValueError(
                f"the saved formula {self.text!r} could run arbitrary code. If you trust "
                "the file, open it with fpmodel.load(path, trust_formula=True)"
            )

    @property
    def terms(self) -> Any:
        """The right side, as written but with the intercept first, to be evaluated."""
        self.require_trust()
        terms = sorted(self.right.terms, key=lambda term: term.degree > 0)
        return formulaic.SimpleFormula(terms, _ordering="none")

    @cached_property
    def factor_columns(self) -> list[str]:
        """The columns written as `C(column)`."""
        own = [name for factor in self.right.used for name in factor.factor_columns]
        return own + [name for part in self._parts for name in part.factor_columns]

    @cached_property
    def labelling_columns(self) -> list[str]:
        """The columns read by any call of `C`, whose values may become labels."""
        return [name for factor in self.right.used if factor.coded for name in factor.columns]

    @property
    def crossings(self) -> list[list[str]]:
        """For each term, the columns that enter it as they stand or as `C(column)`."""
        return [
            [name for factor in factors for name in (factor.column, *factor.factor_columns) if name]
            for factors in map(self.right.factors, self.right.terms)
        ]

    @property
    def outcome_name(self) -> str:
        return self.left.label

    @property
    def outcome_columns(self) -> list[str]:
        return self.left.columns

    @property
    def measured_columns(self) -> list[str]:
        """The outcome's columns that are not covariates too, as `base` is in `z - base ~ base`."""
        return [name for name in self.outcome_columns if name not in self.covariates]

    @cached_property
    def covariates(self) -> list[str]:
        """Those of the mean, and then any others that the variances or the likelihood read."""
        of_parts = (name for part in self.of_parameters for name in part.covariates)
        return list(dict.fromkeys([*self.mean_covariates, *self.variance_covariates, *of_parts]))

    @property
    def variance_covariates(self) -> list[str]:
        """Those of the random slopes, and `by`."""
        of_slopes = [name for _, part in self.of_slopes for name in part.covariates]
        return of_slopes if self.by is None else [*of_slopes, self.by]

    @cached_property
    def mean_covariates(self) -> list[str]:
        plain_first = sorted(self.right.used, key=lambda factor: factor.label != factor.column)
        return list(dict.fromkeys(name for factor in plain_first for name in factor.columns))

    @property
    def offset_columns(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.right.offsets for name in each.columns))

    @property
    def has_code(self) -> bool:
        return any(expression.column is None for expression in self._expressions)

    @property
    def is_safe(self) -> bool:
        return all(is_safe(expression.tree) for expression in self._expressions)

    def outcome(self, table: pd.DataFrame) -> pd.Series:
        """The left side, for rows with no missing values in its columns."""
        if self.left.column == self.outcome_name:
            return table[self.outcome_name]
        self.require_trust()
        with computing(self.outcome_name):
            values = self.left.evaluate(table)
            outcome = pd.Series(values, index=table.index, name=self.outcome_name)
        if undefined := outcome.isna().sum():
            raise ValueError(f"{self.outcome_name} is undefined in {undefined} rows")
        return outcome

    def offsets(self, table: pd.DataFrame) -> Floats:
        """(row, offset), for rows with no missing values in their columns."""
        values = np.empty((len(table), len(self.right.offsets)))
        for column, offset in zip(values.T, self.right.offsets, strict=True):
            self.require_trust()
            with computing(f"offset({offset.label})"):
                column[:] = np.asarray(offset.evaluate(table), dtype=float)
            if (wrong := np.flatnonzero(~np.isfinite(column))).size:
                row = table.iloc[wrong[:1]]
                held = ", ".join(f"{name} = {row[name].iloc[0]}" for name in offset.columns)
                raise ValueError(
                    f"offset({offset.label}) is infinite or undefined in {wrong.size:,} of the "
                    f"rows: row {row.index[0]} has {held}. An exposure must be positive, and a "
                    "row without any says nothing, so drop it"
                )
        return values


def outcome_label(text: str) -> str:
    """What an outcome that is written so is called, whatever its spacing."""
    try:
        return _outcome(text.strip()).label
    except (SyntaxError, ValueError):
        return text


def _outcome(text: str) -> Expression:
    """The left side is arithmetic, in which ^ is a power."""
    if re.fullmatch(r"[\w.]+", text) and not re.fullmatch(r"[\d.]+", text):
        return Expression.of_column(text)
    if text.startswith("{") and text.endswith("}"):
        text = text[1:-1]
    outcome = Expression.parse(f"({text})", caret="**")
    if not outcome.columns or isinstance(outcome.tree, ast.Tuple | ast.List):
        raise ValueError(ONE_OUTCOME)
    name = outcome.column
    return Expression.of_column(name) if name and outcome.label == f"`{name}`" else outcome


def _version_1_outcome(text: str) -> Expression:
    left = Terms.parse(f"0 + {text}", as_in_r=False)
    if len(left.terms) != 1 or len(left.used) != 1 or not left.used[0].columns:
        raise ValueError(ONE_OUTCOME)
    if left.warnings or len(left.expressions) > 1:
        warn(
            f"this fit is of {left.used[0].label}, not of {text}: the fpmodel that made it ignored "
            "arithmetic on the left of a formula. It predicts as it did; fit again to correct it"
        )
    return left.used[0]
