"""A simulation study: every runner on the data sets of every cell, with its results on file."""

import json
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.sizes import MAX_REPEATS, check_entries, check_length
from fpmodel.base.validators import check_whole
from fpmodel.evaluation import trial
from fpmodel.evaluation.jobs import run_jobs
from fpmodel.evaluation.paper_design import DESIGNS
from fpmodel.evaluation.resampling import MIN_REPLICATES
from fpmodel.evaluation.simulation import Simulation
from fpmodel.evaluation.trial import Plan, Scores
from fpmodel.fitting.runner import AMCEM
from fpmodel.storage.files import check_writable, replacing
from fpmodel.storage.identity import digest
from fpmodel.storage.trees import as_netcdf

PAPER_LEVELS: dict[str, tuple[Any, ...]] = {
    "design": DESIGNS,
    "n_subjects": (50, 100),
    "n_times": (12, 36),
    "noise_variance": (0.2, 0.8),
    "decay": (0.1, 0.4),
    "effect": ("simple", "complex"),
}
_DIMS = ("runner", "cell", "replicate")
MAX_FITS = 1_000_000
_SECONDS_BETWEEN_SAVES = 2


def grid_of(levels: Mapping[str, Sequence[Any]]) -> list[Simulation]:
    """Every combination of the levels of `Simulation`'s settings."""
    settings = (dict(zip(levels, values, strict=True)) for values in product(*levels.values()))
    return [Simulation(**cell) for cell in settings]


