import time

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson
from scipy.special import ndtr
from scipy.stats import kstest

import fpmodel as fp
from tests.amcem.samplers.cases import LINKS, simulation
from tests.helpers import quick_fit


def test_standardization_is_pointwise(small_fit):
    variance = np.diag(small_fit.covariance(standardized=False))
    np.testing.assert_allclose(np.diag(small_fit.covariance()), 1)
    np.testing.assert_allclose(small_fit.coef(), small_fit.coef(standardized=False) / variance**0.5)


def test_components_rebuild_the_covariance_and_the_curves(small_table):
    fit = quick_fit("y ~ x", small_table.assign(time=3 + 80 * small_table["time"]))
    times = np.linspace(13, 83, 801)
    pca = fit.fpca(times)
    functions = pca["eigenfunction"].values
    products = simpson(functions[:, None] * functions, x=times)
    np.testing.assert_allclose(products, np.eye(len(functions)), atol=1e-5)
    rebuilt = functions.T * pca["eigenvalue"].values @ functions
    np.testing.assert_allclose(rebuilt, fit.covariance(times), atol=1e-8)
    design = np.column_stack([np.ones(40), small_table.groupby("subject")["x"].first()])
    curves = design @ fit.coef(times).values + pca["score"].values @ functions
    np.testing.assert_allclose(curves, fit.fitted(times), atol=1e-8)
    assert pca["share"].sum() == pytest.approx(1)


def test_prediction_from_covariates_alone(small_fit):
    found = small_fit.predict(pd.DataFrame({"x": [2.0]}), [0.25, 1])
    mean = [1, 2] @ small_fit.coef([0.25, 1]).values
    np.testing.assert_allclose(found["latent"][0], mean)
    np.testing.assert_allclose(found["latent_sd"], 1)
    for name in ("probability", "population_probability"):
        np.testing.assert_allclose(
            found[name][0], ndtr(mean / np.sqrt(1 + small_fit.noise_variance))
        )


def test_a_forecast_is_a_ratio_of_likelihoods(small_table, small_fit):
    rows = small_table[small_table["subject"] == 3].head(5).assign(y=[0, 1, 1, 0, 1])
    ratio = np.exp(small_fit.log_likelihood(rows) - small_fit.log_likelihood(rows[:-1]))
    forecast = small_fit.predict(rows[:-1], rows["time"].iloc[-1])["probability"]
    assert forecast.item() == pytest.approx(ratio.item(), abs=0.005)


def test_fitted_curves_are_the_predictions(small_table, small_fit):
    np.testing.assert_allclose(
        small_fit.predict(small_table)["latent"], small_fit.fitted(), atol=1e-8
    )


def test_gaussian_residuals_are_observed_less_fitted():
    table = (
        fp.Simulation(n_subjects=30, link=fp.TobitLink()).sample(1).sample(frac=1, random_state=0)
    )
    fit = quick_fit("y ~ x", table, link=fp.TobitLink())
    fitted = fit.fitted(np.unique(table["time"])).to_series()
    expected = table["y"].values - fitted[list(zip(table["subject"], table["time"], strict=True))]
    np.testing.assert_allclose(fit.residuals(), expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
def test_quantile_residuals_are_standard_normal(link):
    cell = simulation(link, n_subjects=150)
    process = fp.LatentGaussianProcess(fp.BSplineBasis(9))
    fit = quick_fit("y ~ x", cell.sample(1), link=cell.link, process=process)
    assert kstest(fit.residuals("quantile"), "norm").pvalue > 0.01


def test_summary_and_notebook_view(small_fit):
    for text in (repr(small_fit.summary()), small_fit._repr_html_()):
        assert all(
            part in text for part in ("y ~ x", "40 subjects", "converged after", "Intercept")
        )
        assert f"{small_fit.noise_variance:.4g}" in text


def line_of(summary, name):
    return next((line for line in summary.splitlines() if line.startswith(name)), "")


@pytest.mark.slow(strict=True)
def test_the_summary_names_the_components_that_acted(small_table, small_fit):
    assert not line_of(small_fit.summary(), "Constraint")
    assert "SmoothPrior" in line_of(small_fit.summary(), "Prior")
    options = {"constraint": fp.AdaptiveTruncation(), "stopping": fp.AfterIterations(3)}
    fit = quick_fit("y ~ x", small_table, **options)
    assert fit.history["rejection_rate"].max() > 0
    for name in ("AdaptiveTruncation", "PropagationStart", "GibbsSampler", "MLStep"):
        assert name in fit.summary()


def test_the_summary_of_a_start_names_nothing_that_only_iterations_use(small_table):
    options = {"constraint": fp.AdaptiveTruncation(), "stopping": fp.AfterIterations(0)}
    summary = quick_fit("y ~ x", small_table, **options).summary()
    assert "PropagationStart" in summary
    for name in ("AdaptiveTruncation", "GibbsSampler", "MLStep"):
        assert name not in summary


@pytest.mark.parametrize(("lower", "is_named"), [(None, False), (0, True)])
def test_the_summary_names_the_sampler_only_if_it_has_rows_to_draw(lower, is_named):
    link = fp.TobitLink(lower)
    fit = quick_fit("y ~ x", fp.Simulation(n_subjects=30, link=link).sample(1), link=link)
    assert "MLStep" in fit.summary()
    assert ("GibbsSampler" in fit.summary()) == is_named


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("constraint", [fp.Unconstrained(), fp.KernelShrinkage(5)], ids=repr)
def test_the_summary_leaves_out_a_constraint_whose_prior_was_overruled(small_table, constraint):
    given, plain = (
        quick_fit("y ~ x", small_table, prior=fp.SmoothPrior(), constraint=one)
        for one in (constraint, None)
    )
    np.testing.assert_array_equal(given.coef(), plain.coef())
    assert given.summary() == plain.summary()


def test_the_history_has_the_objective_the_time_and_the_effective_size(small_table):
    began = time.perf_counter()
    fit = quick_fit("y ~ x", small_table, start=fp.FlatStart(), n_draws=32)
    elapsed, history = time.perf_counter() - began, fit.history
    for name in ("log_posterior", "seconds", "effective_size"):
        assert history[name].dims == ("iteration",)
        assert np.isfinite(history[name]).all()
    # A move of one standard error in one parameter changes the objective by 0.5.
    assert history["log_posterior"][-1] == pytest.approx(fit.log_posterior(), abs=0.25)
    assert history["log_posterior"][0] < fit.log_posterior() - 10
    assert history["seconds"].min() > 0
    assert history["seconds"].sum() < elapsed
    shares = history["effective_size"] / (fit.settings["n_chains"] * history["n_draws"])
    assert 0.02 < shares.median() < 1
