"""Crossed units."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fpmodel as fp
from tests.helpers import quick_fit
from tests.terms import experiment, observed, visits

FORMULA = "z ~ constant(condition) + arm + (1 | item)"
TABLE = experiment(30, 12, np.random.default_rng(1))
MEASURED = {"link": fp.GaussianLink(), "stopping": fp.AfterIterations(0)}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(FORMULA, TABLE, link=fp.GaussianLink())


def test_a_balanced_design_gives_the_t_test_between_items():
    level = fp.LatentGaussianProcess(fp.PolynomialBasis(1))
    fit = quick_fit(FORMULA, TABLE, process=level, prior=fp.FlatPrior(), **MEASURED)
    means = TABLE.groupby("item")["z"].mean()
    exact = stats.ttest_ind(means[1::2], means[::2])
    found = fit.bands(0).sel(term="constant(condition)")
    # The sandwich takes the noise's part from 29 degrees of freedom, and not from the model.
    assert (found["estimate"] / found["se"]).item() == pytest.approx(exact.statistic, rel=0.06)
    assert found["df"].item() == pytest.approx(exact.df, rel=0.1)
    # A covariate of the subjects has their degrees of freedom.
    assert fit.bands(0)["df"].sel(term="arm").item() == pytest.approx(28, rel=0.05)
    assert fit.settings["prior"] == fp.FlatPrior()


def test_each_item_has_a_curve(fit):
    truth = TABLE.groupby("item")["item_effect"].first()
    found = fit.fitted(unit="item").mean("time")
    within = truth - truth.groupby(truth.index % 2).transform("mean")
    # An item's mean of 30 rows has the standard error 0.6 / sqrt(30).
    assert np.std(found - within.to_numpy()) < 1.5 * 0.11 < np.std(within)
    assert fit.covariance(unit="item").mean().item() == pytest.approx(truth.var(), rel=0.35)
    assert "12 'item' units" in fit.summary()


def test_averages_are_over_new_items():
    table = experiment(40, 30, np.random.default_rng(2), sd=1.0).eval("y = z > 1")
    fit = quick_fit("y ~ 1 + (1 | item)", table, stopping=fp.AfterIterations(0))
    count, chance = 30_000, fit.predict(pd.DataFrame(index=[0]), [0.5])
    drawn = fit.simulate(pd.DataFrame({"subject": range(count), "time": 0.5}), seed=1)["y"]
    for name in ("probability", "population_probability"):
        assert abs(chance[name].item() - drawn.mean()) < 4 * drawn.sem()
    assert abs(drawn.mean() - table["y"].mean()) < 0.04


def test_an_item_that_is_a_nested_unit_too_is_crossed_and_is_part_of_each_curve():
    rng, table = np.random.default_rng(3), visits(24 * 10, 4)
    table = table.eval("id = subject // 10").eval("item = subject % 10").eval("cond = item % 2")
    effects = rng.standard_normal((2, 10))[:, table["item"]]
    latent = (
        0.7 * rng.standard_normal(24)[table["id"]] + 0.6 * effects[0] + effects[1] * table["time"]
    )
    table = observed(table, latent + 0.3 * rng.standard_normal(240)[table["subject"]], rng)
    fit = quick_fit(
        "z ~ constant(cond) + (1 | item) + (1 | id)", table, subject=["id", "item"], **MEASURED
    )
    assert 0 < fit.tests()["p_value"].sel(term="constant(cond)") < 1
    assert fit.comparisons("cond", over=(0, 1))["df"] < 12
    new = pd.DataFrame({"id": 99, "item": [0, 2, 50], "cond": 0})
    found, items = fit.predict(new, [1])["latent"].values.ravel(), fit.fitted([1], unit="item")
    np.testing.assert_allclose(found - fit.coef(1)[0].item(), [*items[[0, 2], 0], 0], atol=1e-10)


@pytest.mark.slow(strict=True)
def test_a_file_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = fp.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.bands(), fit.bands())
    xr.testing.assert_allclose(loaded.log_likelihood(TABLE), fit.log_likelihood())
    xr.testing.assert_allclose(loaded.covariance(unit="item"), fit.covariance(unit="item"))


def test_the_order_of_rows_and_the_items_labels_change_nothing():
    table = TABLE.assign(item="word " + (TABLE["item"] + 10).astype(str)).sample(
        frac=1, random_state=1
    )
    first, second = (quick_fit(FORMULA, each, **MEASURED) for each in (TABLE, table))
    xr.testing.assert_allclose(first.bands(), second.bands())


@pytest.mark.parametrize(
    ("items", "cause"),
    [(4, r"too few.*Add C\(item\)"), (501, "501 levels.*limit is 500"), (1500, "in one row")],
)
def test_too_few_items_or_too_many(items, cause):
    table = observed(visits(200, 8), np.zeros(1600), np.random.default_rng(1))
    with pytest.raises(ValueError, match=cause):
        quick_fit("y ~ (1 | item)", table.assign(item=table.index % items))


def test_resampling_subjects_alone_is_refused(fit):
    with pytest.raises(ValueError, match="'item' as fixed"):
        fp.bootstrap(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")
def test_the_posterior_draws_the_items_variance():
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(1))
    fit = quick_fit(FORMULA, TABLE, process=process, **MEASURED)
    posterior = fit.sample(300, chains=1, tune=200, seed=1, progress=False)
    np.testing.assert_allclose(posterior.bands(0)["se"], fit.bands(0)["se"], rtol=0.3)
    ratio = posterior.covariance(0, unit="item") / fit.covariance(0, unit="item")
    assert 0.9 < ratio < 1.7
