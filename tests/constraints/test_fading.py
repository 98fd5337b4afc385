"""Neither the start nor the length of a run decides the default's answer."""

import numpy as np

import fpmodel as fp
from tests.helpers import quick_fit


def fit(table, **settings):
    return fp.AMCEM(**settings).fit("y ~ x", table, domain=(0, 1), seed=1, progress=False)


def test_a_flat_start_ends_where_the_default_does():
    table = fp.Simulation(n_subjects=600).sample(1)
    usual, flat = fit(table), fit(table, start=fp.FlatStart())
    error = usual.intervals()["se"].sel(parameter="noise_variance")
    assert flat.converged
    assert abs(flat.history["noise_variance"][0] - usual.noise_variance) > 5 * error
    assert abs(flat.noise_variance - usual.noise_variance) < error / 2
    assert np.all(np.abs(flat.coef() - usual.coef()) < usual.bands()["se"] / 2)


def test_a_large_table_has_shed_the_starts_bias_when_it_stops():
    table = fp.Simulation(n_subjects=20_000).sample(1)
    usual = fit(table)
    path = usual.history["noise_variance"].values
    later = fit(table, start=fp.StartAt(usual), stopping=fp.AfterIterations(40))
    limit = later.history["noise_variance"][10:].mean().item()
    error = usual.intervals()["se"].sel(parameter="noise_variance").item()
    assert path[0] - limit > 3 * error
    assert abs(usual.noise_variance - limit) < error / 2


def test_with_maximum_likelihood_steps_the_start_is_nearly_the_fixed_point():
    """For measurements EP is exact, so the prior's pull in the run must be the mode's."""
    table = fp.Simulation(n_subjects=60, link=fp.TobitLink()).sample(1)
    parts = {"constraint": fp.KernelShrinkage(10), "mstep": fp.MLStep(), "link": fp.TobitLink()}
    start, end = (fit(table, stopping=fp.AfterIterations(n), **parts) for n in (0, 60))
    assert np.all(np.abs(end.coef() - start.coef()) < start.bands()["se"] / 5)
    assert abs(end.noise_variance / start.noise_variance - 1) < 0.01


def test_frozen_bounds_do_not_hand_the_curves_to_the_noise(small_table):
    parts = {"constraint": fp.AdaptiveTruncation(0.1, 8), "stopping": fp.AfterIterations(200)}
    history = quick_fit("y ~ x", small_table, **parts).history
    assert history["rejection_rate"][-1] > 0.1
    assert history["noise_variance"].max() < 2 * history["noise_variance"][0]


def test_bounds_that_cannot_be_met_are_released(small_table):
    def rejection_rate(release):
        constraint = fp.AdaptiveTruncation(0.1, 25, release=release)
        run = quick_fit(
            "y ~ x", small_table, constraint=constraint, stopping=fp.AfterIterations(40)
        )
        return run.history["rejection_rate"][-1]

    assert rejection_rate(release=True) == 0 < 0.3 < rejection_rate(release=False)
