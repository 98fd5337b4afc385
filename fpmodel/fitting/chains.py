"""Running a posterior's chains. Each has a process of its own, since the density is partly Python.

The processes are this machine's whatever joblib's backend is, and new, so that they import the
present code. None shares a pool, in which the death of one would end the others.
"""

import os
import signal
import tempfile
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from joblib.externals.loky import ProcessPoolExecutor

from fpmodel.base.progress import progress_bar
from fpmodel.fitting.workers import Code, Parcel, end_with
from fpmodel.posterior import nuts
from fpmodel.posterior.density import LogDensity

_SECONDS_BETWEEN_LOOKS = 0.1


def run_chains(
    density: LogDensity,
    code: Code | None,
    seed: int,
    chains: int,
    n_jobs: int,
    progress: bool,
    **settings: Any,
) -> tuple[xr.Dataset, int]:
    """The draws as `nuts.chain` gives them, and the number of chains whose process was killed.

    With no `code` for other processes to check, they run in this one. `settings` are nutpie's.
    Ctrl-C ends the run with the draws made so far, if there are any.
    """
    total, interrupted = chains * (settings["tune"] + settings["draws"]), False
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        ThreadPoolExecutor(n_jobs) as helpers,
        progress_bar(progress, total=total, desc="tuning and drawing") as bar,
    ):
        board = np.memmap(path := Path(folder, "board"), np.int64, "w+", shape=chains + 1)

        def run(number: int) -> xr.Dataset | None:
            if board[-1]:
                return None
            chain = partial(nuts.chain, density, (seed, number), path, settings)
            try:
                return _in_new_process(Parcel(code, chain)) if code else chain()
            except BrokenExecutor:
                raise
            except Exception:
                board[-1] = 1
                raise

        running = []
        try:
            running += [helpers.submit(run, number) for number in range(chains)]
            while wait(running, _SECONDS_BETWEEN_LOOKS).not_done:
                bar.update(int(board[:-1].sum()) - bar.n)
            bar.update(total - bar.n)
        except KeyboardInterrupt:
            interrupted = True
        finally:
            board[-1] = 1
    killed = [each for each in running if isinstance(each.exception(), BrokenExecutor)]
    traces = [each.result() for each in running if each not in killed]
    if kept := [trace for trace in traces if trace is not None]:
        # A process that was still starting does not survive Ctrl-C.
        return xr.concat(kept, "draw"), 0 if interrupted else len(killed)
    if interrupted:
        raise KeyboardInterrupt
    raise ChildProcessError(
        "the process of every chain was killed, perhaps for lack of memory: lower n_jobs"
    ) from killed[0].exception()


def _in_new_process(call: Callable[[], xr.Dataset | None]) -> xr.Dataset | None:
    with ProcessPoolExecutor(1, initializer=_begin, initargs=(os.getpid(),)) as process:
        return process.submit(call).result()


def _begin(parent: int) -> None:
    # A terminal sends Ctrl-C to every process, and only the parent is to act on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with(parent)
