"""Whether the chains can be trusted, by the limits of Vehtari et al. (2021)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Ints
from fpmodel.results.arviz.quantities import reported
from fpmodel.results.record import Record

_MOST_R_HAT, _FEWEST_EFFECTIVE, _MOST_FAULTY = 1.01, 400, 0.005
# ArviZ 1.x has other quantiles by default.
_PARTS: dict[str, dict[str, Any]] = {
    "bulk": {"method": "bulk"},
    "tails": {"method": "tail", "prob": (0.05, 0.95)},
}
# ArviZ's statistics need this many draws in a chain.
_FEWEST_DRAWS = 4


class Diagnosis(NamedTuple):
    """A line for the summary, and each trouble with what to try."""

    text: str
    troubles: list[str]
    converged: bool


def rectangle(chains: Ints) -> Ints:
    """(chain, draw): the places of the most draws that chains of one length can hold."""
    _, firsts, lengths = np.unique(chains, return_index=True, return_counts=True)
    best = max(lengths, key=lambda length: length * np.sum(lengths >= length))
    return firsts[lengths >= best, None] + np.arange(best)


def diagnose(
    record: Record, sets: list[Any], draws: xr.Dataset, report: Callable[..., xr.Dataset] = reported
) -> Diagnosis:
    """By what is reported, and by the sampler's own statistics."""
    places = rectangle(draws["chain"].values)
    if places.shape[1] < _FEWEST_DRAWS:
        trouble = "the chains are too short to judge. Raise draws"
        return Diagnosis("too short to judge", troubles=[trouble], converged=False)
    # A lone chain is judged by its halves.
    halves = places if len(places) > 1 else places[:, : places.size // 2 * 2].reshape(2, -1)
    values = report(record, [[sets[index] for index in chain] for chain in halves], None)
    return judge(values, draws)


def judge(values: xr.Dataset, statistics: xr.Dataset) -> Diagnosis:
    """By the worst rank-normalized R-hat, and the least effective size in the bulk or a tail.

    A few draws that diverged or were cut short are pointed out, and more are a failure.
    """
    import arviz as az  # slow, and loads pyplot

    # A chain that never moves gives NaN.
    with np.errstate(all="ignore"):
        r_hats = {n: float(v.fillna(np.inf).max()) for n, v in az.rhat(values).data_vars.items()}
        sizes = {
            (name, part): float(size.fillna(0).min())
            for part, options in _PARTS.items()
            for name, size in az.ess(values, **options).data_vars.items()
        }
    slowest, scarcest = max(r_hats, key=r_hats.__getitem__), min(sizes, key=sizes.__getitem__)
    total, n_divergent = statistics.sizes["draw"], int(statistics["diverging"].sum())
    n_saturated = int(statistics["reached_max_treedepth"].sum())
    troubles = []
    if n_divergent:
        troubles.append(
            f"{n_divergent:,} of {total:,} draws diverged, so the chains may miss part of the "
            "posterior. Raise target_accept toward 1; if many remain, lower n_basis"
        )
    if n_saturated:
        troubles.append(
            f"{n_saturated:,} of {total:,} draws were cut short at the greatest tree depth, so the "
            "chains may miss part of the posterior. Raise tune, or lower target_accept or n_basis"
        )
    if r_hats[slowest] > _MOST_R_HAT:
        troubles.append(
            f"R-hat of {slowest} is {r_hats[slowest]:.3f}, over {_MOST_R_HAT}, so the draws "
            "have not settled. Raise tune and draws"
        )
    if sizes[scarcest] < _FEWEST_EFFECTIVE:
        name, part = scarcest
        troubles.append(
            f"{name} has only {sizes[scarcest]:.0f} effective draws in its {part}, and limits need "
            f"{_FEWEST_EFFECTIVE}. Raise draws"
        )
    converged = (
        r_hats[slowest] <= _MOST_R_HAT
        and sizes[scarcest] >= _FEWEST_EFFECTIVE
        and max(n_divergent, n_saturated) < _MOST_FAULTY * total
    )
    text = (
        f"R-hat at most {r_hats[slowest]:.3f}, at least {sizes[scarcest]:,.0f} effective draws, "
        f"{n_divergent:,} divergent" + f", {n_saturated:,} cut short" * bool(n_saturated)
    )
    return Diagnosis(text + ": NOT converged" * (not converged), troubles, converged)
