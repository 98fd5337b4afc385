"""How often `fit.check()` raises a false alarm, on fits of models that are true."""

import warnings

import numpy as np
import pandas as pd

import fpmodel as fp
from fpmodel.model.noise import GaussianNoise, draw_noise
from tests.benchmarks.schedules import CUTS, SCHEDULES, SHAPES, schedule, truth
from tests.trials import NOISE_SD, SUBJECT_SD

GAUSSIAN, LOGISTIC, STUDENT = GaussianNoise(), fp.LogisticNoise(), fp.StudentNoise()
GRADES = [0, 1, 2, 3]
LINKS = {
    "probit": (fp.ProbitLink(), GAUSSIAN),
    "logit": (fp.LogitLink(), LOGISTIC),
    "ordinal": (fp.OrdinalLink(levels=GRADES), GAUSSIAN),
    "ordinal, logistic": (fp.OrdinalLink(levels=GRADES, noise=LOGISTIC), LOGISTIC),
    "measured": (fp.TobitLink(), GAUSSIAN),
    "censored": (fp.TobitLink(lower=-0.5), GAUSSIAN),
    "censored, Student": (fp.TobitLink(lower=-0.5, noise=STUDENT), STUDENT),
}
PAPER_DESIGNS = ["regular", "truncated", "missing", "irregular"]


def drop_out(table, rng, chance=0.3):
    """A subject leaves with this chance after each outcome above the mean. Rows are in order."""
    y = table["y"].astype(float)
    leaves = (y > y.mean()) & (rng.random(len(table)) < chance)
    return table[leaves.groupby(table["subject"]).cumsum() == leaves]


def scheduled(name, rng):
    n, noise = 2 * int(rng.integers(30, 251)), LINKS[name][1]
    times, visit = schedule(rng.choice(SCHEDULES), n, rng)
    visits = pd.Series(times.ravel()).groupby(visit).median().to_numpy()
    subject, time = np.repeat(np.arange(n), times.shape[1]), times.ravel().astype(float)
    z = truth(rng.choice(SHAPES), visits, rng)(time, subject % 2)
    z = z + SUBJECT_SD * rng.standard_normal(n)[subject] + NOISE_SD * draw_noise(noise, len(z), rng)
    if LINKS[name][0].standardized:
        z = np.searchsorted(CUTS["ordinal" if "ordinal" in name else "probit"], z)
    return pd.DataFrame({"subject": subject, "time": time, "x": subject % 2, "y": z})


def simulated(name, rng):
    return fp.Simulation(
        design=str(rng.choice(PAPER_DESIGNS)),
        n_subjects=int(rng.integers(60, 301)),
        effect=str(rng.choice(["simple", "complex", "none"])),
        link=LINKS[name][0],
        link_parameters=(0.6, 1.3) if "ordinal" in name else (),
    ).sample(rng)


def true_fit(index, **settings):
    """Every 28 indices in a row cover each link, source of designs and kind of dropout."""
    rng, name = np.random.default_rng([2027, index]), list(LINKS)[index % 7]
    source, has_dropout = (scheduled, simulated)[index // 2 % 2], bool(index % 2)
    table = source(name, rng)
    runner = fp.AMCEM(link=LINKS[name][0], n_threads=1, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = drop_out(table, rng) if has_dropout else table
        fit = runner.fit("y ~ x", table, seed=index, progress=False)
    warned = any("misses the data" in str(each.message) for each in caught)
    return {"link": name, "designs": source.__name__, "dropout": has_dropout, "warned": warned}, fit


def check_calibration(_):
    yield "Approximate fits"
    yield from false_alarms(224, stopping=fp.AfterIterations(0))
    yield "Full fits"
    yield from false_alarms(30)


def false_alarms(count, **settings):
    rows = []
    for index in range(count):
        about, fit = true_fit(index, **settings)
        rows.append(about | fit.check().iloc[0].to_dict())
    fits = pd.DataFrame(rows)
    for by in ("link", "designs", "dropout"):
        yield fits.groupby(by)["warned"].agg(fits="size", warned="sum").to_string()
    yield f"{count} fits of true models: {fits['warned'].sum()} warn ({fits['warned'].mean():.1%})"
    if fits["warned"].any():
        yield fits[fits["warned"]].to_string()
