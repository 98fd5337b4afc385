"""Slopes, groups, weights, crossed units and a smooth term, against outside software.

The references are from lme4, nlme, mgcv and the survey literature's formulas, or from quadrature.
"""

import json

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:the model misses the data")
# Time is copied, so that a constant basis can have a term in it.
WAGES = "lwage ~ year + union + married + (union | id)"


def read(folder, name):
    reference = json.loads(next(folder.glob(f"exact/{name}_*.json")).read_text())
    if reference["table"] == "wagepan":
        table = pd.read_csv(folder / "wagepan.csv.gz")
        return reference, table.assign(id=table["nr"], t=table["year"] - 1980).eval("year = t")
    return reference, pd.read_csv(folder / f"exact/{reference['table']}.csv.gz").eval("year = t")


def fitted(formula, table, n_basis=1, link=None, by=None, subject="id", **options):
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(n_basis), by=by)
    runner = fp.AMCEM(
        link=link or fp.GaussianLink(), process=process, constraint=fp.Unconstrained(), n_threads=1
    )
    options |= {"domain": (0, table["t"].max()), "seed": 1, "progress": False}
    fit = runner.fit(formula, table, subject=subject, time="t", **options)
    assert fit.converged
    return fit


def assert_matches(bands, reference, errors="se", within=0.1):
    """The `bands` at one time have the reference's first terms, in its order."""
    estimates, its_errors, by_model = (
        np.array([*reference[key].values()])[: bands.sizes["term"]]
        for key in ("estimate", errors, "se")
    )
    assert np.all(np.abs(bands["estimate"].values.ravel() - estimates) < within * by_model)
    np.testing.assert_allclose(bands["se"].values.ravel(), its_errors, rtol=0.1)


def slope_variances(fit, name, level_sd):
    """Its variance, and its covariance with a level that has this sd."""
    found = fit.intervals(scale="link")["estimate"]
    sd, correlation = (
        found.sel(parameter=f"{each}[{name}]").item() for each in ("sd", "correlation")
    )
    return sd**2, correlation * sd * level_sd


def test_a_random_slope(data_folder):
    reference, table = read(data_folder, "b1")
    fit = fitted(WAGES, table)
    assert fit.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.05)
    assert_matches(fit.with_model_errors().bands(0), reference)
    assert_matches(fit.bands(0), reference, "se_sandwich")
    level = fit.covariance(0).item()
    found = level, *slope_variances(fit, "union | id", np.sqrt(level)), fit.noise_variance
    np.testing.assert_allclose(found, [*reference["variance"].values()], rtol=0.05)


@pytest.mark.parametrize("n_basis", [1, 2])
def test_two_random_slopes(data_folder, n_basis):
    """Time's is either a slope, or part of the curve."""
    reference, table = read(data_folder, "b2")
    formulas = {
        1: "lwage ~ year + union + married + (1 + year + union | id)",
        2: "lwage ~ constant(union + married) + (union | id)",
    }
    fit, variances = fitted(formulas[n_basis], table, n_basis), reference["variance"]
    assert fit.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.05)
    assert fit.covariance(0).item() == pytest.approx(variances["id:(Intercept)"], rel=0.05)
    found = fit.intervals()["estimate"].to_series()
    assert found["sd[union | id]"] ** 2 == pytest.approx(variances["id:union"], rel=0.05)
    if n_basis == 1:
        assert_matches(fit.with_model_errors().bands(0), reference)
        sds = found["sd[year | id]"] * found["sd[union | id]"]
        between = found["correlation[year, union | id]"] * sds
        expected = [variances[f"id:{name}"] for name in ("t", "(Intercept):t", "t:union")]
        of_year = slope_variances(fit, "year | id", np.sqrt(fit.covariance(0).item()))
        np.testing.assert_allclose([*of_year, between], expected, rtol=0.05)


