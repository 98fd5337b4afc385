"""The paper's simulation study."""

import json
import time
from collections.abc import Mapping, Sequence
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import Seed, generator
from fpmodel.base.validators import check_whole
from fpmodel.evaluation.jobs import run_jobs
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.evaluation.resampling import MIN_REPLICATES, bootstrap
from fpmodel.evaluation.simulation import DESIGNS, FORMULA, Simulation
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
_N_NEW_SUBJECTS = 1000
_DIMS = ("runner", "cell", "replicate")
_ACCURACY = ("intercept_error", "effect_error", "covariance_error", "noise_error", "held_out_loss")
_COVERAGE = (
    "intercept_coverage",
    "intercept_whole_covered",
    "effect_coverage",
    "effect_whole_covered",
    "noise_covered",
    "effect_p_value",
    "null_p_value",
    "n_failed",
)
_SECONDS_BETWEEN_SAVES = 2


def grid_of(levels: Mapping[str, Sequence[Any]]) -> list[Simulation]:
    """Every combination of the levels of `Simulation`'s settings."""
    settings = (dict(zip(levels, values, strict=True)) for values in product(*levels.values()))
    return [Simulation(**cell) for cell in settings]


def simulation_study(
    runner: AMCEM | Mapping[str, AMCEM] | None = None,
    cells: Sequence[Simulation] | None = None,
    *,
    n_replicates: int = 10,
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
        cell's own, where the outcomes are not yes/no. By default, `AMCEM()`.
    cells : sequence of Simulation, optional
        By default, the paper's 128.
    n_replicates : int
        Data sets for each cell.
    n_bootstrap : int
        If not 0, each fit is bootstrapped this many times to measure coverage at the 95% level.
        The formula then gets a second covariate, `null`, which has no effect.
    seed : int
    path : path, optional
        A netCDF file that is rewritten as results come in. If it exists, the study goes on from it.
    n_jobs, progress
        As for `bootstrap`.

    Returns
    -------
    xarray.Dataset
        Over (runner, cell, replicate). The `*_error` variables are mean squared errors on the
        identified scale, over the observed range of times. `held_out_loss` is the log-likelihood
        per row that the fit loses against the truth on 1,000 new subjects.
    """
    runners = dict(runner) if isinstance(runner, Mapping) else {"runner": runner or AMCEM()}
    cells = grid_of(PAPER_LEVELS) if cells is None else list(cells)
    check_whole("n_replicates", n_replicates, 1)
    check_whole("seed", seed, 0)
    if n_bootstrap:
        check_whole("n_bootstrap, unless 0,", n_bootstrap, MIN_REPLICATES)
    if any(cell.terms or cell.n_curves > 1 for cell in cells):
        raise ValueError(
            "the study scores the paper's design only, so its cells take no terms= or n_curves="
        )
    results = _blank(runners, cells, n_replicates, n_bootstrap, seed)
    file = Path(path).absolute() if path else None
    if file:
        check_writable(file)
        results = _resumed(results, file) if file.exists() else results
    places = [tuple(place) for place in np.argwhere(results["done"].values == 0).tolist()]
    places = sorted((p for p in places if p[-1] < n_replicates), key=lambda p: p[::-1])
    parts = list(runners.values())
    tasks = [(parts[r], cells[c], n_bootstrap, (seed, c, k)) for r, c, k in places]
    saved = time.monotonic()
    try:
        outcomes = run_jobs(_trial, tasks, n_jobs, "data sets", progress)
        for place, scores in zip(places, outcomes, strict=True):
            for name, value in (scores | {"done": 1}).items():
                results[name].values[place] = float(value)
            if file and time.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                _save(results, file)
                saved = time.monotonic()
    finally:
        if file and results["done"].any():
            _save(results, file)
    return results.isel(replicate=slice(n_replicates))


def _trial(runner: AMCEM, cell: Simulation, n_bootstrap: int, seed: Seed) -> dict[str, Any]:
    table = _with_null_term(cell, generator(seed, 0))
    is_unreadable = runner.link == AMCEM().link and not table["y"].isin([0, 1]).all()
    link = cell.link if is_unreadable else runner.link
    runner = attrs.evolve(runner, link=link, n_threads=1, draws_megabytes=1)
    formula = f"{FORMULA} + null" if n_bootstrap else FORMULA
    fit = runner.fit(formula, table, domain=(0, 1), seed=generator(seed, 1), progress=False)
    times = np.linspace(0, 1, 101)
    times = times[(table["time"].min() <= times) & (times <= table["time"].max())]
    new = _with_null_term(attrs.evolve(cell, n_subjects=_N_NEW_SUBJECTS), generator(seed, 2))
    curve_errors = ((fit.coef(times) - cell.coef(times)) ** 2).mean("time")
    scores = {
        "intercept_error": curve_errors.sel(term="Intercept"),
        "effect_error": curve_errors.sel(term="x"),
        "covariance_error": ((fit.covariance(times) - cell.covariance(times)) ** 2).mean(),
        "noise_error": (fit.noise_variance - cell.noise_variance) ** 2,
        "held_out_loss": (cell.log_likelihood(new) - fit.log_likelihood(new)).sum() / len(new),
        "converged": fit.converged,
    }
    if not n_bootstrap:
        return scores
    boot = bootstrap(fit, n_bootstrap, seed=generator(seed, 3), n_jobs=1, progress=False)
    return scores | _coverage(boot, cell, times)


def _with_null_term(cell: Simulation, rng: np.random.Generator) -> pd.DataFrame:
    table = cell.sample(rng)
    return table.assign(null=rng.standard_normal(cell.n_subjects)[table["subject"]])


def _coverage(boot: Bootstrap, cell: Simulation, times: Floats) -> dict[str, Any]:
    bands, truth = boot.bands(times), cell.coef(times)
    pointwise = ((bands["lower"] <= truth) & (truth <= bands["upper"])).mean("time")
    whole = (bands["simultaneous_lower"] <= truth) & (truth <= bands["simultaneous_upper"])
    noise, p_values = boot.intervals().sel(parameter="noise_variance"), boot.tests()["p_value"]
    return {
        "intercept_coverage": pointwise.sel(term="Intercept"),
        "intercept_whole_covered": whole.sel(term="Intercept").all(),
        "effect_coverage": pointwise.sel(term="x"),
        "effect_whole_covered": whole.sel(term="x").all(),
        "noise_covered": noise["lower"] <= cell.noise_variance <= noise["upper"],
        "effect_p_value": p_values.sel(term="x"),
        "null_p_value": p_values.sel(term="null"),
        "n_failed": boot.n_failed,
    }


def _blank(
    runners: dict[str, AMCEM], cells: list[Simulation], count: int, n_bootstrap: int, seed: int
) -> xr.Dataset:
    shape = len(runners), len(cells), count
    names = (*_ACCURACY, *(_COVERAGE if n_bootstrap else ()), "converged")
    variables = {name: (_DIMS, np.full(shape, np.nan)) for name in names}
    coords = {name: ("cell", [getattr(cell, name) for cell in cells]) for name in PAPER_LEVELS}
    coords["link"] = ("cell", [repr(cell.link) for cell in cells])
    labels = dict(zip(_DIMS, (list(runners), range(len(cells)), range(count)), strict=True))
    parameters = [cell.link_parameters for cell in cells]
    settings = json.dumps([repr(runners), parameters, n_bootstrap, seed, digest([runners, cells])])
    variables["done"] = (_DIMS, np.zeros(shape))
    return xr.Dataset(variables, {**labels, **coords}, attrs={"settings": settings})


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
