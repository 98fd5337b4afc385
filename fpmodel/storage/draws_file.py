"""The netCDF file that takes a run's draws, an iteration at a time."""

import shutil
import time
import uuid
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import xarray as xr
from xarray.core import indexing

from fpmodel.base.warnings import warn
from fpmodel.storage.edits import editing
from fpmodel.storage.files import PAUSES, real_path, replacing

_RUN_KEY = "fpmodel_run"


class DrawsFile:
    """Open only while it is written or read, so that a killed run leaves it readable.

    No trouble with it ends the run.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.run = real_path(path), uuid.uuid4().hex
        self._latest: xr.Dataset = xr.Dataset()
        self._n_written: int | None = None  # set when writing is given up

    @property
    def has_failed(self) -> bool:
        return self._n_written is not None

    def write(self, index: int, draws: xr.Dataset) -> None:
        """Make `draws` the file's last iteration, at position `index`."""
        self._latest = draws
        if self.has_failed:
            return
        try:
            if not index:
                self._create(draws)
            if not self._becomes_free():
                self._leave_to_its_reader()
            self._append(index, draws)
        except OSError as error:
            self._n_written = index
            warn(
                f"cannot write the draws file {self.path} ({error}). The run goes on, but "
                f"fit.draws is NaN from iteration {index + 1}. Any checkpoint stays before that "
                "iteration, so that the same call can make those draws again",
                UserWarning,
            )

    def dataset(self, count: int) -> xr.Dataset:
        """The first `count` iterations, read as they are indexed."""
        n_written = count if self._n_written is None else self._n_written
        variables = {}
        for name, array in self._latest.items():
            shape = (count, *array.shape)
            stored = _StoredArray(self.path, self.run, str(name), shape, array.dtype, n_written)
            variables[name] = ("iteration", *array.dims), indexing.LazilyIndexedArray(stored)
        return xr.Dataset(variables)

    def _create(self, draws: xr.Dataset) -> None:
        import h5netcdf

        with h5netcdf.File(image := BytesIO(), "w") as file:
            file.attrs[_RUN_KEY] = self.run
            file.dimensions = {"iteration": None, **draws.sizes}
            for name, array in draws.items():
                dims, blank = ("iteration", *array.dims), array.dtype.type(np.nan)
                chunks = (1, 1, 1, min(array.shape[2], 2**16), *array.shape[3:])
                file.create_variable(name, dims, array.dtype, fillvalue=blank, chunks=chunks)
        with replacing(self.path) as draft:
            draft.write_bytes(image.getvalue())

    def _append(self, index: int, draws: xr.Dataset) -> None:
        import h5netcdf

        with editing(self.path) as edited, h5netcdf.File(edited, "r+") as file:
            _check_run(self.path, self.run, file.attrs)
            if (n_stored := file.dimensions["iteration"].size) < index:
                warn(
                    f"the draws file {self.path} lacks iterations {n_stored + 1} to {index}, so "
                    "fit.draws is NaN there",
                    UserWarning,
                )
            file.resize_dimension("iteration", index + 1)
            for name, array in draws.items():
                file.variables[name][index] = array.values

    def _becomes_free(self) -> bool:
        import h5py

        for pause in (0, *PAUSES):
            time.sleep(pause)
            try:
                h5py.File(self.path, "r+").close()
            except OSError as error:
                if not _is_lock(error):
                    raise
            else:
                return True
        return False

    def _leave_to_its_reader(self) -> None:
        """Go on in a copy. Draws that waited in memory instead could outgrow it."""
        held = self.path
        try:
            with replacing(held) as draft:
                shutil.copyfile(held, draft)
            where = "a copy that takes its name; reopen it to see later draws"
        except PermissionError:
            # Windows does not let an open file be replaced.
            copy = held.with_stem(f"{held.stem}-{uuid.uuid4().hex[:8]}")
            self.path = Path(shutil.copy(held, copy))
            where = f"the copy {copy}"
        warn(f"the draws file {held} is open elsewhere, so the run goes on in {where}", UserWarning)


def _is_lock(error: OSError) -> bool:
    """HDF5 has an error number only for another process's lock, and not on Windows."""
    phrases = ("unable to lock file", "already open")
    return isinstance(error, BlockingIOError) or any(phrase in str(error) for phrase in phrases)


def _check_run(path: Path, run: str, attributes: Mapping[str, Any]) -> None:
    if attributes.get(_RUN_KEY) != run:
        raise OSError(f"{path} now holds the draws of another run")


@attrs.define(eq=False, slots=False)
class _StoredArray(xr.backends.BackendArray):
    path: Path
    run: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    n_written: int

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        import h5py

        iterations, within = np.arange(self.shape[0])[key[0]], key[1:]
        picked = (np.arange(n)[part] for n, part in zip(self.shape[1:], within, strict=True))
        shape = [indices.size for indices in picked if indices.ndim]
        values = np.full((iterations.size, *shape), np.nan, self.dtype)
        if not np.any(iterations < self.n_written):
            return values.reshape((*iterations.shape, *shape))
        if not self.path.exists():
            raise FileNotFoundError(
                f"the draws file {self.path} is gone: put it back, or do without the draws, as in "
                "fit.save(path, draws=False)"
            )
        # Through a Python file, HDF5 neither takes a lock nor waits for one.
        with self.path.open("rb") as source, h5py.File(source, "r") as file:
            _check_run(self.path, self.run, file.attrs)
            stored = file[self.name]
            for place, iteration in enumerate(iterations.flat):
                if iteration < self.n_written:
                    values[place] = stored[(iteration, *within)]
        return values.reshape((*iterations.shape, *shape))
