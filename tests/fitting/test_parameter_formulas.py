"""Formulas for the noise, the thresholds and a likelihood's named parameters."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import fpmodel as fp
from tests.counts import latent_table, negative_binomial
from tests.helpers import quick_fit

START = {"stopping": fp.AfterIterations(0)}


def table_of(draw, n_subjects=300, **design):
    rng = np.random.default_rng(1)
    table = latent_table(n_subjects, 6, rng, **design)
    return table.assign(y=draw(rng, table))


def noisy(rng, table):
    """x triples the noise's variance."""
    return table["latent"] + 0.5 * 3 ** (table["x"] / 2) * rng.standard_normal(len(table))


def shifting_grades(rng, table):
    """The middle grade is three times as wide at the last visit."""
    latent = table["latent"] + 0.7 * rng.standard_normal(len(table))
    return 1 * (latent > 0.5) + (latent > np.where(table["time"] == 1, 2.0, 1.0))


def uneven_sizes(rng, table):
    return negative_binomial(rng, table["latent"] + 2, np.where(table["x"], 1, 10))


def uneven_zeros(rng, table):
    is_zero = rng.random(len(table)) < expit(-2.5 + 2 * table["x"])
    return rng.poisson(np.exp(table["latent"] + 1)) * ~is_zero


CASES = {
    "measured": (noisy, fp.GaussianLink(), "noise ~ x", "log_noise_variance[x]", np.log(3)),
    "censored": (
        lambda rng, table: noisy(rng, table).clip(lower=0.5),
        fp.TobitLink(lower=0.5),
        "noise ~ x",
        "log_noise_variance[x]",
        np.log(3),
    ),
    "yes/no": (
        lambda rng, table: noisy(rng, table) > 1.3,
        fp.ProbitLink(),
        "noise ~ x",
        "log_noise_variance[x]",
        np.log(3),
    ),
    "grades": (
        shifting_grades,
        fp.OrdinalLink(),
        "thresholds ~ C(time)",
        "log_gap[1|2][C(time)[T.1.0]]",
        np.log(3),
    ),
    "size": (uneven_sizes, fp.NegativeBinomialLink(), "size ~ x", "log_size[x]", -np.log(10)),
    "zero": (uneven_zeros, fp.ZeroInflated(fp.PoissonLink()), "zero ~ x", "logit_zero[x]", 2),
}


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("name", CASES)
def test_each_finds_its_truth(name):
    draw, link, formula, coefficient, truth = CASES[name]
    fit = quick_fit(["y ~ x", formula], table_of(draw), link=link)
    assert fit.converged
    found = fit.intervals().sel(parameter=coefficient)
    assert abs(found["estimate"] - truth) < 4 * found["se"] < 2 * abs(truth)
    assert coefficient in fit.summary()
    assert coefficient in fit.history["parameter"]
    residuals = fit.residuals("quantile")
    assert abs(residuals.std() - 1) < 4 / np.sqrt(2 * residuals.size)


@pytest.mark.parametrize("name", ["measured", "grades", "size", "zero"])
def test_the_check_names_the_formula_and_is_then_content(name):
    draw, link, formula, *_ = CASES[name]
    table = table_of(draw)
    with pytest.warns(fp.DataWarning, match="Try the formulas") as caught:
        quick_fit("y ~ x", table, link=link, **START)
    advised = ast.literal_eval(re.search(r"formulas (\[.*\])", str(caught[0].message))[1])
    assert advised == ["y ~ x", formula]
    quick_fit(advised, table, link=link, **START)


def test_chances_and_new_outcomes_follow_the_thresholds():
    table = table_of(shifting_grades)
    fit = quick_fit(["y ~ x", "thresholds ~ C(time)"], table, link=fp.OrdinalLink(), **START)
    raw = (table["y"] == 1).groupby(table["time"]).mean().loc[[0, 1]]
    errors = np.sqrt(raw * (1 - raw) / 300)
    chances = fit.predict(times=[0, 1, 0.95])["population_probability"].sel(level=1).mean("subject")
    assert np.all(abs(chances[:2] - raw.to_numpy()) < errors.to_numpy())
    # A time between visits has the thresholds of the nearest.
    assert abs(chances[2] - chances[1]) < 0.02
    simulated = (fit.simulate(seed=1)["y"] == 1).groupby(table["time"]).mean().loc[[0, 1]]
    assert np.all(abs(simulated - raw) < 4 * errors)
    assert fit.comparisons("x", [0, 1])["se"].notnull().all()


def test_a_term_that_is_only_in_the_thresholds_can_move_the_first_too():
    table = table_of(shifting_grades, n_subjects=60)
    formulas = ["y ~ 1", "thresholds ~ x + time"]
    fit = quick_fit(formulas, table, link=fp.OrdinalLink(), **START)
    assert fit.coef(0)["term"].values.tolist() == ["Intercept", "constant(x)"]


def test_the_terms_units_and_reference_level_change_nothing():
    table, options = table_of(noisy, n_subjects=60), {"link": fp.GaussianLink()} | START
    first = quick_fit(["y ~ x", "noise ~ x"], table, **options)
    second = quick_fit(["y ~ x", "noise ~ I(5 - 1000 * x)"], table, **options)
    groups = pd.DataFrame({"x": [0, 1]})
    ours, theirs = first.intervals(table=groups), second.intervals(table=groups)
    xr.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-3)
    # The information is differenced to one side, which the sign decides.
    xr.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.05)
    variances = first.intervals(table=groups)["estimate"].values.ravel()
    assert first.noise_variance == pytest.approx(np.sqrt(variances.prod()))


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (["y ~ x", "size ~ x"], "'size' is no parameter of GaussianLink. Its own are noise"),
        (["noise ~ x", "y ~ x"], "The first formula is the outcome's"),
        (["y ~ x", "noise ~ x", "noise ~ time"], "two formulas"),
        (["y ~ x", "noise ~ constant(x)"], "plain terms"),
        (["y ~ x", "noise ~ 0 + C(x)"], "needs its intercept"),
        (["y ~ x", "noise ~ x + I(2 * x)"], r"'noise ~ I\(2 \* x\)' is aliased"),
        (["y ~ x", "noise ~ I(time - time.mean())"], "depends on other"),
        (["y ~ x", "noise ~ sex"], "no column 'sex'"),
        (["y ~ x", "noise ~ y"], "cannot explain itself"),
        (["y ~ x", 3], "must look like"),
        ([], "must look like"),
    ],
)
def test_a_mistake_is_named(formulas, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(formulas, table_of(noisy, n_subjects=20), link=fp.GaussianLink())


def test_a_covariate_of_a_parameter_alone_is_not_compared():
    fit = quick_fit(["y ~ 1", "noise ~ x"], table_of(noisy, 40), link=fp.GaussianLink(), **START)
    with pytest.raises(ValueError, match="no term of the mean"):
        fit.comparisons("x")
