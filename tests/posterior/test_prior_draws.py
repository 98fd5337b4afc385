"""The prior's draws and the covariates, in a posterior's export."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import fpmodel as fp
from tests.helpers import quick_fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")]


def test_arviz_plain_calls_on_priors_work(small_table, small_fit, tmp_path):
    small_fit.sample(400, chains=1, tune=100, seed=1, progress=False).save(
        tmp_path / "posterior.nc"
    )
    drawn = fp.load(tmp_path / "posterior.nc").to_arviz()
    prior, posterior = drawn["prior"], drawn["posterior"]
    assert set(prior.data_vars) == set(posterior.data_vars)
    assert (prior["coef"].std("draw") > 3 * posterior["coef"].std("draw")).all()
    # The noise's share s has the density (s (1 - s))^2 on the logit scale, which is a Beta(2, 2).
    noise = prior["noise_variance"].values
    shares, truth = noise / (1 + noise), stats.beta(2, 2)
    for values, expected in [(shares, truth.mean()), ((shares - 0.5) ** 2, truth.var())]:
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(az.ess(values))
    rows = drawn["constant_data"]["observation"].values
    np.testing.assert_array_equal(drawn["constant_data"]["x"], small_table["x"].iloc[rows])
    assert drawn["prior_predictive"]["y"].shape == (1, 400, len(small_table))
    if hasattr(az, "psens"):
        az.plot_dist_comparison(drawn, var_names=["noise_variance"])
        az.plot_ppc(drawn, group="prior", num_pp_samples=5)
        sensitivity = az.psens(drawn, component="prior")
    else:
        az.plot_prior_posterior(drawn, var_names=["noise_variance"])
        sensitivity = az.psense(drawn, group="prior")
    assert np.isfinite(sensitivity["coef"]).all()


class Ridge(fp.Prior):
    def log_density(self, problem, parameters):
        return -np.sum(parameters.coef**2) - np.log(parameters.noise_variance) ** 2


@pytest.mark.filterwarnings("ignore:prior=")
def test_a_prior_that_may_be_improper_has_no_draws(small_table):
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(1))
    fit = quick_fit("y ~ x", small_table, process=process, prior=Ridge())
    posterior = fit.sample(10, chains=1, tune=20, seed=1, progress=False)
    with pytest.warns(
        fp.DataWarning, match="the prior's draws are left out: .* may not be a proper"
    ):
        assert not hasattr(posterior.to_arviz(), "prior")
