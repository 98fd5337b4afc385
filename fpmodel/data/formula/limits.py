"""What a formula may ask for. These checks read the code, and come before any of it runs."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fpmodel.data.formula.expression import FUNCTIONS, Expression, columns_in, is_safe

MAX_COLUMNS = 100
MAX_CHARACTERS = 20_000
MAX_EXPANDED = 1_000
MAX_ORDER = 20

_BASES = ("bs", "cr", "cc", "cs", "poly", "hashed")
_SIZES = ("df", "degree", "knots", "levels")
_SIZE_POSITIONS = {"bs": slice(1, 4), "C": slice(0)}
_GROWING = ast.Mult | ast.Mod | ast.Pow | ast.LShift
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: lambda number, places: number * 2**places,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGICAL = ast.BitAnd | ast.BitOr | ast.BitXor
_SPELLINGS = {
    "factor": "C(x)",
    "ifelse": "where(condition, a, b)",
    "relevel": "C(x, Treatment('level'))",
    "ns": "cr(x, df=3, constraints='center')",
    "pmin": "minimum(a, b)",
    "pmax": "maximum(a, b)",
    # formulaic has one, but it computes x**10.
    "exp10": "I(10**x)",
}


def check_cost(expression: Expression) -> None:
    """Refuse numbers and bases so large that making them would take long."""
    try:
        with np.errstate(all="ignore", over="raise"):
            for node in ast.walk(expression.tree):
                _value(node)
                if isinstance(node, ast.BinOp) and isinstance(node.op, _GROWING):
                    _require_numbers(expression, node.left, node.right)
            width = _width(expression.tree)
    except ArithmeticError:
        raise ValueError(f"{expression.label} holds a number past the limit of 1e308") from None
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{expression.label} asks for {width:,.0f} columns, and the limit is {MAX_COLUMNS}"
        )


def _require_numbers(expression: Expression, *operands: ast.expr) -> None:
    """Python would repeat text or a list, to any length."""
    for node in operands:
        is_constant = not columns_in(node) and is_safe(node)
        if isinstance(node, ast.List | ast.Tuple) or (is_constant and _value(node) is None):
            raise ValueError(f"{expression.label} does arithmetic on something that is no number")


def _value(node: ast.AST) -> float | None:
    """Arithmetic on plain numbers, in floating point, where Python's own would never overflow."""
    function: Any = None
    operands: list[ast.expr] = []
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Attribute(value=ast.Name(id="np"), attr="pi" | "e" as name):
            return np.float64(getattr(np, name))
        case ast.BinOp():
            function, operands = _OPERATORS.get(type(node.op)), [node.left, node.right]
        case ast.UnaryOp():
            function, operands = _OPERATORS.get(type(node.op)), [node.operand]
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np"), attr=name)):
            function, operands = FUNCTIONS.get(name), node.args
    values = [_value(operand) for operand in operands]
    if function is None or any(value is None for value in values):
        return None
    try:
        return np.float64(function(*values))
    except (TypeError, ValueError):
        return None


def _width(node: ast.AST) -> float:
    """About how many columns the code makes. A basis of a basis multiplies them."""
    inner = max(map(_width, ast.iter_child_nodes(node)), default=1)
    if not isinstance(node, ast.Call) or (name := ast.unparse(node.func)) not in (*_BASES, "C"):
        return inner
    given = node.args[_SIZE_POSITIONS.get(name, slice(1, 2))]
    given += [keyword.value for keyword in node.keywords if keyword.arg in _SIZES]
    return inner * max([3 if name == "bs" else 1, *map(_size, given)])


def _size(node: ast.expr) -> float:
    if isinstance(node, ast.List | ast.Tuple):
        return len(node.elts)
    return _value(node) or 1


def refuse_r_syntax(expression: Expression) -> None:
    """Refuse code that means one thing in R and another in Python."""
    for node in ast.walk(expression.tree):
        if error := _r_syntax_error(node, expression.label):
            raise ValueError(f"in {expression.label}, {error}")


def _r_syntax_error(node: ast.AST, label: str) -> str | None:
    match node:
        case ast.BinOp(op=ast.BitXor()) if not _is_condition(node):
            return f"^ is not a power. Write {label.replace(' ^ ', '**')}"
        case ast.Compare() if _swallows_logic(node):
            return "& and | bind before comparisons. Write each in parentheses: (a > 0) & (b > 0)"
        case ast.Call():
            name = ast.unparse(node.func).removeprefix("np.")
            function = FUNCTIONS.get(name)
            if name in ("constant", "functional"):
                return f"{name}() must be outermost, as in constant(log(x)) or functional(x)"
            if name in _SPELLINGS:
                return f"{name}() cannot be used. Write {_SPELLINGS[name]}"
            # NumPy would write its result into the extra argument.
            if isinstance(function, np.ufunc) and len(node.args) > function.nin:
                base = "; for another base, write log(x) / log(base)" * (name == "log")
                return f"{name}() has too many arguments{base}"
    return None


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, _LOGICAL)


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_logical(node) and _is_condition(node.left) and _is_condition(node.right)
    if isinstance(node, ast.UnaryOp):
        return _is_condition(node.operand)
    return isinstance(node, ast.Compare | ast.Call)


def _swallows_logic(node: ast.Compare) -> bool:
    """An operand in parentheses starts after the comparison does, or ends before it."""
    first, *middle, last = node.left, *node.comparators
    bare = [first] * (first.col_offset == node.col_offset)
    bare += [last] * (last.end_col_offset == node.end_col_offset)
    return any(map(_is_logical, bare + middle))
