"""Editing a large file in place, so that a full disk leaves it as it was."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO


@contextmanager
def editing(path: Path) -> Iterator[Any]:
    """Yield a file whose changes reach the disk only afterwards, and only if all went well.

    It is for HDF5, which can crash Python if a write fails under it.
    """
    with path.open("rb") as source:
        yield (edited := _Edited(source))
    with path.open("rb+", buffering=0) as file:
        # What needs room goes first. Until the rest points to it, it is no part of the content.
        try:
            _write(file, edited.old_size, edited.tail.getvalue())
            os.fsync(file.fileno())
        except OSError:
            file.truncate(edited.old_size)
            raise
        for start, content in edited.patches:
            _write(file, start, content)


def _write(file: BinaryIO, start: int, content: bytes) -> None:
    """An unbuffered file may take only a part at a time."""
    rest = memoryview(content)
    file.seek(start)
    while rest:
        rest = rest[file.write(rest) :]


class _Edited(io.RawIOBase):
    """The `source`, with `patches` over it and a `tail` after it. It never becomes shorter."""

    def __init__(self, source: BinaryIO) -> None:
        self._source, self._position = source, 0
        self.old_size = source.seek(0, os.SEEK_END)
        self.patches: list[tuple[int, bytes]] = []
        self.tail = io.BytesIO()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = self.old_size + self.tail.seek(0, os.SEEK_END)
        self._position = offset + (0, self._position, end)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        first, size = self._position, len(buffer)
        self._source.seek(first)
        content = bytearray(self._source.read(size))
        for start, patch in self.patches:
            low, high = max(start, first), min(start + len(patch), first + size)
            if low < high:
                content[low - first : high - first] = patch[low - start : high - start]
        self.tail.seek(max(first - self.old_size, 0))
        content += self.tail.read(size - len(content))
        memoryview(buffer)[: len(content)] = content
        self._position += len(content)
        return len(content)

    def write(self, buffer: Any) -> int:
        content, n_within = bytes(buffer), max(self.old_size - self._position, 0)
        if n_within:
            self.patches.append((self._position, content[:n_within]))
        self.tail.seek(max(self._position - self.old_size, 0))
        self.tail.write(content[n_within:])
        self._position += len(content)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        """HDF5 asks for the size that its header declares, and needs no more than that."""
        end = self.old_size + self.tail.seek(0, os.SEEK_END)
        return end + self.tail.write(bytes(max((size or 0) - end, 0)))
