"""Writing a file so that a failure leaves the old one whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def real_path(path: Path) -> Path:
    """The file that `path` names now, whatever becomes of links and the working folder."""
    return Path(os.path.realpath(path))


def check_writable(path: Path) -> None:
    target = real_path(path)
    if not target.parent.is_dir():
        folder = target.parent if path.is_symlink() else path.parent
        raise ValueError(f"cannot write {path}: the folder {folder} does not exist")
    if target.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if os.path.lexists(target) and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not an ordinary file")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path beside `path`, and rename it into place if all went well.

    A symbolic link is written through, and a file that was there keeps its permissions.
    """
    check_writable(path)
    target = real_path(path)
    draft = target.with_name(f".{path.stem}-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        if target.exists():
            # The old file may be private, so its successor is private from the first byte.
            draft.touch(0o600)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            _copy_permissions(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(source: Path, draft: Path) -> None:
    """As far as the user's rights and the file system allow."""
    if hasattr(os, "chown"):
        status = source.stat()
        with suppress(OSError):
            os.chown(draft, -1, status.st_gid)
            os.chown(draft, status.st_uid, -1)
    with suppress(OSError):
        shutil.copymode(source, draft)
