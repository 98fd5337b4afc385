"""Placeholders for column names, so that no name can clash with Python, a function or another."""

import re

_WORDS = re.compile(
    r"""(?P<text>[A-Za-z]{0,2}(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))"""
    r"|`(?P<quoted>[^`]*)`"
    r"|(?<![\w.])(?P<name>[^\W\d]\w*(?:\.\w+)*)(?=\s*(?P<next>\(|=(?!=))?)"
    r"|\^"
)
_PLACEHOLDER = re.compile(r"\b_column_([0-9a-f]+)_\b")
_SYNTAX = ("True", "False", "None", "and", "or", "not", "if", "else", "in", "is", "for", "lambda")
# Any other dot is part of a name, as in R's Sepal.Length.
_OF_A_SERIES = re.compile(r"(cat|dt|str)\..+|(values|array|real|iloc|loc)(\..+)?")


def placeholder(column: str) -> str:
    return f"_column_{column.encode().hex()}_"


def column_of(name: str) -> str | None:
    """The column that `name` is the placeholder of, if any."""
    match = _PLACEHOLDER.fullmatch(name)
    return bytes.fromhex(match[1]).decode() if match else None


def hide(code: str, caret: str = "^") -> str:
    """`code` with placeholders for its columns, and `caret` for each ^."""

    def replace(match: re.Match[str]) -> str:
        if match["quoted"] is not None:
            if not match["quoted"]:
                raise SyntaxError("a pair of backticks holds no name")
            return f" {placeholder(match['quoted'])} "
        if not (name := match["name"]):
            return match["text"] or caret
        root, dot, rest = name.partition(".")
        is_module = dot and root in ("np", "contr")
        if is_module or name in _SYNTAX or name.startswith("__") or (match["next"] and not dot):
            return name
        if match["next"] or _OF_A_SERIES.fullmatch(rest):
            return f"{placeholder(root)}.{rest}"
        return placeholder(name)

    return _WORDS.sub(replace, code).strip()


def reveal(code: str, written: str = "") -> str:
    """`code` with its columns' names, in backticks where `written` has them so."""
    quoted = {match["quoted"] for match in _WORDS.finditer(written)}

    def replace(match: re.Match[str]) -> str:
        name = str(column_of(match[0]))
        return f"`{name}`" if name in quoted else name

    return _PLACEHOLDER.sub(replace, code)
