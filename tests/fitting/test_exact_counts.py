"""Counts, and noise that differs by visit, against exact maximum likelihood.

The references are from nlme, and from adaptive quadrature that agrees with glmer or GLMMadaptive.
"""

import json

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.counts import Hurdle

pytestmark = pytest.mark.filterwarnings("ignore:the model misses the data")
SEIZURES, VISITS = "y ~ trt * post + offset(log(weeks))", "docvis ~ year + female + outwork"
CASES = {
    "a1_poisson": (SEIZURES, fp.PoissonLink()),
    "a2_nb": (SEIZURES, fp.NegativeBinomialLink()),
    "a4_binomial": ("y ~ year", fp.BinomialLink("n")),
    "a5_zinb": (VISITS, fp.ZeroInflated(fp.NegativeBinomialLink())),
    "a6_hurdle_nb": (VISITS, Hurdle()),
}


def fitted(folder, name, formula, link, n_basis):
    reference = json.loads((folder / f"exact/{name}.json").read_text())
    table = pd.read_csv(folder / f"exact/{reference['table']}.csv.gz").eval("year = t")
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(n_basis))
    runner = fp.AMCEM(link=link, process=process, constraint=fp.Unconstrained(), n_threads=1)
    domain = 0, table["t"].max()
    fit = runner.fit(formula, table, subject="id", time="t", domain=domain, seed=1, progress=False)
    assert fit.converged
    assert fit.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.5)
    return fit.with_model_errors(), reference


def assert_matches(estimates, errors, reference, names):
    expected, its_errors = (
        np.array([reference[key][n] for n in names]) for key in ("estimate", "se")
    )
    assert np.all(np.abs(estimates - expected) < its_errors / 10)
    np.testing.assert_allclose(errors, its_errors[: len(errors)], rtol=0.1)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("a6" in name)) for name in CASES]
)
def test_a_random_intercept(data_folder, name):
    fit, reference = fitted(data_folder, name, *CASES[name], n_basis=1)
    estimates, errors = fit.coef(0).values.ravel(), fit.bands(0)["se"].values.ravel()
    for parameter, found in fit.intervals().to_pandas().iloc[:-1].iterrows():
        # To the log of a size, or the logit of a chance.
        rest = 1 - found["estimate"] * (parameter == "zero")
        estimates = np.append(estimates, np.log(found["estimate"] / rest))
        errors = np.append(errors, found["se"] / (found["estimate"] * rest))
    assert_matches(estimates, errors, reference, reference["estimate"])
    assert fit.covariance(0).item() == pytest.approx(reference["variance"]["v11"], rel=0.03)


def level_and_slope_covariances(fit):
    to_slopes = np.array([[1, 0], [-1, 1]])
    return (to_slopes @ fit.covariance([0, 1]).values @ to_slopes.T)[np.triu_indices(2)]


def test_a_random_line(data_folder):
    formula = "y ~ trt + offset(log(weeks))"
    fit, reference = fitted(data_folder, "a3_poisson_slope", formula, fp.PoissonLink(), n_basis=2)
    levels, later = fit.coef([0, 1]).values.T
    errors = fit.bands(0)["se"].values.ravel()
    assert_matches(np.append(levels, later - levels), errors, reference, reference["estimate"])
    expected = [*reference["variance"].values()]
    np.testing.assert_allclose(level_and_slope_covariances(fit), expected, rtol=0.03)


def test_noise_that_differs_by_visit(data_folder):
    formulas = ["change ~ constant(base) + drug", "noise ~ C(t)"]
    fit, reference = fitted(data_folder, "b4_noise_in_time", formulas, fp.GaussianLink(), n_basis=2)
    levels, later = fit.coef([0, 1]).values.T
    estimates = np.append(levels, (later - levels)[[0, 2]])
    errors = fit.bands(0)["se"].values.ravel()
    assert_matches(estimates, errors, reference, reference["estimate"])
    noise = fit.intervals(table=pd.DataFrame({"t": [1, 2, 4, 6]}))["estimate"].values.ravel()
    found = np.append(level_and_slope_covariances(fit), noise)
    np.testing.assert_allclose(found, [*reference["variance"].values()], rtol=0.03)
