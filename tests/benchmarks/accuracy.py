"""Accuracy against outside software, on fixed data."""

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

import fpmodel as fp
from fpmodel.data.training import prepare
from fpmodel.marginal.importance import log_likelihood
from fpmodel.model.problem import Problem
from tests.benchmarks.fits import data_file

DESIGNS = {"R": "regular", "RT": "truncated", "RM": "missing", "IRS": "irregular"}
GRID = np.linspace(0, 1, 101)
SCORES = ["alpha_0", "alpha_1", "correlation", "noise", "held-out loss"]


def held_out(_):
    runners = {"default": fp.AMCEM(), "shrinkage": fp.AMCEM(constraint=fp.KernelShrinkage())}
    options = {"subject": "id", "seed": 1, "n_jobs": -1, "progress": False}
    pbc = fp.load_pbcseq().dropna(subset="hepato").query("day <= 3650")
    yield fp.cross_validate(runners, "hepato ~ trt + age", pbc, time="day", **options).to_string()
    madras = pd.read_csv(data_file("madras.csv"))
    yield fp.cross_validate(
        runners, "y ~ age * gender", madras, time="month", **options
    ).to_string()


class Hats(fp.Basis):
    """Linear interpolation on `GRID`."""

    def evaluate(self, times, derivative=0):
        return make_interp_spline(GRID, np.eye(len(GRID)), k=1)(times)


def score(coef, correlation, noise_variance, cell, seen, new):
    """Both sides are scored from their values on `GRID`, on the same new subjects."""
    schema, sample, link = prepare("y ~ x", new, "subject", "time", cell.link, (0, 1))
    values, vectors = np.linalg.eigh(correlation)
    # Beyond these, a rounded matrix holds only its rounding.
    covariance = vectors[:, -14:] * np.maximum(values[-14:], 0) @ vectors[:, -14:].T
    estimate = fp.Parameters(
        np.linalg.solve(schema.design.to_terms, coef), covariance, noise_variance
    )
    problem = Problem(fp.LatentGaussianProcess(Hats()), link, sample.panel)
    return [
        *((coef - cell.coef(GRID).values)[:, seen] ** 2).mean(axis=1),
        ((correlation - cell.covariance(GRID).values)[np.ix_(seen, seen)] ** 2).mean(),
        (noise_variance - cell.noise_variance) ** 2,
        float(cell.log_likelihood(new).sum() - log_likelihood(problem, estimate).sum()) / len(new),
    ]


def mean_scores(folder):
    """Of dfrr 0.1.4 and of the defaults, over the data sets that dfrr was run on."""
    scores = {"dfrr": [], "fpmodel": []}
    for row in pd.read_csv(folder / "dfrr.csv").itertuples():
        cell = fp.Simulation(
            design=DESIGNS[row.design],
            n_subjects=1000,
            n_times=row.m,
            noise_variance=row.true_noise,
            decay=row.rho,
            effect=row.coefficients,
        )
        table, theirs = (
            pd.read_csv(folder / f"{name}{row.cell}.csv.gz") for name in ("cell", "dfrr")
        )
        truth = cell, (table["t"].min() <= GRID) & (table["t"].max() >= GRID), cell.sample(row.cell)
        fit = fp.AMCEM().fit(
            "y ~ x", table, subject="id", time="t", domain=(0, 1), seed=1, progress=False
        )
        ours = fit.coef(GRID).values, fit.covariance(GRID).values, fit.noise_variance
        scores["fpmodel"].append(score(*ours, *truth))
        scores["dfrr"].append(
            score(theirs.values[:, :2].T, theirs.values[:, 2:], row.noise, *truth)
        )
    return pd.DataFrame({name: np.mean(each, axis=0) for name, each in scores.items()}, SCORES).T


def against_dfrr(_):
    yield mean_scores(data_file("study")).round(4).to_string()


def fading(_):
    """The noise variance from many subjects, from another start, and from a long run."""

    def fit(formula, table, options, **settings):
        return fp.AMCEM(**settings).fit(formula, table, seed=1, progress=False, **options)

    for seed in (1, 2):
        found = fit("y ~ x", fp.Simulation(n_subjects=20_000).sample(seed), {"domain": (0, 1)})
        yield f"20,000 subjects: {found.noise_variance:.3f} for 0.2"
    for seed in (1, 2, 3):
        case = "y ~ x", fp.Simulation(n_subjects=600).sample(seed), {"domain": (0, 1)}
        usual, flat = fit(*case), fit(*case, start=fp.FlatStart())
        yield (
            f"600 subjects: {usual.noise_variance:.3f} ({usual.intervals()['se'][0]:.3f}); from a "
            f"flat start {flat.noise_variance:.3f}, converged={flat.converged}"
        )
    table = pd.read_csv(data_file("nhanes_activity.csv.gz"))
    case = "active ~ age + gender", table, {"subject": "id", "time": "minute"}
    usual, long = fit(*case), fit(*case, stopping=fp.Settled(min_iterations=300))
    yield f"NHANES: {usual.noise_variance:.3f}; after 300 iterations {long.noise_variance:.3f}"
