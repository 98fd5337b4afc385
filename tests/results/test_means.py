"""Adjusted means, p-values at each time, pairs and cumulative grades, and what the summary
shows."""

import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from tests.helpers import quick_fit
from tests.visits import WEEKS, by_visit, planned_trial


@pytest.fixture(scope="module")
def table():
    table = planned_trial("graded", 150, np.random.default_rng(1), effect=0.8)
    doses = np.array(["high", "low", "none"])[table["subject"] % 3]
    return table.assign(y=table["full"], dose=doses)


@pytest.fixture(scope="module")
def fit(table):
    return by_visit(table, "graded", "y ~ dose + arm")


def test_comparisons_are_differences_of_the_means(fit):
    means = fit.means("dose", cumulative=True)
    assert means["estimate"].dims == ("dose", "time", "level")
    assert set(means) == set(fit.bands())
    pairs = fit.comparisons("dose", pairwise=True, reference="none", cumulative=True)
    assert pairs["comparison"].values.tolist() == ["high - none", "low - none", "low - high"]
    for name in pairs["comparison"].values:
        first, second = (means["estimate"].sel(dose=each) for each in name.split(" - "))
        np.testing.assert_allclose(
            pairs["estimate"].sel(comparison=name), first - second, atol=1e-9
        )
    alone = fit.comparisons("dose", values=["high", "low"], cumulative=True)
    xr.testing.assert_allclose(pairs.sel(comparison=["low - high"]), alone)


def test_a_cumulative_chance_is_the_raw_share_with_its_binomial_error(table):
    fit = by_visit(table, "graded", "y ~ arm")
    means = fit.means("arm", 12, cumulative=True).squeeze()
    assert means["level"].values.tolist() == [1, 2, 3]
    each = fit.means("arm", 12)["estimate"].squeeze().values
    np.testing.assert_allclose(means["estimate"], each[:, ::-1].cumsum(axis=1)[:, -2::-1])
    last = table.query("week == 12")
    raw = np.array([[np.mean(y >= k) for k in (1, 2, 3)] for _, y in last.groupby("arm")["y"]])
    assert np.abs((means["estimate"] - raw) / means["se"]).max() < 0.35
    np.testing.assert_allclose(means["se"], np.sqrt(raw * (1 - raw) / 75), rtol=0.25)


@pytest.mark.parametrize("kind", ["difference", "odds_ratio"])
def test_a_p_value_agrees_with_its_limits_at_and_between_visits(kind):
    table = planned_trial("yes/no", 150, np.random.default_rng(1), effect=1.5)
    fit = quick_fit("full ~ arm", table, time="week")
    found, null = fit.comparisons("arm", kind=kind), kind != "difference"
    excludes = (found["lower"] > null) | (found["upper"] < null)
    assert 0 < excludes.mean() < 1
    assert excludes.equals(found["p_value"] < 0.05)


def test_arms_that_are_coded_as_numbers_are_pointed_out(table):
    fit = by_visit(table.assign(arm=table["subject"] % 3), formula="y ~ arm")
    with pytest.warns(fp.DataWarning, match=r"numbers \[0, 1, 2\].* write C\(arm\)"):
        fit.means("arm")


def test_what_cannot_be_compared_is_named(table, fit):
    with pytest.raises(ValueError, match="the reference 'mid' is not among"):
        fit.comparisons("dose", reference="mid")
    with pytest.raises(ValueError, match="cumulative=True needs grades"):
        by_visit(table.assign(y=table["y"] > 1), "yes/no").means("arm", cumulative=True)


@pytest.mark.parametrize(
    ("kind", "link", "name"),
    [("yes/no", fp.LogitLink(), "odds ratio"), ("counted", fp.PoissonLink(), "rate ratio")],
)
def test_the_summary_leads_with_the_study_and_its_results(kind, link, name):
    table = planned_trial(kind, 100, np.random.default_rng(2), effect=0.5).dropna()
    fit = quick_fit("y ~ arm + constant(base)", table, link=link, time="week")
    text = fit.summary()
    words, bands = " ".join(text.split()), np.exp(fit.bands(WEEKS, scale="link"))
    counts = table.query("arm == 1").groupby("week").size()
    assert f"arm = 1 50 {counts.sum()} {' '.join(map(str, counts))}" in words
    assert f"Log-likelihood {fit.log_likelihood().sum():,.2f}" in words
    for term, caption in [
        ("arm", f"{name.capitalize()}s for"),
        ("constant(base)", f"Constant {name}s"),
    ]:
        last = bands.sel(term=term, time=12)
        cell = f"{last['estimate']:.3g} ({last['lower']:.3g}, {last['upper']:.3g})"
        assert cell in text.split(caption)[1]
    order = [
        "Log-likelihood",
        "Subjects and rows",
        "Coefficient curves",
        "Tests",
        "\nBasis",
        "\nRun",
    ]
    assert sorted(order, key=text.index) == order


def test_a_run_that_has_not_converged_says_so_before_its_results(small_table):
    with pytest.warns(fp.ConvergenceWarning):
        text = quick_fit("y ~ x", small_table, max_iter=3).summary()
    assert text.index("not converged") < text.index("Coefficient curves")
