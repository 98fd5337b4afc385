"""Whether some group, or some stretch of time, uses the grades differently from the rest."""

from collections.abc import Iterator
from itertools import pairwise

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.model.likelihoods import Link
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.evidence import SHIFT, Comparison, cell_z
from fpmodel.results.check.forecasts import Forecasts
from fpmodel.results.check.partitions import Partition

# More grades than this are pooled into as many bands, with like numbers of rows.
_N_BANDS = 7


def grades(
    problem: Problem,
    parameters: Parameters,
    forecasts: Forecasts,
    cuts: list[Partition],
    units: Ints,
) -> Iterator[Comparison]:
    """The share of rows in each inner band, and in each central run of bands, less its forecast."""
    link, outcomes = problem.link, problem.panel.outcomes[forecasts.rows]
    if not isinstance(link, Link):
        return
    tops = link.intervals(outcomes, parameters.link)[1]
    ends, first, codes = np.unique(tops, return_index=True, return_inverse=True)
    if not 3 <= len(ends) <= len(link.event_labels or ()):
        return
    if (events := link.events(outcomes[first])) is None:
        return
    names = np.array(link.event_labels, dtype=object)[events.argmax(axis=1)]
    edges = np.arange(len(ends) - 1)
    if len(ends) > _N_BANDS:
        pooled = np.quantile(codes, np.arange(1, _N_BANDS) / _N_BANDS, method="lower")
        edges = np.unique([0, *np.minimum(pooled, edges[-1]), edges[-1]])
    rows = link.rows(outcomes, parameters, forecasts.mean)

    def chance_below(end: float) -> Floats:
        below = attrs.evolve(rows, lower=np.full(len(tops), -np.inf), upper=np.full(len(tops), end))
        return np.exp(below.log_mass(forecasts.mean, forecasts.variance))

    below = {edge: chance_below(ends[edge]) for edge in edges}
    central = zip(edges[: len(edges) // 2], edges[::-1], strict=False)
    for low, high in sorted({*pairwise(edges), *central}):
        chance = below[high] - below[low]
        errors, spreads = ((low < codes) & (codes <= high)) - chance, chance * (1 - chance)
        band = (
            f"grade {names[high]}"
            if high == low + 1
            else f"grades {names[low + 1]} to {names[high]}"
        )
        for cut in cuts:
            labels = [(f"{group}, {band}" if group else band, at) for group, at in cut.labels]
            counts, z = cut.total(), cell_z(errors, spreads, cut, units)
            size = cut.total(errors) / counts
            # The 8 points of a material shift at a chance of a half, and less at a rare one.
            least = SHIFT * np.sqrt(2 / np.pi * cut.total(spreads) / counts)
            yield Comparison("grades", labels, counts, size, z, np.abs(size) / least)
