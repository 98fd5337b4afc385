"""A digest of a file's every byte, kept at its end, where HDF5 readers do not look."""

import hashlib
import os
from pathlib import Path
from typing import BinaryIO

_MARK = b"\nfpmodel sha256 "
SEAL_BYTES = len(_MARK) + hashlib.sha256().digest_size
_BLOCK = 2**20


def seal(path: Path) -> None:
    with path.open("rb+") as file:
        digest = _digest(file, file.seek(0, os.SEEK_END))
        file.write(_MARK + digest)


def verify(file: BinaryIO) -> bool:
    """Whether the file has a seal. Raises ValueError if it has one that does not match."""
    length = file.seek(max(file.seek(0, os.SEEK_END) - SEAL_BYTES, 0))
    ending = file.read(SEAL_BYTES)
    if not ending.startswith(_MARK):
        return False
    if ending != _MARK + _digest(file, length):
        raise ValueError("its content has changed since it was saved")
    return True


def _digest(file: BinaryIO, length: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, length, _BLOCK):
        digest.update(file.read(min(_BLOCK, length - start)))
    return digest.digest()
