"""The default fit on twelve public tables: its held-out likelihood, and its time."""

import importlib.util
import json
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import fpmodel as fp
from tests.benchmarks.fits import Absent, data_file, timed


def tables():
    """Each table's name, with its formula, rows and link."""
    for name, about in json.loads(data_file("field/index.json").read_text()).items():
        limits = about.get("lower"), about.get("upper")
        links = {"probit": fp.ProbitLink(), "ordinal": fp.OrdinalLink()}
        formula = "y ~ " + (" + ".join(about["covariates"]) or "1")
        rows = pd.read_csv(data_file(f"field/{name}.csv.gz"))
        yield name, (formula, rows, links.get(about["link"]) or fp.TobitLink(*limits))


def fit(formula, rows, link, seed=1, domain=None, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"subject": "id", "time": "t", "domain": domain, "progress": False}
        return fp.AMCEM(link=link, **settings).fit(formula, rows, seed=seed, **options)


def held_out(formula, rows, link, **settings):
    """Over five folds by id, on the whole table's domain. Also whether all folds converged."""
    total, converged, domain = 0.0, True, (rows["t"].min(), rows["t"].max())
    for fold in range(5):
        is_held = rows["id"] % 5 == fold
        found = fit(formula, rows[~is_held], link, domain=domain, n_threads=1, **settings)
        total += float(found.log_likelihood(rows[is_held]).sum())
        converged &= found.converged
    return total, converged


def accuracy(_, **settings):
    known = pd.read_csv(data_file("field/scores.csv"), index_col="table")
    names, cases = zip(*tables(), strict=True)
    found = Parallel(-1)(delayed(held_out)(*case, **settings) for case in cases)
    found = pd.DataFrame(found, names, ["fpmodel", "converged"])
    found = found.join(known[["mixed_model", "gpboost", "release_default", "best"]])
    found["above best"] = found["fpmodel"] - found["best"]
    yield found.round(1).to_string()
    yield f"total against the best: {found['above best'].sum():+.1f}"


def fit_gpboost(formula, rows, likelihood="bernoulli_probit", offset=None):
    """A Matern 3/2 for each subject, and cubic splines by covariate for the mean."""
    import gpboost

    unit = ((rows["t"] - rows["t"].min()) / np.ptp(rows["t"])).to_numpy()
    outcome, terms = formula.split(" ~ ")
    covariates = rows[[name for name in terms.split(" + ") if name != "1"]].to_numpy(float)
    splines = fp.BSplineBasis(min(5, rows["t"].nunique())).evaluate(unit)
    model = gpboost.GPModel(
        gp_coords=unit,
        cluster_ids=rows["id"].to_numpy(),
        cov_function="matern",
        cov_fct_shape=1.5,
        likelihood=likelihood,
        num_parallel_threads=1,
    )
    # The splines add up to 1, but GPBoost looks for a column of ones.
    splines[:, 0] = 1
    design = np.hstack([splines, covariates, covariates * unit[:, None]])
    model.fit(y=rows[outcome].to_numpy(), X=design, offset=offset)


def sampling_seconds(case):
    """What a default fit spends in its sampler."""
    spent = []

    class Timed(fp.GibbsSampler):
        def sample(self, *arguments):
            found, seconds = timed(super().sample, *arguments)
            spent.append(seconds)
            return found

    fit(*case, n_threads=1, sampler=Timed())
    return sum(spent)


def against_gpboost(_):
    """Whole fits to the binary tables, on one thread each, which is GPBoost's faster setting."""
    if not importlib.util.find_spec("gpboost"):
        raise Absent("gpboost is not installed")
    cases = {name: case for name, case in tables() if case[2] == fp.ProbitLink()}
    runs = {
        "fpmodel": lambda case: fit(*case, n_threads=1),
        "its start": lambda case: fit(*case, n_threads=1, stopping=fp.AfterIterations(0)),
        "GPBoost": lambda case: fit_gpboost(*case[:2]),
    }
    found = [
        {"table": name, "run": label, "seconds": timed(run, case)[1]}
        for _ in range(3)
        for name, case in cases.items()
        for label, run in runs.items()
    ]
    best = pd.DataFrame(found).pivot_table("seconds", "table", "run", "min")
    best["its draws"] = [min(sampling_seconds(cases[n]) for _ in range(3)) for n in best.index]
    yield pd.concat([best, best.sum().to_frame("total").T]).round(3).to_string()
