"""Fits by visit: the last visit's level, coverage and power, and the time beside nlme's gls."""

import shutil
import subprocess
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from scipy.special import ndtr

from tests import visits
from tests.benchmarks.fits import Absent, timed
from tests.benchmarks.robustness import means_of, percentages

SEED, COUNT, EFFECT = 34, 400, 0.4
CELLS = list(product(["yes/no", "graded", "counted"], [60, 300]))
GLS = """
library(nlme)
rows <- transform(read.csv(commandArgs(TRUE)[1]), visit = factor(week))
fit <- function() gls(y ~ visit * (base + arm), rows, weights = varIdent(form = ~ 1 | visit),
                      correlation = corSymm(form = ~ as.integer(visit) | subject))
cat(min(replicate(7, system.time(summary(fit()))[["elapsed"]])))
"""


def true_difference(kind):
    """At the last visit, where the latent values have the variance 1 + 0.4^2."""
    means, variance = 0.15 + np.array([0, EFFECT]), 1.16
    if kind == "counted":
        return np.diff(np.exp(1 + 0.6 * means + 0.18 * variance)).item()
    cut = 0.0 if kind == "yes/no" else visits.CUTS[1]
    return np.diff(ndtr((means - cut) / np.sqrt(variance))).item()


def level_scores(cell, index, **settings):
    """A trial without an effect, and one with. For grades it is of the upper two."""
    (kind, n), rng = CELLS[cell], np.random.default_rng([SEED, cell, index])
    fits = [
        visits.by_visit(visits.planned_trial(kind, n, rng, effect), kind, **settings)
        for effect in (0.0, EFFECT)
    ]
    null, real = (
        fit.comparisons("arm", 12, cumulative=kind == "graded").isel(level=1, missing_dims="ignore")
        for fit in fits
    )
    return {
        "rejects": null["p_value"].item() < 0.05,
        "covers": real["lower"].item() <= true_difference(kind) <= real["upper"].item(),
        "finds": real["p_value"].item() < 0.05,
        "flagged": fits[0].check()["flagged"].any(),
    }


def level(_):
    for cell, (kind, n) in enumerate(CELLS):
        yield f"{kind}, {n} subjects: {percentages(means_of(level_scores, COUNT, cell))}"


def against_gls(_):
    """200 subjects at 4 visits, with the errors: the best of seven on one thread each."""
    if not shutil.which("Rscript"):
        raise Absent("R is not installed")
    table = visits.planned_trial("measured", 200, np.random.default_rng(SEED), EFFECT).dropna()
    ours = min(timed(lambda: visits.by_visit(table).comparisons("arm"))[1] for _ in range(7))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(rows := Path(folder, "rows.csv"), index=False)
        (script := Path(folder, "gls.R")).write_text(GLS)
        theirs = float(subprocess.check_output(["Rscript", script, rows]))
    yield f"{ours:.2f} s, against {theirs:.2f} s for gls"
