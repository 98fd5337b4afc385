"""Digests of what components hold and of the code that they run, the same in every process.

The user's own code is followed through all that it reads. A library's is known by its name.
"""

import copyreg
import hashlib
import sys
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import attrs
import cloudpickle
import numpy as np

from fpmodel.amcem.starts import StartAt
from fpmodel.results.answers import Answers
from fpmodel.storage.code import Attribute, closure_of, is_library, package_of, variables_of

_VALUES = (str, bytes, bool, int, type(None))
# A setting that was computed on another kind of processor differs in its last few bits.
_BITS = 40
# They change no result, and what attrs writes for them can differ between processes.
_IDLE = ("__hash__", "__repr__", "__getstate__", "__setstate__", "__annotate_func__")


def digest(value: Any, packages: Collection[str] | None = None) -> str:
    """`packages` are the user's own. By default they are found here."""
    return _Walk(packages).digest(value)


def imported_code(value: Any) -> tuple[set[str], dict[Attribute, str]]:
    """The user's packages, and a digest of all in them that a pickle of `value` would only name."""
    walk = _Walk(None)
    walk.digest(value)
    names = {name for each, _ in walk.seen.values() if (name := _name_of(each))}
    named = [name for name in sorted(names) if walk.is_users(name.module) and _is_imported(name)]
    return walk.packages, {name: digest(name.fetch(), walk.packages) for name in named}


def _name_of(value: Any) -> Attribute | None:
    """Where another process would look for it, if that is where it is."""
    if isinstance(value, Attribute):
        return value
    if isinstance(value, ModuleType):
        return Attribute(value.__name__, "")
    with suppress(AttributeError):
        name = Attribute(value.__module__, value.__qualname__)
        if name.module in sys.modules and name.fetch() is value:
            return name
    return None


def _is_imported(name: Attribute) -> bool:
    """Whether cloudpickle leaves it to the other process to import that module."""
    sent = "__main__", *cloudpickle.list_registry_pickle_by_value()
    return name.module in sys.modules and not any(
        f"{name.module}.".startswith(f"{module}.") for module in sent
    )


class _Walk:
    """`seen` ends cycles. It keeps each object alive, so that no id is used twice."""

    def __init__(self, packages: Collection[str] | None) -> None:
        self.packages, self._is_finding = set(packages or ()), packages is None
        self.seen: dict[int, tuple[Any, str]] = {}

    def is_users(self, module: str | None) -> bool:
        package = package_of(module)
        if self._is_finding and not is_library(package):
            self.packages.add(package)
        return package in self.packages

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic) and value.dtype.kind in "biuSU":
            value = value.item()
        if isinstance(value, float):
            value = b"float" + _rounded(value).tobytes()
        if type(value) in _VALUES:
            content = value if type(value) is bytes else ascii(value).encode()
            return hashlib.sha256(content).hexdigest()
        if id(value) not in self.seen:
            self.seen[id(value)] = value, "itself"
            parts = [self.digest(part) for part in self._parts(value)]
            parts = sorted(parts) if isinstance(value, set | frozenset | dict) else parts
            self.seen[id(value)] = value, self.digest(" ".join(parts))
        return self.seen[id(value)][1]

    def _parts(self, value: Any) -> Any:
        if isinstance(value, dict):
            return [type(value), *value.items()]
        if isinstance(value, list | tuple | set | frozenset):
            return [type(value), *value]
        if isinstance(value, np.ndarray) and value.dtype == float and type(value) is np.ndarray:
            return [value.shape, _rounded(value).tobytes()]
        if isinstance(value, ModuleType):
            held = vars(value) if self.is_users(value.__name__) else {}
            return [value.__name__, *((k, held[k]) for k in sorted(held) if k[:2] != "__")]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [type(value), value.__func__]
        # The rest of an earlier fit includes the seconds that it took.
        if isinstance(value, StartAt):
            return [type(value), value.fit.parameters, value.for_other_subjects()]
        if isinstance(value, Answers):
            return [value._record.parameters]
        # numba's decorator and functools.cache, which hold what they have done so far.
        if "__wrapped__" in getattr(value, "__dict__", ()):
            is_users = self.is_users(type(value).__module__)
            return [type(value), value.__wrapped__, *(_state(value) if is_users else ())]
        return [type(value), *_state(value)]

    def _class_parts(self, kind: type) -> list[Any]:
        package = package_of(kind.__module__)
        is_component = any(package_of(base.__module__) == "fpmodel" for base in kind.__mro__)
        # A component is the user's own even if its package is installed.
        if self._is_finding and is_component and package != "fpmodel":
            self.packages.add(package)
        if not self.is_users(package):
            return [package, kind.__name__]
        members = [
            (name, member)
            for name, member in sorted(vars(kind).items())
            if name[:2] != "__" or (isinstance(member, FunctionType) and name not in _IDLE)
        ]
        return [kind.__name__, kind.__bases__, members]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        # `functools.wraps` gives a decorator's function the module and the name of another.
        module = function.__globals__.get("__name__")
        if self.is_users(module):
            variables = variables_of(function, self.is_users)
            return [function.__code__, function.__defaults__, function.__kwdefaults__, variables]
        wrapped = getattr(function, "__wrapped__", None)
        return [package_of(module), function.__name__, wrapped or closure_of(function)]


def _rounded(numbers: Any) -> np.ndarray:
    mantissas, exponents = np.frexp(numbers)
    # Joining the two again could overflow, and a mantissa that rounds up to 1 belongs at a half.
    mantissas, carries = np.frexp(np.round(mantissas * 2.0**_BITS))
    return np.stack([mantissas, exponents + carries])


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
    except Exception:  # a lock or an open file, which each refuse in their own way
        return []
    parts = [pickled] if isinstance(pickled, str) else pickled[1:]
    parts = [list(part) if isinstance(part, Iterator) else part for part in parts]
    return [given(part) if isinstance(part, dict) else part for part in parts]