def simulation_study(
    runner: AMCEM | Mapping[str, AMCEM] | None = None,
    cells: Simulation | Sequence[Simulation] | None = None,
    *,
    n_replicates: int = 10,
    formula: str | Sequence[str] | None = None,
    scores: Scores | None = None,
    times: Any = None,
    n_held_out: int = 1000,
    n_bootstrap: int = 0,
    seed: int = 0,
    path: str | PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Fit simulated data sets, and score each fit against the truth.

    Parameters
    ----------
    runner : AMCEM, or a dict of them by name, optional
        All see the same data sets, and each keeps its link. Only the default link gives way to a
        cell's own, where the outcomes are not yes/no. By default, `AMCEM` with each cell's link.
    cells : Simulation, or a sequence of them, optional
        By default, the paper's 128.
    n_replicates : int
        Data sets for each cell.
    formula : str or list of str, optional
        As for `AMCEM.fit`. By default, each cell's true one.
    scores : dict, optional
        Your own by name: `function(fit, truth)` gives a number, where `truth` is the cell.
    times : array, optional
        Adds `bias` and `coverage` at each of these times, over the further dimensions (term, time).
    n_held_out : int
        New subjects for `held_out_loss`, or 0 to save its time.
    n_bootstrap : int
        If not 0, each fit is bootstrapped this many times to measure that coverage too. The formula
        then gets a further covariate, `null`, which has no effect.
    seed : int
    path : path, optional
        A netCDF file that is rewritten as results come in. If it exists, the study goes on from it.
    n_jobs, progress
        As for `bootstrap`.

    Returns
    -------
    xarray.Dataset
        Over (runner, cell, replicate), on the identified scale and the observed range of times.
        For each term, such as x, `bias[x]` and `error[x]` are the mean and the mean square of
        `fit.coef` less the truth. `coverage[x]` is the share of times at which the fit's 95% band
        covers, and `simultaneous_coverage[x]` is whether its simultaneous band does throughout.
        Each of the likelihood's parameters has `parameter_bias[...]` and `parameter_coverage[...]`.
        The `*_error` variables are mean squared errors, and `held_out_loss` is the log-likelihood
        per row that the fit loses against the truth. A score that does not apply is NaN.
    """
    runners = dict(runner) if isinstance(runner, Mapping) else {"runner": runner}
    if not runners or not all(isinstance(each, AMCEM | None) for each in runners.values()):
        raise ValueError("runner must be an AMCEM, or a dict of them by name")
    cells = _as_cells(cells)
    check_whole("n_replicates", n_replicates, 1, MAX_REPEATS)
    check_whole("seed", seed, 0)
    if n_bootstrap:
        check_whole("n_bootstrap, unless 0,", n_bootstrap, MIN_REPLICATES, MAX_REPEATS)
    if n_held_out:
        check_whole("n_held_out, unless 0,", n_held_out, 2)
        n_times = max(cell.n_times for cell in cells)
        check_entries({"held-out subjects": n_held_out, "times": n_times})
    drawn = (name for cell in cells for name in (*cell.covariates, *cell.row_columns))
    if n_bootstrap and "null" in (*_terms(cells), *drawn):
        raise ValueError("n_bootstrap= adds the covariate 'null': give the cells' own another name")
    plan = Plan(formula, _as_scores(scores), _as_times(times), n_held_out, n_bootstrap)
    _check_size(len(runners), cells, n_replicates, len(plan.times))
    results = _blank(runners, cells, n_replicates, plan, seed)
    file = Path(path).absolute() if path else None
    if file:
        check_writable(file)
        results = _resumed(results, file) if file.exists() else results
    places = [tuple(place) for place in np.argwhere(results["done"].values == 0).tolist()]
    places = sorted((p for p in places if p[-1] < n_replicates), key=lambda p: p[::-1])
    parts = list(runners.values())
    tasks = [(parts[r], cells[c], plan, (seed, c, k)) for r, c, k in places]
    saved = time.monotonic()
    try:
        outcomes = run_jobs(trial.run_trial, tasks, n_jobs, "data sets", progress)
        for place, found in zip(places, outcomes, strict=True):
            for name, value in (found | {"done": 1}).items():
                if isinstance(value, xr.DataArray) and value.ndim:
                    value = value.reindex(term=results["term"], time=results["time"])
                results[name].values[place] = value
            if file and time.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                _save(results, file)
                saved = time.monotonic()
    finally:
        if file and results["done"].any():
            _save(results, file)
    return results.isel(replicate=slice(n_replicates))


def _check_size(n_runners: int, cells: list[Simulation], n_replicates: int, n_times: int) -> None:
    if (n_fits := n_runners * len(cells) * n_replicates) > MAX_FITS:
        raise ValueError(
            f"the study has {n_fits:,} fits, and the limit is {MAX_FITS:,}: lower n_replicates, or "
            "make several studies of fewer cells"
        )
    check_entries({"fits": n_fits, "terms": len(_terms(cells)), "times": n_times}, copies=2)


def _as_cells(cells: Any) -> list[Simulation]:
    cells = grid_of(PAPER_LEVELS) if cells is None else cells
    cells = list(cells) if isinstance(cells, Iterable) else [cells]
    if not cells or not all(isinstance(cell, Simulation) for cell in cells):
        raise ValueError("cells must be a Simulation, or a list of them")
    if any(cell.terms or cell.n_curves > 1 for cell in cells):
        raise ValueError(
            "the study scores one curve for each subject and its coefficients, so its cells take "
            "no terms= or n_curves="
        )
    return cells


def _as_scores(scores: Any) -> Scores:
    scores = {} if scores is None else scores
    if not isinstance(scores, Mapping) or not all(map(callable, scores.values())):
        raise ValueError('scores must look like {"name": lambda fit, truth: ...}')
    for name in scores:
        if not isinstance(name, str) or not name or "/" in name:
            raise ValueError(f"a score's name must be text without a slash, not {name!r}")
    return dict(scores)


def _as_times(times: Any) -> tuple[float, ...]:
    check_length("times", times)
    times = np.unique(np.array(() if times is None else times, dtype=float))
    if not np.all((times >= 0) & (times <= 1)):
        raise ValueError("times must lie between 0 and 1, as a simulation's do")
    return tuple(times.tolist())


def _terms(cells: list[Simulation]) -> list[str]:
    return list(
        dict.fromkeys(term for cell in cells for term in cell.coef(1)["term"].values.tolist())
    )


def _level(cell: Simulation, name: str) -> Any:
    """A setting of the paper's design, unless the cell does without it."""
    if name == "effect" and cell.coefficients is not None:
        return "own"
    is_idle = {"decay": cell.kernel is not None, "noise_variance": not cell.link.has_noise}
    return np.nan if is_idle.get(name) else getattr(cell, name)


def _blank(
    runners: Mapping[str, AMCEM | None], cells: list[Simulation], count: int, plan: Plan, seed: int
) -> xr.Dataset:
    shape, terms = (len(runners), len(cells), count), _terms(cells)
    parameters = dict.fromkeys(name for cell in cells for name in cell.parameters)
    names = [
        *trial.ACCURACY,
        *(f"{score}[{term}]" for term in terms for score in trial.OF_TERM),
        *(f"{score}[{name}]" for name in parameters for score in trial.OF_PARAMETER),
        *(trial.OF_BOOTSTRAP if plan.n_bootstrap else ()),
        "converged",
    ]
    variables: dict[str, Any] = {name: (_DIMS, np.full(shape, np.nan)) for name in names}
    variables["done"] = (_DIMS, np.zeros(shape))
    coords: dict[str, Any] = dict(zip(_DIMS, (list(runners), *map(range, shape[1:])), strict=True))
    coords |= {name: ("cell", [_level(cell, name) for cell in cells]) for name in PAPER_LEVELS}
    coords["link"] = ("cell", [repr(cell.link) for cell in cells])
    if plan.times:
        coords |= {"term": terms, "time": list(plan.times)}
        dims, sizes = (*_DIMS, "term", "time"), (*shape, len(terms), len(plan.times))
        variables |= {name: (dims, np.full(sizes, np.nan)) for name in trial.OVER_TIME}
    if taken := [name for name in plan.scores if name in variables or name in coords]:
        raise ValueError(f"the study has its own {taken[0]!r}: give that score another name")
    variables |= {name: (_DIMS, np.full(shape, np.nan)) for name in plan.scores}
    truths = [cell.parameters for cell in cells]
    settings = [repr(runners), truths, plan.n_bootstrap, seed, digest([runners, cells, plan])]
    return xr.Dataset(variables, coords, attrs={"settings": json.dumps(settings, default=float)})


def _resumed(blank: xr.Dataset, file: Path) -> xr.Dataset:
    """The file's results, with room for any further replicates."""
    try:
        saved = xr.load_dataset(file, engine="h5netcdf")
        same = saved.attrs["settings"] == blank.attrs["settings"]
        same = same and saved["cell"].equals(blank["cell"])
    except (OSError, KeyError, ValueError):
        same = False
    if not same:
        raise ValueError(
            f"{file} exists and is not this study, or its components have changed: "
            "delete it, or choose another path"
        )
    count = max(saved.sizes["replicate"], blank.sizes["replicate"])
    return saved.drop_encoding().reindex(replicate=range(count), fill_value={"done": 0}).copy(True)


def _save(results: xr.Dataset, file: Path) -> None:
    with replacing(file) as draft:
        draft.write_bytes(as_netcdf(xr.DataTree(results)))
