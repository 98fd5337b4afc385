"""The default fit on random visit schedules, against the raw means.

Each arm's curve is scored on the outcome's own scale: means, or the probability of each level.
The yardstick is the raw means' worst error over the visits.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import ndtr

import fpmodel as fp
from tests.trials import trial

SCHEDULES = ["geometric", "front-loaded", "back-loaded", "two bursts", "windows", "lognormal"]
SHAPES = ["onset", "plateau", "peak", "none"]
LINKS = {"tobit": fp.TobitLink(), "probit": fp.ProbitLink(), "ordinal": fp.OrdinalLink()}
CUTS = {"probit": np.array([0.0]), "ordinal": np.array([-0.6, 0.1, 0.8])}


def schedule(kind, n, rng):
    """Times (subject, visit), and the visit that each counts toward."""
    count = rng.integers(5, 11)
    geometric = np.append(0, rng.uniform(1.6, 3) ** np.arange(count - 1))
    front = np.append(np.arange(count - 1), (count - 2) * rng.uniform(3, 15))
    burst = np.arange(count // 2 + 1)
    planned = {
        "front-loaded": front,
        "back-loaded": front[-1] - front[::-1],
        "two bursts": np.append(burst, burst + len(burst) * rng.uniform(3, 20)),
    }.get(kind, geometric)
    times = np.tile(planned, (n, 1))
    visits = np.tile(np.arange(len(planned)), (n, 1))
    if kind == "windows":
        times = times * (1 + rng.uniform(0.05, 0.2) * rng.uniform(-1, 1, times.shape))
    if kind == "lognormal":
        times = np.sort(rng.lognormal(0, rng.uniform(0.6, 1.3), times.shape), axis=1)
        visits = pd.qcut(times.ravel(), count, labels=False)
    return times, visits.ravel()


def truth(shape, visits, rng):
    """The mean as a function of time and arm. It changes at a pace that the visits can follow."""
    level, size = rng.uniform(-0.5, 0.8), rng.choice([-1, 1]) * rng.uniform(0.8, 1.6)
    trend = rng.choice([0, 0.5])
    early, middle = visits[1] * rng.uniform(0.3, 1.5), visits[len(visits) // 2]
    effect = {
        "onset": lambda t: 1 - np.exp(-t / early),
        "plateau": lambda t: np.minimum(t / middle, 1),
        "peak": lambda t: t / middle * np.exp(1 - t / middle),
        "none": lambda t: 0 * t,
    }[shape]
    return lambda t, trt: level - trend * t / (t + middle) + size * trt * effect(t)


def on_outcome_scale(link, latent_mean):
    if link == "tobit":
        return latent_mean[..., None]
    below = ndtr(CUTS[link] - latent_mean[..., None])
    chances = np.diff(below, prepend=0, append=1)
    return chances[..., 1:] if link == "probit" else chances


def design(index):
    rng = np.random.default_rng([2026, index])
    kind, shape = SCHEDULES[index % 6], SHAPES[index // 6 % 4]
    link, n = list(LINKS)[(index + index // 6 + index // 72) % 3], 2 * int(rng.integers(30, 251))
    times, visit = schedule(kind, n, rng)
    visits = pd.Series(times.ravel()).groupby(visit).median().to_numpy()
    mean = truth(shape, visits, rng)
    table = trial(times, n, mean, rng).assign(visit=visit)
    table["y"] = table["z"] if link == "tobit" else np.searchsorted(CUTS[link], table["z"])
    return {"schedule": kind, "shape": shape, "link": link, "n": n}, table, visits, mean


def score(index, runner=fp.AMCEM):
    about, table, visits, mean = design(index)
    link, arms = about["link"], np.array([[0], [1]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = runner(link=LINKS[link], n_threads=1).fit("y ~ trt", table, seed=1, progress=False)

    def fitted(times):
        curves = fit.predict(pd.DataFrame({"trt": [0, 1]}), times)
        values = curves["latent" if link == "tobit" else "population_probability"].values
        return values.reshape(2, len(times), -1)

    seen = table[["y"]] if link != "ordinal" else pd.get_dummies(table["y"]).astype(float)
    errors = seen - on_outcome_scale(link, mean(table["time"].values, table["trt"].values))
    yardstick = errors.groupby([table["trt"], table["visit"]]).mean().abs().max(axis=None)
    at_visits = np.abs(fitted(visits) - on_outcome_scale(link, mean(visits, arms))).max()
    between = 0.0
    for times in np.linspace(visits[:-1], visits[1:], 25).T:
        true, found = on_outcome_scale(link, mean(times, arms)), fitted(times)
        low, high = true.min(axis=1, keepdims=True), true.max(axis=1, keepdims=True)
        between = max(between, (low - found).max(), (found - high).max())
    ratios = {"at_visits": at_visits / yardstick, "between": between / yardstick}
    return about | ratios | {"converged": fit.converged}


def sweep(_, count=216):
    scores = pd.DataFrame(Parallel(-1)(delayed(score)(index) for index in range(count)))
    worst = scores[["at_visits", "between"]].max(axis=1)
    yield scores.groupby("schedule")[["at_visits", "between"]].agg(["median", "max"]).to_string()
    yield (
        f"{count} designs: over twice the yardstick {np.sum(worst > 2)}, over four times "
        f"{np.sum(worst > 4)}, not converged {np.sum(~scores['converged'])}"
    )
    yield scores[(worst > 2) | ~scores["converged"]].to_string()
