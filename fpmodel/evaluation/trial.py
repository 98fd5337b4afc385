"""One data set of a simulation study: its fit, and that fit's scores against the truth."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import Seed, generator
from fpmodel.data.formula.sides import Formula
from fpmodel.evaluation.replicates import Bootstrap
from fpmodel.evaluation.resampling import bootstrap
from fpmodel.evaluation.simulation import Simulation
from fpmodel.evaluation.true_link import by_name
from fpmodel.fitting.fit import Fit
from fpmodel.fitting.runner import AMCEM
from fpmodel.results.answers import record_of

Scores = Mapping[str, Callable[[Fit, Simulation], float]]

ACCURACY = ("intercept_error", "effect_error", "covariance_error", "noise_error", "held_out_loss")
OF_BOOTSTRAP = (
    "intercept_coverage",
    "intercept_whole_covered",
    "effect_coverage",
    "effect_whole_covered",
    "noise_covered",
    "effect_p_value",
    "null_p_value",
    "n_failed",
)
OF_TERM = ("error", "bias", "coverage", "simultaneous_coverage")
OF_PARAMETER = ("parameter_bias", "parameter_coverage")
OVER_TIME = ("bias", "coverage")
_TIMES = np.linspace(0, 1, 101)


@attrs.frozen
class Plan:
    """The arguments of `simulation_study` that say what is done with each data set."""

    formula: str | Sequence[str] | None
    scores: Scores
    times: tuple[float, ...]
    n_held_out: int
    n_bootstrap: int

    def formulas(self, cell: Simulation) -> list[str]:
        formula = Formula.of(cell.formula if self.formula is None else self.formula)
        return [formula.text + " + null" * bool(self.n_bootstrap), *formula.parameter_texts]


def run_trial(runner: AMCEM | None, cell: Simulation, plan: Plan, seed: Seed) -> dict[str, Any]:
    """Each score by name. One that does not apply is NaN, or is left out."""
    table = _sample(cell, plan, generator(seed, 0))
    options: dict[str, Any] = {"domain": (0, 1), "seed": generator(seed, 1), "progress": False}
    fit = _runner_for(runner, cell, table).fit(plan.formulas(cell), table, **options)
    first, last = table["time"].agg(["min", "max"])
    times = _TIMES[(first <= _TIMES) & (last >= _TIMES)]
    curves, parameters = _curve_scores(fit, cell, times), _parameter_scores(fit, cell)
    scores = _by_label(_over_all_times(curves), "term") | _by_label(parameters, "parameter")
    scores |= {
        "intercept_error": scores["error[Intercept]"],
        "effect_error": scores.get("error[x]", np.nan),
        "covariance_error": ((fit.covariance(times) - cell.covariance(times)) ** 2).mean(),
        "noise_error": scores.get("parameter_bias[noise_variance]", np.nan) ** 2,
        "converged": fit.converged,
    }
    if asked := [time for time in plan.times if first <= time <= last]:
        curves = _curve_scores(fit, cell, np.array(asked))
        scores |= {name: curves[name] for name in OVER_TIME if name in curves}
    if plan.n_held_out:
        new = _sample(attrs.evolve(cell, n_subjects=plan.n_held_out), plan, generator(seed, 2))
        loss = cell.log_likelihood(new) - fit.log_likelihood(new)
        scores["held_out_loss"] = loss.sum(skipna=False) / len(new)
    if plan.n_bootstrap:
        boot = bootstrap(fit, plan.n_bootstrap, seed=generator(seed, 3), n_jobs=1, progress=False)
        scores |= _bootstrap_scores(boot, cell, times)
    return scores | {name: _number(name, score(fit, cell)) for name, score in plan.scores.items()}


def _runner_for(runner: AMCEM | None, cell: Simulation, table: pd.DataFrame) -> AMCEM:
    is_default = runner is None or runner.link == AMCEM().link
    if runner is None or (is_default and not table["y"].isin([0, 1]).all()):
        runner = attrs.evolve(runner or AMCEM(), link=cell.link)
    # Threads change no result, and the jobs share the cores.
    return attrs.evolve(runner, n_threads=runner.n_threads or 1)


def _sample(cell: Simulation, plan: Plan, rng: np.random.Generator) -> pd.DataFrame:
    table = cell.sample(rng)
    if plan.n_bootstrap:
        table["null"] = rng.standard_normal(cell.n_subjects)[table["subject"]]
    return table


def _curve_scores(fit: Fit, cell: Simulation, times: Floats) -> xr.Dataset:
    """(term, time), for the truth's terms. It is NaN for one that the fit lacks."""
    truth = cell.coef(times)
    deviation = fit.coef(times).reindex_like(truth) - truth
    scores = xr.Dataset({"error": deviation**2, "bias": deviation})
    return scores.merge(_band_coverage(fit, truth)) if fit.has_errors else scores


