"""Digests of what components hold and of their code, which are the same in every process."""

import copyreg
import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.starts import StartAt

_VALUES = (str, bytes, int, float, complex, type(None))
_Seen = dict[int, tuple[Any, str]]


def digests(values: Any) -> tuple[str, str]:
    """Of the content, and of the methods of the user's components in it with all that they read."""
    seen: _Seen = {}
    content = _digest(values, seen)
    methods = {
        (type(value).__name__, place, name): getattr(
            member, "fget", getattr(member, "func", member)
        )
        for value, _ in seen.values()
        for place, name, member in _users_members(value)
        if callable(member) or hasattr(member, "__get__")
    }
    return content, _digest(methods, {})


def _digest(value: Any, seen: _Seen) -> str:
    """`seen` ends cycles. It keeps each object alive, so that no id is used twice."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, _VALUES):
        return hashlib.sha256(value if type(value) is bytes else ascii(value).encode()).hexdigest()
    if id(value) not in seen:
        seen[id(value)] = value, "itself"
        parts = [_digest(part, seen) for part in _parts(value)]
        parts = sorted(parts) if isinstance(value, set | frozenset | dict) else parts
        seen[id(value)] = value, _digest(" ".join(parts), seen)
    return seen[id(value)][1]


def _parts(value: Any) -> Any:
    if isinstance(value, type | ModuleType):
        return [value.__name__]
    value = inspect.unwrap(value)  # numba's decorator, and others
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _variables(value)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, StartAt):
        return [type(value), value.fit.parameters]
    kinds = (*_VALUES, tuple, list, dict, np.ndarray, np.generic)
    constants = [entry for entry in _users_members(value) if isinstance(entry[2], kinds)]
    return [type(value), constants, *_state(value)]


def _state(value: Any) -> list[Any]:
    """What the object was built from, or else what pickling it would keep. Caches are left out."""

    def given(held: dict[Any, Any]) -> dict[Any, Any]:
        of_class = ((name, getattr(type(value), str(name), None)) for name in held)
        return {
            name: held[name] for name, member in of_class if not isinstance(member, cached_property)
        }

    if attrs.has(type(value)):
        fields = attrs.fields_dict(type(value))
        extra = {k: v for k, v in given(getattr(value, "__dict__", {})).items() if k not in fields}
        return [extra | {name: getattr(value, name) for name in fields if fields[name].init}]
    # SciPy's distributions hold the global random state, which is no setting.
    if isinstance(value, np.random.RandomState):
        return []
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        pickled = reducer(value) if reducer else value.__reduce_ex__(4)
    except TypeError:  # a lock, or an open file
        return []
    parts = [pickled] if isinstance(pickled, str) else pickled[1:]
    parts = [list(part) if isinstance(part, Iterator) else part for part in parts]
    return [given(part) if isinstance(part, dict) else part for part in parts]


def _users_members(value: Any) -> list[tuple[int, str, Any]]:
    """What a user's subclass of a component defines, with each class's place in the order."""
    classes = type(value).__mro__
    is_ours = [kind.__module__.partition(".")[0] == "fpmodel" for kind in classes]
    return [
        (place, name, member)
        for place, kind in enumerate(classes if any(is_ours) else ())
        for name, member in vars(kind).items()
        if not (is_ours[place] or kind.__module__ == "builtins" or name.startswith("__"))
    ]


def _variables(function: FunctionType) -> dict[str, Any]:
    """Those that it reads from outside. Another module's function is known by its name."""
    codes, variables = [function.__code__], {}
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for name in function.__globals__.keys() & code.co_names:
            value = function.__globals__[name]
            home = getattr(value, "__module__", None)
            is_imported = isinstance(value, FunctionType) and home != function.__module__
            variables[name] = value.__name__ if is_imported else value
    for name, cell in zip(codes[0].co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            variables[name] = cell.cell_contents
    return variables
