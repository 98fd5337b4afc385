"""Slopes, groups, crossed items, smooth terms and weights, as ArviZ gets them."""

import copy

import arviz as az
import attrs
import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.results.arviz.quantities import reported
from fpmodel.results.chains import diagnose
from tests import terms
from tests.helpers import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore:the model misses the data")


def fitted(formula, table, by=None, n_iterations=0, **options):
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4), by=by)
    stopping, link = fp.AfterIterations(n_iterations), fp.GaussianLink()
    return quick_fit(formula, table, process=process, stopping=stopping, link=link, **options)


@pytest.fixture(scope="module")
def table():
    """`stress` has an sd of 10, so that a slope for it scaled would show."""
    rng = np.random.default_rng(1)
    table = terms.diary(30, 8, rng)
    item, sleep = rng.integers(8, size=len(table)), rng.normal(size=len(table))
    table["z"] += 0.6 * rng.normal(size=8)[item]
    table = table.assign(item=item, sleep=sleep, family=table["subject"] // 2)
    return table.assign(stress=10 * table["stress"], age=20.0 + table["subject"])


@pytest.fixture(scope="module")
def fit(table):
    formula = "z ~ constant(stress + s(age)) + (stress | subject) + (1 | item)"
    return fitted(formula, table, by="arm", n_iterations=8)


def rms(covariance):
    return np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1).mean(axis=-1))


def test_the_variables_are_those_that_the_fit_reports(fit, table):
    record, times = fit._record, np.unique(table["time"])
    found = reported(record, [[record.parameters]], None).isel(chain=0, draw=0)
    estimates = fit.intervals()["estimate"]
    for kind in ("sd", "correlation"):
        values = found[f"slope_{kind}"].to_series()
        assert values.index.tolist() == [f"stress | subject, arm = {arm}" for arm in (0, 1)]
        names = [f"{kind}[{name}]" for name in values.index]
        np.testing.assert_allclose(values, estimates.sel(parameter=names))
    np.testing.assert_allclose(found["group_sd"], rms(fit.covariance(times)))
    between = fit.fitted(times, unit="item").var("item", ddof=1).mean() ** 0.5
    np.testing.assert_allclose(found["fitted_item_sd"], between)
    centre = reported(record, [[fit._distribution.centre]], None)["smooth_age"][0, 0]
    bands = fit.smooth_bands("age", centre["age_value"].values)
    np.testing.assert_allclose(centre, bands["estimate"])


@pytest.mark.parametrize("options", [{"kind": "history"}, {"kind": "parameters", "n_draws": 8}])
def test_nothing_is_constant_and_the_items_sd_is_kept_apart(fit, table, options):
    data = fit.to_arviz(**options)
    names = {"slope_sd", "slope_correlation", "group_sd", "fitted_item_sd", "smooth_age"}
    assert names < set(data.posterior.data_vars)
    summary = az.summary(data)
    assert np.isfinite(summary["r_hat"].astype(float)).all()
    assert len(summary) <= 40
    expected = rms(fit.covariance(np.unique(table["time"]), unit="item"))
    np.testing.assert_allclose(data.constant_data["item_sd"], expected)
    assert "item_sd" not in data.posterior


def test_an_e_step_has_the_slopes_for_a_unit_of_the_covariate(fit):
    data, own = fit.to_arviz(), fit.slopes()
    drawn = data.posterior["slope_deviation"].mean(["chain", "draw"])
    assert np.abs((drawn.values - own["deviation"]) / own["sd"]).max() < 1
    assert {"slope_sd", "slope_correlation", "group_sd", "item_sd"} < set(data.em_history.data_vars)
    assert "slope_deviation[3, stress]" in az.summary(fit.to_arviz(subjects=[3])).index


@pytest.mark.slow(strict=True)
def test_an_outer_units_slope_is_given_once(table):
    formula = "z ~ constant(stress + sleep) + (stress | family) + (sleep | subject)"
    fit = fitted(formula, table, subject=["family", "subject"])
    draws = fit.to_arviz().posterior
    for unit, count in (("family", 15), ("subject", 30)):
        drawn, own = draws[f"{unit}_slope_deviation"].mean(["chain", "draw"]), fit.slopes(unit=unit)
        assert drawn.shape == (count, 1)
        assert np.abs((drawn.values - own["deviation"]) / own["sd"]).max() < 1


def test_the_diagnosis_sees_chains_that_differ_only_in_the_items_sd(fit):
    rng = np.random.default_rng(1)
    first, second = (
        [
            attrs.evolve(point, item_variances=point.item_variances * factor * rng.uniform(1, 2))
            for point in fit._distribution.draws(12, np.random.default_rng(1))
        ]
        for factor in (1, 100)
    )
    sound = ("draw", np.zeros(24, dtype=bool))
    chains = ("draw", np.repeat([0, 1], 12))
    statistics = xr.Dataset({"chain": chains, "diverging": sound, "reached_max_treedepth": sound})
    troubles = diagnose(fit._record, first + second, statistics).troubles
    assert troubles[0].startswith("R-hat of item_sd is")


def test_log_likelihoods_are_weighted(table):
    table = table.assign(weight=table["subject"] % 3)
    weighted, plain = fitted("z ~ 1", table, weights="weight"), fitted("z ~ 1", table)
    first, second = (each.to_arviz(kind="parameters", n_draws=5) for each in (weighted, plain))
    values = first.log_likelihood["y"].mean(["chain", "draw"])
    assert np.all(values["subject"] % 3 > 0)
    # Weights of 1 and 2 add up to their effective number when multiplied by 3 / 5.
    expected = weighted.log_likelihood() * (values["subject"] % 3) * 3 / 5
    np.testing.assert_allclose(values, expected, rtol=0.1)
    with pytest.warns(UserWarning, match="different sampling weights"):
        copy.deepcopy([first, second])
