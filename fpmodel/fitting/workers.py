"""Sending work to other processes, which must run the code that this one would."""

import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self
from weakref import WeakValueDictionary

import attrs
import cloudpickle
import psutil

from fpmodel.storage.code import FPMODEL_AS_IMPORTED, Attribute, digest_of_fpmodel
from fpmodel.storage.identity import digest, imported_code

_SECONDS_BETWEEN_LOOKS = 0.5
_OTHER_FPMODEL = (
    "a worker has another fpmodel than this session, or none: install the same one everywhere, and "
    "then restart Python and any cluster"
)
# A component may change its module's variables as it runs, so a process checks once for each use.
_checked: set[str] = set()
_packed_here: "WeakValueDictionary[str, Parcel]" = WeakValueDictionary()


@attrs.frozen
class Code:
    """What a worker will import for itself: fpmodel, and the `imported` parts of the user's
    `packages`. Two are equal if the same workers can serve both."""

    fpmodel: frozenset[str]
    packages: set[str]
    imported: dict[Attribute, str]
    use: str = attrs.field(factory=lambda: uuid.uuid4().hex, eq=False)

    @classmethod
    def of(cls, components: Any) -> Self:
        # If the files have changed since they were imported, either may be what runs here.
        code = cls(
            frozenset([FPMODEL_AS_IMPORTED, digest_of_fpmodel()]), *imported_code(components)
        )
        _checked.add(code.use)
        return code

    def check(self) -> None:
        """Raises ValueError if this process has other code."""
        if self.use in _checked:
            return
        if self.fpmodel != {FPMODEL_AS_IMPORTED}:
            raise ValueError(_OTHER_FPMODEL)
        for name, wanted in self.imported.items():
            if self._digest_here(name) != wanted:
                raise ValueError(
                    f"a worker lacks {'.'.join(filter(None, name))}, or has other code for it than "
                    "this session, or other values of the variables that it reads. Save and reload "
                    "your modules, and restart any cluster's workers. Or send the module itself, "
                    f"with cloudpickle.register_pickle_by_value({name.module}), or use no workers, "
                    "with n_jobs=1 and no client"
                )
        _checked.add(self.use)

    def check_workers(self, client: Any) -> None:
        """Before any task, since a Dask worker that cannot even unpickle one dies of it."""
        if client.status != "running":
            return
        for answer in client.run(self.check, on_error="return").values():
            if isinstance(answer, ValueError):
                raise answer
            # A worker that has just been lost gives an OSError.
            if answer is not None and not isinstance(answer, OSError):
                raise ValueError(_OTHER_FPMODEL) from answer

    def _digest_here(self, name: Attribute) -> str | None:
        try:
            return digest(name.fetch(), self.packages)
        except (ImportError, AttributeError):
            return None


class Parcel:
    """A function that another process unpickles only when it is called, and `code` is checked.

    The process that packed it never unpickles it, as a scheduler or a worker on a thread otherwise
    would. That would give a notebook's class copies of its methods, which see no later change of
    the notebook's variables.
    """

    def __init__(self, code: Code, function: Callable[..., Any]) -> None:
        self._code, self._function, self._key = code, function, uuid.uuid4().hex
        _packed_here[self._key] = self

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arrived, (self._code, self._key, cloudpickle.dumps(self._function))


class _Arrived:
    def __init__(self, code: Code, key: str, content: bytes) -> None:
        self._code, self._key, self._content = code, key, content

    def __call__(self, *arguments: Any) -> Any:
        if original := _packed_here.get(self._key):
            return original(*arguments)
        self._code.check()
        return pickle.loads(self._content)(*arguments)


def end_with(parent: int, *_: Any) -> None:
    """Begin a worker that is to end when its `parent` does, however that ends."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    threading.Thread(target=watch, name="fpmodel", daemon=True).start()
