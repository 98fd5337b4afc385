import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.helpers import quick_fit


def test_truncation_tightens_then_freezes(small_table):
    fit = quick_fit("y ~ x", small_table, constraint=fp.AdaptiveTruncation(0.1, freeze_after=8))
    history = fit.history
    assert list(history.phase[[0, 7, 8, -1]]) == ["tighten", "tighten", "settle", "final"]
    # The bounds follow the raw scale, whose noise can outweigh one late step.
    assert np.all(history.roughness_bound[4:8].values < history.roughness_bound[:4].values)
    assert np.ptp(history.roughness_bound[7:].values) == 0
    assert history.mean_roughness[-1] < 0.7 * history.mean_roughness[0]


def test_truncation_truncates_as_it_comes_and_the_default_does_not(small_table, small_fit):
    history = quick_fit("y ~ x", small_table, constraint=fp.AdaptiveTruncation()).history
    assert (history["rejection_rate"][1:] > 0.02).all()
    assert history["mean_roughness"][1:].mean() < 0.9 * small_fit.history["mean_roughness"].mean()
    assert small_fit.settings["constraint"] is None
    assert not small_fit.history["rejection_rate"].any()


def test_the_papers_validation_function_picks_the_rate(small_table):
    constraint = fp.AdaptiveTruncation(rejection_rate="validation", freeze_after=6)
    history = quick_fit("y ~ x", small_table, constraint=constraint).history
    # Rejection can only push the curves away from W, so AV is smallest near 0.
    assert np.median(history.constraint_rate[:6]) == 0
    assert history.roughness_bound[5] < history.roughness_bound[0]


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [fp.AdaptiveTruncation(), fp.KernelShrinkage()])
def test_the_chosen_smoothing_does_not_depend_on_the_seed(constraint, small_table):
    fits = [quick_fit("y ~ x", small_table, constraint=constraint, seed=seed) for seed in (1, 2)]
    assert fits[0].settings["constraint"] == fits[1].settings["constraint"] != constraint


def test_strong_shrinkage_leaves_the_covariance_at_the_kernel(small_table):
    def correlation(strength):
        fit = quick_fit("y ~ x", small_table, constraint=fp.KernelShrinkage(strength))
        return fit.covariance().values

    kernel = correlation(1e6)
    near, far = (np.abs(correlation(strength) - kernel).max() for strength in (1e4, 1))
    assert near < 0.01 < 0.1 < far


@pytest.mark.parametrize(
    "settings",
    [{"rejection_rate": 1}, {"rejection_rate": "av"}, {"freeze_after": -1}, {"max_tries": 0}],
)
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        fp.AdaptiveTruncation(**settings)


def one_level_each(mean):
    """Subjects who differ by a constant, with noise variance 0.25; `w` is measured, `y` binary."""
    rng, subjects = np.random.default_rng(0), np.repeat(range(60), 8)
    times = np.tile(np.linspace(0, 1, 8), 60)
    latent = mean(times) + rng.normal(size=60)[subjects] + 0.5 * rng.normal(size=len(times))
    return pd.DataFrame({"subject": subjects, "time": times, "w": latent, "y": latent > 0})


@pytest.mark.parametrize("end", [1, 1.8])
def test_truncation_holds_when_the_mean_has_all_the_roughness(end):
    table = one_level_each(lambda times: 1.5 * np.sin(6 * times))
    parts = {"process": fp.LatentGaussianProcess(), "constraint": fp.AdaptiveTruncation(0.1, 15)}
    fit = quick_fit("y ~ 1", table, domain=(0, end), **parts)
    assert fit.converged
    assert 0.25 / 2 < fit.noise_variance < 0.25 * 2


def test_a_steep_trend_does_not_leak_into_the_kernel():
    parts = {"link": fp.TobitLink(), "constraint": fp.KernelShrinkage(10)}
    flat, steep = (
        quick_fit("w ~ 1", one_level_each(trend), **parts).covariance(0.5).item()
        for trend in (lambda times: 0 * times, lambda times: 1000 * times)
    )
    assert steep == pytest.approx(flat, rel=0.05)


def test_a_low_rate_is_honoured_with_few_draws(small_table):
    fit = quick_fit("y ~ x", small_table, constraint=fp.AdaptiveTruncation(0.01, freeze_after=1))
    # The largest of 16 draws, as every subject's bound, would reject 1 in 17.
    assert fit.history.rejection_rate[1] < 0.5 / 17


@pytest.mark.slow
def test_frozen_bounds_do_not_hand_the_curves_to_the_noise(small_table):
    parts = {"constraint": fp.AdaptiveTruncation(0.1, 8), "stopping": fp.AfterIterations(200)}
    history = quick_fit("y ~ x", small_table, **parts).history
    assert history["rejection_rate"][-1] > 0.1
    noise = history["noise_variance"].values
    assert noise[100:].mean() < 2 * noise[0]
    assert noise[150:].mean() < noise[20:70].mean() + noise[20:70].std()


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.filterwarnings("ignore:subjects hardly differ")
def test_bounds_that_cannot_be_met_are_released(small_table):
    def rejection_rate(release):
        constraint = fp.AdaptiveTruncation(0.4, 25, release=release)
        run = quick_fit(
            "y ~ x", small_table, constraint=constraint, stopping=fp.AfterIterations(40)
        )
        return run.history["rejection_rate"][-1]

    assert rejection_rate(release=True) == 0 < 0.3 < rejection_rate(release=False)
