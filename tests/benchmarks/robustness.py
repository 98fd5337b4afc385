"""Whether tests keep their level and bands their coverage when the fitted covariance is wrong."""

import warnings
from functools import partial
from itertools import product

import attrs
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.special import ndtr

import fpmodel as fp
from tests.benchmarks.coverage import quietly
from tests.trials import NOISE_SD, SUBJECT_SD, trial

LINKS = {
    "yes/no": fp.ProbitLink(),
    "graded": fp.OrdinalLink(),
    "censored": fp.TobitLink(lower=-1.2),
}
CUTS = {"yes/no": np.array([0.0]), "graded": np.array([-0.8, 0.0, 0.8])}
COVARIANCES = ["right", "slopes differ", "spreads differ", "few hold most rows", "serial noise"]
CLUSTERINGS = ["8 clusters", "24 unequal clusters", "3 of 24 treated", "8 levels in 24 clusters"]
CELLS = [
    *product(LINKS, COVARIANCES, [20, 80, 300]),
    *product(LINKS, CLUSTERINGS, [120]),
    *product(["yes/no"], ["rare events"], [80, 300]),
]
# x is a third of the subjects, and v changes within them: neither has an effect. w's is constant.
FORMULA = "y ~ x + w + constant(v)"


def outcomes(link, z):
    return np.maximum(z, -1.2) if link == "censored" else np.searchsorted(CUTS[link], z)


def mean_of(kind, time, w):
    if kind == "rare events":
        return -2.2 + 0 * time + 0.3 * w
    # Only about a mean of 0 does a wider spread leave the chance of the event as it is.
    return (0.4 * np.sin(np.pi * time) - 0.2 + 0.3 * w) * (kind != "spreads differ")


def in_runs(rng, subject, stay):
    """Standard normal values that follow an AR(1) within each subject."""
    values = rng.standard_normal(len(subject))
    for row in np.flatnonzero(np.diff(subject) == 0) + 1:
        values[row] = stay * values[row - 1] + np.sqrt(1 - stay**2) * values[row]
    return values


def study(link, kind, n, rng):
    """The table, and the variance of z where x is 0."""
    counts = np.full(n, 20 if kind == "serial noise" else 6)
    if kind == "few hold most rows":
        counts = np.where(np.arange(n) % 10 == 0, 60, 3)
    subject = np.repeat(np.arange(n), counts)
    time = np.concatenate([np.linspace(0, 1, count) for count in counts])
    stay = 0.8 * (kind == "serial noise")
    x, w, v = np.arange(n) % 3 == 0, rng.standard_normal(n), in_runs(rng, subject, stay) > 0
    z = SUBJECT_SD * rng.standard_normal(n)[subject] + NOISE_SD * in_runs(rng, subject, stay)
    variance, clinic = 1.0, np.arange(n)
    if kind in ("slopes differ", "few hold most rows"):
        z, variance = z + rng.standard_normal(n)[subject] * (v - 0.5), 1.25
    if kind == "spreads differ":
        z *= 1 + x[subject]
    if kind in CLUSTERINGS:
        clinic = clinic % (8 if kind == "8 clusters" else 24)
        if kind == "24 unequal clusters":
            clinic = np.repeat(np.arange(24), [24, 16, 12, 8, 8, 6, 6, 4, 4, 4, *[2] * 14])
        x = {"3 of 24 treated": clinic < 3, "8 clusters": clinic < 4}.get(kind, clinic % 3 == 0)
        first, second = 0.5 * rng.standard_normal((2, 24))[:, clinic[subject]]
        z, variance = z + first * np.cos(time) + second * np.sin(time), 1.25
    x = x.astype(int)
    if kind == "8 levels in 24 clusters":
        x = rng.permutation(n) % 8
        x = np.array(list("abcdefgh"))[x]
    columns = {"clinic": clinic[subject], "x": x[subject], "w": w[subject], "v": v.astype(int)}
    y = outcomes(link, z + mean_of(kind, time, w[subject]))
    return pd.DataFrame({"subject": subject, "time": time, **columns, "y": y}), variance


