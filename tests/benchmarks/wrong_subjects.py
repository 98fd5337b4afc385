"""Comparisons in randomized studies whose subjects are not as the model has them.

`trt` has no effect on the outcome's distribution, and `dose` has one. The links take turns.
"""

import warnings
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import ndtr

import fpmodel as fp

SEED = 31
LINKS = {
    "yes/no": fp.ProbitLink(),
    "graded": fp.OrdinalLink(),
    "measured": fp.TobitLink(),
    "censored": fp.TobitLink(lower=-1.0),
}
CUTS = {"yes/no": np.array([0.8]), "graded": np.array([-0.8, 0.0, 0.8])}
KINDS = [
    "0 at baseline",
    "correlation differs by arm",
    "skewed subjects",
    "two groups of subjects",
    "effects go with size",
    "strong interaction",
]
COUNTS = {100: 100, 3000: 24}
CELLS = list(product(KINDS, COUNTS, ["complete", "dropout"], ["grid", "irregular"]))
# Eight visits are more than the default basis has functions. The first is the baseline.
VISITS = np.linspace(0, 1, 8)


def subjects_of(kind, n, rng):
    """Each one's covariates, its `level` and the sd of its `noise`."""
    person, sizes = np.arange(n), np.ones(n, dtype=int)
    if kind == "effects go with size":
        sizes = rng.choice([2, 6], n // 3, p=[0.75, 0.25])
        person = np.repeat(np.arange(n // 3), sizes)
    trt, dose, normal = person % 2, person // 2 % 2, rng.standard_normal(len(person))
    base, correlation = rng.standard_normal(len(person)), np.full(len(person), 0.64)
    if kind == "correlation differs by arm":
        correlation = np.where(trt, 0.8, 0.3)
    if kind == "skewed subjects":
        normal = rng.exponential(size=n) - 1
    if kind == "two groups of subjects":
        normal = 0.4 * normal + np.where(rng.random(n) < 0.3, 1.4, -0.6)
    level = np.sqrt(correlation) * normal
    if kind == "effects go with size":
        # Large units hold half of the subjects, so over subjects the two arms are alike.
        level = 0.5 * normal + 0.5 * rng.standard_normal(n // 3)[person]
        level += 0.4 * (2 * trt - 1) * np.where(sizes[person] == 2, 1, -1)
    if kind == "strong interaction":
        level = 0.4 * normal + 0.8 * base * (2 * trt - 1)
    columns = {"person": person, "subject": np.arange(len(person)), "trt": trt, "dose": dose}
    return pd.DataFrame(
        {**columns, "base": base, "level": level, "noise": (1 - correlation) ** 0.5}
    )


def mean_of(kind, time, dose):
    drop = 0.5 - (time > 0) if kind == "0 at baseline" else 0.3 * time - 0.2
    return drop + 0.6 * dose * time


def study(link, kind, n, leaving, schedule, rng):
    subjects = subjects_of(kind, n, rng)
    counts = rng.integers(4, 13, len(subjects)) if schedule == "irregular" else len(VISITS)
    table = subjects.loc[subjects.index.repeat(counts)].reset_index(drop=True)
    visit = table.groupby("subject").cumcount()
    table["time"] = VISITS[visit] if schedule == "grid" else rng.random(len(table)) * (visit > 0)
    table = table.sort_values(["subject", "time"], ignore_index=True)
    z = mean_of(kind, table["time"], table["dose"]) + table["level"]
    z += table["noise"] * rng.standard_normal(len(table))
    if kind == "0 at baseline":
        table["trt"] *= table["time"] > 0
    if link in CUTS:
        table["y"] = np.searchsorted(CUTS[link], z)
    else:
        table["y"] = np.maximum(z, -1.0) if link == "censored" else z
    # After a high outcome a quarter leave, which is at random since all four links show it.
    leaves = (rng.random(len(table)) < np.where(z > 0.8, 0.25, 0.02)) & (leaving == "dropout")
    return table[pd.Series(leaves).groupby(table["subject"]).cumsum() - leaves == 0]


@cache
def true_effect(link, kind):
    """(time[, grade]): of `dose` at the visits after baseline, over a million subjects."""
    subjects = subjects_of(kind, 10**6, np.random.default_rng(SEED))
    level, noise = subjects["level"].to_numpy(), subjects["noise"].to_numpy()

    def outcome(time, dose):
        if link not in CUTS:
            return mean_of(kind, time, dose)
        below = ndtr((CUTS[link][:, None] - mean_of(kind, time, dose) - level) / noise).mean(axis=1)
        return np.diff(below, prepend=0, append=1) if link == "graded" else 1 - below[0]

    return np.array([outcome(time, 1) - outcome(time, 0) for time in VISITS[1:]])


def scores(cell, index, seed=SEED, **settings):
    (kind, *_), link = CELLS[cell], list(LINKS)[index % len(LINKS)]
    table = study(link, *CELLS[cell], np.random.default_rng([seed, cell, index]))
    formula = "y ~ trt * base + dose" if kind == "strong interaction" else "y ~ trt + dose"
    units = ["person", "subject"] if kind == "effects go with size" else "subject"
    runner, stretch = fp.AMCEM(link=LINKS[link], n_threads=1, **settings), (VISITS[1], 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = runner.fit(formula, table, subject=units, domain=(0, 1), seed=1, progress=False)
        means = {name: fit.comparisons(name, over=stretch) for name in ("trt", "dose")}
        bands = {name: fit.comparisons(name, VISITS[1:]).squeeze() for name in ("trt", "dose")}
        tested = fit.tests()["p_value"].sel(term="trt").item()
    truths = {"trt": 0 * true_effect(link, kind), "dose": true_effect(link, kind)}
    found = {"link": link, "flagged": fit.check()["flagged"].any()}
    for name, truth in truths.items():
        # Of a graded outcome, the top grade.
        mean = means[name].squeeze().isel(level=-1, missing_dims="ignore")
        average = np.ravel(np.trapezoid(truth, axis=0))[-1] / (len(truth) - 1)
        found[f"bias of {name}"] = float((mean["estimate"] - average) / mean["se"])
        holds = (bands[name]["lower"] <= truth) & (truth <= bands[name]["upper"])
        found[f"band of {name}"] = float(holds.mean())
    found["mean rejects"] = float((means["trt"]["p_value"] < 0.05).mean())
    # There the treatment does have effects, which only cancel over the subjects.
    found["test rejects"] = np.nan if kind == "effects go with size" else float(tested < 0.05)
    return found


def level(_):
    for cell, (kind, n, leaving, schedule) in enumerate(CELLS):
        run = partial(scores, cell, stopping=fp.AfterIterations(0))
        found = pd.DataFrame(Parallel(-1)(delayed(run)(index) for index in range(COUNTS[n])))
        means = found.drop(columns="link").astype(float).mean()
        figures = ", ".join(f"{name} {value:.3f}" for name, value in means.items())
        yield f"{kind}, {n} subjects, {leaving}, {schedule}: {figures}"
