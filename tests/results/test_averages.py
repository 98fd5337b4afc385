"""Comparisons follow the outcomes that were seen, whatever the subjects are like."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fpmodel as fp
from tests.helpers import quick_fit
from tests.trials import trial

AT_START = {"stopping": fp.AfterIterations(0)}
MEASURED = AT_START | {"link": fp.TobitLink()}


def visits(n, count):
    table = pd.DataFrame({"subject": np.arange(n), "trt": np.arange(n) % 2})
    return table.merge(pd.DataFrame({"time": np.arange(count)}), how="cross")


def raw_difference(table, values):
    """Of the subjects' means by the trapezoid rule, and its standard error."""
    wide = table.assign(y=values).pivot(index=["trt", "subject"], columns="time", values="y")
    means = pd.Series(np.trapezoid(wide.astype(float)) / (wide.shape[1] - 1), wide.index)
    return means[1].mean() - means[0].mean(), np.hypot(means[0].sem(), means[1].sem())


@pytest.fixture(scope="module")
def unequal():
    """The arms have one distribution at each visit, but correlations of 0.3 and 0.8."""
    table, rng = visits(3000, 6), np.random.default_rng(1)
    share = np.where(table["trt"], 0.8, 0.3)
    z = np.sqrt(share) * rng.standard_normal(3000)[table["subject"]]
    return table.assign(y=z + np.sqrt(1 - share) * rng.standard_normal(len(table)) > 1)


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize("link", [fp.ProbitLink(), fp.LogitLink()])
def test_a_correlation_that_differs_by_arm_makes_no_risk_difference(unequal, link):
    fit = quick_fit("y ~ trt", unequal, link=link, **AT_START)
    (raw, error), found = raw_difference(unequal, unequal["y"]), fit.comparisons("trt", over=(0, 5))
    assert abs(found["estimate"].item() - raw) < error / 4
    assert found["se"].item() == pytest.approx(error, rel=0.1)
    assert fit.tests()["p_value"].sel(term="trt") > 0.001
    by_model = fit.with_model_errors().comparisons("trt", over=(0, 5))["estimate"].item()
    assert abs(by_model - raw) > 2 * error
    chances = fit.probability_bands(pd.DataFrame({"trt": [0, 1]}), range(6))["estimate"]
    np.testing.assert_allclose(chances.mean("time"), unequal.groupby("trt")["y"].mean(), atol=0.002)


@pytest.mark.filterwarnings("ignore:the model misses")
def test_each_grade_follows_its_rows_when_the_arms_differ_in_spread():
    table = trial(np.arange(5), 2000, lambda time, trt: 0 * time)
    table["y"] = np.digitize(table["z"] * (1 + table["trt"]), [-0.8, 0, 0.8])
    fit = quick_fit("y ~ trt", table, link=fp.OrdinalLink(), **AT_START)
    found = fit.comparisons("trt", over=(0, 4)).squeeze()
    raw, errors = np.transpose([raw_difference(table, table["y"] == grade) for grade in range(4)])
    assert np.all(np.abs(raw) > 5 * errors)
    assert np.all(np.abs(found["estimate"] - raw) < errors / 3)
    np.testing.assert_allclose(found["se"], errors, rtol=0.15)


@pytest.mark.slow(strict=True)
def test_one_row_in_a_rare_grade_changes_no_error():
    table = trial(np.arange(6), 2500, lambda time, trt: 0.5 * trt)
    grades = np.digitize(table["z"], [-0.7, 0, 0.8])
    errors = []
    for y in (grades, grades + (table["z"] == table["z"].max())):
        fit = quick_fit("y ~ trt", table.assign(y=y), link=fp.OrdinalLink(), **AT_START)
        found = fit.comparisons("trt", [3]).squeeze()
        errors.append([*fit.bands([3])["se"].values.ravel(), *found["se"].values[:4]])
    np.testing.assert_allclose(*errors, rtol=0.05)
    assert -0.01 < found["lower"][-1] < 0.001
    assert 0 < found["upper"][-1] < 0.01


