"""Saving a run between iterations, so that it can go on to the same answer."""

import json
import time
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from fpmodel.base.warnings import warn
from fpmodel.model.joint.structure import JointParameters
from fpmodel.model.parameters import Parameters
from fpmodel.storage.files import check_writable, real_path, replacing
from fpmodel.storage.fingerprint import Fingerprint

# Run this many times longer than the last write took before writing again.
_WORK_PER_WRITE = 10


class Checkpoint:
    """A NumPy archive of plain arrays, which holds no pickle."""

    def __init__(self, path: Path, fingerprint: Fingerprint) -> None:
        check_writable(path)
        self._path, self._fingerprint, self._due = real_path(path), fingerprint, 0.0
        self.saved: dict[str, Any] | None = self._read() if path.exists() else None

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, content: dict[str, Any]) -> None:
        """`content` nests dicts and lists of numbers, text, arrays and parameters."""
        began, arrays, self.saved = time.monotonic(), dict[str, Any](), None

        def set_aside(value: Any) -> Any:
            if isinstance(value, Parameters):
                return {"__parameters__": attrs.asdict(value, recurse=False)}
            if isinstance(value, JointParameters):
                return {"__joint__": attrs.asdict(value, recurse=False)}
            if isinstance(value, np.generic):
                return value.item()
            arrays[name := f"array{len(arrays)}"] = np.asarray(value, order="C")
            return {"__array__": name}

        content = content | self._fingerprint._asdict()
        text = np.frombuffer(json.dumps(content, default=set_aside).encode(), dtype=np.uint8)
        try:
            # Not `savez`, which in NumPy 2.0 leaves its archive open when the disk is full.
            with replacing(self._path) as draft, zipfile.ZipFile(draft, "w") as archive:
                for name, array in {"content": text, **arrays}.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array)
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
            version = saved["version"]
        except PermissionError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy raise nearly every kind between them
            raise ValueError(
                f"{self._path} exists and is not an fpmodel checkpoint, or is a damaged one: "
                "delete it to start afresh, or choose another path"
            ) from error
        if version != self._fingerprint.version:
            raise ValueError(
                f"{self._path} is the checkpoint of another version of fpmodel: go on with that "
                "version, delete the file, or choose another path"
            )
        if difference := self._fingerprint.difference_from(saved):
            raise ValueError(
                f"{self._path} is the checkpoint of a run with other data or settings: "
                f"{difference}. Undo the change, delete the file, or choose another path"
            )
        return saved


def _restored(archive: Any, saved: dict[str, Any]) -> Any:
    if "__parameters__" in saved:
        return Parameters(**saved["__parameters__"])
    if "__joint__" in saved:
        return JointParameters(**saved["__joint__"])
    return archive[saved["__array__"]] if "__array__" in saved else saved
