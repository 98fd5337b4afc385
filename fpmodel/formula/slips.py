"""Code that means one thing in R and another in Python."""

import ast

import numpy as np

from fpmodel.formula.expression import FUNCTIONS, Expression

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


def refuse_slips(expression: Expression) -> None:
    for node in ast.walk(expression.tree):
        if slip := _slip(node, expression.label):
            raise ValueError(f"in {expression.label}, {slip}")


def _slip(node: ast.AST, label: str) -> str | None:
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
