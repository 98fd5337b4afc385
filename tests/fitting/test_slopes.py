"""Random slopes, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fpmodel as fp
from tests.helpers import quick_fit
from tests.terms import NOISE_SD, diary

FORMULA = "y ~ constant(stress) + (stress | subject)"
TABLE = diary(120, 12, np.random.default_rng(1))
MEASURED = {"link": fp.GaussianLink(), "stopping": fp.AfterIterations(0)}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(FORMULA, TABLE)


@pytest.fixture(scope="module")
def measured():
    return quick_fit(FORMULA.replace("y ~", "z ~"), TABLE, **MEASURED)


def test_the_mean_the_sd_and_the_correlation_are_recovered(fit):
    mean, intervals = fit.bands(0, scale="link").isel(term=1), fit.intervals(scale="link")
    assert abs(mean["estimate"] - 0.5 / NOISE_SD) < 4 * mean["se"] < 0.6
    for name, truth in {"sd": 0.6 / NOISE_SD, "correlation": 0.4}.items():
        found = intervals.sel(parameter=f"{name}[stress | subject]")
        assert abs(found["estimate"] - truth) < 4 * found["se"] < 0.7
    assert "sd[stress | subject]" in fit.summary()
    assert fit.history["slope_sd"][-1].item() == pytest.approx(fit.intervals()["estimate"][-2])


def test_slopes_that_differ_widely_do_not_halve_the_mean_effect():
    """Without its slopes, this diary gives about 0.5."""
    table = diary(200, 20, np.random.default_rng(2), 0.96 * NOISE_SD, 2 * NOISE_SD, correlation=0)
    with pytest.warns(fp.DataWarning, match=r"Try adding \(stress \| subject\) to the formula"):
        quick_fit("y ~ constant(stress)", table, stopping=fp.AfterIterations(0))
    found = quick_fit(FORMULA, table).bands(0, scale="link").isel(term=1)
    assert abs(found["estimate"] - table["slope"].mean() / NOISE_SD) < 2 * found["se"] < 0.96 - 0.5


def test_each_subjects_own_slope_has_a_calibrated_error(measured):
    found, truth = measured.slopes().sel(term="stress"), TABLE.groupby("subject")["slope"].first()
    errors = (found["estimate"] - truth.to_numpy()) / found["sd"]
    assert abs(errors.std() - 1) < 4 / np.sqrt(2 * 120)
    assert np.corrcoef(found["deviation"], truth)[0, 1] > 0.9


def test_a_covariates_origin_and_unit_change_only_how_it_is_reported(measured):
    table = TABLE.assign(stress=50 + 10 * TABLE["stress"])
    other = quick_fit(FORMULA.replace("y ~", "z ~"), table, **MEASURED)
    xr.testing.assert_allclose(10 * other.slopes(), measured.slopes(), atol=1e-4)
    np.testing.assert_allclose(other.fitted(0), measured.fitted(0), atol=1e-4)
    # Its curves are reported where it is 0, which is at -5 on the old scale.
    found, times = measured.intervals()["estimate"].values, np.linspace(0, 1, 12)
    level, (sd, correlation) = measured.covariance(times).mean().item(), found[-2:]
    expected = level - 10 * correlation * sd * np.sqrt(level) + 25 * sd**2
    assert other.covariance(times).mean().item() == pytest.approx(expected, rel=1e-3)


def test_averages_and_new_subjects_integrate_over_the_slopes(fit):
    count, profile = 40_000, pd.DataFrame({"stress": [2.5]})
    drawn = fit.simulate(pd.DataFrame({"subject": range(count), "time": 0, "stress": 2.5}), seed=1)
    predicted = fit.predict(profile, [0])
    by_model = fit.with_model_errors().probability_bands(profile, [0])
    for name in ("probability", "population_probability"):
        assert abs(predicted[name].item() - drawn["y"].mean()) < 4 * drawn["y"].sem()
    assert abs(by_model["estimate"].item() - drawn["y"].mean()) < by_model["se"].item()
    without = stats.norm.cdf(
        (fit.coef(0).values.ravel() @ [1, 2.5]) / np.sqrt(1 + fit.noise_variance)
    )
    assert without - drawn["y"].mean() > 0.05


def test_a_forecast_uses_the_subjects_own_slope(measured):
    table = TABLE.assign(z=TABLE["z"].where(TABLE["time"] < 1))
    found, truth = measured.forecast(table, level=0.8), TABLE["z"][TABLE["time"] == 1].to_numpy()
    covered = np.mean((found["lower"] < truth) & (truth < found["upper"]))
    assert abs(covered - 0.8) < 4 * np.sqrt(0.16 / 120)
    assert np.std(found["expected"] - truth) < 1.25 * NOISE_SD


@pytest.mark.slow(strict=True)
def test_a_file_and_a_checkpoint_give_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = fp.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.slopes(), fit.slopes())
    xr.testing.assert_allclose(loaded.predict(TABLE, [0, 1]), fit.predict(times=[0, 1]))
    assert loaded.summary() == fit.summary()
    quick_fit(FORMULA, TABLE, checkpoint=tmp_path / "run", stopping=fp.AfterIterations(1))
    xr.testing.assert_allclose(
        quick_fit(FORMULA, TABLE, checkpoint=tmp_path / "run").coef(), fit.coef()
    )


def test_a_factor_has_a_slope_for_each_level_but_the_first():
    table = TABLE.assign(
        day=np.array(["calm", "busy", "wild"])[np.digitize(TABLE["stress"], [-0.4, 0.4])]
    )
    fit = quick_fit("z ~ constant(day) + (day | subject)", table, **MEASURED)
    found, mean = fit.slopes(), fit.coef(0).values.ravel()[1:]
    assert found["term"].values.tolist() == ["day[T.calm]", "day[T.wild]"]
    np.testing.assert_allclose((found["estimate"] - found["deviation"])[0], mean)
    between = fit.intervals().sel(parameter="correlation[day[T.calm], day[T.wild] | subject]")
    assert between["upper"] < 0


def test_no_spread_in_a_small_study_stays_off_the_boundary():
    table = diary(12, 6, np.random.default_rng(3), sd=0)
    found = quick_fit(FORMULA.replace("y ~", "z ~"), table, **MEASURED).intervals()["estimate"]
    assert 0.01 < found[-2] < 0.4
    assert abs(found[-1]) < 0.8


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("arm + (arm | subject)", "arm never changes within a 'subject'"),
        ("stress + (stress | arm)", "needs 'arm' among the units of subject="),
        ("stress + (stress || subject)", r"write \| for \|\|"),
        ("stress + (0 + stress | subject)", "drop the 0"),
        ("stress + (stress | arm / subject)", "one column follows the bar"),
        ("stress + (s(stress) | subject)", "takes plain terms"),
        ("stress + arm:(stress | subject)", "stands alone"),
        ("stress + (stress | subject) + (1 + stress | subject)", "aliased"),
        ("stress + (stress | nobody)", "no column 'nobody'"),
        ("stress + (poly(stress, 13) | subject)", "13 random slopes, and the limit is 12"),
        ("stress | subject", "goes in brackets"),
    ],
)
def test_refusals(right, cause):
    with pytest.raises(ValueError, match=cause):
        quick_fit(f"y ~ {right}", TABLE)


def test_a_slope_in_time_is_part_of_the_curve():
    with pytest.raises(ValueError, match="already has a curve over time"):
        quick_fit("y ~ 1 + (time | subject)", TABLE)


def test_a_mean_that_is_spelled_otherwise_is_not_taken_for_0():
    found = quick_fit(
        "z ~ constant(stress) + (I(stress - 5) | subject)", TABLE, **MEASURED
    ).slopes()
    assert found["estimate"].isnull().all()
    assert found["deviation"].notnull().all()


def test_slopes_leave_no_one_variance_to_standardize_by():
    with pytest.raises(ValueError, match="leave pointwise= out"):
        quick_fit(FORMULA, TABLE, process=fp.LatentGaussianProcess(pointwise=True))


def test_a_slope_without_its_mean_is_pointed_out():
    with pytest.warns(fp.DataWarning, match=r"add constant\(stress\)") as caught:
        quick_fit(
            "z ~ (stress | subject)", diary(30, 6, np.random.default_rng(1), mean=0), **MEASURED
        )
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")
def test_the_posterior_agrees_with_the_fit():
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(2))
    fit = quick_fit(FORMULA.replace("y ~", "z ~"), TABLE[:720], process=process, **MEASURED)
    posterior = fit.sample(300, chains=1, tune=200, seed=1, progress=False)
    ours, theirs = (each.intervals().isel(parameter=[-2, -1]) for each in (fit, posterior))
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.7 * ours["se"]).all()
    np.testing.assert_allclose(theirs["se"], ours["se"], rtol=0.35)
    np.testing.assert_allclose(posterior.slopes()["estimate"], fit.slopes()["estimate"], atol=0.1)
