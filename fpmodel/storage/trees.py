"""Any tree of arrays as a netCDF file that is compressed, sealed, and safe to open."""

import math
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import H5NetCDFStore

from fpmodel.compiled.pool import uninterrupted
from fpmodel.storage import seal
from fpmodel.storage.files import write_together

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A chunk index takes 2 to 4 kB, which a smaller array cannot win back.
_SMALLEST_COMPRESSED = 2**13
_CHUNK_BYTES = 2**20


def write_tree(tree: xr.DataTree, path: Path) -> None:
    write_together({path: partial(uninterrupted, _write, tree)})


def _write(tree: xr.DataTree, path: Path) -> None:
    image = as_netcdf(tree, compress=True)
    path.write_bytes(image if _is_within_limit(image) else as_netcdf(tree))
    seal.seal(path)


def as_netcdf(tree: xr.DataTree, compress: bool = False) -> bytes:
    """A file's content. It is made in memory, since a write that fails under HDF5 can crash Python.

    `to_netcdf` would ask any open Dask client for a lock, and fail along with its cluster.
    """
    import h5netcdf

    with h5netcdf.File(image := BytesIO(), "w") as file:
        for node in tree.subtree:
            group, store = node.to_dataset(False), H5NetCDFStore(file, node.path, mode="w")
            group.dump_to_store(store, encoding=_compression(group) if compress else None)
    return image.getvalue()


def read_tree(path: Path) -> tuple[xr.DataTree, bool]:
    """The whole tree, and whether a seal vouched for it. Raises ValueError for a bad file."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if not path.is_file():
        raise ValueError(f"{path} is not a saved fpmodel fit: it is not an ordinary file")
    return uninterrupted(_read, path)


def _read(path: Path) -> tuple[xr.DataTree, bool]:
    import h5py  # slow to import

    from fpmodel.storage.legacy.hdf5 import check_chunks, check_heaps
    from fpmodel.storage.screening import screen

    # One handle for all steps, so that the file that was checked is the one that is read.
    with path.open("rb", buffering=0) as file:
        if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            raise ValueError(f"{path} is not a saved fpmodel fit, or it is damaged")
        try:
            if not (is_sealed := seal.verify(file)):
                check_heaps(file)
            with h5py.File(file, "r") as opened:
                screen(file, opened)
                if not is_sealed:
                    check_chunks(opened)
        except MemoryError:
            raise
        except Exception as error:  # h5py raises nearly every kind
            raise ValueError(f"{path} is damaged: {error}") from error
        file.seek(0)
        # Joining characters would import whichever codec the file names.
        options: dict[str, Any] = dict.fromkeys(
            ("decode_times", "decode_timedelta", "concat_characters"), False
        )
        try:
            with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort", **options) as tree:
                return tree.load(), is_sealed
        except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{path} is not a saved fpmodel fit, or it is damaged") from error


def _compression(group: xr.Dataset) -> dict[Any, dict[str, Any]]:
    return {
        name: {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": _chunks(array)}
        for name, array in group.variables.items()
        if array.dtype.kind in "biuf" and array.nbytes >= _SMALLEST_COMPRESSED
    }


def _chunks(array: xr.Variable) -> tuple[int, ...]:
    """Whole trailing axes, so that values repeated from draw to draw share a chunk."""
    sizes = list(array.shape)
    for axis, length in enumerate(sizes):
        pieces = math.ceil(math.prod(sizes) * array.dtype.itemsize / _CHUNK_BYTES)
        sizes[axis] = math.ceil(length / pieces)
    return tuple(sizes)


def _is_within_limit(image: bytes) -> bool:
    import h5py

    from fpmodel.storage.screening import declared_bytes, size_limit

    with h5py.File(BytesIO(image), "r") as file:
        return declared_bytes(file) <= size_limit(len(image))
