"""Random slopes, groups, crossed items, smooth covariates and surveys: level, coverage and cost."""

from functools import partial
from itertools import product

import numpy as np
from scipy.special import ndtr

import fpmodel as fp
from tests import terms
from tests.benchmarks import wrong_subjects
from tests.benchmarks.counts import cost_of
from tests.benchmarks.fits import in_fresh_process
from tests.benchmarks.robustness import means_of, percentages

SEED = 33
TIMES = np.linspace(0, 1, 6)
# The outcomes take turns. The truth is in sds of the noise for the first, and as it is for z.
OUTCOMES = {"y": (fp.ProbitLink(), terms.NOISE_SD), "z": (fp.GaussianLink(), 1.0)}


def fitted(outcome, right, table, settings, **options):
    runner = fp.AMCEM(link=OUTCOMES[outcome][0], n_threads=1, **settings)
    return runner.fit(f"{outcome} ~ {right}", table, seed=1, progress=False, **options)


def coverage(band, truth):
    return float(((band["lower"] <= truth) & (truth <= band["upper"])).mean())


def null_scores(fit, term, variable):
    return {
        "rejects": fit.tests()["p_value"].sel(term=term).item() < 0.05,
        "mean rejects": fit.comparisons(variable, over=(0, 1))["p_value"].item() < 0.05,
        "band": coverage(fit.bands(TIMES).sel(term=term), 0),
        "flagged": fit.check()["flagged"].any(),
    }


def crossed(n_items, outcome, rng, settings, effect=0.0):
    table = terms.experiment(30, n_items, rng, effect)
    fit = fitted(outcome, "condition + (1 | item)", table, settings)
    return null_scores(fit, "condition", "condition")


def diary(n_subjects, outcome, rng, settings):
    table = terms.diary(n_subjects, 14, rng, mean=0)
    fit = fitted(outcome, "constant(stress) + (stress | subject)", table, settings)
    intervals = fit.intervals(scale="link")
    return null_scores(fit, "constant(stress)", "stress") | {
        "sd": coverage(intervals.sel(parameter="sd[stress | subject]"), 0.6 / OUTCOMES[outcome][1]),
        "correlation": coverage(intervals.sel(parameter="correlation[stress | subject]"), 0.4),
    }


def survey(n_strata, outcome, rng, settings):
    table, design = terms.survey(n_strata, 6, rng), {"strata": "stratum", "cluster": "psu"}
    fit = fitted(outcome, "x", table, settings, weights="weight", **design)
    if outcome == "z":
        band, truth = fit.contrast_bands({"x = 1": {"Intercept": 1, "x": 1}}, TIMES), 0.3 * TIMES
    else:
        of_strata, sd = np.linspace(-0.4, 0.4, n_strata), np.linalg.norm([0.25, 0.7, 0.6])
        band = fit.probability_bands(table[["x"]].query("x == 1")[:1], TIMES)
        truth = ndtr((0.3 * TIMES[:, None] + of_strata) / sd).mean(axis=1)
    return null_scores(fit, "x", "x") | {"band of the mean": coverage(band, truth)}


def smooth(term, outcome, rng, settings):
    """The band is of a sine, and the test of a straight line."""
    ages, unit = np.linspace(20.5, 79.5, 20), OUTCOMES[outcome][1]
    bent, straight = (
        fitted(outcome, term, terms.cohort(150, 6, rng, effect), settings)
        for effect in (terms.bend, lambda age: (age - 50) / 30)
    )
    band = bent.smooth_bands("age", ages, reference=50.5, scale="link")
    return {
        "rejects a true line": straight.tests()["linear_p_value"].sel(term=term).item() < 0.05,
        "finds the bend": bent.tests()["linear_p_value"].sel(term=term).item() < 0.05,
        "band": coverage(band, (terms.bend(ages) - terms.bend(50.5)) / unit),
    }


STUDIES = {
    "10 items": partial(crossed, 10),
    "40 items": partial(crossed, 40),
    "40 items, with an effect": partial(crossed, 40, effect=0.5),
    "a diary of 30": partial(diary, 30),
    "a diary of 150": partial(diary, 150),
    "15 strata": partial(survey, 15),
    "s(age)": partial(smooth, "s(age)"),
    "constant(s(age))": partial(smooth, "constant(s(age))"),
}
CELLS = list(product(STUDIES, OUTCOMES))


def level_scores(cell, index, **settings):
    name, outcome = CELLS[cell]
    return STUDIES[name](outcome, np.random.default_rng([SEED, cell, index]), settings)


def level(_):
    for cell, (name, outcome) in enumerate(CELLS):
        yield f"{name}, {outcome}: {percentages(means_of(level_scores, 200, cell))}"


def by_arm_scores(index, **settings):
    """3,000 subjects whose yes/no outcomes' correlation differs by arm, and who drop out at random:
    the arms' difference less that of the complete table, in standard errors."""
    kind, visits = "correlation differs by arm", wrong_subjects.VISITS[1:]
    whole, seen = (
        wrong_subjects.study(
            "yes/no", kind, 3000, each, "grid", np.random.default_rng([SEED, index])
        )
        for each in ("complete", "dropout")
    )
    shares = whole.query("time > 0").groupby(["trt", "time"])["y"].mean()
    plain, scores = np.trapezoid(shares[1] - shares[0]) / (len(visits) - 1), {}
    for name, by in {"one covariance": None, "by=": "trt"}.items():
        runner = fp.AMCEM(process=fp.LatentGaussianProcess(by=by), n_threads=1, **settings)
        fit = runner.fit("y ~ trt + dose", seen, seed=1, progress=False)
        found = fit.comparisons("trt", over=visits[[0, -1]])
        scores[name] = ((found["estimate"] - plain) / found["se"]).item()
    return scores


def by_arm(_):
    yield means_of(by_arm_scores, 24).round(2).to_string()


def cost(_):
    """Whole yes/no fits on one thread, beside the plain fit of the same rows."""
    for n in (300, 3000):
        rng = np.random.default_rng(SEED)
        diary = terms.diary(n, 14, rng).assign(weight=lambda rows: 1 + rows["subject"] % 5)
        plain = "y ~ arm + constant(stress)"
        experiment = terms.experiment(n // 6, 100, rng)
        cases = {
            "plain": (plain, diary, {}, {}),
            "a slope": (f"{plain} + (stress | subject)", diary, {}, {}),
            "two groups": (plain, diary, {"process": fp.LatentGaussianProcess(by="arm")}, {}),
            "weights": (plain, diary, {}, {"weights": "weight"}),
            "no items": ("y ~ condition", experiment, {}, {}),
            "100 items": ("y ~ condition + (1 | item)", experiment, {}, {}),
        }
        for name, case in cases.items():
            seconds, memory = min(in_fresh_process(cost_of, *case) for _ in range(2))
            yield f"{name}, {len(case[1]):,} rows: {seconds:.2f} s, {memory:.0f} bytes a row"
