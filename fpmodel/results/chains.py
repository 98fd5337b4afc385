"""Whether the chains can be trusted, by the limits of Vehtari et al. (2021)."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Ints
from fpmodel.model.parameters import Parameters
from fpmodel.results.arviz.quantities import reported
from fpmodel.results.record import Record

_MOST_R_HAT, _FEWEST_EFFECTIVE, _MOST_DIVERGENT = 1.01, 400, 0.005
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


def diagnose(record: Record, sets: list[Parameters], draws: xr.Dataset) -> Diagnosis:
    """By the worst rank-normalized R-hat and bulk effective size of what is reported."""
    import arviz as az  # slow, and loads pyplot

    places, n_divergent = rectangle(draws["chain"].values), int(draws["diverging"].sum())
    if places.shape[1] < _FEWEST_DRAWS:
        trouble = "the chains are too short to judge. Raise draws"
        return Diagnosis("too short to judge", troubles=[trouble], converged=False)
    # A lone chain is judged by its halves.
    halves = places if len(places) > 1 else places[:, : places.size // 2 * 2].reshape(2, -1)
    values = reported(record, [[sets[index] for index in chain] for chain in halves], None)
    # A chain that never moves gives NaN.
    with np.errstate(all="ignore"):
        r_hats = {n: float(v.fillna(np.inf).max()) for n, v in az.rhat(values).data_vars.items()}
        sizes = {n: float(v.fillna(0).min()) for n, v in az.ess(values).data_vars.items()}
    slowest, scarcest = max(r_hats, key=r_hats.__getitem__), min(sizes, key=sizes.__getitem__)
    troubles = []
    if n_divergent:
        troubles.append(
            f"{n_divergent:,} of {len(sets):,} draws diverged, so the chains may miss part of the "
            "posterior. Raise target_accept toward 1; if many remain, lower n_basis"
        )
    if r_hats[slowest] > _MOST_R_HAT:
        troubles.append(
            f"R-hat of {slowest} is {r_hats[slowest]:.3f}, over {_MOST_R_HAT}, so the draws "
            "have not settled. Raise tune and draws"
        )
    if sizes[scarcest] < _FEWEST_EFFECTIVE:
        troubles.append(
            f"{scarcest} has only {sizes[scarcest]:.0f} effective draws, and limits need "
            f"{_FEWEST_EFFECTIVE}. Raise draws"
        )
    text = (
        f"R-hat at most {r_hats[slowest]:.3f}, at least {sizes[scarcest]:,.0f} effective draws, "
        f"{n_divergent:,} divergent"
    )
    converged = len(troubles) == bool(n_divergent) and n_divergent < _MOST_DIVERGENT * len(sets)
    return Diagnosis(text + ": NOT converged" * (not converged), troubles, converged)
