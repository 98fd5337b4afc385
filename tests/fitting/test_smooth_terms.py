"""s(x)."""

import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.data.smooth import Smooth
from tests.helpers import quick_fit
from tests.terms import bend, cohort

TABLE, AGES = cohort(200, 5, np.random.default_rng(1)), np.linspace(22, 78, 9)
MEASURED = {"link": fp.GaussianLink(), "stopping": fp.AfterIterations(0)}


@pytest.fixture(scope="module")
def fit():
    return quick_fit("z ~ arm + constant(s(age))", TABLE, **MEASURED)


def test_the_splines_are_orthonormal_and_their_penalty_is_their_roughness():
    x = np.random.default_rng(1).lognormal(size=300)
    smooth, fine = Smooth.learn("s(x)", 1, True, x), np.linspace(x.min(), x.max(), 20_001)
    values = smooth.values(x)
    np.testing.assert_allclose(values.T @ values / 300, np.eye(8), atol=1e-8)
    np.testing.assert_allclose(np.array([np.ones(300), x]) @ values, 0, atol=1e-6)
    bends = np.diff(smooth.values(fine), 2, axis=0) * 20_000**2
    scale = np.sqrt(smooth.roughness)
    np.testing.assert_allclose(
        bends.T @ bends / 20_000 / np.outer(scale, scale), np.eye(8), atol=0.01
    )
    np.testing.assert_allclose(
        np.diff(smooth.values(x.max() + np.arange(3)), 2, axis=0), 0, atol=1e-8
    )


def test_the_band_holds_the_curve_about_its_mean(fit):
    found = fit.smooth_bands("age", AGES)
    truth = bend(AGES) - bend(TABLE["age"]).mean()
    assert (abs(found["estimate"] - truth) < 4 * found["se"]).all()
    assert (found["se"] < 0.25).all()
    assert (found["simultaneous_lower"] < found["lower"]).all()
    assert abs(fit.smooth_bands("age", TABLE["age"][::5])["estimate"].mean()) < 1e-10
    assert fit.smooth_bands("age", 40, reference=40)["se"].item() == 0


@pytest.mark.slow(strict=True)
def test_comparisons_and_predictions_follow_the_same_curve(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for each in (fit, fp.load(tmp_path / "fit.nc")):
        band = each.smooth_bands("age", 70, reference=40)
        compared = each.comparisons("age", [0], values=[40, 70])
        assert compared["estimate"].item() == pytest.approx(band["estimate"].item())
        predicted = each.predict(TABLE[:2].assign(age=[40, 70])[["arm", "age"]], [0])["latent"]
        assert abs(np.diff(predicted.values.ravel()) - band["estimate"]) < band["se"] / 4


def test_a_bend_is_found_and_a_line_is_left_straight(fit):
    assert fit.tests()["linear_p_value"].sel(term="constant(s(age))") < 1e-6
    table = cohort(200, 5, np.random.default_rng(2), lambda age: age / 30)
    straight = quick_fit("z ~ constant(s(age))", table, **MEASURED)
    found = straight.smooth_bands("age", AGES, reference=50)
    assert (abs(found["estimate"] - (AGES - 50) / 30) <= 4 * found["se"]).all()
    tests = straight.tests().sel(term="constant(s(age))")
    assert tests["p_value"] < 1e-6 < 1e-3 < tests["linear_p_value"]


def test_a_smooth_effect_that_changes_over_time():
    table = cohort(200, 5, np.random.default_rng(3), lambda age: 0 * age)
    table["z"] += 2 * table["time"] * bend(table["age"])
    fit = quick_fit("z ~ s(age)", table, **MEASURED)
    found = fit.smooth_bands("age", AGES, [0, 1], reference=20)
    truth = xr.DataArray(np.outer([0, 2], bend(AGES)), found.coords)
    assert (abs(found["estimate"] - truth) < 4 * found["se"]).all()
    assert fit.tests()["constant_p_value"].sel(term="s(age)") < 1e-6


def test_a_covariate_that_changes_beside_a_second_smooth_term():
    table = TABLE.assign(dose=np.random.default_rng(4).uniform(0, 3, len(TABLE)))
    fit = quick_fit(
        "I(z + (dose - 1)**2) ~ constant(s(dose)) + s(age) + constant(arm)", table, **MEASURED
    )
    found = fit.smooth_bands("dose", [0.2, 2, 2.8], reference=1)
    assert (abs(found["estimate"] - [0.64, 1, 3.24]) < 4 * found["se"]).all()
    assert (found["se"] < 0.15).all()


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("z ~ s(arm)", "only 2 distinct values"),
        ("z ~ s(label)", "holds numbers"),
        ("z ~ s(age, k=5)", "no options"),
        ("z ~ arm * s(age)", "in no interaction"),
        ("z ~ s(time)", "follows from time"),
        (["z ~ age", "noise ~ s(age)"], "takes plain terms"),
    ],
)
def test_refusals(formula, cause):
    with pytest.raises(ValueError, match=cause):
        quick_fit(formula, TABLE.assign(label=np.where(TABLE["arm"], "a", "b")), **MEASURED)
