"""One factor of a formula: its label, the columns that it reads, and its values."""

import ast
import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from fpmodel.data.formula import names
from fpmodel.data.formula.arithmetic import OPERATIONS, Arithmetic

_ELEMENTWISE = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh"),
    *("square", "power", "minimum", "maximum", "clip", "where", "floor", "ceil"),
)
_TRANSFORMS = ("C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "s")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_SAFE_NAMES = {
    *_ELEMENTWISE,
    *(f"np.{name}" for name in (*_ELEMENTWISE, "pi", "e")),
    *_TRANSFORMS,
    *(f"contr.{name}" for name in _CONTRASTS),
    *_CODINGS,
}
_SAFE_NODES = (
    *(ast.Expression, ast.Name, ast.Constant, ast.Load),
    *(ast.List, ast.Tuple, ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.cmpop),
)
FUNCTIONS = {name: getattr(np, name) for name in _ELEMENTWISE} | {"I": TRANSFORMS["I"], "np": np}


@attrs.frozen(eq=False)
class Expression:
    """A column, or Python code on columns.

    Attributes
    ----------
    label : what the results call it
    tree : the code, with placeholders for the columns
    as_in_r : whether True counts as 1 in sums, and powers of whole numbers do not wrap round
    """

    label: str
    tree: ast.expr
    as_in_r: bool = True

    @classmethod
    def of_column(cls, name: str) -> Self:
        return cls(name, ast.Name(names.placeholder(name), ast.Load()))

    @classmethod
    def parse(cls, text: str, as_in_r: bool = True, caret: str = "^") -> Self:
        """Code in which `backticks` quote column names. Nothing is evaluated."""
        tree = ast.parse(names.hide(text, caret), mode="eval").body
        label = names.reveal(ast.unparse(tree), text)
        return cls(label, _Columns().visit(tree), as_in_r)

    @property
    def column(self) -> str | None:
        """The column, if the expression is no more than that."""
        return _column(self.tree)

    @property
    def is_smooth(self) -> bool:
        """Whether it is s(...). Its value is its argument's, and `Smooth` adds the splines."""
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) == "s"

    @cached_property
    def columns(self) -> list[str]:
        return columns_in(self.tree)

    @property
    def coded(self) -> list[ast.expr]:
        """The first argument of each call of `C`."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        return [call.args[0] for call in calls if ast.unparse(call.func) == "C" and call.args]

    @property
    def factor_columns(self) -> list[str]:
        """The columns that `C` makes factors of as they stand."""
        return [name for node in self.coded if (name := _column(node))]

    @cached_property
    def _code(self) -> str:
        return ast.unparse(Arithmetic(self.as_in_r).visit(copy.deepcopy(self.tree)))

    def evaluate(self, table: pd.DataFrame) -> Any:
        """The values of an outcome, which has no transforms that learn from the data."""
        columns = {names.placeholder(name): _widened(table[name]) for name in self.columns}
        return eval(self._code, FUNCTIONS | OPERATIONS | columns)

    def transform(self, table: pd.DataFrame, learned: dict[str, Any]) -> Any:
        """The values of a term's factor. Transforms keep in `learned` what they first see."""
        columns = {names.placeholder(name): table[name] for name in self.columns}
        scope = TRANSFORMS | {"C": _factor, "s": _numbers} | FUNCTIONS | OPERATIONS | columns
        return stateful_eval(self._code, scope, None, learned, None)


class UnknownLevel(ValueError):
    """formulaic would code it as the reference level, with only a warning."""


@contextmanager
def computing(what: str) -> Iterator[None]:
    """Turn whatever a formula's code raises into a ValueError that names its columns."""
    try:
        with np.errstate(all="ignore"):
            yield
    except UnknownLevel:
        raise
    except Exception as error:
        raise ValueError(f"cannot compute {what}: {names.reveal(str(error))}") from error


def refuse_unknown(values: Any, levels: Any) -> None:
    column = pd.Series(getattr(values, "__wrapped__", values))
    if unknown := column[~column.isin(levels)].unique().tolist():
        raise UnknownLevel(", ".join(map(repr, unknown[:5])))


def _factor(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    if levels is not None:
        refuse_unknown(data, levels)
    return TRANSFORMS["C"](data, contrasts, levels=levels, **options)


def _numbers(values: Any, *others: Any, **options: Any) -> Any:
    if others or options:
        raise ValueError("s() takes one covariate and no options: the data choose its smoothness")
    if np.ndim(values) != 1 or pd.Series(values).dtype.kind not in "biuf":
        raise ValueError("s() takes one covariate that holds numbers")
    return np.asarray(values, dtype=float)


class _Columns(ast.NodeTransformer):
    """Q('name') is a column, and the Sum of C(arm, Sum) is not."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        function = ast.unparse(node.func)
        if function == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(names.placeholder(str(node.args[0].value)), ast.Load())
        if function == "C":
            for argument in [*node.args[1:2], *(k.value for k in node.keywords if k.arg != "data")]:
                if isinstance(argument, ast.Name) and (name := _column(argument)) in _CODINGS:
                    argument.id = name
        return node


def _column(node: ast.AST) -> str | None:
    return names.column_of(node.id) if isinstance(node, ast.Name) else None


def columns_in(tree: ast.AST) -> list[str]:
    return list(dict.fromkeys(name for node in ast.walk(tree) if (name := _column(node))))


def is_safe(tree: ast.AST) -> bool:
    """True if it is only arithmetic and known transforms of columns."""
    # formulaic reads the quoting in its own way, and pastes calls between double quotes.
    return all(map(_is_allowed, ast.walk(tree))) and not re.search(r'[\\"`]', ast.unparse(tree))


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call | ast.Attribute):
        return ast.unparse(node.func if isinstance(node, ast.Call) else node) in _SAFE_NAMES
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    return isinstance(node, _SAFE_NODES) and not getattr(node, "id", "").startswith("__")


def _widened(column: pd.Series) -> pd.Series:
    """Narrow and unsigned integers wrap round, and NumPy takes their logs in half precision."""
    column = column.infer_objects()
    return column.astype(np.int64) if column.dtype.kind in "iu" else column
