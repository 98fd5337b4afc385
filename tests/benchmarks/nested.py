"""Nested curves: a published design, the level of tests, new days of known people, and cost."""

import time
import tracemalloc
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.polynomial import legendre

import fpmodel as fp
from tests.amcem.samplers.cases import simulation
from tests.benchmarks.coverage import quietly
from tests.benchmarks.fits import data_file
from tests.benchmarks.robustness import LINKS, means_of, outcomes, percentages

SEED, UNITS = 21, ["subject", "curve"]
GRID = np.linspace(0, 1, 100)
# Cui et al. (2023): each unit's four components, times the roots of their variances.
_WAVES = [wave(2 * np.pi * k * GRID) for k in (1, 2) for wave in (np.sin, np.cos)]
_POLYNOMIALS = legendre.legvander(2 * GRID - 1, 3).T * np.sqrt([[1], [3], [5], [7]])
LOADINGS = np.array([np.sqrt(2) * np.array(_WAVES), _POLYNOMIALS]) * 0.5 ** (np.c_[:4] / 2)
VERSIONS = {
    "measured": {"link": fp.TobitLink()},
    "yes/no": {},
    "yes/no, pointwise": {"process": fp.LatentGaussianProcess(pointwise=True)},
}


def fitted(formula, table, subject=UNITS, time="time", **settings):
    runner = fp.AMCEM(**{"n_threads": 1} | settings)
    return runner.fit(formula, table, subject=subject, time=time, seed=1, progress=False)


def published_set(version, index):
    """The table, each curve's subject, and the curves without noise."""
    rng = np.random.default_rng([SEED, 0, index])
    owners = np.repeat(np.arange(100), np.maximum(rng.poisson(2, 100), 1))
    curves = rng.standard_normal((100, 4))[owners] @ LOADINGS[0]
    curves += rng.standard_normal((len(owners), 4)) @ LOADINGS[1]
    table = fp.from_wide(curves + rng.standard_normal(curves.shape), times=GRID)
    table = table.assign(curve=table["subject"], subject=owners[table["subject"]])
    return table if version == "measured" else table.assign(y=table["y"] > 0), owners, curves


def moment_estimator(owners, curves):
    """Di et al. (2009): the covariance between a subject's different curves, and the rest."""
    centred = curves - curves.mean(axis=0)
    pairs = np.equal.outer(owners, owners) & ~np.eye(len(owners), dtype=bool)
    between = centred.T @ pairs @ centred / pairs.sum()
    return between, centred.T @ centred / len(owners) - between


def eigenfunction_error(covariance, truth):
    """The mean integrated squared error of the first four."""
    found, true = (np.linalg.eigh(each)[1][:, -4:] for each in (covariance, truth))
    return np.mean(2 - 2 * np.abs(np.sum(found * true, axis=0)))


def published_scores(version, index):
    table, owners, curves = published_set(version, index)
    fit = fitted("y ~ 1", table, **VERSIONS[version])
    sd = np.sqrt(np.sum(LOADINGS**2, axis=(0, 1))) if "pointwise" in version else 1
    truths, rivals = (LOADINGS / sd).mT @ (LOADINGS / sd), moment_estimator(owners, curves / sd)
    found = {"converged": fit.converged}
    for unit, truth, rival in zip(UNITS, truths, rivals, strict=True):
        found[unit] = eigenfunction_error(fit.covariance(GRID, unit=unit).values, truth)
        found[f"{unit} by moments"] = eigenfunction_error(rival, truth)
    return found


def published(_):
    for version in VERSIONS:
        jobs = (delayed(quietly)(published_scores, version, index) for index in range(20))
        found = pd.DataFrame(Parallel(-1)(jobs)).mean()
        yield f"{version}: " + ", ".join(f"{name} {value:.3f}" for name, value in found.items())


SHARE_STUDIES = [*product(VERSIONS, [100]), *product(["probit", "ordinal", "tobit"], [20, 100])]


def share_scores(study, index, **settings):
    name, n = SHARE_STUDIES[study]
    if name in VERSIONS:
        table, times = published_set(name, index)[0], GRID
        fit = fitted("y ~ 1", table, **VERSIONS[name], **settings)
        share = np.sum(LOADINGS[0] ** 2, axis=0) / np.sum(LOADINGS**2, axis=(0, 1))
    else:
        truth, times = simulation(name, n_subjects=n, n_curves=4), np.linspace(1 / 12, 1, 12)
        table = truth.sample(np.random.default_rng([SEED, 1, study, index]))
        fit = fitted("y ~ x", table, link=truth.link, **settings)
        share = truth.variance_shares(times).values[0]
    band = fit.variance_share_bands(times).isel(unit=0)
    holds = {
        kind: (band[f"{prefix}lower"] <= share) & (share <= band[f"{prefix}upper"])
        for kind, prefix in [("pointwise", ""), ("simultaneous", "simultaneous_")]
    }
    return {
        "pointwise": float(holds["pointwise"].mean()),
        "simultaneous": bool(holds["simultaneous"].all()),
        "warns of a miss": fit.check()["flagged"].any(),
    }


def shares(_):
    for study, (name, n) in enumerate(SHARE_STUDIES):
        yield f"{name}, {n} subjects: {percentages(means_of(share_scores, 100, study))}"


