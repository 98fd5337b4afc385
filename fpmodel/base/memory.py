"""How much memory this process may use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")


def machine_megabytes() -> float:
    """The machine's memory, or a limit of the container, cluster job or shell if that is lower."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(_ROOT), *_shell_limits()]) / 1e6


def _shell_limits() -> Iterator[int]:
    """In bytes, what is left under `ulimit -v`, on the systems that enforce it."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms


def _cgroup_limits(root: Path) -> Iterator[int]:
    """In bytes, for the process's control group and those above it, in either version."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:
            mount, file = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, file = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            # A container sees only its own part of the path, and no limit is written "max".
            with suppress(OSError, ValueError):
                yield int((mount / folder / file).read_text())
