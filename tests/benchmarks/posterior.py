"""The posterior: its calibration, another library's, and small studies."""

import importlib.util
import time
from itertools import product

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from joblib import Parallel, delayed

import fpmodel as fp
from fpmodel.fitting.scope import problem_of
from tests.benchmarks.coverage import quietly
from tests.benchmarks.fits import Absent, data_file
from tests.benchmarks.robustness import CUTS, LINKS, outcomes, percentages
from tests.posterior import calibration


def wrong_ranks(model, index):
    with pytest.MonkeyPatch.context() as patch:
        calibration.with_a_wrong_jacobian(patch)
        return calibration.ranks(model, index)


def calibrate(_):
    studies = [(calibration.ranks, model, 150) for model in calibration.MODELS]
    for ranks, model, count in [*studies, (wrong_ranks, "censored", 50)]:
        found = Parallel(-1)(delayed(quietly)(ranks, model, index) for index in range(count))
        note = ", with a wrong Jacobian" * (ranks is wrong_ranks)
        yield f"{model}{note}, {count} tables: p = {calibration.p_value(found):.2g}"


def against_numpyro(_):
    if not importlib.util.find_spec("numpyro"):
        raise Absent("numpyro is not installed")
    from tests.benchmarks import same_posterior

    madras, times = pd.read_csv(data_file("madras.csv")), np.linspace(0, 1, 5)
    fit = fp.AMCEM().fit(
        "y ~ age * gender", madras, subject="id", time="month", seed=1, progress=False
    )
    quietly(lambda: fit.sample(5, chains=1, tune=5, progress=False))
    began = time.process_time()
    sets = fit.sample(seed=1, n_jobs=1, progress=False)._sets
    seconds, problem = {"fpmodel": time.process_time() - began}, problem_of(fit._record)
    theirs, seconds["NumPyro"] = same_posterior.sample(problem, times, 4, 1000, 300)
    ours = {
        "coef": [problem.panel.layout.transform @ problem.coef(times, each) for each in sets],
        "noise_variance": [each.noise_variance for each in sets],
        "correlation": [problem.covariance(times, each)[0, 1:] for each in sets],
    }
    found = {
        name: np.concatenate([np.reshape(own[key], (4, 1000, -1)) for key in ours], axis=2)
        for name, own in zip(seconds, (ours, theirs), strict=True)
    }
    found = {
        name: xr.Dataset({"x": (("chain", "draw", "k"), each)}) for name, each in found.items()
    }
    over = ["chain", "draw"]
    squares = [(each - each.mean(over)) ** 2 for each in found.values()]
    for moment, pair in [("mean", list(found.values())), ("variance", squares)]:
        error = np.hypot(*(az.mcse(each)["x"].values for each in pair))
        z = (pair[0].mean(over) - pair[1].mean(over))["x"].values / error
        gaps = f"at most {abs(z).max():.1f}, and {np.sqrt((z**2).mean()):.1f} in RMS"
        yield f"gaps between {z.size} {moment}s, in Monte Carlo errors: {gaps}"
    for name, each in found.items():
        least = az.ess(each)["x"].min().item()
        yield f"{name}: {least:.0f} effective draws in {seconds[name]:.0f} CPU seconds"
    yield f"NumPyro's divergences: {theirs['diverging'].sum()}"


STUDIES = list(product([20, 30], ["paper", "rare"]))


def small_study(kind, n, link, rng):
    """The table, and the latent curves (subject, time) with the true coefficient curves."""
    times = np.arange(1, 13) / 12
    waves = [wave(2 * np.pi * k * times) for k in (1, 2) for wave in (np.cos, np.sin)]
    loadings = np.array(waves) * 0.4 ** (np.c_[:4] / 2)
    x, coef = rng.standard_normal(n), np.array([-waves[0], 1 - 2 * times]) / 1.5
    if kind == "rare":
        loadings = np.array([1 + 0 * times, times - 0.5])
        x, coef = np.arange(n) % 2, np.array([-2 + 0.5 * times, 0.6 * np.sin(np.pi * times)])
    loadings /= np.linalg.norm(loadings, axis=0)
    z = np.column_stack([np.ones(n), x]) @ coef + rng.standard_normal((n, len(loadings))) @ loadings
    table = fp.from_wide(z + np.sqrt(0.3) * rng.standard_normal(z.shape), times=times)
    table = table.assign(x=x[table["subject"]], y=outcomes(link, table["y"]))
    if not table["y"].any():
        return small_study(kind, n, link, rng)
    # The first threshold is the origin.
    shift = CUTS.get(link, [0])[0]
    return table, z - shift, coef - [[shift], [0]]


def small_scores(study, index):
    """Forecasts are of 40 new subjects' later curves, from the first half of their rows."""
    (n, kind), rng = STUDIES[study], np.random.default_rng([22, 8, study, index])
    link = "yes/no" if kind == "rare" else list(LINKS)[index % 3]
    (table, _, coef), (new, curves, _) = (small_study(kind, each, link, rng) for each in (n, 40))
    fit = fp.AMCEM(link=LINKS[link], n_threads=1).fit("y ~ x", table, seed=1, progress=False)
    times, found = np.unique(table["time"]), {}
    posterior = fit.sample(400, chains=1, tune=150, seed=1, progress=False)
    for name, each in [("posterior", posterior), ("fit", fit)]:
        bands, noise = each.bands(times), each.intervals().isel(parameter=0)
        forecast = each.predict(new[new["time"] <= 0.5], times[6:])
        misses = np.abs(forecast["latent"] - curves[:, 6:]) / forecast["latent_sd"]
        found |= {
            f"{name}'s bands": float(((bands["lower"] <= coef) & (coef <= bands["upper"])).mean()),
            f"{name}'s width": float((bands["upper"] - bands["lower"]).median()),
            f"{name}'s forecasts": float((misses < 1.96).mean()),
            f"{name}'s noise interval": bool(noise["lower"] <= 0.3 <= noise["upper"]),
        }
    return found


def small_studies(_):
    for study, (n, kind) in enumerate(STUDIES):
        jobs = (delayed(quietly)(small_scores, study, index) for index in range(90))
        yield f"{kind}, {n} subjects: {percentages(pd.DataFrame(Parallel(-1)(jobs)).mean())}"
