"""A posterior in ArviZ, of either major version."""

import arviz as az
import numpy as np
import pytest
from matplotlib import pyplot

import fpmodel as fp
from tests.amcem.samplers.cases import simulation
from tests.helpers import quick_fit


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Variables y in .* look discrete")
@pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arvizs_plain_calls():
    table = simulation("ordinal", n_subjects=20, n_times=6).sample(1)
    fit = quick_fit("y ~ x", table, link=fp.OrdinalLink())
    drawn = fit.sample(60, chains=2, tune=60, seed=1, n_jobs=1, progress=False).to_arviz([0.2, 0.9])
    assert {"coef", "noise_variance", "thresholds", "share"} == set(drawn.posterior.data_vars)
    assert {"diverging", "energy", "lp", "tree_depth"} <= set(drawn.sample_stats.data_vars)
    assert drawn.log_likelihood["y"].shape == (2, 60, 20)
    assert np.isfinite(az.summary(drawn)["r_hat"].astype(float).max())
    assert len(az.compare({"one": drawn, "same": drawn})) == 2
    assert az.loo(drawn).n_data_points == 20
    az.plot_trace(drawn)
    az.plot_energy(drawn)
    if hasattr(az, "plot_ppc"):
        az.plot_ppc(drawn, num_pp_samples=20)
    else:
        az.plot_ppc_dist(drawn)
    pyplot.close("all")
