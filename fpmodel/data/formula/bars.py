"""Terms in lme4's spelling, such as (stress | id) and (1 | item)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token


class Bar(NamedTuple):
    """The `terms` before the bar, as text, and the column of the `unit` after it."""

    terms: str
    unit: str

    def __str__(self) -> str:
        return f"({self.terms} | {self.unit})"


def tokens_and_bars(text: str) -> Iterator[Any]:
    """formulaic's tokens, with one `Bar` in place of those of each pair of brackets about a |."""
    tokens, first = list(tokenize(text)), 0
    while first < len(tokens):
        if found := _bar_from(tokens, first, text):
            yield found[0]
            first = found[1]
        else:
            yield tokens[first]
        first += 1


def _bar_from(tokens: list[Any], first: int, text: str) -> tuple[Bar, int] | None:
    """The one that opens at this token, if any, and the place of its closing bracket."""
    depth, middle = 0, None
    for place, token in enumerate(tokens[first:], first):
        if token.kind is Token.Kind.CONTEXT:
            depth += 1 if token.token in "([" else -1
        elif depth == 1 and token.kind is Token.Kind.OPERATOR and "|" in token.token:
            middle = place
        if not depth:
            break
    if depth or middle is None:
        return None
    if tokens[middle].token.count("|") > 1:
        raise ValueError("a slope is always correlated with its unit's curve, so write | for ||")
    if [token.kind for token in tokens[middle + 1 : place]] != [Token.Kind.NAME]:
        raise ValueError(
            'one column follows the bar. Nested units go in subject=, as in ["id", "day"]'
        )
    terms = text[tokens[first].source_start + 1 : text.index("|", tokens[middle].source_start)]
    return Bar(terms.strip(), tokens[middle + 1].token), place
