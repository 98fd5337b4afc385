"""Nothing is reported or tested where the rows say nothing of it."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from tests.helpers import quick_fit
from tests.trials import trial

AT_START = {"stopping": fp.AfterIterations(0)}
MEASURED = AT_START | {"link": fp.TobitLink()}
SCHEDULES = {
    "5 visits": np.arange(5),
    "8 visits": np.arange(8),
    "30 visits": np.arange(30),
    "3 before the start": np.arange(-2, 18),
    "irregular": np.sort(np.random.default_rng(0).random((1000, 6)) * (np.arange(6) > 0)) * 4,
}


def begun_after_baseline(times, n=1000):
    """Both arms improve at once, and the treatment does nothing."""
    table = trial(times, n, lambda time, trt: 0.5 - (time > 0))
    return table.assign(on=table["trt"] * (table["time"] > 0))


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("outcome", ["z", pytest.param("y", marks=pytest.mark.slow)])
def test_a_treatment_that_is_0_at_baseline_takes_up_no_common_change(schedule, outcome):
    table = begun_after_baseline(SCHEDULES[schedule])
    fit = quick_fit(f"{outcome} ~ on", table, **MEASURED if outcome == "z" else AT_START)
    assert np.all(
        fit.tests().sel(term="on")[["p_value", "constant_p_value"]].to_dataarray() > 0.001
    )
    times = np.unique([0, *np.quantile(table["time"], np.linspace(0, 1, 30), method="nearest")])
    for found in (fit.bands(times).sel(term="on"), fit.comparisons("on", times).squeeze()):
        assert np.array_equal(np.isnan(found["estimate"]), times <= 0)
        assert np.array_equal(np.isnan(found["upper"]), times <= 0)
        assert np.nanmax(np.abs(found["estimate"] / found["se"])) < 4
        assert "does not vary" in found.attrs["notes"]
    assert np.isnan(fit.coef([0])).values.ravel().tolist() == [False, True]


def test_a_mean_over_time_keeps_to_where_the_covariate_varies():
    fit = quick_fit("y ~ on", begun_after_baseline(np.arange(5), 100))
    with pytest.warns(fp.DataWarning, match="not reported at time 0, where"):
        whole = fit.comparisons("on", over=(0, 4))
    later = fit.comparisons("on", over=(1, 4))
    assert whole["estimate"].item() == pytest.approx(later["estimate"].item())
    with pytest.raises(ValueError, match="does not vary"):
        fit.comparisons("on", over=(0, 0.5))
    with pytest.warns(fp.DataWarning, match="does not vary"):
        chances = fit.probability_bands(pd.DataFrame({"on": [0, 1]}), [0])
    assert np.isnan(chances["estimate"]).values.ravel().tolist() == [False, True]
    assert "on is not reported at time 0" in fit.summary()
    assert np.isfinite(fit.predict(times=[0])["probability"]).all()


def test_an_arm_has_no_curve_after_its_follow_up_ends():
    table = trial(np.random.default_rng(1).random((200, 6)), 200, lambda time, trt: time)
    fit = quick_fit("y ~ trt", table[(table["trt"] == 0) | (table["time"] < 0.5)], **AT_START)
    assert np.isnan(fit.bands([0.4, 0.6])["se"]).values.tolist() == [[False, False], [False, True]]


def test_a_rare_level_is_not_taken_to_be_absent_between_its_rows():
    table = trial(np.random.default_rng(2).random((300, 6)), 300, lambda time, trt: time)
    table["site"] = np.minimum(table["subject"] // 5, 11).astype(str)
    assert np.isfinite(quick_fit("z ~ site", table, **MEASURED).coef()).all()


def test_a_band_shows_no_shape_between_visits():
    means = dict(zip([0, 1, 2, 3, 10], [3.5, 3.5, 6.0, 4.0, 3.4], strict=True))
    table = trial([*means], 200, lambda time, trt: pd.Series(time).map(means).to_numpy())
    fit, times = quick_fit("z ~ 1", table, **MEASURED), np.linspace(0, 10, 81)
    found, at_visits = (fit.bands(each).squeeze() for each in (times, [*means]))
    for first, last in pairwise(means):
        between = found["estimate"].sel(time=slice(first, last)).values
        assert np.ptp(between) == pytest.approx(abs(between[-1] - between[0]))
    line = np.interp(times, [*means], at_visits["estimate"])
    assert np.all((found["lower"] < line) & (line < found["upper"]))
    assert found["se"].min() == pytest.approx(at_visits["se"].min())
    # The spline dips after the first visit, and the band owns up to that.
    curve = fit.coef(times).squeeze()
    assert curve[:8].min() < 3.3
    assert np.all((found["lower"] < curve) & (curve < found["upper"]))


def test_a_polynomial_keeps_its_shape_between_visits():
    table = trial([0, 1, 2], 200, lambda time, trt: time**2)
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(3))
    found = quick_fit("z ~ 1", table, process=process, **MEASURED).bands([1.5]).squeeze()
    assert abs(found["estimate"] - 2.25) < 3 * found["se"] < 0.25


@pytest.mark.parametrize("item_sd", [0, 0.6])
def test_a_covariate_of_items_that_all_share_has_no_p_value(item_sd, recwarn):
    rng, names = np.random.default_rng(3), ["id", "item", "time"]
    table = pd.MultiIndex.from_product([range(24), range(10), range(4)], names=names).to_frame(
        False
    )
    table["cond"], table["group"] = table["item"] % 2, table["id"] % 2
    table["y"] = 0.7 * rng.standard_normal(24)[table["id"]] + rng.standard_normal(len(table))
    table["y"] += item_sd * rng.standard_normal(10)[table["item"]]
    table["y"] += 0.5 * rng.standard_normal(240)[10 * table["id"] + table["item"]]
    fit = quick_fit("y ~ cond + group", table, subject=["id", "item"], **MEASURED)
    for term, is_withheld in [("cond", item_sd > 0), ("group", False)]:
        assert np.isnan(fit.tests()["p_value"].sel(term=term)) == is_withheld
        assert np.isnan(fit.bands([1])["lower"].sel(term=term)) == is_withheld
        mean = fit.comparisons(term, over=(0, 3))
        assert np.isnan(mean["p_value"]) == is_withheld
        assert np.isfinite(mean["estimate"])
    assert any("(1 | item)" in str(each.message) for each in recwarn) == (item_sd > 0)


@pytest.mark.filterwarnings("ignore:.* rows repeat a subject")
def test_two_visits_leave_the_noise_unidentified_unless_rows_are_repeated():
    fit = quick_fit("z ~ trt", trial([0, 1], 100, lambda time, trt: time), **MEASURED)
    with pytest.warns(fp.DataWarning, match="noise variance is unidentified"):
        assert np.isnan(fit.intervals()["lower"]).all()
    assert "unidentified" in fit.summary()
    twice = quick_fit("z ~ trt", trial([0, 0, 1, 1], 100, lambda time, trt: time), **MEASURED)
    noise = twice.intervals().sel(parameter="noise_variance")
    assert abs(noise["estimate"] - 0.36) < 3 * noise["se"] < 0.15


def dip_and_recovery(n=1000):
    rng, days = np.random.default_rng(1), [0, 2, 14, 42, 90, 365]
    scores = [55, 25, 50, 72, 85, 94] + 9 * rng.normal(size=(n, 1)) + 8 * rng.normal(size=(n, 6))
    return pd.DataFrame({"subject": np.repeat(range(n), 6), "time": days * n, "y": scores.ravel()})


def test_each_of_a_few_visits_has_its_own_mean():
    table = dip_and_recovery()
    raw = table.groupby("time")["y"].mean()
    bands = quick_fit("y ~ 1", table, **MEASURED).bands(raw.index).squeeze()
    assert np.all(np.abs(bands["estimate"] - raw.to_numpy()) < bands["se"] / 4)


def test_a_tiny_chance_keeps_a_tiny_band_between_visits():
    fit = quick_fit("y ~ 1", dip_and_recovery(), **AT_START, link=fp.TobitLink(upper=100))
    bands = fit.probability_bands(pd.DataFrame(index=[0]), [1, 5, 8, 18])
    assert bands["upper"].max() < 0.01
