"""The changing, constant and functional terms that the simulator can add, and their truth."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints, gauss_rule

WRITTEN = {"changing": "v", "constant": "constant(c)", "functional": "functional(f)"}
_CONSTANT = 0.5
_WEIGHTS = [f"f{k}" for k in range(1, 11)]
_GRID = np.linspace(0, 1, 101)


def columns(kinds: Collection[str]) -> list[str]:
    names = {"changing": ["v"], "constant": ["c"], "functional": ["f", *_WEIGHTS]}
    return [name for kind in kinds for name in names[kind]]


def draw(kinds: Collection[str], subjects: Ints, rng: np.random.Generator) -> dict[str, Floats]:
    """The terms' columns. Each has its own stream, so adding one leaves the others as they are."""
    streams, size = dict(zip(WRITTEN, rng.spawn(len(WRITTEN)), strict=True)), subjects.max() + 1
    columns = {}
    if "changing" in kinds:
        level = streams["changing"].standard_normal(size)[subjects]
        columns["v"] = (level + streams["changing"].standard_normal(len(subjects))) / np.sqrt(2)
    if "constant" in kinds:
        columns["c"] = streams["constant"].standard_normal(size)[subjects]
    if "functional" in kinds:
        weights = streams["functional"].standard_normal((len(_WEIGHTS), size))
        columns |= dict(zip(_WEIGHTS, weights[:, subjects], strict=True))
    return columns


def coef(kinds: Collection[str], times: Floats) -> dict[str, Floats]:
    curves = {"changing": (1 + np.cos(np.pi * times)) / 2, "constant": 0 * times + _CONSTANT}
    return {WRITTEN[kind]: curve for kind, curve in curves.items() if kind in kinds}


def surface(s: Floats, times: Floats) -> Floats:
    """(s, time)."""
    return _in_s(s) @ _in_time(times).T


def curves(table: pd.DataFrame) -> pd.DataFrame:
    weights = table.groupby("subject")[_WEIGHTS].first()
    return pd.DataFrame(weights.to_numpy() @ _shapes(_GRID).T, weights.index, _GRID)


def shift(kinds: Collection[str], table: pd.DataFrame) -> Floats:
    """What the terms add to each row's latent value."""
    times, total = table["time"].to_numpy(float), np.zeros(len(table))
    for term, curve in coef(kinds, times).items():
        total += curve * table["v" if term == "v" else "c"].to_numpy()
    if "functional" in kinds:
        nodes, weights = gauss_rule(_GRID)
        integrals = table[_WEIGHTS].to_numpy() @ (_shapes(nodes).T * weights @ _in_s(nodes))
        total += np.sum(integrals * _in_time(times), axis=1)
    return total


def _shapes(s: Floats) -> Floats:
    """(s, k): orthonormal cosines, the k-th divided by k."""
    waves = np.arange(len(_WEIGHTS))
    return np.cos(np.pi * np.outer(s, waves)) * np.where(waves, np.sqrt(2), 1) / (waves + 1)


def _in_s(s: Floats) -> Floats:
    return np.column_stack([np.sin(np.pi * s), 2 * s - 1])


def _in_time(times: Floats) -> Floats:
    return np.column_stack([1.5 * np.cos(np.pi * times), 2 * times])
