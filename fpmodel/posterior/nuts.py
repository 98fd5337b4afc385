"""Chains of nutpie's NUTS. Each has a process of its own, since the density is partly Python."""

import os
import signal
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.progress import progress_bar
from fpmodel.base.seeds import Seed, generator
from fpmodel.compiled.threads import use_threads
from fpmodel.posterior.density import LogDensity

# PyMC's names for nutpie's statistics.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "energy_error": "energy_error",
    "lp": "logp",
    "step_size": "step_size",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "acceptance_rate": "mean_tree_accept",
}
_SECONDS_BETWEEN_LOOKS = 0.1


def require_nutpie() -> Any:
    try:
        import nutpie.compiled_pyfunc
    except ImportError as error:
        raise ImportError(
            "drawing from the posterior needs nutpie: pip install 'fpmodel[posterior]'"
        ) from error
    return nutpie


def run(
    density: LogDensity, seed: int, chains: int, n_jobs: int, progress: bool, **settings: Any
) -> xr.Dataset:
    """Over `draw`: the parameters' `numbers`, the `chain`, and the statistics.

    `settings` are nutpie's. Ctrl-C ends the run with the draws made so far, if there are any.
    """
    total, interrupted = chains * (settings["tune"] + settings["draws"]), False
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        ThreadPoolExecutor(1) as helper,
        progress_bar(progress, total=total, desc="tuning and drawing") as bar,
    ):
        # Each chain's count of draws, and then a flag that stops them all.
        board = np.memmap(path := Path(folder, "board"), np.int64, "w+", shape=chains + 1)
        shared = path, os.getpid(), settings
        jobs = [joblib.delayed(_chain)(density, (seed, k), *shared) for k in range(chains)]
        running = helper.submit(joblib.Parallel(n_jobs, max_nbytes=None), jobs)
        try:
            while not wait([running], _SECONDS_BETWEEN_LOOKS).done:
                bar.update(int(board[:-1].sum()) - bar.n)
            bar.update(total - bar.n)
        except KeyboardInterrupt:
            interrupted = True
        finally:
            board[-1] = 1
        # A process that was still starting does not survive Ctrl-C.
        traces = [] if interrupted and running.exception() else running.result()
    if not (traces := [trace for trace in traces if trace is not None]):
        raise KeyboardInterrupt
    return xr.concat(traces, "draw")


def _chain(
    density: LogDensity, seed: Seed, path: Path, parent: int, settings: dict[str, Any]
) -> xr.Dataset | None:
    if os.getpid() != parent and threading.current_thread() is threading.main_thread():
        # A terminal sends Ctrl-C to every process, and only the parent is to act on it.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    nutpie, size, rng = require_nutpie(), density.n_parameters, generator(seed)
    board, chain, failures = np.memmap(path, np.int64, "r+"), seed[-1], list[Exception]()

    def evaluate(vector: Floats) -> tuple[float, Floats]:
        try:
            return density(vector)
        except Exception as error:  # nutpie would report it without its cause
            failures.append(error)
            raise

    def record(vector: Floats) -> dict[str, Floats]:
        board[chain] += 1
        return {"numbers": np.array(vector[:size])}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        *(len(density.initial), lambda: evaluate, lambda *_: record),
        *([np.dtype(float)], [(size,)], ["numbers"]),
        make_initial_point_fn=lambda _: rng.normal(density.initial),
    )
    one_chain = {"seed": int(rng.integers(2**63)), "chains": 1, "cores": 1, "save_warmup": False}
    with use_threads(1):
        sampler = nutpie.sample(model, progress_bar=False, blocking=False, **one_chain, **settings)
        trace = None
        try:
            while trace is None and not board[-1]:
                with suppress(TimeoutError):
                    trace = sampler.wait(timeout=_SECONDS_BETWEEN_LOOKS)
        except RuntimeError as error:
            raise (failures or [error])[0] from None
        if trace is None and board[chain] <= settings["tune"] + 1:
            return sampler.cancel()
        trace = sampler.abort() if trace is None else trace
    statistics = {
        ours: ("draw", trace["sample_stats"][its].values[0]) for ours, its in STATISTICS.items()
    }
    numbers = trace["posterior"]["numbers"].values[0]
    chains = np.full(len(numbers), chain)
    return xr.Dataset(
        {"numbers": (("draw", "number"), numbers), "chain": ("draw", chains), **statistics}
    )
