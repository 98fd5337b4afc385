"""Whose code is whose, and what a function reads from outside itself."""

import dis
import hashlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from operator import attrgetter
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple


class Attribute(NamedTuple):
    """Something that a module holds. With no `name`, it is the module itself."""

    module: str
    name: str

    def fetch(self) -> Any:
        module = importlib.import_module(self.module)
        return attrgetter(self.name)(module) if self.name else module


def digest_of_fpmodel() -> str:
    """Of its source files, as they are now."""
    files = sorted(Path(__file__).parents[1].rglob("[a-z_]*.py"), key=Path.as_posix)
    return hashlib.sha256("".join(file.read_text("utf-8") for file in files).encode()).hexdigest()


FPMODEL_AS_IMPORTED = digest_of_fpmodel()


def package_of(module: str | None) -> str:
    return (module or "").partition(".")[0]


@cache
def is_library(package: str) -> bool:
    """Whether it is fpmodel, a part of Python, or installed other than for editing."""
    if package == "fpmodel" or package in sys.stdlib_module_names:
        return True
    try:
        spec = None if package == "__main__" else importlib.util.find_spec(package)
    except ValueError:  # a module that was made in memory
        return False
    places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
    return any({"site-packages", "dist-packages"} & set(Path(place).parts) for place in places)


def variables_of(function: FunctionType, is_users: Callable[[str], bool]) -> dict[str, Any]:
    """The globals, the closure and the user's modules that it reads, by name."""
    codes, variables = [*_nested(function.__code__)], closure_of(function)
    for code in codes:
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for place, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                variables[step.argval] = function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":
                level, names = (earlier.argval for earlier in steps[place - 2 : place])
                name = "." * level + step.argval
                if level or is_users(name):
                    with suppress(ImportError):
                        found = __import__(step.argval, function.__globals__, None, names, level)
                        variables[f"import {name}"] = found
    used = sorted({name for code in codes for name in code.co_names})
    for name, value in list(variables.items()):
        if isinstance(value, ModuleType) and is_users(value.__name__) and "getattr" not in used:
            variables[name] = [*_attributes(value, used, is_users, set())] or value
    return variables


def closure_of(function: FunctionType) -> dict[str, Any]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            variables[name] = cell.cell_contents
    return variables


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _attributes(
    module: ModuleType, used: list[str], is_users: Callable[[str], bool], seen: set[str]
) -> Iterator[tuple[Attribute, Any]]:
    """Those that have one of the `used` names, so that the rest of a module may change."""
    seen.add(module.__name__)
    for name in filter(vars(module).__contains__, used):
        value = vars(module)[name]
        if not (isinstance(value, ModuleType) and is_users(value.__name__)):
            yield Attribute(module.__name__, name), value
        elif value.__name__ not in seen:
            yield from _attributes(value, used, is_users, seen)
