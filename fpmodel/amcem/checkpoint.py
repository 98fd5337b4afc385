"""Saving a run between iterations, so that it can go on to the same answer."""

import hashlib
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from fpmodel.amcem.loop import Loop, State
from fpmodel.amcem.run import Run
from fpmodel.constraints import ConstraintState
from fpmodel.data.panel import Panel
from fpmodel.estep.block_draws import Draws
from fpmodel.estep.expectation import Keep
from fpmodel.model.parameters import Parameters
from fpmodel.results.draws import DrawStore
from fpmodel.results.history import Entry
from fpmodel.stopping.settled import Settling
from fpmodel.storage.components import describe
from fpmodel.storage.files import check_writable, replacing

_VERSION = 1
# Run this many times longer than the last write took before writing again.
_WORK_PER_WRITE = 10


def fingerprint(panel: Panel, components: list[Any], numbers: list[Any]) -> str:
    """Tells runs apart by their data and settings."""
    digest = hashlib.sha256()
    for array in (panel.offsets, panel.times, panel.outcomes, panel.design.round(8) + 0.0):
        digest.update(np.ascontiguousarray(array).data)
    described = [(each["class"], each["settings"]) for each in map(describe, components)]
    digest.update(json.dumps([described, numbers], default=str).encode())
    return digest.hexdigest()


class Checkpoint:
    """A NumPy archive of plain arrays, which holds no pickle."""

    def __init__(self, path: Path, identity: str) -> None:
        check_writable(path)
        self._path, self._identity, self._due = path, identity, 0.0
        self.saved: dict[str, Any] | None = self._read() if path.exists() else None

    def resume(self, loop: Loop, settling: Settling, store: DrawStore) -> Run:
        assert self.saved is not None
        saved, self.saved = self.saved, None
        constraint = ConstraintState(**saved["constraint"])
        parameters = Parameters(*saved["parameters"])
        state = State(
            saved["iteration"], saved["n_settled"], parameters, saved["chains"], constraint
        )
        entries = [Entry(Parameters(*each), *rest) for each, *rest in saved["entries"]]
        path = [entry.parameters for entry in entries] + [parameters]
        for iterate in path[len(path) - state.n_settled :]:
            settling.add(iterate, settled=True)
        store.keep, store.count = Keep(*saved["keep"]), len(entries)
        store.kept = [Draws(*each) for each in saved["kept"]]
        return Run(loop, state, settling, store, entries)

    def write_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.write(run)

    def write(self, run: Run) -> None:
        assert run.store is not None
        began, state, arrays = time.monotonic(), run.state, dict[str, Any]()

        def set_aside(value: Any) -> Any:
            if isinstance(value, Parameters):
                return attrs.astuple(value, recurse=False)
            if isinstance(value, np.generic):
                return value.item()
            arrays[name := f"array{len(arrays)}"] = np.asarray(value, order="C")
            return {"__array__": name}

        content = attrs.asdict(state, recurse=False) | {
            "version": _VERSION,
            "identity": self._identity,
            "seed": run.loop.seed[0],
            "constraint": attrs.asdict(state.constraint, recurse=False),
            "entries": run.entries,
            "keep": run.store.keep,
            "kept": run.store.kept,
        }
        text = np.frombuffer(json.dumps(content, default=set_aside).encode(), dtype=np.uint8)
        with replacing(self._path) as draft, draft.open("wb") as file:
            np.savez(file, content=text, **arrays)
        self._due = time.monotonic() + _WORK_PER_WRITE * (time.monotonic() - began)

    def _read(self) -> dict[str, Any]:
        try:
            with np.load(self._path, allow_pickle=False) as archive:
                saved = json.loads(
                    archive["content"].tobytes(),
                    object_hook=lambda d: archive[d["__array__"]] if "__array__" in d else d,
                )
            matches = saved["version"] == _VERSION and saved["identity"] == self._identity
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{self._path} exists and is not an fpmodel checkpoint") from error
        if not matches:
            raise ValueError(
                f"{self._path} is the checkpoint of a run with other data or settings: "
                "delete it, or choose another path"
            )
        return saved
