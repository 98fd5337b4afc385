"""What a fit of counts answers, against the raw data and closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

import fpmodel as fp
from tests.counts import count_table, latent_table, negative_binomial
from tests.helpers import quick_fit

START, FORMULA = {"stopping": fp.AfterIterations(0)}, "y ~ x + offset(log(weeks))"
TIMES = np.linspace(0, 1, 5)


def raw_rates(table, count="y", exposure="weeks"):
    """(x, time)."""
    totals = table.groupby(["x", "time"])[[count, exposure]].sum()
    return (totals[count] / totals[exposure]).unstack().to_numpy()


@pytest.mark.parametrize(
    ("formula", "link", "columns"),
    [
        (FORMULA, fp.NegativeBinomialLink(), ("y", "weeks")),
        ("k ~ x", fp.BinomialLink("n"), ("k", "n")),
    ],
)
def test_comparisons_are_of_the_totals_per_unit_of_exposure(formula, link, columns):
    table = count_table(400)
    fit, (control, treated) = (
        quick_fit(formula, table, link=link, **START),
        raw_rates(table, *columns),
    )
    for kind, raw in (("ratio", treated / control), ("difference", treated - control)):
        found = fit.comparisons("x", TIMES, kind=kind).squeeze()
        assert np.all(abs(found["estimate"] - raw) < found["se"] * 0.6)


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_arms_with_equal_rates_and_unequal_spread_have_a_ratio_of_one():
    rng = np.random.default_rng(1)
    table = latent_table(3000, 5, rng, sd=0, effect=0)
    sds = np.where(table["x"], 0.9, 0.3)
    latent = table["latent"] + sds * rng.standard_normal(3000)[table["subject"]] - sds**2 / 2
    fit = quick_fit(
        "y ~ x", table.assign(y=rng.poisson(np.exp(latent))), link=fp.PoissonLink(), **START
    )
    ours, by_model = (
        each.comparisons("x", over=(0, 1), kind="ratio") for each in (fit, fit.with_model_errors())
    )
    assert abs(ours["estimate"] - 1) < 4 * ours["se"] < abs(by_model["estimate"] - 1)


def test_dropout_at_random_and_a_long_baseline_leave_the_rates_unbiased():
    rng = np.random.default_rng(1)
    table = latent_table(3000, 5, rng).eval("weeks = 2 + 6 * (time == 0)")
    table["y"] = rng.poisson(np.exp(table["latent"]) * table["weeks"])
    # The treated leave after a high rate.
    leaves = (table["y"] / table["weeks"] > 6) & (table["x"] == 1) & (rng.random(len(table)) < 0.5)
    seen = table[leaves.groupby(table["subject"]).cumsum() - leaves == 0]
    found = quick_fit(FORMULA, seen, link=fp.PoissonLink(), **START).comparisons("x", [1]).squeeze()
    whole, left = (np.diff(raw_rates(each)[:, -1]).item() for each in (table, seen))
    assert abs(found["estimate"] - whole) < 2 * found["se"] < abs(left - whole) / 2


def test_predictions_are_per_unit_of_exposure():
    table = count_table()
    fit = quick_fit(FORMULA, table, link=fp.NegativeBinomialLink(), **START)
    found = fit.predict(table[["x"]][:1], [0.5]).squeeze()
    expected = np.exp(fit.coef(0.5).sel(term="Intercept").item() + fit.covariance(0.5).item() / 2)
    assert found["population_expected"] == pytest.approx(expected)
    assert found["expected"] == pytest.approx(expected)
    with pytest.raises(AttributeError, match="no noise variance"):
        _ = fit.noise_variance
    with pytest.raises(ValueError, match="no odds"):
        fit.comparisons("x", kind="odds_ratio")


@pytest.mark.slow(strict=True)
def test_forecasts_of_counts_hold_the_new_ones():
    table = count_table(400, level=2.5)
    is_last = table["time"] == 1
    fit = quick_fit(
        FORMULA, count_table(400, seed=2, level=2.5), link=fp.NegativeBinomialLink(), **START
    )
    found = fit.forecast(table.assign(y=table["y"].mask(is_last)), level=0.8)
    np.testing.assert_array_equal(found["observation"], np.flatnonzero(is_last))
    y = table["y"][is_last].to_numpy()
    for share in ((y < found["lower"]).mean(), (y > found["upper"]).mean()):
        assert abs(share - 0.1) < 4 * np.sqrt(0.09 / 400)
    ratios = y / found["expected"]
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20


def test_a_forecast_of_a_measurement_is_its_normal_interval():
    rng = np.random.default_rng(1)
    table = latent_table(60, 5, rng)
    table["y"] = table["latent"] + (0.3 + 0.5 * table["x"]) * rng.standard_normal(300)
    fit = quick_fit(["y ~ x", "noise ~ x"], table, link=fp.GaussianLink(), **START)
    planned = table[:10].assign(y=table["y"].mask(table["time"] == 1))[::-1]
    found, curves = fit.forecast(planned), fit.predict(planned, [1]).squeeze()
    noise = fit.intervals(table=table[["x"]][4:10:5])["estimate"].values.ravel()
    sds = np.sqrt(curves["latent_sd"].values ** 2 + noise)
    # The Monte Carlo standard error of such a quantile is 0.019 standard deviations.
    for name, z in (("lower", norm.ppf(0.025)), ("median", 0), ("upper", norm.ppf(0.975))):
        errors = (found[name].values[::-1] - curves["latent"].values) / sds - z
        assert np.abs(errors).max() < 4 * 0.019
    with pytest.raises(ValueError, match="no row to forecast"):
        fit.forecast(table)


def test_yes_and_no_have_no_interval(small_fit, small_table):
    with pytest.raises(ValueError, match="predict gives its chances"):
        small_fit.forecast(small_table.drop(columns="y"))


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("size", "zero", "link", "advice"),
    [
        (1, 0, fp.PoissonLink(), r"overdispersed.*link=NegativeBinomialLink\(\)"),
        (1e6, 0.2, fp.NegativeBinomialLink(), r"share of zeros.*link=ZeroInflated\(.*Binomial"),
    ],
)
def test_the_check_finds_overdispersion_and_excess_zeros(size, zero, link, advice):
    rng = np.random.default_rng(1)
    table = latent_table(100, 20, rng, level=2)
    table["y"] = negative_binomial(rng, table["latent"], size) * (rng.random(2000) > zero)
    with pytest.warns(fp.DataWarning, match=advice) as caught:
        quick_fit("y ~ x", table, link=link, **START)
    advised = str(caught[0].message).partition("Try link=")[2].partition(". ")[0]
    fit = quick_fit(
        "y ~ x",
        table,
        link=eval(advised, {name: getattr(fp, name) for name in fp.__all__}),
        **START,
    )
    residuals = fit.residuals()
    assert abs(residuals.mean()) < 4 / np.sqrt(2000)
    assert abs(residuals.std() - 1) < 4 / np.sqrt(4000)
