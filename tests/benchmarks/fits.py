"""Whole default fits. Each runs in a fresh process, so that its peak memory is its own."""

import importlib.util
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import fpmodel as fp
from tests.benchmarks.release import gigabytes

# dfrr 0.1.4's CPU time on Madras, and the yardstick loop's on the same machine.
DFRR_SECONDS, DFRR_YARDSTICK = 969, 2.38
PAPER = fp.AMCEM(process=fp.LatentGaussianProcess(fp.BSplineBasis(11)))
TIMES = np.linspace(1 / 12, 1, 45)


class Absent(Exception):
    """A peer or a data set is not there."""


def data_file(name):
    if "FPMODEL_DATA" not in os.environ:
        raise Absent(f"FPMODEL_DATA does not name the folder with {name}")
    return Path(os.environ["FPMODEL_DATA"]) / name


def timed(function, *arguments, **options):
    began = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - began


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def load_compiled_code():
    fp.AMCEM().fit("y ~ x", fp.Simulation(n_subjects=20).sample(0), seed=0, progress=False)


def peak_gigabytes():
    """Of this process alone; `getrusage` would count the parent's too. NaN except on Linux."""
    return gigabytes("VmHWM") if sys.platform == "linux" else np.nan


def measure(formula, table, **options):
    load_compiled_code()
    fit, seconds = timed(fp.AMCEM().fit, formula, table, seed=1, progress=False, **options)
    return fit, seconds, f"{seconds:.1f} s, {peak_gigabytes():.2f} GB, converged={fit.converged}"


def simulated(design, n_subjects, n_times):
    cell = fp.Simulation(design=design, n_subjects=n_subjects, n_times=n_times)
    fit, seconds, report = measure("y ~ x", cell.sample(1), domain=(0, 1))
    coef = float(((fit.coef(TIMES) - cell.coef(TIMES)) ** 2).mean())
    correlation = float(((fit.covariance(TIMES) - cell.covariance(TIMES)) ** 2).mean())
    return seconds, (
        f"{n_subjects:,} x {n_times:,} {design}: {report}; mean squared errors {coef:.1e} "
        f"(coefficients), {correlation:.1e} (correlation); noise {fit.noise_variance:.3f} for 0.2"
    )


def fit_madras(seed):
    table = pd.read_csv(data_file("madras.csv"))
    options = {"subject": "id", "time": "month", "seed": seed, "progress": False}
    return timed(PAPER.fit, "y ~ age * gender", table, **options)


def madras(yardstick):
    load_compiled_code()
    runs = [fit_madras(seed) for seed in range(1, 8)]
    seconds = [seconds for _, seconds in runs]
    median, converged = np.median(seconds), all(fit.converged for fit, _ in runs)
    yield f"fpmodel: {median:.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), {converged=}"
    ratio = DFRR_SECONDS * yardstick / DFRR_YARDSTICK / median
    yield f"{ratio:.0f} times dfrr's speed, estimated through the yardstick"
    if not importlib.util.find_spec("numpyro"):
        raise Absent("NUTS, since numpyro is not installed")
    theirs, noise = in_fresh_process(_nuts)
    yield f"NUTS: {theirs:.0f} s, noise variance {noise:.3f}; {theirs / median:.0f} times its speed"


def _nuts():
    from tests.benchmarks.nuts import sample

    return sample(pd.read_csv(data_file("madras.csv")))


def scaling(_):
    yield in_fresh_process(simulated, "regular", 100, 12)[1]
    base, report = in_fresh_process(simulated, "irregular", 1000, 12)
    yield report
    for size in ((10_000, 12), (1000, 120)):
        seconds, report = in_fresh_process(simulated, "irregular", *size)
        yield f"{report}; {seconds / base:.1f} times the time"


def bootstrap(_):
    fit, _ = fit_madras(seed=1)
    boot, seconds = timed(fp.bootstrap, fit, 200, seed=1, n_jobs=2, progress=False)
    yield f"200 replicates on Madras, two processes: {seconds:.0f} s, {boot.n_failed} failed"