def _band_coverage(errors: Fit | Bootstrap, truth: xr.DataArray) -> xr.Dataset:
    bands = errors.bands(truth["time"].values).reindex_like(truth)
    sides = ("", "simultaneous_")
    return xr.Dataset({f"{side}coverage": _covers(bands, truth, side) for side in sides})


def _over_all_times(scores: xr.Dataset) -> xr.Dataset:
    """Means over time, but a simultaneous band must cover at every time."""
    whole = scores[[name for name in scores if name == "simultaneous_coverage"]]
    return scores.mean("time").assign(whole.min("time") if whole else {})


def _parameter_scores(fit: Fit, cell: Simulation) -> xr.Dataset:
    """(parameter,), for the truth's parameters. It is NaN for one that the fit lacks."""
    link, truth = fit.settings["link"], _labelled(cell.parameters)
    estimates = by_name(link, record_of(fit).parameters.link)
    estimates |= {"noise_variance": fit.noise_variance} if link.has_noise else {}
    scores = xr.Dataset({"parameter_bias": _labelled(estimates).reindex_like(truth) - truth})
    if fit.has_errors:
        scores["parameter_coverage"] = _covers(fit.intervals().reindex_like(truth), truth)
    return scores


def _bootstrap_scores(boot: Bootstrap, cell: Simulation, times: Floats) -> dict[str, Any]:
    covered = _by_label(_over_all_times(_band_coverage(boot, cell.coef(times))), "term")
    noise = _labelled({"noise_variance": cell.parameters.get("noise_variance", np.nan)})
    p_values = boot.tests()["p_value"].to_series()
    return {
        "intercept_coverage": covered["coverage[Intercept]"],
        "intercept_whole_covered": covered["simultaneous_coverage[Intercept]"],
        "effect_coverage": covered.get("coverage[x]", np.nan),
        "effect_whole_covered": covered.get("simultaneous_coverage[x]", np.nan),
        "noise_covered": _covers(boot.intervals().reindex_like(noise), noise).item(),
        "effect_p_value": p_values.get("x", np.nan),
        "null_p_value": p_values["null"],
        "n_failed": boot.n_failed,
    }


def _covers(limits: xr.Dataset, truth: xr.DataArray, side: str = "") -> xr.DataArray:
    """1 or 0, and NaN where there are no limits or no truth."""
    lower, upper = limits[f"{side}lower"], limits[f"{side}upper"]
    return ((lower <= truth) & (truth <= upper)).where(lower.notnull() & truth.notnull())


def _labelled(parameters: dict[str, float]) -> xr.DataArray:
    return xr.DataArray([*parameters.values()], {"parameter": np.array([*parameters], dtype=str)})


def _by_label(scores: xr.Dataset, dim: str) -> dict[str, Any]:
    """Under names such as "bias[x]"."""
    return {
        f"{name}[{label}]": value
        for name, values in scores.items()
        for label, value in zip(scores[dim].values, values.values, strict=True)
    }


def _number(name: str, value: Any) -> float:
    number = np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "biuf":
        given = f"the shape {number.shape}" if number.size != 1 else repr(value)
        raise ValueError(f"the score {name!r} must give one number, not {given}")
    return float(number.item())
