"""Refusing an HDF5 file that reaches outside itself, or declares too much."""

import math
import os
from collections.abc import Iterator
from typing import Any, BinaryIO

import h5netcdf
import h5py

# Arrays may take this many times the file's size, plus the allowance. Draws of a binary outcome
# shrink by less than half, and `write_tree` does not compress what would pass the limit.
MAX_EXPANSION, ALLOWANCE = 20, 64 * 10**6
# A fit has about 70 groups and arrays, and xarray's time grows faster than their number.
MAX_OBJECTS = 2_000
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


def size_limit(file_bytes: int) -> int:
    return MAX_EXPANSION * file_bytes + ALLOWANCE


def declared_bytes(file: h5py.File) -> int:
    """What reading every array would allocate. HDF5 reads whole chunks, even at the edges."""
    return sum(_padded_bytes(node) for node in nodes(file) if isinstance(node, h5py.Dataset))


def screen(source: BinaryIO, file: h5py.File) -> None:
    """Raise ValueError unless `file`, opened from `source`, is self-contained and within limits."""
    limit = size_limit(source.seek(0, os.SEEK_END))
    if (declared := declared_bytes(file)) > limit:
        raise ValueError(
            f"it declares {declared / 1e6:,.0f} MB of arrays, and the limit for a file of "
            f"its size is {limit / 1e6:,.0f} MB"
        )
    _check_text(file, limit - declared)
    with h5netcdf.File(source, "r", phony_dims="sort") as root:
        _check_dimensions(root, file)


def nodes(file: h5py.File) -> Iterator[Any]:
    """Every group and array. A link is looked at before it is followed."""
    waiting, seen = [file["/"]], set()
    while waiting:
        node = waiting.pop()
        if node.id in seen or not isinstance(node, h5py.Group | h5py.Dataset):
            raise ValueError(f"{node.name} is not a group or an array of its own")
        seen.add(node.id)
        yield node
        for name in node if isinstance(node, h5py.Group) else ():
            if "/" in name or node.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
                raise ValueError(f"{name!r} is a link to somewhere else")
            waiting.append(node[name])
            if len(seen) + len(waiting) > MAX_OBJECTS:
                raise ValueError(f"it has more than {MAX_OBJECTS:,} groups and arrays")
            if isinstance(waiting[-1], h5py.Dataset):
                _check_storage(waiting[-1])


def _check_storage(array: h5py.Dataset) -> None:
    """This comes first, since even the shape of a virtual array may open other files."""
    layout = array.id.get_create_plist()
    if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
        raise ValueError(f"{array.name} takes its values from outside the file")
    filters = [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]
    if not set(filters) <= _BUILT_IN_FILTERS or len(set(filters)) < len(filters):
        raise ValueError(f"{array.name} needs a filter that fpmodel does not use")
    if array.dtype.kind not in "biuf" and not h5py.check_string_dtype(array.dtype):
        raise ValueError(f"{array.name} holds neither numbers nor text")


def _padded_bytes(array: h5py.Dataset) -> int:
    # An empty array still declares its other lengths, which others may be built from.
    steps = zip(array.shape, array.chunks or [1] * array.ndim, strict=True)
    return array.dtype.itemsize * math.prod(max(-(-n // step), 1) * step for n, step in steps)


def _check_text(file: h5py.File, room: int) -> None:
    for node in nodes(file):
        room -= sum(map(_text_bytes, node.attrs.values()))
        if isinstance(node, h5py.Dataset) and node.dtype == "O":
            room -= _text_bytes(node[()])
        if room < 0:
            raise ValueError("it declares more text than it can hold")


def _text_bytes(values: Any) -> int:
    """Strings have no declared length, and NumPy pads them all to the longest."""
    if getattr(values, "dtype", None) != "O":
        return len(values) if isinstance(values, str | bytes) else 0
    return 4 * values.size * max(map(len, values.flat), default=0)


def _check_dimensions(group: h5netcdf.Group, file: h5py.File) -> None:
    """h5netcdf pads an array out to the lengths of the dimensions that it names."""
    for name, variable in group.variables.items():
        if variable.shape != file[group.name][name].shape:
            raise ValueError(f"{variable.name} does not match its dimensions")
    for child in group.groups.values():
        _check_dimensions(child, file)
