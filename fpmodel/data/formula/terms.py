"""Expanding a formula's right side into terms, within limits, and noting what it would drop."""

import ast
import re
from typing import Any, NamedTuple

import attrs
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, OrderedSet, Term, Token

from fpmodel.data.formula.bars import Bar, tokens_and_bars
from fpmodel.data.formula.expression import Expression
from fpmodel.data.formula.limits import MAX_EXPANDED, MAX_ORDER

ONE_OUTCOME = "it needs one outcome and one list of terms"
_WRAPPED = re.compile(r"(constant|functional|offset|current)\s*\((.*)\)", re.DOTALL)
# While terms are expanded, constant(...) is this factor crossed with its contents.
_CONSTANT = "constant()"
_CROSSING = ("*", ":", "/", "in")
_ARITHMETIC = "Arithmetic goes inside I(), as in I(2 * x), I(x - 50) or I(1 / x)"


class Current(NamedTuple):
    """The term current(outcome), or current(outcome, association) if that is fixed."""

    outcome: str
    association: float | None = None

    @classmethod
    def parse(cls, inside: str) -> "Current":
        outcome, _, last = inside.rpartition(",")
        if not (outcome and re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", last)):
            outcome, last = inside, ""
        if not outcome.strip() or "," in re.sub(r"`.*`|\(.*\)", "", outcome):
            raise ValueError(
                "current() takes an outcome and perhaps a number, as in current(y) or "
                "current(y, 0.5)"
            )
        return cls(outcome.strip(), float(last) if last else None)


@attrs.define
class Terms:
    """A right side. Reading it evaluates nothing.

    Attributes
    ----------
    terms : formulaic's, in the order written. A factor is named by its label.
    expressions : by label, for every factor that was written, even if it was then removed
    warnings : a sentence for each part that does not do what it seems to
    constant : the factors of each term that is written inside constant()
    functionals : the names inside functional()
    offsets : what is inside offset()
    bars : the terms such as (x | id)
    currents : the terms such as current(y)
    has_level_intercept : whether it holds constant(1)
    """

    terms: list[Any] = attrs.Factory(list)
    expressions: dict[str, Expression] = attrs.Factory(dict)
    warnings: list[str] = attrs.Factory(list)
    constant: set[frozenset[str]] = attrs.Factory(set)
    functionals: list[str] = attrs.Factory(list)
    offsets: list[Expression] = attrs.Factory(list)
    bars: list[Bar] = attrs.Factory(list)
    currents: list[Current] = attrs.Factory(list)
    has_level_intercept: bool = False
    _marks: dict[str, str | Expression | Bar | Current] = attrs.Factory(dict)

    @classmethod
    def parse(cls, text: str, as_in_r: bool = True) -> "Terms":
        self = cls()
        # formulaic garbles some names, so it sees only the operators, and numbered factors.
        skeleton = " ".join(self._numbered(token, as_in_r) for token in tokens_and_bars(text))
        tree = DefaultFormulaParser().get_ast(f"_ ~ {skeleton}")
        if not isinstance(tree, ASTNode) or tree.operator.symbol != "~":
            raise ValueError(ONE_OUTCOME)
        for term in self._expand(tree.args[1]):
            self._add(term)
        _refuse_numbers(self.terms)
        return self

    def is_constant(self, term: Any) -> bool:
        return _key(term) in self.constant

    def _add(self, term: Any) -> None:
        labels = _labels(term)
        if marked := [label for label in labels if self._marks.get(label)]:
            if len(term.factors) > 1:
                raise ValueError(
                    f"{marked[0]} stands alone: not in an interaction or in constant()"
                )
            if isinstance(inside := self._marks[marked[0]], Expression):
                self.offsets.append(inside)
            elif isinstance(inside, Bar):
                self.bars.append(inside)
            elif isinstance(inside, Current):
                self.currents.append(inside)
            else:
                self.functionals.append(inside)
            return
        if is_constant := _CONSTANT in labels:
            term = Term(factor for factor in term.factors if factor.expr != _CONSTANT)
            if not term.degree:
                self.has_level_intercept = True
                return
        smooths = [factor.label for factor in self.factors(term) if factor.is_smooth]
        if smooths and term.degree > 1:
            raise ValueError(f"{smooths[0]} stands alone or in constant(), and in no interaction")
        is_repeated = term.degree and _key(term) in map(_key, self.terms)
        if is_repeated and (is_constant or self.is_constant(term)):
            raise ValueError(f"{term} is both constant and a curve, which holds a constant already")
        self.constant |= {_key(term)} if is_constant else set()
        self.terms.append(term)

    def _unwrapped(self, kind: str, inside: str) -> str:
        if kind == "offset":
            return self._offset(inside)
        if kind == "current":
            self._marks.setdefault(label := f"current({inside.strip()})", Current.parse(inside))
            return f"_m{list(self._marks).index(label)}"
        tokens = list(tokenize(inside))
        has_arguments = any(t.kind is Token.Kind.OPERATOR and "," in t.token for t in tokens)
        if has_arguments:
            raise ValueError(f"{kind}() takes terms and no options; join terms with +")
        if not tokens or (kind == "functional" and [t.kind for t in tokens] != [Token.Kind.NAME]):
            raise ValueError(
                f"{kind}() takes {'terms' if kind == 'constant' else 'one name in curves='}"
            )
        name = tokens[0].token if kind == "functional" else ""
        self._marks.setdefault(label := f"{kind}({name})", name)
        mark = f"_m{list(self._marks).index(label)}"
        is_intercept = [token.token for token in tokens] == ["1"] and "`" not in inside
        return (
            mark
            if name or is_intercept
            else f"({mark}:({' '.join(self._numbered(t, True) for t in tokens)}))"
        )

    def _offset(self, inside: str) -> str:
        """It is arithmetic, as the left side is."""
        offset = Expression.parse(f"({inside})", caret="**")
        if not offset.columns or isinstance(offset.tree, ast.Tuple):
            raise ValueError(
                "offset() takes one column or some arithmetic, as in offset(log(weeks))"
            )
        self._marks.setdefault(label := f"offset({offset.label})", offset)
        return f"_m{list(self._marks).index(label)}"

    def factors(self, term: Any) -> list[Expression]:
        return [self.expressions[label] for label in _labels(term)]

    def label(self, term: Any) -> str:
        """What the results call a term. A column's name is quoted if it holds a colon."""
        if not term.degree:
            return "Intercept"
        columns = {factor.column for factor in self.factors(term)}
        return ":".join(str(f) if f.expr in columns else f.expr for f in term.factors)

    @property
    def used(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in self.factors(term)))

    def _numbered(self, token: Any, as_in_r: bool) -> str:
        if isinstance(token, Bar):
            self._marks.setdefault(str(token), token)
            return f"_m{list(self._marks).index(str(token))}"
        if token.token == "." and token.source[token.source_start] != "`":
            raise ValueError("'.' is not expanded, so name each covariate")
        if token.kind is Token.Kind.NAME:
            # Without its backticks, a column named 1 would be taken for the intercept.
            is_one = token.token == "1" and as_in_r
            new = Expression.parse("`1`") if is_one else Expression.of_column(token.token)
        elif token.kind is Token.Kind.PYTHON:
            if wrapped := _WRAPPED.fullmatch(token.token):
                return self._unwrapped(*wrapped.groups())
            new = Expression.parse(token.token, as_in_r)
        else:
            return f"%{token.token}%" if token.source[token.source_start] == "%" else token.token
        if self.expressions.setdefault(new.label, new).columns != new.columns:
            self.warnings.append(f"{new.label} is both a column and code: rename the column")
        return f"_{list(self.expressions).index(new.label)}"

    def _expand(self, node: Any) -> Any:
        if isinstance(node, Token):
            if node.kind is Token.Kind.VALUE:
                return node.to_terms()
            labels = self._marks if node.token.startswith("_m") else self.expressions
            label = list(labels)[int(node.token.lstrip("_m"))]
            return Factor(label, eval_method="lookup").to_terms()
        if node.operator.structural:
            raise ValueError(ONE_OUTCOME)
        symbol, sides = node.operator.symbol, [self._expand(operand) for operand in node.args]
        if symbol in ("**", "^"):
            return self._power(*sides)
        if symbol == "-":
            self._note_removal(node, *[OrderedSet(), *sides][-2:])
        elif symbol in _CROSSING:
            _check_size(len(sides[0]) * len(sides[1]) // MAX_ORDER)
            self._note_crossing(symbol, *sides)
        return _checked(node.operator.to_terms(*sides))

    def _power(self, base: Any, exponent: Any) -> Any:
        written = " + ".join(map(str, exponent))
        if not (written.isdecimal() and int(written) and not any(map(_labels, exponent))):
            raise ValueError(
                "among terms, ** and ^ take a whole number and make interactions. For a power of "
                "a covariate, use I(), as in I(x**0.5)"
            )
        if (order := int(written)) > MAX_ORDER:
            raise ValueError(f"it crosses terms {order} times, and the limit is {MAX_ORDER}")
        terms = base
        # One order at a time, since formulaic would first list every repeat.
        for _ in range(order - 1):
            _check_size(len(terms) * len(base) // MAX_ORDER)
            terms = _checked(OrderedSet(term * other for term in terms for other in base))
        covariates = [term for term in base if term.degree]
        if order > 1 and covariates and {*map(_key, terms)} == {*map(_key, base)}:
            self.warnings.append(
                f"the power of {' + '.join(map(str, covariates))} is dropped, because among terms "
                f"** and ^ only make interactions. Write I({_spelled(covariates[0])}**{order})"
            )
        return terms

    def _note_removal(self, node: Any, present: Any, removed: Any) -> None:
        for term in removed:
            if term not in present and not (str(term) == "1" and _is_outermost(node)):
                self.warnings.append(
                    f"'- {term}' does nothing, because {term} is not among the terms that it is "
                    f"taken from. {_ARITHMETIC}"
                )

    def _note_crossing(self, symbol: str, left: Any, right: Any) -> None:
        for side, others in ((left, right), (right, left)):
            if len(side) != 1:
                continue
            (term,) = side
            if not term.degree:
                self.warnings.append(
                    f"'{symbol}' with the number {term} crosses terms. {_ARITHMETIC}"
                )
            elif any(_key(term) <= _key(other) for other in others):
                self.warnings.append(
                    f"{term} crossed with itself is just {term}. For its square, write "
                    f"I({_spelled(term)}**2)"
                )


def _labels(term: Any) -> tuple[str, ...]:
    return tuple(f.expr for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL)


def _key(term: Any) -> frozenset[str]:
    return frozenset(_labels(term))


def _spelled(term: Any) -> str:
    """A term as code."""
    parts = [s if s.isidentifier() or s.endswith(")") else f"`{s}`" for s in _labels(term)]
    return parts[0] if len(parts) == 1 else f"({' * '.join(parts)})"


def _is_outermost(node: Any) -> bool:
    """Whether this sum starts at the implied intercept, which 0 + x - 1 may remove twice."""
    while isinstance(node, ASTNode) and len(node.args) == 2:
        node = node.args[0]
    return isinstance(node, Token) and node.token == "1"


def _check_size(n_terms: int) -> None:
    if n_terms > MAX_EXPANDED:
        raise ValueError(f"it expands to more than the limit of {MAX_EXPANDED:,} terms")


def _checked(terms: Any) -> Any:
    _check_size(len(terms))
    if any(len(term.factors) > MAX_ORDER for term in terms):
        raise ValueError(f"an interaction has more than the limit of {MAX_ORDER} factors")
    return terms


def _refuse_numbers(terms: list[Any]) -> None:
    literals = [f.expr for term in terms for f in term.factors if f.expr not in _labels(term)]
    if quoted := [text for text in literals if text[0] in "'\""]:
        raise ValueError(f"{quoted[0]} is text; quote a column's name with `backticks`")
    is_repeated = len({*map(_labels, terms)}) < len(terms)
    if is_repeated or any(not term.degree and str(term) != "1" for term in terms):
        raise ValueError(f"a number is no term. {_ARITHMETIC}")
