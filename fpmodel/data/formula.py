"""A formula's two sides, and the columns that they read."""

from functools import cached_property
from typing import Any

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from fpmodel.data.expression import Expression


@attrs.frozen
class Formula:
    """`outcome ~ terms`. Parsing evaluates nothing, and only a `trusted` one may run any code."""

    text: str
    trusted: bool = True

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.text, str) or "~" not in self.text:
            raise ValueError(f"the formula must look like 'y ~ age * sex', not {self.text!r}")
        try:
            left, right = self._sides
            simple = all(isinstance(side, formulaic.SimpleFormula) for side in (left, right))
            if simple and len(left) == 1 and len(left[0].factors) == 1 and self.outcome_columns:
                _ = self.covariates
                return
        except (FormulaicError, SyntaxError, AttributeError, LookupError) as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            raise ValueError(
                f"cannot read the formula {self.text!r}: {reason}{self._hint}"
            ) from None
        raise ValueError(
            f"the formula {self.text!r} needs one outcome and one list of terms{self._hint}"
        )

    @property
    def _hint(self) -> str:
        return "; the subject's own curve needs no term" if "|" in self.text else ""

    @cached_property
    def _sides(self) -> tuple[Any, Any]:
        operators = [t for t in tokenize(self.text) if t.kind and t.kind.value == "operator"]
        if not (tildes := [token.source_start for token in operators if "~" in token.token]):
            raise SyntaxError("it has no ~ between the outcome and the terms")
        middle = self.text.index("~", tildes[0])
        # formulaic runs the code on a left side as it parses, so each is given as a right side.
        left, right = f"0 + {self.text[:middle]}", self.text[middle + 1 :]
        return _right_side(left), _right_side(right)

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
        terms = sorted(self._sides[1], key=lambda term: term.degree > 0)
        return formulaic.SimpleFormula(terms, _ordering="none")

    @cached_property
    def factor_columns(self) -> list[str]:
        """The columns written as `C(column)`."""
        return [name for each in _expressions(self._sides[1]) for name in each.factor_columns]

    @cached_property
    def labelling_columns(self) -> list[str]:
        """The columns read by any call of `C`, whose values may become labels."""
        return [n for each in _expressions(self._sides[1]) if each.coded for n in each.columns]

    @property
    def crossings(self) -> list[list[str]]:
        """For each term, the columns that enter it as they stand or as `C(column)`."""
        return [
            _factors([term], "lookup")
            + [name for each in _expressions([term]) for name in each.factor_columns]
            for term in self._sides[1]
        ]

    @property
    def outcome_name(self) -> str:
        return str(self._sides[0][0].factors[0].expr)

    @cached_property
    def outcome_columns(self) -> list[str]:
        return _columns(self._sides[0])

    @cached_property
    def covariates(self) -> list[str]:
        return _columns(self._sides[1])

    @property
    def has_code(self) -> bool:
        return any(map(_expressions, self._sides))

    @property
    def is_safe(self) -> bool:
        return all(each.is_safe for side in self._sides for each in _expressions(side))

    def outcome(self, table: pd.DataFrame) -> pd.Series:
        """The left side, for rows with no missing values in its columns."""
        if not (expressions := _expressions(self._sides[0])):
            return table[self.outcome_name]
        self.require_trust()
        try:
            with np.errstate(all="ignore"):
                values = expressions[0].evaluate(table)
            outcome = pd.Series(values, index=table.index, name=self.outcome_name)
        except Exception as error:
            raise ValueError(f"cannot compute {self.outcome_name}: {error}") from error
        if undefined := outcome.isna().sum():
            raise ValueError(f"{self.outcome_name} is undefined in {undefined} rows")
        return outcome


def _right_side(text: str) -> Any:
    return formulaic.Formula(f"_ ~ {text}", _ordering="none").rhs


def _factors(side: Any, method: str) -> list[str]:
    return [f.expr for term in side for f in term.factors if f.eval_method.value == method]


def _expressions(side: Any) -> list[Expression]:
    return [Expression(text) for text in _factors(side, "python")]


def _columns(side: Any) -> list[str]:
    in_code = [column for each in _expressions(side) for column in each.columns]
    return list(dict.fromkeys(_factors(side, "lookup") + in_code))
