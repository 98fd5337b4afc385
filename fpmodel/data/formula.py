"""A formula's two sides, the columns that they read, and whether they are safe to evaluate."""

import ast
import re
from functools import cached_property
from typing import Any

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh")
_ELEMENTWISE += ("square", "power", "minimum", "maximum", "clip", "where", "floor", "ceil")
_TRANSFORMS = ("C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_SAFE_NAMES = {
    *_ELEMENTWISE,
    *(f"np.{name}" for name in (*_ELEMENTWISE, "pi", "e")),
    *_TRANSFORMS,
    *(f"contr.{name}" for name in _CONTRASTS),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
}
_SAFE_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Constant, ast.Load),
    *(ast.List, ast.Tuple, ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.cmpop),
)
_QUOTED = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`""")
FUNCTIONS = {name: getattr(np, name) for name in _ELEMENTWISE}


@attrs.frozen
class Expression:
    """A factor written as Python, in which `backticks` quote column names."""

    text: str

    @cached_property
    def _parsed(self) -> tuple[ast.Expression, dict[str, str]]:
        quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            if match[1]:
                return match[1]
            quoted[name := f"_quoted_{len(quoted)}"] = match[2]
            return name

        return ast.parse(_QUOTED.sub(alias, self.text), mode="eval"), quoted

    @cached_property
    def _variables(self) -> dict[str, str]:
        """The column behind each name that is not a function or a module."""
        tree, quoted = self._parsed
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        code = {call.func for call in calls}
        code |= {
            node.value
            for node in nodes
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("np", "contr")
        }
        names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in code]
        named = [
            str(call.args[0].value)
            for call in calls
            if ast.unparse(call.func) == "Q"
            and call.args
            and isinstance(call.args[0], ast.Constant)
        ]
        contrasts = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
        return {name: quoted.get(name, name) for name in names + named if name not in contrasts}

    @property
    def columns(self) -> list[str]:
        return list(self._variables.values())

    @property
    def is_safe(self) -> bool:
        """True if it is only arithmetic and known transforms of columns."""
        # Quoting is read here and again by formulaic; allow nothing that they could read apart.
        tree, quoted = self._parsed
        inside = "".join(quoted.values())
        strings = [str(n.value) for n in ast.walk(tree) if isinstance(n, ast.Constant)]
        if (
            re.search(r"[\\\n#]", self.text)
            or re.search("['\"]", inside)
            or "`" in "".join(strings)
        ):
            return False
        for node in ast.walk(tree):
            named = node.func if isinstance(node, ast.Call) else node
            is_code = isinstance(node, ast.Call | ast.Attribute)
            if not isinstance(node, _SAFE_NODES) or (
                is_code and ast.unparse(named) not in _SAFE_NAMES
            ):
                return False
        return True

    def evaluate(self, table: pd.DataFrame) -> Any:
        columns = {name: table[column] for name, column in self._variables.items()}
        scope = {**FUNCTIONS, "np": np, "I": TRANSFORMS["I"], "Q": table.__getitem__, **columns}
        return eval(compile(self._parsed[0], "<formula>", "eval"), scope)


@attrs.frozen
class Formula:
    """`outcome ~ terms`. Parsing evaluates nothing."""

    text: str

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.text, str) or self.text.count("~") < 1:
            raise ValueError(f"the formula must look like 'y ~ age * sex', not {self.text!r}")
        try:
            sides = self._sides
            simple = all(isinstance(side, formulaic.SimpleFormula) for side in sides)
            if simple and len(sides[0]) == 1 and len(sides[0][0].factors) == 1:
                _ = self.outcome_columns, self.covariates
                return
        except (FormulaicError, SyntaxError, AttributeError) as error:
            reason = str(error).splitlines()[0]
            hint = "; the subject's own curve needs no term" if "|" in self.text else ""
            raise ValueError(f"cannot read the formula {self.text!r}: {reason}{hint}") from None
        raise ValueError(f"the formula {self.text!r} needs one outcome and one list of terms")

    @cached_property
    def _sides(self) -> tuple[Any, Any]:
        parsed = formulaic.Formula(self.text, _ordering="none")
        return parsed.lhs, parsed.rhs

    @property
    def terms(self) -> Any:
        """The right side, as written but with the intercept first."""
        terms = sorted(self._sides[1], key=lambda term: term.degree > 0)
        return formulaic.SimpleFormula(terms, _ordering="none")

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
        try:
            with np.errstate(all="ignore"):
                values = expressions[0].evaluate(table)
            outcome = pd.Series(values, index=table.index, name=self.outcome_name)
        except Exception as error:
            raise ValueError(f"cannot compute {self.outcome_name}: {error}") from error
        if undefined := outcome.isna().sum():
            raise ValueError(f"{self.outcome_name} is undefined in {undefined} rows")
        return outcome


def _factors(side: Any, method: str) -> list[str]:
    return [f.expr for term in side for f in term.factors if f.eval_method.value == method]


def _expressions(side: Any) -> list[Expression]:
    return [Expression(text) for text in _factors(side, "python")]


def _columns(side: Any) -> list[str]:
    in_code = [column for each in _expressions(side) for column in each.columns]
    return list(dict.fromkeys(_factors(side, "lookup") + in_code))
