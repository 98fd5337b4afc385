"""A large table's E-steps, which draw only the curves that are kept or carry a chain on."""

import attrs
import numpy as np
import pytest
import xarray as xr
from scipy.stats import kstest, ttest_rel

import fpmodel as fp
from fpmodel.amcem.estep import expectation
from tests.helpers import quick_fit

FLAT = fp.Simulation(n_subjects=300, n_times=6)
CASES = {
    "flat": FLAT,
    "nested": attrs.evolve(FLAT, n_curves=3),
    "logit": attrs.evolve(FLAT, link=fp.LogitLink()),
}


def fitted(truth, **options):
    plain = {"constraint": fp.AdaptiveTruncation(), "stopping": fp.AfterIterations(4)}
    options = plain | {"link": truth.link, "subject": truth.subject} | options
    return quick_fit("y ~ x", truth.sample(1), **options)


@pytest.fixture
def as_large(monkeypatch):
    monkeypatch.setattr(expectation, "BLOCK_ROWS", 0)
    monkeypatch.setattr("fpmodel.fitting.iteration.LARGE_TABLE", 0)


def test_the_kept_curves_have_their_exact_law_given_the_latent_values(as_large):
    fit = fitted(FLAT)
    problem, at, draws = fit._record.problem, fit._record.parameters, fit.draws.isel(iteration=-1)
    values = problem.values(problem.panel.times[:6], at)
    latent = draws["latent"].values.reshape(4, 4, 300, 6)
    centres = problem.panel.design @ at.coef
    covariance = np.linalg.inv(np.linalg.inv(at.covariance) + values.T @ values / at.noise_variance)
    means = centres + (latent - centres @ values.T) @ values @ covariance / at.noise_variance
    normals = (draws["weights"].values - means) @ np.linalg.cholesky(np.linalg.inv(covariance))
    assert kstest(normals.ravel(), "norm").pvalue > 0.001
    plain = np.vecdot(draws["weights"].values @ problem.roughness, draws["weights"].values)
    np.testing.assert_allclose(draws["roughness"], plain, rtol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_the_draws_are_like_those_of_a_small_table(case, request):
    def squares():
        weights = fitted(CASES[case], stopping=fp.AfterIterations(0)).draws["weights"]
        return (weights**2).mean(["iteration", "chain", "draw"])

    small = squares()
    request.getfixturevalue("as_large")
    large = squares()
    assert not large.equals(small)
    assert np.abs(ttest_rel(large, small).statistic).max() < 4


@pytest.mark.parametrize("case", CASES)
def test_what_is_kept_changes_no_estimate(case, as_large):
    whole, thinned = (fitted(CASES[case], draws_megabytes=size) for size in (100, 1))
    assert thinned.draws.sizes["subject"] < whole.draws.sizes["subject"] / 4
    xr.testing.assert_equal(thinned.history["coef"], whole.history["coef"])
    assert all(np.isfinite(each).all() for each in thinned.draws.data_vars.values())


def test_a_constraint_is_handed_the_roughness_of_every_draw(as_large):
    seen = []

    class Reading(fp.AdaptiveTruncation):
        def adapt(self, state, step):
            seen.append(step.roughness)
            return super().adapt(state, step)

    fit = fitted(FLAT, constraint=Reading())
    xr.testing.assert_equal(fit.coef(), fitted(FLAT).coef())
    assert seen[0].shape == (300, 16)
    kept = fit.draws["roughness"].isel(iteration=0).mean(["chain", "draw"])
    assert abs(ttest_rel(seen[0].mean(axis=1), kept).statistic) < 4
    error = np.sqrt(seen[0].var(axis=1).mean() / (300 * 4))
    assert abs(fit.history["mean_roughness"][0] - seen[0].mean()) < 4 * error
