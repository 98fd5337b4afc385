"""The parameters' settled iterates as draws, with a chain for each run."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Ints
from fpmodel.results.arviz import Groups
from fpmodel.results.arviz.quantities import reported
from fpmodel.results.arviz.random_terms import fixed_variables
from fpmodel.results.history import parameters_at
from fpmodel.results.record import Record

# Gives a component's class and settings, as a file would hold them.
Describe = Callable[[Any], dict[str, Any]]
# ArviZ needs two chains of four.
_FEWEST = 8
_NOTE = (
    "These are iterates of Monte Carlo EM, not posterior draws. Their spread is Monte Carlo "
    "noise, not a standard error."
)


class Iterates(NamedTuple):
    """For each chain: its run, and its `places` in that run's history. `rule` says how."""

    runs: Sequence[Record]
    places: Ints
    rule: str

    def groups(self, posterior: xr.Dataset) -> Groups:
        numbers = xr.DataArray(self.places + 1, [posterior["chain"], posterior["draw"]])
        posterior = posterior.assign_attrs(note=_NOTE, chains=self.rule)
        return {"posterior": posterior, "sample_stats": xr.Dataset({"iteration": numbers})}


def settled_iterates(runs: Sequence[Record]) -> Iterates:
    windows, rule = [*map(_window, runs)], "one for each run, cut to the shortest"
    if len(runs) == 1:
        runs, rule = [runs[0]] * 2, "the earlier and the later half of one run"
        windows = np.split(windows[0][len(windows[0]) % 2 :], 2)
    return Iterates(runs, np.array([each[-min(map(len, windows)) :] for each in windows]), rule)


def refuse_other_models(runs: Sequence[Record], describe: Describe) -> None:
    for number, other in enumerate(runs[1:]):
        if what := _difference(runs[0], other, describe):
            raise ValueError(
                f"others[{number}] has another {what}. Chains must be runs of one model on one "
                'table; to compare models, use kind="parameters" or fpmodel.cross_validate'
            )
        path = other.history["coef_weights"]
        if any(np.array_equal(run.history["coef_weights"], path) for run in runs[: number + 1]):
            raise ValueError(f"others[{number}] repeats an earlier run: give it another seed")


def history_groups(runs: Sequence[Record], times: Any, describe: Describe) -> Groups:
    refuse_other_models(runs, describe)
    chosen = settled_iterates(runs)
    runs, places = chosen.runs, chosen.places
    chains = [
        [parameters_at(run.history, index) for index in window]
        for run, window in zip(runs, places, strict=True)
    ]
    groups = chosen.groups(reported(runs[0], chains, times))
    fixed = fixed_variables(runs[0], groups["posterior"])
    return groups | ({"constant_data": xr.Dataset(fixed)} if fixed else {})


def _window(run: Record) -> Ints:
    """The last two thirds of the settling phase, or else the last few iterations."""
    phases = run.history["phase"].values[:-1]  # the last entry is the estimate, not an iterate
    if len(phases) < _FEWEST:
        raise ValueError(
            f'kind="history" needs runs of {_FEWEST} iterations or more, but one made '
            f"{len(phases)}. fit.history and fpmodel.plot.history show any run"
        )
    n_settled = int(np.sum(phases == "settle"))
    return np.arange(len(phases))[-max(n_settled - n_settled // 3, _FEWEST) :]


def _difference(first: Record, second: Record, describe: Describe) -> str | None:
    """What keeps two runs from estimating the same thing."""
    ours, theirs = _model(first, describe), _model(second, describe)
    if ours["formula"] != theirs["formula"]:
        return "formula"
    if not all(map(_is_close, _table(first), _table(second))):
        return "table or outcome"
    return next((name for name in ours if ours[name] != theirs[name]), None)


def _model(run: Record, describe: Describe) -> dict[str, Any]:
    problem, design = run.problem, run.schema.design
    parts = {"link": problem.link, "basis": problem.process.basis, "process": problem.process}
    model: dict[str, Any] = {
        "formula": (
            design.terms,
            [term.name for term in design.functionals],
            [each.name for each in design.random.slopes],
            [each.name for each in design.random.crossed],
        ),
        "grouping of the covariance": design.formula.by,
        "rank": problem.rank,
        "scale": problem.is_pointwise,
        "domain": run.schema.axis.ends.tolist(),
    }
    for role, saved in zip(parts, map(describe, parts.values()), strict=True):
        model[role] = saved["class"], saved["settings"] | {"pointwise": None}
    return model


def _table(run: Record) -> list[np.ndarray]:
    panel = run.cohort.panel
    designs: list[np.ndarray] = [panel.design, panel.row_design, run.schema.design.transform]
    designs += [panel.slope_design, panel.items, panel.groups, panel.weights]
    return [panel.offsets, panel.nesting.shared, panel.times, panel.outcomes, *designs]


def _is_close(first: np.ndarray, second: np.ndarray) -> bool:
    """Another machine may round the orthonormal design differently."""
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 0, 1e-9 * size)
