"""A chain of nutpie's NUTS."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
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


def chain(
    density: LogDensity, seed: Seed, path: Path, settings: dict[str, Any]
) -> xr.Dataset | None:
    """Over `draw`: the parameters' `numbers`, the `chain`, and the statistics.

    `path` is a board that holds each chain's count of draws, and then a flag that stops them all.
    A chain that is stopped while it tunes gives None. `settings` are nutpie's.
    """
    nutpie, size, rng = require_nutpie(), density.n_parameters, generator(seed)
    board, number, failures = np.memmap(path, np.int64, "r+"), seed[-1], list[Exception]()

    def evaluate(vector: Floats) -> tuple[float, Floats]:
        try:
            return density(vector)
        except Exception as error:  # nutpie would report it without its cause
            failures.append(error)
            raise

    def record(vector: Floats) -> dict[str, Floats]:
        board[number] += 1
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
        if trace is None and board[number] <= settings["tune"] + 1:
            return sampler.cancel()
        trace = sampler.abort() if trace is None else trace
    statistics = {
        ours: ("draw", trace["sample_stats"][its].values[0]) for ours, its in STATISTICS.items()
    }
    numbers = trace["posterior"]["numbers"].values[0]
    chains = np.full(len(numbers), number)
    return xr.Dataset(
        {"numbers": (("draw", "number"), numbers), "chain": ("draw", chains), **statistics}
    )
