"""How often the default fit's 95% bands hold the truth, and its tests reject a true null."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fpmodel as fp
from tests.benchmarks import schedules
from tests.trials import NOISE_SD, SUBJECT_SD, trial


def scores(fit, times, truth, noise_variance, constant):
    """`truth` is (intercept and effect, time). The term `null` has no effect."""
    bands, tests = fit.bands(times).isel(term=[0, 1]), fit.tests()
    noise = fit.intervals().sel(parameter="noise_variance")
    pointwise = ((bands["lower"] <= truth) & (truth <= bands["upper"])).mean("time").values
    whole = (bands["simultaneous_lower"] <= truth) & (truth <= bands["simultaneous_upper"])
    return {
        "intercept": pointwise[0],
        "effect": pointwise[1],
        "whole intercept": bool(whole[0].all()),
        "whole effect": bool(whole[1].all()),
        "noise": bool(noise["lower"] <= noise_variance <= noise["upper"]),
        "rejects no effect": bool(tests["p_value"].sel(term="null") < 0.05),
        "rejects constant": bool(tests["constant_p_value"].sel(term=constant) < 0.05),
    }


def papers_design(index, settings):
    rng = np.random.default_rng([1, index])
    cell = fp.Simulation(
        design=["regular", "truncated", "missing", "irregular"][index % 4],
        noise_variance=[0.2, 0.8][index // 4 % 2],
        decay=[0.1, 0.4][index // 8 % 2],
        effect=["simple", "complex"][index // 16 % 2],
    )
    table = cell.sample(rng)
    table["null"] = rng.standard_normal(cell.n_subjects)[table["subject"]]
    runner = fp.AMCEM(n_threads=1, **settings)
    fit = runner.fit("y ~ x + null", table, domain=(0, 1), seed=1, progress=False)
    times = np.linspace(table["time"].min(), table["time"].max(), 50)
    return scores(fit, times, cell.coef(times).values, cell.noise_variance, "null")


def uneven_with_dropout(index, settings, n_clusters=0, cluster=None):
    """`level` has a real effect that is constant. After a high outcome, one in five drop out.

    With clusters, each has its own curve, and its own arm, `null` and `level`.
    """
    rng = np.random.default_rng([2, index])
    link, n = list(schedules.LINKS)[index % 3], 240 if n_clusters else 2 * rng.integers(50, 151)
    times, visit = schedules.schedule(schedules.SCHEDULES[index // 3 % 6], n, rng)
    visits = pd.Series(times.ravel()).groupby(visit).median().to_numpy()
    mean = schedules.truth(schedules.SHAPES[index // 18 % 4], visits, rng)
    table = trial(times, n, mean, rng)
    unit = table["subject"].to_numpy() % (n_clusters or n)
    table["clinic"] = unit
    table["null"], table["level"] = rng.standard_normal((2, n))[:, unit]
    table["z"] += 0.3 * table["level"]
    variance = SUBJECT_SD**2
    if n_clusters:
        # Equally variable at all times, and different early and late.
        angle = 2 * table["time"] / (table["time"] + visits[len(visits) // 2])
        first, second = 0.5 * rng.standard_normal((2, n_clusters))[:, unit]
        table["z"] += first * np.cos(angle) + second * np.sin(angle)
        variance += 0.5**2
    leaves = (table["z"] > schedules.CUTS.get(link, [0.8])[-1]) & (rng.random(len(table)) < 0.2)
    table = table[leaves.groupby(table["subject"]).cumsum() == leaves]
    cuts = schedules.CUTS.get(link)
    table = table.assign(y=table["z"] if cuts is None else np.searchsorted(cuts, table["z"]))
    runner = fp.AMCEM(link=schedules.LINKS[link], n_threads=1, **settings)
    fit = runner.fit("y ~ trt + null + level", table, cluster=cluster, seed=1, progress=False)
    visits = visits[visits <= table["time"].max()]
    truth = np.array([mean(visits, 0), mean(visits, 1) - mean(visits, 0)])
    if cuts is None:
        return scores(fit, visits, truth, NOISE_SD**2, "level")
    truth = (truth - [[cuts[0]], [0]]) / np.sqrt(variance)
    return scores(fit, visits, truth, NOISE_SD**2 / variance, "level")


SHRINKAGE = {"constraint": fp.KernelShrinkage()}
# Each has its number of data sets. A 5% rate from 216 has a standard error of 1.5.
STUDIES = {
    "the paper's design": (432, papers_design, {}),
    "uneven visits with dropout": (1296, uneven_with_dropout, {}),
    "40 clusters, named": (432, uneven_with_dropout, {}, 40, "clinic"),
    "40 clusters, ignored": (216, uneven_with_dropout, {}, 40),
    "the paper's design, KernelShrinkage": (216, papers_design, SHRINKAGE),
}


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)


def study(name):
    """A row of percentages for each data set."""
    count, function, *arguments = STUDIES[name]
    jobs = (delayed(quietly)(function, index, *arguments) for index in range(count))
    return 100 * pd.DataFrame(Parallel(-1)(jobs)).astype(float)


def coverage(_):
    for name in STUDIES:
        found = study(name)
        cells = (f"{key} {each.mean():.1f} ({each.sem():.1f})" for key, each in found.items())
        yield f"{name}, {len(found)} data sets, in percent: {', '.join(cells)}"


def noise_of_many(index, n_subjects=200_000, **settings):
    """The noise variance's interval on the paper's design, where it is 0.2."""
    table = fp.Simulation(n_subjects=n_subjects).sample(np.random.default_rng([3, index]))
    fit = fp.AMCEM(**settings).fit("y ~ x", table, seed=1, progress=False)
    return fit.intervals().sel(parameter="noise_variance")


def noise_at_scale(_):
    for index in range(10):
        found = quietly(noise_of_many, index)
        yield f"{found['estimate']:.4f} ({found['lower']:.4f} to {found['upper']:.4f})"
