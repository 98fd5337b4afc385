import arviz as az
import attrs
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
    assert "cut" not in draws.attrs["kept"]


@pytest.mark.slow
def test_a_budget_cuts_the_draws_and_says_so_but_changes_no_estimate(small_table):
    options = {"n_draws": 16, "tolerance": 1e-9, "max_iter": 70}
    with pytest.warns(fp.ConvergenceWarning):
        full, cut = (
            quick_fit("y ~ x", small_table, draws_megabytes=size, **options) for size in (100, 0.9)
        )
    assert sum(array.nbytes for array in cut.draws.values()) <= 0.9e6
    assert "the last 4 of 16 draws and 5 of 40 subjects" in cut.summary()
    xr.testing.assert_identical(*(fit.history.drop_vars("seconds") for fit in (cut, full)))
    same = full.draws.sel(subject=cut.draws.subject, observation=cut.draws.observation)
    for name in cut.draws:
        np.testing.assert_allclose(cut.draws[name][:-1], same[name][:-1, :, -4:], atol=1e-5)


@pytest.mark.slow(strict=True)
def test_a_file_takes_the_draws_whatever_the_budget(small_table, small_fit, tmp_path):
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


@attrs.frozen
class Sticky(fp.Sampler):
    """Gibbs's, but each step is taken only with this `chance`."""

    chance: float

    def sample(self, target, start, n_draws, rng):
        moves = fp.GibbsSampler().sample(target, start, n_draws, rng)[0]
        states = np.concatenate([start[:, None], moves], axis=1)
        n_moves = np.cumsum(rng.random((len(start), n_draws)) < self.chance, axis=1)
        return np.take_along_axis(states, n_moves[:, :, None], axis=1), {}


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("iteration", [None, 2])
def test_exported_draws_are_consecutive_so_a_slow_sampler_shows_as_slow(small_table, iteration):
    def latent(chance):
        options = {"n_draws": 512, "refresh": False, "stopping": fp.AfterIterations(2)}
        fit = quick_fit("y ~ x", small_table, sampler=Sticky(chance), **options)
        assert "cut to the last" in fit.summary()
        return fit.to_arviz(iteration, subjects=range(8)).posterior["latent"]

    slow, fast = latent(0.2), latent(1.0)
    # Keeping every second draw would raise this share to 0.36.
    has_moved = (slow.diff("draw") != 0).any("observation")
    assert abs(has_moved.mean() - 0.2) < 4 * np.sqrt(0.2 * 0.8 / has_moved.size)
    sizes = [az.ess(draws.to_dataset())["latent"].median() for draws in (slow, fast)]
    assert sizes[0] < sizes[1] / 2


def test_the_effective_size_falls_when_the_chains_mix_slowly(small_table):
    options = {"n_draws": 64, "stopping": fp.AfterIterations(4)}
    fast, slow = (
        quick_fit("y ~ x", small_table, refresh=False, sampler=Sticky(chance), **options).history
        for chance in (1.0, 0.2)
    )
    assert slow["effective_size"].median() < fast["effective_size"].median() / 2
