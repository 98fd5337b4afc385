"""Saving a run between iterations, so that it can go on to the same answer."""

import hashlib
import json
import time
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from fpmodel.base.warnings import warn
from fpmodel.data.panel import Panel
from fpmodel.model.parameters import Parameters
from fpmodel.storage.files import check_writable, real_path, replacing
from fpmodel.storage.identity import digests

_VERSION = 5
# Run this many times longer than the last write took before writing again.
_WORK_PER_WRITE = 10


def fingerprint(panel: Panel, settings: dict[str, Any]) -> tuple[str, str]:
    """Tells runs apart by their data and settings, and by the code of the user's components."""
    digest = hashlib.sha256()
    designs = panel.design, panel.row_design, panel.offset_terms, panel.slope_design
    rounded = (design.round(8) + 0.0 for design in designs)
    for array in (panel.offsets, panel.nesting.shared, panel.times, panel.outcomes, *rounded):
        digest.update(np.ascontiguousarray(array).ravel().data)
    # A term has the same column whether or not it is constant.
    kinds = panel.layout.n_changing, panel.layout.n_curved
    return digests([digest.digest(), kinds, settings])


class Checkpoint:
    """A NumPy archive of plain arrays, which holds no pickle."""

    def __init__(self, path: Path, identity: str, code: str) -> None:
        check_writable(path)
        self._path, self._identity, self._code, self._due = real_path(path), identity, code, 0.0
        self.saved: dict[str, Any] | None = self._read() if path.exists() else None

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, content: dict[str, Any]) -> None:
        """`content` nests dicts and lists of numbers, text, arrays and parameters."""
        began, arrays, self.saved = time.monotonic(), dict[str, Any](), None

        def set_aside(value: Any) -> Any:
            if isinstance(value, Parameters):
                return {"__parameters__": attrs.asdict(value, recurse=False)}
            if isinstance(value, np.generic):
                return value.item()
            arrays[name := f"array{len(arrays)}"] = np.asarray(value, order="C")
            return {"__array__": name}

        content = content | {"version": _VERSION, "identity": self._identity, "code": self._code}
        text = np.frombuffer(json.dumps(content, default=set_aside).encode(), dtype=np.uint8)
        try:
            with replacing(self._path) as draft, draft.open("wb") as file:
                np.savez(file, content=text, **arrays)
        except OSError as error:
            cause = error.strerror or error
            warn(f"the run goes on, but cannot write {self._path}: {cause}", UserWarning)
        self._due = time.monotonic() + _WORK_PER_WRITE * (time.monotonic() - began)

    def _read(self) -> dict[str, Any]:
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                # NumPy stops short of a member's checksum if the damage is in the array's shape.
                if archive.zip.testzip():
                    raise zipfile.BadZipFile
                saved = json.loads(
                    archive["content"].tobytes(), object_hook=partial(_restored, archive)
                )
            matches = saved["version"] == _VERSION and saved["identity"] == self._identity
        except PermissionError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy raise nearly every kind between them
            raise ValueError(
                f"{self._path} exists and is not an fpmodel checkpoint, or is a damaged one: "
                "delete it to start afresh, or choose another path"
            ) from error
        if not matches:
            raise ValueError(
                f"{self._path} is the checkpoint of a run with other data or settings, or of "
                "another version: delete it, or choose another path"
            )
        if saved["code"] != self._code:
            warn(
                f"the code of your own components, or a variable that it reads, has changed since "
                f"{self._path} was begun. The run goes on from the old code's "
                f"{len(saved['entries'])} iterations: delete the file for the new code's answer",
                UserWarning,
            )
            self._code = saved["code"]
        return saved


def _restored(archive: Any, saved: dict[str, Any]) -> Any:
    if "__parameters__" in saved:
        return Parameters(**saved["__parameters__"])
    return archive[saved["__array__"]] if "__array__" in saved else saved
