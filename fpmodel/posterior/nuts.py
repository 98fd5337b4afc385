"""Running nutpie's NUTS on a density."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator
from fpmodel.compiled.interrupts import take_interrupt
from fpmodel.posterior.density import LogDensity

# PyMC's names for nutpie's statistics.
_STATISTICS = {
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


class Chains(NamedTuple):
    """Each draw's `numbers` for the parameters, and its statistics, among which is its `chain`."""

    numbers: Floats
    statistics: dict[str, np.ndarray]
    interrupted: bool


def require_nutpie() -> Any:
    try:
        import nutpie.compiled_pyfunc
    except ImportError as error:
        raise ImportError(
            "drawing from the posterior needs nutpie: pip install 'fpmodel[posterior]'"
        ) from error
    return nutpie


def run(density: LogDensity, seed: int, progress: bool, **settings: Any) -> Chains:
    """`settings` are nutpie's. Ctrl-C ends the run with the draws made so far."""
    nutpie, size = require_nutpie(), density.n_parameters
    failures: list[Exception] = []
    counts = np.zeros(settings["chains"], dtype=np.int64)

    def evaluate(vector: Floats) -> tuple[float, Floats]:
        try:
            return density(vector)
        except Exception as error:  # nutpie would report it without its cause
            failures.append(error)
            raise

    def recorder(_: int, __: int, chain: int) -> Callable[[Floats], dict[str, Floats]]:
        def record(vector: Floats) -> dict[str, Floats]:
            counts[chain] += 1
            return {"numbers": np.array(vector[:size])}

        return record

    def first_point(own_seed: int) -> Floats:
        return density.initial + generator((own_seed,)).standard_normal(len(density.initial))

    model = nutpie.compiled_pyfunc.from_pyfunc(
        *(len(density.initial), lambda: evaluate, recorder),
        *([np.dtype(float)], [(size,)], ["numbers"]),
        make_initial_point_fn=first_point,
    )
    settings |= {"seed": int(generator((seed,)).integers(2**63)), "save_warmup": False}
    sampler = nutpie.sample(model, progress_bar=False, blocking=False, **settings)
    total, trace = len(counts) * (settings["tune"] + settings["draws"]), None
    try:
        with tqdm(total=total, desc="tuning and drawing", disable=not progress) as bar:
            while trace is None and not failures:
                take_interrupt()
                with suppress(TimeoutError):
                    trace = sampler.wait(timeout=_SECONDS_BETWEEN_LOOKS)
                bar.update(counts.sum() - bar.n)
    except KeyboardInterrupt:
        if counts.max() <= settings["tune"] + 1:
            sampler.cancel()
            raise
    except RuntimeError:
        if not failures:
            raise
    if failures:
        with suppress(RuntimeError, ValueError):
            sampler.cancel()
        raise failures[0]
    interrupted, trace = trace is None, sampler.abort() if trace is None else trace
    numbers = trace["posterior"]["numbers"].values
    is_made = np.isfinite(numbers).all(axis=2)
    found = {ours: trace["sample_stats"][own].values[is_made] for ours, own in _STATISTICS.items()}
    return Chains(numbers[is_made], {"chain": np.nonzero(is_made)[0], **found}, interrupted)