KINDS = ["right", "a unit is missing", "slopes differ", "spreads differ"]
LEVEL_CELLS = list(product(KINDS, [10, 50]))


def level_scores(cell, index, **settings):
    """x describes subjects, w curves and v rows. None has an effect. The links take turns."""
    (kind, n), link = LEVEL_CELLS[cell], list(LINKS)[index % 3]
    rng, shape = np.random.default_rng([SEED, 2, cell, index]), (n, 2, 3, 6)
    subject, period, day, visit = np.indices(shape)
    x, v = subject % 3 == 0, rng.random(shape) < 0.5
    z = sum(0.6 * rng.standard_normal(each) for each in [(n, 1, 1, 1), (n, 2, 3, 1), shape])
    z = z + 0.5 * rng.standard_normal((n, 2, 1, 1)) * (kind == "a unit is missing")
    z = z + rng.standard_normal((n, 1, 1, 1)) * (v - 0.5) * (kind == "slopes differ")
    z = z * (1 + x * (kind == "spreads differ"))
    columns = {"subject": subject, "curve": 3 * period + day, "time": visit, "w": period}
    columns |= {"x": 1 * x, "v": 1 * v, "y": outcomes(link, z)}
    table = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
    fit = fitted("y ~ x + w + constant(v)", table, link=LINKS[link], **settings)
    p_values, bands = fit.tests()["p_value"].values[1:], fit.bands(range(6)).isel(term=[1, 2, 3])
    return {
        **dict(zip(["rejects x", "rejects w", "rejects v"], p_values < 0.05, strict=True)),
        "bands hold": float(((bands["lower"] <= 0) & (bands["upper"] >= 0)).mean()),
        "untested": np.isnan(p_values).any(),
        "warns of a miss": fit.check()["flagged"].any(),
    }


def level(_):
    for cell, (kind, n) in enumerate(LEVEL_CELLS):
        yield f"{kind}, {n} subjects: {percentages(means_of(level_scores, 300, cell))}"


TABLES = {
    "mood": ("sad ~ therapy * period", "beep", fp.OrdinalLink()),
    "activity": ("active ~ age + female", "minute", fp.ProbitLink()),
}


def new_day_scores(name):
    """The log-likelihood of each person's last day, given their earlier days, and the Brier score
    of its forecast from those alone."""
    table, (formula, clock, link) = pd.read_csv(data_file(f"nested/{name}.csv.gz")), TABLES[name]
    table["one"] = table.groupby(["id", "day"]).ngroup()
    days = table.groupby("id")["day"]
    is_new = (table["day"] == days.transform("max")) & (days.transform("nunique") > 1)
    old, outcome = table[~is_new], formula.split()[0]
    intercepts = {"process": fp.LatentGaussianProcess(fp.PolynomialBasis(1))}
    # The intercepts' mean gets a spline in time, as a mixed model's would.
    with_spline = f"{formula} + bs({clock}, df={4 if name == 'mood' else 12})"
    models = {
        "nested curves": (formula, ["id", "day"], {}),
        "nested curves, pointwise": (formula, ["id", "day"], VERSIONS["yes/no, pointwise"]),
        "nested intercepts": (with_spline, ["id", "day"], intercepts),
        "days as subjects": (formula, "one", {}),
    }
    for label, (terms, units, settings) in models.items():
        fit = fitted(terms, old, units, clock, link=link, n_threads=None, **settings)
        gains = fit.log_likelihood(table).sum() - fit.log_likelihood(old).sum()
        times, new = np.unique(table[clock]), table[is_new]
        found = fit.predict(table.assign(**{outcome: table[outcome].mask(is_new)}), times)
        keys = pd.MultiIndex.from_frame(new[units]) if isinstance(units, list) else new[units]
        places = found.indexes["subject"].get_indexer(keys), np.searchsorted(times, new[clock])
        chances = found["probability"].values[places].reshape(len(new), -1)
        events = new[[outcome]].to_numpy() == (found["level"].values if "level" in found else 1)
        yield f"{label} {gains:.1f} and {np.sum((chances - events) ** 2) / len(new):.4f}"


def new_days(_):
    for name in TABLES:
        found = quietly(lambda name=name: list(new_day_scores(name)))
        yield f"{name}: " + ", ".join(found)


def cost(_):
    fitted("y ~ x", fp.Simulation(n_subjects=20, n_curves=2).sample(1))
    for n_subjects, n_curves in [(400, 10), (1600, 10), (8, 1000), (32, 1000)]:
        table = fp.Simulation(n_subjects=n_subjects, n_curves=n_curves).sample(1)
        table["one"], found = table["subject"] * n_curves + table["curve"], {}
        for units in (UNITS, "one"):
            began = time.perf_counter()
            quietly(partial(fitted, n_threads=None), "y ~ x", table, units)
            found[str(units)] = time.perf_counter() - began
        tracemalloc.start()
        quietly(partial(fitted, n_threads=None, draws_megabytes=1), "y ~ x", table)
        peak, (nested, flat) = tracemalloc.get_traced_memory()[1], found.values()
        tracemalloc.stop()
        yield (
            f"{n_subjects} x {n_curves} curves: {1e6 * nested / len(table):.0f} microseconds and "
            f"{peak / len(table):.0f} bytes a row; {nested / flat:.2f} of the flat fit's time"
        )
