"""The draws that a fit keeps and a constraint sees."""

import attrs
import numpy as np
import pytest
import xarray as xr
from scipy.stats import kstest

import fpmodel as fp
from tests.helpers import quick_fit

FLAT = fp.Simulation(n_subjects=300, n_times=6)
CASES = {
    "flat": FLAT,
    "nested": attrs.evolve(FLAT, n_curves=3),
    "logit": attrs.evolve(FLAT, link=fp.LogitLink()),
}


def fitted(truth, **options):
    plain = {"stopping": fp.AfterIterations(4)}
    options = plain | {"link": truth.link, "subject": truth.subject} | options
    return quick_fit("y ~ x", truth.sample(1), **options)


def test_the_kept_curves_have_their_exact_distribution_given_the_latent_values():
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


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("case", CASES)
def test_what_is_kept_changes_no_estimate(case):
    whole, thinned = (fitted(CASES[case], draws_megabytes=size) for size in (100, 1))
    assert thinned.draws.sizes["subject"] < whole.draws.sizes["subject"] / 4
    xr.testing.assert_equal(thinned.history["coef"], whole.history["coef"])
    assert all(np.isfinite(each).all() for each in thinned.draws.data_vars.values())


def test_a_constraint_is_handed_the_roughness_of_every_draw():
    seen = []

    class Reading(fp.SmoothnessConstraint):
        def adapt(self, state, step):
            seen.append(step.roughness)
            return step.proposal, state

    fit = fitted(FLAT, constraint=Reading(), prior=fp.SmoothPrior())
    xr.testing.assert_equal(fit.coef(), fitted(FLAT).coef())
    kept = fit.draws["roughness"].isel(iteration=0).values
    np.testing.assert_allclose(seen[0], kept.reshape(16, 300).T, rtol=1e-6)
    assert fit.history["mean_roughness"][0] == pytest.approx(seen[0].mean())
