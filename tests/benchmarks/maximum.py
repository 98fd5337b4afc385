"""How near the default estimate comes to the maximum, on the yes/no and graded public tables."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fpmodel as fp
from tests.benchmarks import field

SEEDS = range(1, 6)


def spread(estimates, errors):
    """The standard deviation between seeds in standard errors, as a root mean square."""
    return float(np.sqrt(np.mean(np.var(estimates, axis=0, ddof=1) / np.square(errors))))


def measure(case):
    """The worst of the seeds, in standard errors and in units of the objective."""
    start = field.fit(*case, stopping=fp.AfterIterations(0))
    longer = {"stopping": fp.Settled(300, max_effort=1), "n_draws": 10 * start.settings["n_draws"]}
    long = field.fit(*case, seed=0, n_threads=1, draws_megabytes=1, **longer)
    errors = long.bands()["se"]
    noise = long.intervals()["se"].sel(parameter="noise_variance").item()
    fits = [field.fit(*case, seed=seed, n_threads=1) for seed in SEEDS]
    return {
        "start's noise": abs(start.noise_variance - long.noise_variance) / noise,
        "noise": max(abs(fit.noise_variance - long.noise_variance) / noise for fit in fits),
        "curves": max(float(np.abs((fit.coef() - long.coef()) / errors).max()) for fit in fits),
        "curves' spread": spread([fit.coef() for fit in fits], errors),
        "noise's spread": spread([fit.noise_variance for fit in fits], noise),
        "gain on the start": min(fit.log_posterior() for fit in fits) - start.log_posterior(),
    }


def against_a_long_run(_):
    cases = {name: case for name, case in field.tables() if case[2].standardized}
    found = Parallel(-1)(delayed(measure)(case) for case in cases.values())
    yield pd.DataFrame(found, list(cases)).round(2).to_string()


def between_seeds(_):
    """On a large table, which gets fewer draws."""
    table = fp.Simulation(n_subjects=100_000).sample(1)
    fits = [fp.AMCEM().fit("y ~ x", table, seed=seed, progress=False) for seed in (1, 2, 3)]
    curves = spread([fit.coef() for fit in fits], fits[0].bands()["se"].values)
    noise = spread([fit.noise_variance for fit in fits], fits[0].intervals()["se"].values[0])
    yield f"spread in standard errors: curves {curves:.2f}, noise variance {noise:.2f}"
