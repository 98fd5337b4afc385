"""Arithmetic on columns as R does it, where pandas would answer something else in silence."""

import ast
from typing import Any

import numpy as np
import pandas as pd


def _kind(values: Any) -> str:
    return getattr(getattr(values, "dtype", None), "kind", "")


def _number(values: Any) -> Any:
    """To pandas, True + True is True and -True is False."""
    return values.astype(np.int64) if _kind(values) == "b" else values


def _product(left: Any, right: Any) -> Any:
    if any(_kind(v) and pd.api.types.infer_dtype(np.ravel(v)) == "string" for v in (left, right)):
        raise TypeError("text cannot be multiplied")
    return left * right


def _power(base: Any, exponent: Any) -> Any:
    if _kind(base) == _kind(exponent) == "b":
        # Between two conditions, ^ keeps Python's meaning: one but not both.
        return base ^ exponent
    base, exponent = _number(base), _number(exponent)
    if _kind(base) == "i":
        # Whole numbers wrap round, and refuse a negative power.
        real = base.astype(float) ** exponent
        if np.any(exponent < 0) or np.any(np.abs(real) >= 2**63):
            return real
    return base**exponent


OPERATIONS = {function.__name__: function for function in (_number, _product, _power)}


class Arithmetic(ast.NodeTransformer):
    """Rewrites operators as calls of `OPERATIONS`. Unless `as_in_r`, no result changes."""

    def __init__(self, as_in_r: bool) -> None:
        self.as_in_r = as_in_r

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Mult):
            return _call("_product", node.left, node.right)
        if self.as_in_r and isinstance(node.op, ast.Pow):
            return _call("_power", node.left, node.right)
        if self.as_in_r and isinstance(node.op, ast.Add | ast.Sub | ast.Div):
            return ast.BinOp(_call("_number", node.left), node.op, _call("_number", node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if self.as_in_r and isinstance(node.op, ast.USub):
            return ast.UnaryOp(node.op, _call("_number", node.operand))
        return node


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
