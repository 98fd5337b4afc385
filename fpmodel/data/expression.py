"""The Python in a formula: the columns that it reads, and whether it is safe to evaluate."""

import ast
import re
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

_ELEMENTWISE = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh"),
    *("square", "power", "minimum", "maximum", "clip", "where", "floor", "ceil"),
)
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
    *(ast.Expression, ast.Name, ast.Constant, ast.Load),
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
    def coded(self) -> list[ast.expr]:
        """The first argument of each call of `C`."""
        calls = [node for node in ast.walk(self._parsed[0]) if isinstance(node, ast.Call)]
        return [call.args[0] for call in calls if ast.unparse(call.func) == "C" and call.args]

    @property
    def factor_columns(self) -> list[str]:
        """The columns that `C` makes factors of as they stand."""
        return [self._variables.get(n.id, n.id) for n in self.coded if isinstance(n, ast.Name)]

    @property
    def is_safe(self) -> bool:
        """True if it is only arithmetic and known transforms of columns."""
        # formulaic reads the quoting in its own way, and pastes calls between double quotes.
        tree, quoted = self._parsed
        strings = [str(n.value) for n in ast.walk(tree) if isinstance(n, ast.Constant)]
        if (
            re.search(r'[\\\n#"]', self.text)
            or "'" in "".join(quoted.values())
            or "`" in "".join(strings)
        ):
            return False
        try:
            as_run = ast.parse(sanitize_variable_names(self.text, {}, {}), mode="eval")
        except (SyntaxError, IndexError):
            return False
        return all(map(_is_allowed, [*ast.walk(tree), *ast.walk(as_run)]))

    def evaluate(self, table: pd.DataFrame) -> Any:
        columns = {name: _widened(table[column]) for name, column in self._variables.items()}
        named = {"I": TRANSFORMS["I"], "Q": lambda name: _widened(table[name])}
        scope = {**FUNCTIONS, "np": np, **named, **columns}
        return eval(compile(self._parsed[0], "<formula>", "eval"), scope)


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