def test_variances_by_arm(data_folder):
    reference, table = read(data_folder, "b3")
    fit = fitted(["change ~ base + drug + year + drug:year", "noise ~ drug"], table, by="drug")
    assert fit.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.05)
    assert_matches(fit.with_model_errors().bands(0), reference)
    assert_matches(fit.bands(0), reference, "se_sandwich")
    noise = fit.intervals(table=pd.DataFrame({"drug": [1, 0]}))["estimate"].values.ravel()
    expected = [each for each in reference["variance"].values() if each]
    np.testing.assert_allclose([*fit.covariance(0).values.ravel(), *noise], expected, rtol=0.05)


@pytest.mark.slow
def test_a_random_slope_of_yes_no_outcomes(data_folder):
    reference, table = read(data_folder, "b7")
    fit = fitted("union ~ year + married + (married | id)", table, link=fp.ProbitLink())
    assert fit.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.5)
    assert_matches(fit.with_model_errors().bands(0, scale="link"), reference)
    level = fit.covariance(0).item() / fit.noise_variance
    variance, covariance = slope_variances(fit, "married | id", np.sqrt(level))
    expected = reference["variance"]
    np.testing.assert_allclose([level, variance], [expected["v11"], expected["v22"]], rtol=0.05)
    assert covariance == pytest.approx(expected["v12"], abs=0.05 * np.sqrt(level * variance))


def test_a_stratified_cluster_sample(data_folder):
    reference, table = read(data_folder, "d1")
    design = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
    fit = fitted("sbp ~ year + I(age - 50) + female", table, **design)
    assert_matches(bands := fit.bands(0), reference, "se_design")
    assert bands["df"].max() <= reference["design_df"]
    expected = reference["variance"]["v11"], np.exp(2 * reference["estimate"]["log_noise_sd"])
    np.testing.assert_allclose([fit.covariance(0).item(), fit.noise_variance], expected, rtol=0.01)


def test_weighted_yes_no_outcomes(data_folder):
    reference, table = read(data_folder, "d2")
    table = table.query("t % 12 == 8").eval("year = (t - 8) / 12").eval("t = year")
    fit = fitted("employed ~ year + male + gcse", table, link=fp.ProbitLink(), weights="weight")
    assert_matches(fit.bands(0, scale="link"), reference, "se_sandwich")
    assert 1 / fit.noise_variance == pytest.approx(reference["variance"]["v11"], rel=0.05)


def test_crossed_intercepts(data_folder):
    reference, table = read(data_folder, "e1")
    fit = fitted("logrt ~ I(year / 100) + frequency + native + (1 | word)", table)
    assert_matches(fit.with_model_errors().bands(0), reference)
    of_words, *others = reference["variance"].values()
    assert fit.covariance(0, unit="word").item() == pytest.approx(of_words, rel=0.1)
    np.testing.assert_allclose([fit.covariance(0).item(), fit.noise_variance], others, rtol=0.05)


@pytest.mark.slow(strict=True)
def test_crossed_lines(data_folder):
    reference, table = read(data_folder, "e2")
    fit = fitted("y ~ sh_first + (1 | word)", table, n_basis=2, subject=["speaker", "id"])
    first, last = fit.coef([0, end := table["t"].max()]).values.T
    expected, errors = (np.array([*reference[key].values()]) for key in ("estimate", "se"))
    assert np.all(np.abs(np.append(first, (last - first) / end) - expected) < errors / 2)


@pytest.mark.filterwarnings("ignore:no events")
def test_crossed_yes_no_outcomes(data_folder):
    reference, table = read(data_folder, "e3")
    fit = fitted("error ~ I(year / 100) + frequency + (1 | word)", table, link=fp.LogitLink())
    expected, errors = (np.array([*reference[key].values()]) for key in ("estimate", "se"))
    assert np.all(np.abs(fit.coef(0, scale="link").values.ravel() - expected) < errors / 2)


def test_a_smooth_covariate(data_folder):
    reference, table = read(data_folder, "f1")
    fit = fitted("albumin ~ year + s(logbili)", table)
    bands = fit.smooth_bands("logbili", [*map(float, reference["estimate"])], 0, reference=0)
    expected, errors = (np.array([*reference[key].values()]) for key in ("estimate", "se"))
    assert np.all(np.abs(bands["estimate"].values.ravel() - expected) < errors / 2)