def by_size(has_gap, n=80):
    """Half of the people have 12 days, and half 2. With a gap, only the latter respond, by 2."""
    rng, sizes = np.random.default_rng(2), np.where(np.arange(n) // 2 % 2, 12, 2)
    person = np.repeat(np.arange(n), sizes)
    days = pd.DataFrame({"person": person, "subject": np.arange(len(person)), "trt": person % 2})
    days["y"] = 0.7 * rng.standard_normal(n)[person] + 0.5 * rng.standard_normal(len(days))
    days["y"] += days["trt"] * (2 * (sizes[person] == 2) if has_gap else 1)
    table = days.merge(pd.DataFrame({"time": range(4)}), how="cross")
    return table.assign(y=table["y"] + 0.5 * rng.standard_normal(len(table)))


# Where an effect differs between the treated, they are more spread out, and the check says so.
@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.parametrize("units", [{"subject": ["person", "subject"]}, {"cluster": "person"}])
@pytest.mark.parametrize("link", [fp.TobitLink(), fp.ProbitLink()])
def test_the_mean_is_over_the_innermost_units_or_over_the_named_ones(units, link):
    table = by_size(has_gap=True)
    table["y"] = table["y"] > 1 if link.standardized else table["y"]
    fit = quick_fit("y ~ trt", table, link=link, **units, **AT_START)
    with pytest.warns(fp.DataWarning, match="goes with the size.*unit='person'"):
        by_day = fit.comparisons("trt", over=(0, 3))
    by_person = fit.comparisons("trt", over=(0, 3), unit="person")
    assert (by_day.attrs["unit"], by_person.attrs["unit"]) == ("subject", "person")
    means = table.groupby(["trt", "person", "time"], as_index=False)["y"].mean()
    over_people, error = raw_difference(means.rename(columns={"person": "subject"}), means["y"])
    assert abs(by_person["estimate"].item() - over_people) < error / 4
    assert by_person["se"].item() == pytest.approx(error, rel=0.15)
    assert abs(by_day["estimate"].item() - raw_difference(table, table["y"])[0]) < error / 4


def test_no_gap_is_pointed_out_where_the_effect_is_the_same_for_all():
    fit = quick_fit("y ~ trt", by_size(has_gap=False), subject=["person", "subject"], **MEASURED)
    assert not fit.comparisons("trt", [0, 3]).attrs["notes"]
    with pytest.raises(ValueError, match="unit must be one of"):
        fit.comparisons("trt", [0], unit="time")


def test_the_errors_allow_for_sampled_covariates_unless_a_table_gives_them():
    table, rng = visits(400, 4), np.random.default_rng(3)
    base, level = rng.standard_normal((2, 400))
    table["base"] = base[table["subject"]]
    table["y"] = table["base"] * (1 - 0.8 * table["trt"]) + 0.3 * level[table["subject"]]
    table["y"] += 0.4 * rng.standard_normal(len(table))
    fit = quick_fit("y ~ trt * base", table, **MEASURED)
    slopes = fit.bands(range(4))["estimate"].sel(term="trt:base").values
    for times, slope in [({"over": (0, 3)}, np.trapezoid(slopes) / 3), ({"times": [2]}, slopes[2])]:
        sampled, given = (fit.comparisons("trt", **times, table=each) for each in (None, table))
        assert sampled["estimate"].item() == pytest.approx(given["estimate"].item())
        added = sampled["se"].item() ** 2 - given["se"].item() ** 2
        assert added == pytest.approx(slope**2 * base.var() / 400, rel=0.01)


def test_what_is_printed_beside_an_interval_is_its_centre():
    table = trial(np.arange(5), 120, lambda time, trt: 0.5 * trt * (time == 4)).drop(columns="y")
    fit = quick_fit("z ~ trt", table, link=fp.TobitLink())
    times = np.linspace(0, 4, 9)
    for found in (
        fit.bands(times),
        fit.comparisons("trt", times),
        fit.comparisons("trt", over=(1, 4)),
    ):
        np.testing.assert_allclose(
            (found["lower"] + found["upper"]) / 2, found["estimate"], atol=1e-9
        )
        half = stats.t.ppf(0.975, found["df"]) * found["se"]
        np.testing.assert_allclose(found["upper"] - found["estimate"], half, rtol=0.01)
    last = fit.bands([4]).sel(term="trt").squeeze()
    assert f"{last['estimate']:.3f} ({last['se']:.3f})" in fit.summary()


@pytest.mark.parametrize("changes", [True, False])
def test_a_factors_reference_level_changes_no_comparison(changes):
    table, rng = trial(np.arange(8), 60, lambda time, trt: 0 * time), np.random.default_rng(4)
    table["drug"] = rng.choice(list("abc"), 480) if changes else np.repeat(list("abc") * 20, 8)
    table["y"] = table["z"] + 0.8 * (table["drug"] == "c") * np.sin(table["time"]) > 0
    first, second = (
        quick_fit(f"y ~ C(drug, Treatment('{level}'))", table, **AT_START).comparisons(
            "drug", [2, 5], values=["a", "b"]
        )
        for level in "ac"
    )
    for name in ("estimate", "se"):
        np.testing.assert_allclose(first[name], second[name], atol=1e-3)


@pytest.mark.parametrize("n_treated", [1, 2, 3, 8])
@pytest.mark.parametrize("resampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_one_rule_says_what_has_a_p_value_and_a_band(n_treated, resampled, recwarn):
    table = trial(np.arange(4), 72, lambda time, trt: 0 * time).drop(columns="y")
    table["clinic"] = table["subject"] % 24
    table["trt"] = 1 * (table["clinic"] < n_treated)
    fit = quick_fit("z ~ trt", table, cluster="clinic", **MEASURED)
    errors = fp.bootstrap(fit, 24, seed=1, progress=False) if resampled else fit
    for call, name in [
        (lambda: errors.tests().sel(term="trt"), "p_value"),
        (lambda: errors.comparisons("trt", over=(0, 3)), "p_value"),
        (lambda: errors.comparisons("trt", [1]), "lower"),
        (lambda: errors.bands([1]).sel(term="trt"), "simultaneous_upper"),
    ]:
        recwarn.clear()
        assert np.isnan(call()[name]).all() == (n_treated <= 2)
        said = " ".join(str(each.message) for each in recwarn)
        assert ("one or two clusters" in said) == (n_treated <= 2)
        assert ("rough" in said) == (n_treated == 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model misses", "ignore:the bands' centre")
def test_the_bootstrap_resamples_the_same_estimate(unequal):
    table = unequal[unequal["subject"] < 1000]
    fit = quick_fit("y ~ trt", table, **AT_START)
    found = fp.bootstrap(fit, 40, seed=1, progress=False).comparisons("trt", over=(0, 5))
    raw, error = raw_difference(table, table["y"])
    assert abs(found["estimate"].item() - raw) < error / 4
    assert found["se"].item() == pytest.approx(error, rel=3 / np.sqrt(2 * 40))