def fitted(cell, index, seed=20, **settings):
    """The fit, the variance of z, and whether the fit warned that it misses the data."""
    link, kind, _ = CELLS[cell]
    rng = np.random.default_rng([seed, cell, index])
    # A table without any event is refused.
    table, variance = next(
        found for _ in range(9) if (found := study(*CELLS[cell], rng))[0]["y"].any()
    )
    runner = fp.AMCEM(link=LINKS[link], n_threads=1, **settings)
    cluster = "clinic" if kind in CLUSTERINGS else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = runner.fit(FORMULA, table, cluster=cluster, seed=1, progress=False)
    return fit, variance, any("misses the data" in str(each.message) for each in caught)


def scores(cell, fit, variance, warned):
    link, kind, _ = CELLS[cell]
    times, found = np.linspace(0, 1, 6), fit.tests()
    tests, notes = found.to_pandas(), found.attrs["notes"]
    bands = fit.bands(times)
    null = bands.sel(term=[each for each in bands["term"].values if each.startswith("x")])
    truth = mean_of(kind, times, 1.0)
    if link == "censored":
        curve = fit.contrast_bands({"mean": {"Intercept": 1, "w": 1}}, times).squeeze()
    else:
        profile = pd.DataFrame({"x": ["a" if "levels" in kind else 0], "w": 1.0, "v": 0})
        curve = fit.probability_bands(profile, times).squeeze()
        curve = curve.isel(level=-1) if link == "graded" else curve
        truth = ndtr((truth - CUTS[link][-1]) / np.sqrt(variance))

    def holds(band, value, prefix=""):
        """It is NaN where there is no band, which means and minima skip."""
        lower, upper = band[f"{prefix}lower"], band[f"{prefix}upper"]
        return ((lower <= value) & (value <= upper)).where(lower.notnull())

    p_values = (
        tests["p_value"]["x"],
        tests["p_value"]["constant(v)"],
        tests["constant_p_value"]["w"],
    )
    return {
        **{name: p < 0.05 for name, p in zip(["x", "v", "w constant"], p_values, strict=True)},
        "band of x": float(holds(null, 0).mean()),
        "whole band": float(holds(null, 0, "simultaneous_").min("time").mean()),
        "band of mean": float(holds(curve, truth).mean()),
        "no band": float(null["lower"].isnull().mean()),
        "untested": np.isnan(p_values).any(),
        "x is rough": "x rests on a few" in notes,
        "v is rough": "(v) rests on a few" in notes,
        "warns of a miss": warned,
    }


# As functions of time on [0, 1].
SHAPES = {
    "level": lambda time: 1 + 0 * time,
    "trend": lambda time: time,
    "crossing": lambda time: 2 * time - 1,
    "bump": lambda time: np.exp(-((time - 0.5) ** 2) / (2 * 0.2**2)),
}


def thinning_trial(shape, index, seed=23, **settings):
    """250 subjects at 12 jittered visits, a quarter of whom are left at the last."""
    rng = np.random.default_rng([seed, list(SHAPES).index(shape), index])
    times = (np.arange(12) + np.r_[0, np.ones(11)] * rng.uniform(-0.4, 0.4, (250, 12))) / 11.4
    table = trial(times, 250, lambda time, trt: 0.5 * trt * SHAPES[shape](time) - 0.2, rng)
    n_visits = rng.geometric(1 - 0.25 ** (1 / 11), 250)
    table = table[np.tile(np.arange(12), 250) < n_visits[table["subject"]]]
    fit = fp.AMCEM(n_threads=1, **settings).fit("y ~ trt", table, seed=1, progress=False)
    return fit, table["time"].max()


def end_scores(shape, fit, last):
    times = np.linspace(0, last, 24)
    band, truth = fit.bands(times).sel(term="trt"), 0.5 * SHAPES[shape](times) / SUBJECT_SD
    width = band["upper"] - band["lower"]
    holds = (band["lower"] <= truth) & (truth <= band["upper"])
    return {
        "coverage": float(holds.mean()),
        "last coverage": float(holds[-1]),
        "mean width": float(width.mean()),
        "last width": float(width[-1]),
        "last square": float(band["estimate"][-1] - truth[-1]) ** 2,
    }


def rivals(table):
    """The p-values of a t test on the subjects' means, and of Hotelling's test."""
    wide = table.pivot(index=["trt", "subject"], columns="time", values="y").astype(float)
    first, second, (n, m) = wide.loc[0], wide.loc[1], wide.shape
    gap, pooled = first.mean() - second.mean(), (first.cov() + second.cov()) / 2
    statistic = n / 4 * gap @ np.linalg.solve(pooled, gap) * (n - m - 1) / (m * (n - 2))
    return stats.ttest_ind(first.mean(axis=1), second.mean(axis=1)).pvalue, stats.f.sf(
        statistic, m, n - m - 1
    )


