"""The default fit on twelve public tables: its held-out likelihood, and its time."""

import json
import warnings

import pandas as pd
from joblib import Parallel, delayed

import fpmodel as fp
from tests.benchmarks.fits import data_file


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
