"""Refusing an HDF5 file that is not whole, reaches outside itself, or declares too much."""

import math
import mmap
import os
import re
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any, BinaryIO

import h5netcdf
import h5py

# Arrays may take this many times the file's size, plus the allowance. Draws of a binary outcome
# shrink by less than half, and `write_tree` does not compress what would pass the limit.
MAX_EXPANSION, ALLOWANCE = 20, 64 * 10**6
# A fit has about 70 groups and arrays, and xarray's time grows faster than their number.
MAX_OBJECTS = 2_000
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_HEAP = re.compile(b"GCOL\x01")


class _Refused(ValueError):
    """Says why, in words that follow "the file is damaged:"."""


def size_limit(file_bytes: int) -> int:
    return MAX_EXPANSION * file_bytes + ALLOWANCE


def declared_bytes(file: h5py.File) -> int:
    """What reading every array would allocate. HDF5 reads whole chunks, even at the edges."""
    return sum(_padded_bytes(each) for each in _objects(file) if isinstance(each, h5py.Dataset))


def screen(source: BinaryIO) -> None:
    """Raise ValueError unless the open file is whole, self-contained and within the limits."""
    limit = size_limit(source.seek(0, os.SEEK_END))
    with mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ) as content:
        for start in [found.start() for found in _HEAP.finditer(content)]:
            _check_heap(content, start)
    try:
        with h5py.File(source, "r") as file:
            if (declared := declared_bytes(file)) > limit:
                raise _Refused(
                    f"it declares {declared / 1e6:,.0f} MB of arrays, and the limit for a file of "
                    f"its size is {limit / 1e6:,.0f} MB"
                )
            _read_all(file, limit - declared)
            with h5netcdf.File(source, "r", phony_dims="sort") as root:
                _check_dimensions(root, file)
    except (_Refused, MemoryError):
        raise
    except Exception as error:  # h5py raises nearly every kind
        raise _Refused(f"{type(error).__name__} {error}") from error


def _check_heap(content: mmap.mmap, start: int) -> None:
    """A heap of text has no checksum, and HDF5 loops for ever on an object of no size."""

    def number(at: int, n_bytes: int) -> int:
        return int.from_bytes(content[at : at + n_bytes], "little")

    at, end = start + 16, start + number(start + 8, 8)
    # HDF5 refuses a heap that ends past the file, so the mark may be a chance in an array.
    while at + 16 <= end <= len(content):
        index, size = number(at, 2), number(at + 8, 8)
        # Index 0 is the free space, whose size counts its header.
        step = 16 + size + -size % 8 if index else size
        if not 0 < step <= end - at:
            raise _Refused("a heap of its text is broken")
        at += step


def _objects(file: h5py.File) -> Iterator[Any]:
    """Every group and array. A link is looked at before it is followed."""
    waiting, seen = [file["/"]], set()
    while waiting:
        each = waiting.pop()
        if each.id in seen or not isinstance(each, h5py.Group | h5py.Dataset):
            raise _Refused(f"{each.name} is not a group or an array of its own")
        seen.add(each.id)
        yield each
        for name in each if isinstance(each, h5py.Group) else ():
            if "/" in name or each.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
                raise _Refused(f"{name!r} is a link to somewhere else")
            waiting.append(each[name])
            if len(seen) + len(waiting) > MAX_OBJECTS:
                raise _Refused(f"it has more than {MAX_OBJECTS:,} groups and arrays")
            if isinstance(waiting[-1], h5py.Dataset):
                _check_storage(waiting[-1])


def _check_storage(array: h5py.Dataset) -> None:
    """This comes first, since even the shape of a virtual array may open other files."""
    layout = array.id.get_create_plist()
    if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
        raise _Refused(f"{array.name} takes its values from outside the file")
    filters = [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]
    if not set(filters) <= _BUILT_IN_FILTERS or len(set(filters)) < len(filters):
        raise _Refused(f"{array.name} needs a filter that fpmodel does not use")
    if array.dtype.kind not in "biuf" and not h5py.check_string_dtype(array.dtype):
        raise _Refused(f"{array.name} holds neither numbers nor text")


def _padded_bytes(array: h5py.Dataset) -> int:
    # An empty array still declares its other lengths, which others may be built from.
    steps = zip(array.shape, array.chunks or [1] * array.ndim, strict=True)
    return array.dtype.itemsize * math.prod(max(-(-n // step), 1) * step for n, step in steps)


def _read_chunks(array: h5py.Dataset) -> Iterator[tuple[int, int]]:
    """Yield where each chunk lies. HDF5 reads one that its index has lost as fill values."""
    chunks: list[Any] = []
    array.id.chunk_iter(chunks.append)
    starts = [range(0, n, step) for n, step in zip(array.shape, array.chunks, strict=True)]
    if len(chunks) != math.prod(map(len, starts)):
        raise _Refused(f"parts of {array.name} are missing")
    plain_bytes = math.prod(array.chunks) * array.dtype.itemsize + 4 * array.fletcher32
    is_plain = not array.compression and array.dtype.kind != "O"
    for chunk, start in zip(chunks, product(*starts), strict=True):
        # A mask would switch the checksum off.
        is_sound = chunk.chunk_offset == start and not chunk.filter_mask
        if not is_sound or (is_plain and chunk.size != plain_bytes):
            raise _Refused(f"the index of {array.name} is wrong")
        array.id.read_direct_chunk(start)
        yield chunk.byte_offset, chunk.byte_offset + chunk.size


def _read_all(file: h5py.File, room: int) -> None:
    extents: list[tuple[int, int]] = []
    for each in _objects(file):
        for value in each.attrs.values():
            room -= _text_bytes(value)
        if isinstance(each, h5py.Dataset) and each.size and not _is_bare_dimension(each):
            if each.chunks:
                extents += _read_chunks(each)
            elif not each.id.get_storage_size():
                raise _Refused(f"the values of {each.name} are missing")
            room -= _text_bytes(each[()]) if each.dtype == "O" else 0
        if room < 0:
            raise _Refused("it declares more text than it can hold")
    if any(end > start for (_, end), (start, _) in pairwise(sorted(extents))):
        raise _Refused("two of its arrays overlap")


def _is_bare_dimension(array: h5py.Dataset) -> bool:
    return _BARE_DIMENSION in bytes(array.attrs.get("NAME", b""))


def _text_bytes(values: Any) -> int:
    """Strings have no declared length, and NumPy pads them all to the longest."""
    if getattr(values, "dtype", None) != "O":
        return len(values) if isinstance(values, str | bytes) else 0
    return 4 * values.size * max(map(len, values.flat), default=0)


def _check_dimensions(group: h5netcdf.Group, file: h5py.File) -> None:
    """h5netcdf pads an array out to the lengths of the dimensions that it names."""
    for name, variable in group.variables.items():
        if variable.shape != file[group.name][name].shape:
            raise _Refused(f"{variable.name} does not match its dimensions")
    for child in group.groups.values():
        _check_dimensions(child, file)
