"""Writing a file so that a failure leaves the old one whole."""

import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

# Long enough for another program to open a file, look and close it.
PAUSES = (0.1, 0.2, 0.4, 0.8, 1.5)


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
    """Yield a path beside `path`, and rename it into place if all went well."""
    draft = _draft_for(path)
    try:
        with _blaming(path):
            yield draft
            _sync(draft)
        _put_in_place(draft, path)
    finally:
        _discard(draft)


def write_together(writers: Mapping[Path, Callable[[Path], None]]) -> None:
    """Put results in place once all are written. One whose place is held stays beside it."""
    drafts, held = {}, []
    try:
        for path, write in writers.items():
            drafts[path] = _draft_for(path)
            with _blaming(path):
                write(drafts[path])
                _sync(drafts[path])
        for path in writers:
            try:
                _put_in_place(drafts[path], path)
            except PermissionError:
                held.append(f"{path}, whose new content is in {drafts.pop(path)}")
    finally:
        for draft in drafts.values():
            _discard(draft)
    if held:
        raise PermissionError(
            f"cannot replace {', or '.join(held)}. Close any program that has it open, and rename"
        )


def _draft_for(path: Path) -> Path:
    check_writable(path)
    draft = real_path(path).with_name(f".{path.stem}-{uuid.uuid4().hex[:8]}{path.suffix}")
    if path.exists():
        # The old file may be private, so its successor is private from the first byte.
        draft.touch(0o600)
    return draft


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """The system's error names the draft, or for a full disk no file at all."""
    try:
        yield
    except OSError as error:
        if error.errno:
            error.filename = str(path)
        raise


def _sync(draft: Path) -> None:
    """A network's disk may say only now that it is full."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())


def _put_in_place(draft: Path, path: Path) -> None:
    """A symbolic link is written through, and a file that was there keeps its permissions."""
    target = real_path(path)
    if target.exists():
        _copy_permissions(target, draft)
    for pause in PAUSES:
        # On Windows, a virus scanner or an indexer holds a new file for a moment.
        with suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    os.replace(draft, target)


def _discard(draft: Path) -> None:
    with suppress(OSError):
        draft.unlink()


def _copy_permissions(source: Path, draft: Path) -> None:
    """As far as the user's rights and the file system allow."""
    if hasattr(os, "chown"):
        status = source.stat()
        with suppress(OSError):
            os.chown(draft, -1, status.st_gid)
            os.chown(draft, status.st_uid, -1)
    with suppress(OSError):
        shutil.copymode(source, draft)
