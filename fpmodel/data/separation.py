"""Finding groups and stretches of time whose outcomes are all at one extreme."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from fpmodel.data.arrays import Floats, Ints
from fpmodel.data.table import Sample, Schema
from fpmodel.data.timeaxis import show
from fpmodel.data.warnings import warn

_MAX_LEVELS = 10
_N_STRETCHES = 24
_MIN_ROWS = 20
_EXTREMES = ("no events (every outcome is at its lowest)", "only events (all are at their highest)")


def check_separation(schema: Schema, sample: Sample, lower: Floats, upper: Floats) -> None:
    """Warn where the data put no limit on the latent mean; refuse if that is everywhere."""
    for bounded, extreme in zip((np.isfinite(lower), np.isfinite(upper)), _EXTREMES, strict=True):
        if not bounded.any():
            raise ValueError(
                f"the outcome {schema.design.formula.outcome_name!r} never varies: it has {extreme}"
            )
        places = [*_groups(schema, sample, bounded), *_stretches(schema, sample, bounded)]
        if places:
            warn(
                f"{extreme} for {'; '.join(places[:6])}{' and more' * (len(places) > 6)}. The "
                "estimates there are finite, but their size comes from smoothing, not from the data"
            )


def _groups(schema: Schema, sample: Sample, bounded: np.ndarray) -> Iterator[str]:
    covariates, design = schema.design.covariates, schema.design
    has_any = pd.Series(np.logical_or.reduceat(bounded, sample.panel.offsets[:-1]))
    names = [
        name
        for name, column in covariates.items()
        if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= _MAX_LEVELS
    ]
    crossed = [term for term in design.groups if ":" in term]
    pairs = [p for p in combinations(names, 2) if any(p[0] in t and p[1] in t for t in crossed)]
    named: set[tuple[str, object]] = set()
    for keys in [(name,) for name in names] + pairs:
        by_cell = has_any.groupby([covariates[key] for key in keys], observed=True).any()
        for cell in by_cell.index[~by_cell].tolist():
            parts = list(zip(keys, cell if len(keys) > 1 else [cell], strict=True))
            if named.isdisjoint(parts):
                named.update(parts if len(keys) == 1 else [])
                yield " and ".join(f"{key} = {value!r}" for key, value in parts)


def _stretches(schema: Schema, sample: Sample, bounded: np.ndarray) -> Iterator[str]:
    bins: Ints = np.minimum(sample.panel.times * _N_STRETCHES, _N_STRETCHES - 1).astype(np.int64)
    runs = np.cumsum(np.bincount(bins, bounded, _N_STRETCHES) > 0)
    empty = np.flatnonzero(np.diff(runs, prepend=0) == 0)
    for run in np.unique(runs[empty]):
        times = sample.times[np.isin(bins, empty[runs[empty] == run])]
        if len(times) >= _MIN_ROWS:
            ends = dict.fromkeys([show(times.min()), show(times.max())])
            yield f"{schema.time} {' to '.join(ends)}"
