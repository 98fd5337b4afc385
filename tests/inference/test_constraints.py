import numpy as np
import pytest

import fpmodel as fp
from tests.helpers import quick_fit


def test_truncation_tightens_then_freezes(small_table):
    fit = quick_fit("y ~ x", small_table, constraint=fp.AdaptiveTruncation(freeze_after=8))
    history = fit.history
    assert list(history.phase[[0, 7, 8, -1]]) == ["tighten", "tighten", "settle", "final"]
    assert np.all(np.diff(history.roughness_bound[:8]) < 0)
    assert np.ptp(history.roughness_bound[7:].values) == 0
    assert history.mean_roughness[-1] < 0.7 * history.mean_roughness[0]


def test_the_papers_validation_function_picks_the_rate(small_table):
    constraint = fp.AdaptiveTruncation(rejection_rate="validation", freeze_after=6)
    history = quick_fit("y ~ x", small_table, constraint=constraint).history
    # Rejection can only push the curves away from W, so AV is smallest near 0.
    assert np.median(history.constraint_rate[:6]) == 0
    assert history.roughness_bound[5] < history.roughness_bound[0]


@pytest.mark.parametrize("constraint", [fp.AdaptiveTruncation(), fp.KernelShrinkage()])
def test_the_chosen_smoothing_does_not_depend_on_the_seed(constraint, small_table):
    fits = [quick_fit("y ~ x", small_table, constraint=constraint, seed=seed) for seed in (1, 2)]
    assert fits[0].settings["constraint"] == fits[1].settings["constraint"] != constraint


def test_strong_shrinkage_gives_the_kernel_which_is_the_same_in_reverse(small_table):
    def asymmetry(strength):
        fit = quick_fit("y ~ x", small_table, constraint=fp.KernelShrinkage(strength))
        covariance = fit.covariance().values
        return np.abs(covariance - covariance[::-1, ::-1]).max()

    assert asymmetry(1e5) < 0.01 < 0.1 < asymmetry(1)


@pytest.mark.parametrize(
    "settings",
    [{"rejection_rate": 1}, {"rejection_rate": "av"}, {"freeze_after": -1}, {"anchor": -1}],
)
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        fp.AdaptiveTruncation(**settings)
