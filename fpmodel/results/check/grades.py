"""Whether some group, or some stretch of time, uses the grades differently from the rest."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from fpmodel.base.arrays import pieces
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.check.evidence import SHIFT, About, Comparison, cell_test
from fpmodel.results.check.forecasts import Forecasts
from fpmodel.results.check.partitions import Partition

# More grades than this are pooled into as many bands, with like numbers of rows.
_N_BANDS = 7
# Rows whose chances of all grades are held at once.
_AT_ONCE = 2**12


def grades(
    problem: Problem, parameters: Parameters, forecasts: Forecasts, cuts: list[Partition]
) -> Iterator[Comparison]:
    """The share of rows in each inner band, and in each central run of bands, less its forecast.

    A row's score is 1(y in band) - p, with the variance p (1 - p) for its forecast chance p.
    """
    link, mean, variance = problem.link, forecasts.mean, forecasts.variance
    events = link.events(problem.panel.outcomes[forecasts.rows]) if link.event_labels else None
    auxiliary = problem.auxiliary(parameters, problem.panel.link_design[forecasts.rows])

    def chances_of(rows: slice) -> Any:
        return link.event_probability(mean[rows], variance[rows], auxiliary.take(rows))

    if events is None or chances_of(slice(1)) is None:
        return
    seen, codes = np.unique(events.argmax(axis=1), return_inverse=True)
    names, edges = np.array(link.event_labels, dtype=object)[seen], np.arange(len(seen) - 1)
    if len(seen) > _N_BANDS:
        pooled = np.quantile(codes, np.arange(1, _N_BANDS) / _N_BANDS, method="lower")
        edges = np.unique([0, *np.minimum(pooled, edges[-1]), edges[-1]])
    chances = map(chances_of, pieces(len(mean), _AT_ONCE))
    cumulative = np.vstack([part.cumsum(axis=1)[:, seen[edges]] for part in chances])
    below = dict(zip(edges, cumulative.T, strict=True))
    central = zip(edges[: len(edges) // 2], edges[::-1], strict=False)
    for low, high in sorted({*pairwise(edges), *central}):
        chance = below[high] - below[low]
        scores, variances = ((low < codes) & (codes <= high)) - chance, chance * (1 - chance)
        lowest, highest = names[low + 1], names[high]
        band = f"grade {highest}" if high == low + 1 else f"grades {lowest} to {highest}"
        for cut in cuts:
            labels = [(f"{group}, {band}" if group else band, time) for group, time in cut.labels]
            counts, evidence = cut.total(), cell_test(scores, variances, cut, forecasts.independent)
            size = cut.total(scores) / counts
            # The 8 points of a material shift at a chance of a half, and less at a rare one.
            least = SHIFT * np.sqrt(2 / np.pi * cut.total(variances) / counts)
            excess, about = np.abs(size) / least, About(cut.covariate)
            yield Comparison("grades", labels, counts, size, excess, evidence, about)
