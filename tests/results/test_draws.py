import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.special import log_ndtr

import fpmodel as fp
from tests.amcem.samplers.cases import LINKS, simulation
from tests.helpers import quick_fit


def test_draws_cover_every_iteration_and_agree_with_the_outcomes(small_table, small_fit):
    draws = small_fit.draws
    assert draws["weights"].dims == ("iteration", "chain", "draw", "subject", "basis")
    np.testing.assert_array_equal(draws.iteration, small_fit.history.iteration)
    rows = small_table.iloc[draws.observation.values]
    np.testing.assert_array_equal(draws.observation_subject, rows["subject"])
    assert np.all((draws["latent"] > 0).values == rows["y"].to_numpy())
    assert "thinned" not in draws.attrs["kept"]


@pytest.mark.slow
def test_a_budget_thins_and_says_so_but_changes_no_estimate(small_table):
    options = {"n_draws": 16, "tolerance": 1e-9, "max_iter": 70}
    with pytest.warns(fp.ConvergenceWarning):
        full, thin = (
            quick_fit("y ~ x", small_table, draws_megabytes=size, **options) for size in (100, 0.9)
        )
    assert sum(array.nbytes for array in thin.draws.values()) <= 0.9e6
    assert "4 of 16 draws and 5 of 40 subjects" in thin.summary()
    xr.testing.assert_identical(thin.history, full.history)
    same = full.draws.sel(subject=thin.draws.subject, observation=thin.draws.observation)
    for name in thin.draws:
        np.testing.assert_allclose(thin.draws[name][:-1], same[name][:-1, :, 3::4], atol=1e-5)


def test_a_file_takes_the_draws_in_place_of_thinning(small_table, small_fit, tmp_path):
    fit = quick_fit("y ~ x", small_table, draws_megabytes=0.01, draws_file=tmp_path / "draws.nc")
    assert fit.draws.sizes == small_fit.draws.sizes
    xr.testing.assert_equal(fit.draws.sel(iteration=7), small_fit.draws.sel(iteration=7))
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "draws.nc").rename(tmp_path / "moved.nc")
    assert fp.load(tmp_path / "fit.nc").draws.sizes == fit.draws.sizes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("link", LINKS)
def test_arviz_takes_any_iteration(link):
    cell = simulation(link, n_subjects=20, n_times=6)
    table = cell.sample(1).astype({"subject": str})
    fit = quick_fit("y ~ x", table, link=cell.link, n_draws=16)
    for iteration in (None, 5):
        data = fit.to_arviz(iteration)
        assert np.isfinite(az.ess(data)["latent"]).all()
        assert np.isfinite(az.rhat(data)["curve"]).all()
        assert len(az.summary(data, var_names=["roughness"])) == 20
        loo = az.loo(data)
        assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
    few = fit.to_arviz(subjects=["3"])
    az.plot_trace(few, var_names=["roughness"])
    az.plot_rank(few, var_names=["roughness"])
    plt.close("all")


def test_exported_draws_are_that_iterations(small_table, small_fit):
    data = small_fit.to_arviz(iteration=5)
    np.testing.assert_array_equal(
        data.posterior["latent"], small_fit.draws["latent"].sel(iteration=5)
    )
    first = np.flatnonzero(small_table["time"] == small_table["time"].min())
    signs = 2 * small_table["y"].to_numpy()[first] - 1
    sd = np.sqrt(small_fit.history.noise_variance.sel(iteration=5).item())
    expected = log_ndtr(signs * data.posterior["curve"].values[..., 0] / sd)
    np.testing.assert_allclose(data.log_likelihood["y"].sel(observation=first), expected, atol=1e-9)
    with pytest.raises(ValueError, match="iteration must be from 1"):
        small_fit.to_arviz(iteration=0)
    with pytest.raises(ValueError, match="subject 99"):
        small_fit.to_arviz(subjects=[99])
