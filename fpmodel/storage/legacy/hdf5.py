"""Finding damage to the parts of an unsealed HDF5 file that have no checksum of their own."""

import math
import mmap
import re
from itertools import pairwise, product
from typing import Any, BinaryIO

import h5py

from fpmodel.storage.screening import nodes

_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


def check_heaps(source: BinaryIO) -> None:
    """HDF5 loops for ever on an object of no size in a heap of text, so this precedes opening."""
    with mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ) as content:

        def number(position: int, n_bytes: int) -> int:
            return int.from_bytes(content[position : position + n_bytes], "little")

        for start in [match.start() for match in re.finditer(b"GCOL\x01", content)]:
            position, end = start + 16, start + number(start + 8, 8)
            # HDF5 refuses a heap that ends past the file, so the mark may be a chance in an array.
            while position + 16 <= end <= len(content):
                index, size = number(position, 2), number(position + 8, 8)
                # Index 0 is the free space, whose size counts its header.
                step = 16 + size + -size % 8 if index else size
                if not 0 < step <= end - position:
                    raise ValueError("a heap of its text is broken")
                position += step


def check_chunks(file: h5py.File) -> None:
    """HDF5 reads a chunk that its index has lost as fill values."""
    extents = []
    for array in nodes(file):
        if not isinstance(array, h5py.Dataset) or not array.size:
            continue
        if _BARE_DIMENSION in bytes(array.attrs.get("NAME", b"")):
            continue
        if not array.id.get_storage_size():
            raise ValueError(f"the values of {array.name} are missing")
        for chunk in _chunks(array) if array.chunks else ():
            extents.append((chunk.byte_offset, chunk.byte_offset + chunk.size))
    if any(end > start for (_, end), (start, _) in pairwise(sorted(extents))):
        raise ValueError("two of its arrays overlap")


def _chunks(array: h5py.Dataset) -> list[Any]:
    chunks: list[Any] = []
    array.id.chunk_iter(chunks.append)
    starts = [range(0, n, step) for n, step in zip(array.shape, array.chunks, strict=True)]
    if len(chunks) != math.prod(map(len, starts)):
        raise ValueError(f"parts of {array.name} are missing")
    plain_bytes = math.prod(array.chunks) * array.dtype.itemsize + 4 * array.fletcher32
    is_plain = not array.compression and array.dtype.kind != "O"
    for chunk, start in zip(chunks, product(*starts), strict=True):
        # A mask would switch the checksum off.
        is_sound = chunk.chunk_offset == start and not chunk.filter_mask
        if not is_sound or (is_plain and chunk.size != plain_bytes):
            raise ValueError(f"the index of {array.name} is wrong")
        array.id.read_direct_chunk(start)
    return chunks
