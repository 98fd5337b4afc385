"""Predictions, likelihoods and residuals with terms of the row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal, norm

import fpmodel as fp
from tests.row_terms import CURVES, TABLE, start_fit

pytestmark = pytest.mark.filterwarnings("error::fpmodel.DataWarning")
TIMES = np.arange(1.0, 7)
PATH = pd.DataFrame({"subject": "new", "time": [2, 4, 5], "v": [1.0, -2, 3], "x": 0.5, "c": 2})


@pytest.fixture(scope="module")
def fit():
    return start_fit("event ~ x + v + constant(c)")


def mean_of(fit, rows, **options):
    """From the reported curves alone, at each row's time."""
    coef = fit.coef(rows["time"], **options).values
    mean = coef[0] + coef[1] * rows["x"] + coef[2] * rows["v"] + coef[3] * rows["c"]
    return mean.to_numpy()


@pytest.mark.parametrize("standardized", [True, False])
def test_a_value_is_carried_forward_to_the_next_row(fit, standardized):
    rows = pd.DataFrame({"time": [2, 3.9, 4, 4.5, 5], "v": [1, 1, -2, -2, 3], "x": 0.5, "c": 2})
    found = fit.predict(PATH[::-1], rows["time"], standardized=standardized)
    np.testing.assert_allclose(found["latent"][0], mean_of(fit, rows, standardized=standardized))
    chance = norm.cdf(mean_of(fit, rows) / np.sqrt(1 + fit.noise_variance))
    for name in ("probability", "population_probability"):
        np.testing.assert_allclose(found[name][0], chance)


def test_nothing_is_assumed_outside_a_subjects_rows(fit):
    with pytest.warns(
        fp.DataWarning, match="2 of 3 predictions are NaN.* 'new' at time 1: .* of v"
    ):
        found = fit.predict(PATH, [1, 3, 6])
    for name in ("latent", "probability", "population_probability"):
        assert np.isnan(found[name][0]).values.tolist() == [True, False, True]
    with pytest.warns(fp.DataWarning, match="1 of 2 predictions are NaN"):
        bands = fit.probability_bands(PATH, [3, 6])
    assert np.isnan(bands["simultaneous_lower"][0]).values.tolist() == [False, True]


def test_rows_at_one_time_that_disagree_settle_nothing(fit):
    table = pd.concat([PATH, PATH.iloc[[0]], PATH.iloc[[1]].assign(v=7)])
    with pytest.warns(fp.DataWarning, match="rows at one time disagree"):
        found = fit.predict(table, [3, 4, 4.5, 5])["latent"][0]
    assert np.isnan(found).values.tolist() == [False, True, True, False]


def test_without_times_a_value_holds_throughout(fit):
    found = fit.predict(PATH[["v", "x", "c"]], TIMES)["latent"]
    np.testing.assert_allclose(found[1], mean_of(fit, PATH.iloc[[1] * 6].assign(time=TIMES)))


def test_future_rows_move_the_forecast_and_not_the_likelihood(fit):
    rows = TABLE[TABLE.subject == 3]
    planned = rows.assign(event=rows.event.where(rows.time < 4))
    higher = planned.assign(v=planned.v + (planned.time == 5))
    one, other = (fit.predict(each, TIMES) for each in (planned, higher))
    expected = fit.coef(TIMES).sel(term="v") * (TIMES == 5)
    np.testing.assert_allclose((other - one)["latent"][0], expected, atol=1e-10)
    assert (one["latent_sd"] < 1).all()
    xr.testing.assert_allclose(fit.log_likelihood(higher), fit.log_likelihood(rows[rows.time < 4]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PATH.drop(columns="v"), "no column 'v'"),
        (PATH.drop(columns="subject"), "no column 'subject'. Add one"),
        (PATH.drop(columns="time"), "'v' varies within subject 'new'"),
        (PATH.assign(c=[1, 2, 3]), "'c' varies within subject 'new'"),
        (PATH.assign(v="high"), "'v' must hold numbers"),
    ],
)
def test_refusals(fit, table, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(table, [3])


def test_an_unseen_level_in_a_future_row_is_refused():
    with pytest.raises(ValueError, match="'state' has the level 'max'"):
        start_fit("event ~ state").predict(PATH.assign(state=["low", "max", "off"]), [4])


def moments_of(fit, rows):
    """The mean and the covariance of one subject's W, and that of its curve."""
    s, wide = np.linspace(0, 1, 2001), CURVES["f"]
    curve = xr.DataArray(np.interp(s, wide.columns, wide.loc[rows.subject.iloc[0]]), {"s": s})
    mean = mean_of(fit, rows) + (curve * fit.surface("f", s, rows.time)).integrate("s").values
    covariance = fit.covariance(rows.time).values
    return mean, covariance + fit.noise_variance * np.eye(len(rows)), covariance


def test_a_measured_outcome_against_gaussian_algebra():
    fit, rows = start_fit(), TABLE[TABLE.subject == 3]
    mean, total, covariance = moments_of(fit, rows)
    expected = multivariate_normal(mean, total).logpdf(rows.y)
    for found in (fit.log_likelihood().sel(subject=3), fit.log_likelihood(rows, curves=CURVES)):
        assert found.item() == pytest.approx(expected, abs=1e-4)
    latent = mean + covariance @ np.linalg.solve(total, rows.y - mean)
    np.testing.assert_allclose(fit.fitted(TIMES).sel(subject=3), latent, atol=1e-4)
    np.testing.assert_allclose(fit.residuals()[rows.index], rows.y - latent, atol=1e-4)
    precision = np.linalg.inv(total)
    left_out = precision @ (rows.y - mean) / np.sqrt(np.diag(precision))
    np.testing.assert_allclose(fit.residuals("quantile")[rows.index], left_out, atol=1e-4)


def test_a_binary_likelihood_against_simple_monte_carlo():
    fit, size = start_fit("event ~ x + v + constant(c) + functional(f)"), 20_000
    for subject in range(4):
        rows = TABLE[TABLE.subject == subject]
        mean, _, covariance = moments_of(fit, rows)
        latent = np.random.default_rng(subject).multivariate_normal(mean, covariance, size)
        chances = norm.cdf(np.where(rows.event, latent, -latent) / fit.noise_variance**0.5).prod(1)
        found = np.exp(fit.log_likelihood(rows, curves=CURVES).item())
        assert abs(found - chances.mean()) < 4 * chances.std() / np.sqrt(size)