def power_trial(link, n_visits, shape, index, seed=24):
    """80 subjects. The better rival would have a power of about 70% on z itself."""
    times = np.linspace(0, 1, n_visits)
    effect, covariance = SHAPES[shape](times), SUBJECT_SD**2 + NOISE_SD**2 * np.eye(n_visits)
    by_means = effect.sum() ** 2 / covariance.sum() / 6.3
    by_hotelling = effect @ np.linalg.solve(covariance, effect) / (6.3 + 2.2 * np.sqrt(n_visits))
    size = (20 * max(by_means, by_hotelling)) ** -0.5 * (1.3 if link == "yes/no" else 1)
    rng = np.random.default_rng([seed, list(LINKS).index(link), n_visits, index])
    table = trial(times, 80, lambda time, trt: size * (trt - 0.5) * SHAPES[shape](time), rng)
    return table.assign(y=outcomes(link, table["z"]))


def power_scores(link, *design, **settings):
    table, runner = power_trial(link, *design), fp.AMCEM(link=LINKS[link], n_threads=1, **settings)
    tests = runner.fit("y ~ trt", table, seed=1, progress=False).tests()
    p_values = tests["p_value"].sel(term="trt").item(), *rivals(table)
    return dict(zip(["fpmodel", "t test", "Hotelling"], np.less(p_values, 0.05), strict=True))


def level_scores(cell, index, seed=20, **settings):
    return scores(cell, *fitted(cell, index, seed, **settings))


def trial_end_scores(shape, index, seed=23, **settings):
    return end_scores(shape, *thinning_trial(shape, index, seed, **settings))


# The iterations move no curve by a twentieth of a standard error, and would take most of the time.
QUICK = {"stopping": fp.AfterIterations(0)}


def means_of(function, count, *arguments):
    jobs = (delayed(quietly)(partial(function, **QUICK), *arguments, i) for i in range(count))
    return pd.DataFrame(Parallel(-1)(jobs)).astype(float).mean()


def percentages(means):
    return ", ".join(f"{name} {100 * value:.1f}" for name, value in means.items())


def level(_):
    for cell, (link, kind, n) in enumerate(CELLS):
        yield f"{link}, {kind}, {n} subjects: {percentages(means_of(level_scores, 200, cell))}"


def power(_):
    for link, n_visits, shape in product(LINKS, [5, 10], SHAPES):
        found = means_of(power_scores, 200, link, n_visits, shape)
        yield f"{link}, {n_visits} visits, {shape}: {percentages(found)}"


def flare(_):
    for shape in SHAPES:
        found = means_of(trial_end_scores, 100, shape)
        found["last width over 3.92 RMSE"] = (
            found["last width"] / 3.92 / found.pop("last square") ** 0.5
        )
        yield f"{shape}: " + ", ".join(f"{name} {value:.2f}" for name, value in found.items())


def last_visit_scores(link, shape, index, seed=25, **settings):
    """120 subjects at five visits. The effect reaches half a standard deviation at the last."""
    rng = np.random.default_rng([seed, list(LAST_SHAPES).index(shape), index])
    table = trial(np.linspace(0, 1, 5), 120, lambda t, trt: 0.5 * trt * LAST_SHAPES[shape](t), rng)
    name, runner = ("y", fp.AMCEM()) if link == "yes/no" else ("z", fp.AMCEM(link=fp.TobitLink()))
    runner = attrs.evolve(runner, n_threads=1, **settings)
    fit = runner.fit(f"{name} ~ trt", table, seed=1, progress=False)
    plain = table.query("time == 1").groupby("trt")[name].mean().diff()[1]
    return {"estimate": fit.comparisons("trt", [1])["estimate"].item(), "plain": plain}


LAST_SHAPES = {
    "trend": lambda time: time,
    "step": lambda time: 1.0 * (time > 0),
    "late": lambda time: time**3,
}


def last_visit(_):
    for link, shape in product(["measured", "yes/no"], LAST_SHAPES):
        found = means_of(last_visit_scores, 200, link, shape)
        yield f"{link}, {shape}: {found['estimate']:.3f} for the plain {found['plain']:.3f}"
