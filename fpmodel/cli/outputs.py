"""Write a command's files together, or not at all."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from fpmodel.amcem.fit import Fit
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.storage.files import check_writable, real_path, replacing


def check_outputs(paths: Iterable[Path], *, force: bool, source: Path | None = None) -> None:
    """Refuse files that cannot or must not be written, before the work is done."""
    paths = list(paths)
    for path in paths:
        check_writable(path)
        if source and source.exists() and path.exists() and path.samefile(source):
            raise ValueError(f"{path} is the input file; choose another --out")
        if not os.access(real_path(path).parent, os.W_OK):
            raise ValueError(f"cannot write {path}: the folder is read-only")
    if not force and (taken := [path for path in paths if os.path.lexists(path)]):
        raise ValueError(f"{taken[0]} exists; choose another --out, or replace it with --force")


def write_all(writers: Mapping[Path, Callable[[Path], None]]) -> str:
    """Put the files in place once all have been written, and say so."""
    with ExitStack() as stack:
        for path, write in writers.items():
            write(stack.enter_context(replacing(path)))
    return f"Wrote {', '.join(map(str, writers))}"


def write_figure(fit: Fit, bootstrap: Bootstrap | None, path: Path) -> None:
    # Imported late, so that the other commands and --help start without matplotlib.
    from matplotlib.figure import Figure

    from fpmodel.plot import overview

    overview(fit, bootstrap, figure=Figure()).savefig(path, dpi=130)
