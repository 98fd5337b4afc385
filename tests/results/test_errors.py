"""Standard errors, bands and tests without refitting."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from tests.benchmarks import coverage
from tests.helpers import quick_fit
from tests.trials import onset, trial

APPROXIMATE = {"stopping": fp.AfterIterations(0)}


def mixed_model(table, **options):
    parts = {"link": fp.TobitLink(), "constraint": fp.Unconstrained(), "mstep": fp.MLStep()}
    runner = fp.AMCEM(process=fp.LatentGaussianProcess(fp.PolynomialBasis(1)), **parts)
    return runner.fit("z ~ trt", table, seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def balanced():
    return trial(range(5), 200, lambda t, trt: 0.3 * trt)


def test_a_balanced_trial_has_the_errors_of_the_analysis_of_variance(balanced):
    fit, means = mixed_model(balanced), balanced.groupby(["trt", "subject"])["z"].mean()
    variance = (means - means.groupby("trt").transform("mean")).var(ddof=2)
    model = fit.with_model_errors()
    np.testing.assert_allclose(
        model.bands(0)["se"].squeeze(), np.sqrt(variance * np.r_[1, 2] / 100), rtol=0.01
    )
    # The sandwich gives each arm its own variance, as Welch's test does.
    by_arm, bands = means.groupby("trt").var().to_numpy(), fit.bands(0).squeeze()
    np.testing.assert_allclose(bands["se"], np.sqrt(by_arm.cumsum() / 100), rtol=0.01)
    np.testing.assert_allclose(bands["df"], [99, 198], rtol=0.01)
    assert "from the model alone" in model.summary()
    assert "a sandwich (CR2) between the 200 subjects" in fit.summary()
    noise = model.intervals().sel(parameter="noise_variance")
    # The simulated information has a relative error of about 3%.
    assert noise["se"] == pytest.approx(fit.noise_variance * np.sqrt(2 / 800), rel=0.1)
    statistic = (fit.coef(0) / fit.bands(0)["se"]).sel(term="trt").item() ** 2
    assert fit.tests()["statistic"].sel(term="trt") == pytest.approx(statistic, rel=0.01)


def test_clusters_give_the_errors_of_the_clusters_means(balanced):
    table = balanced.assign(clinic=balanced["subject"] % 40)
    table["z"] += np.random.default_rng(1).standard_normal(40)[table["clinic"]]
    by_arm = table.groupby(["trt", "clinic"])["z"].mean().groupby("trt")
    error = np.sqrt(np.sum(by_arm.var() / 20))
    named, ignored = (mixed_model(table, cluster=each) for each in ("clinic", None))
    assert named.bands(0)["se"].sel(term="trt").item() == pytest.approx(error, rel=0.03)
    assert ignored.bands(0)["se"].sel(term="trt").item() < 0.7 * error
    assert "between the 40 clusters of clinic" in named.summary()
    with pytest.raises(ValueError, match="knows nothing of 'clinic'"):
        named.with_model_errors()


@pytest.mark.slow
def test_errors_agree_with_the_bootstraps_and_mirror_its_results():
    fit = fp.AMCEM(**APPROXIMATE).fit(
        "y ~ trt", trial([0, 1, 3, 8, 20], 200, onset), progress=False
    )
    with pytest.warns(fp.ConvergenceWarning, match="centre"):
        boot = fp.bootstrap(fit, 60, seed=1, progress=False)
    contrast, new = {"treated": {"Intercept": 1, "trt": 1}}, pd.DataFrame({"trt": [0, 1]})
    calls = [
        lambda errors: errors.bands([0, 3, 20], scale="link"),
        lambda errors: errors.contrast_bands(contrast, [0, 3, 20]),
        lambda errors: errors.probability_bands(new, [0, 3, 20]),
    ]
    for call in calls:
        ours, theirs = call(fit), call(boot)
        assert list(ours) == list(theirs)
        # One centre is a run under the light prior, and the other a Newton step toward it.
        assert (abs(ours["estimate"] - theirs["estimate"]) < ours["se"] / 4).all()
        # The log of a standard deviation from 60 replicates has the standard error 1 / sqrt(118).
        assert np.abs(np.log(ours["se"] / theirs["se"])).max() < 4 / np.sqrt(118)
    assert list(fit.tests()) == list(boot.tests())
    assert list(fit.intervals()) == list(boot.intervals())


def test_the_two_tests_tell_a_constant_effect_from_a_changing_one():
    table = trial([0, 1, 3, 8, 20], 300, onset)
    table["level"], table["null"] = np.random.default_rng(1).normal(size=(2, 300))[
        :, table["subject"]
    ]
    fit = fp.AMCEM(link=fp.TobitLink()).fit(
        "I(z + level / 2) ~ trt + level + constant(null)", table, seed=1, progress=False
    )
    tests = fit.tests().to_pandas()
    assert list(tests["p_value"][1:] < 0.01) == [True, True, False]
    assert tests["constant_p_value"]["trt"] < 0.001 < 0.01 < tests["constant_p_value"]["level"]
    assert np.isnan(tests["constant_p_value"]["constant(null)"])
    constants = fit.summary().split("Constant terms")[1]
    assert f"{fit.bands(0)['se'].sel(term='constant(null)').item():.3f}" in constants


@pytest.mark.slow
def test_bands_cover_on_uneven_visits_with_dropout():
    study = coverage.uneven_with_dropout
    found = pd.DataFrame([coverage.quietly(study, index, APPROXIMATE) for index in range(72)])
    error = np.sqrt(0.95 * 0.05 / len(found))
    covered = found[["intercept", "effect", "whole intercept", "whole effect", "noise"]].mean()
    assert covered.min() > 0.95 - 3 * error
    assert found[["rejects no effect", "rejects constant"]].mean().max() < 0.05 + 3 * error


@pytest.mark.slow
def test_bands_hold_a_step_or_a_peak_that_the_estimate_smooths_away():
    """Beside covariates with flat curves, a yes/no outcome's effect can be fitted as a line."""
    probit_plateaus_and_peaks = [i for i in range(1, 360, 3) if i // 18 % 4 in (1, 2)]
    study = coverage.uneven_with_dropout
    found = [coverage.quietly(study, index, APPROXIMATE) for index in probit_plateaus_and_peaks]
    error = np.sqrt(0.95 * 0.05 / len(found))
    assert np.mean([each["whole effect"] for each in found]) > 0.95 - 3 * error


def test_errors_are_saved(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc", draws=False)
    loaded = fp.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.bands(), small_fit.bands())
    xr.testing.assert_allclose(loaded.tests(), small_fit.tests())
    loaded.with_model_errors().save(tmp_path / "model.nc", draws=False)
    xr.testing.assert_allclose(
        fp.load(tmp_path / "model.nc").bands(), small_fit.with_model_errors().bands()
    )


@pytest.mark.slow(strict=True)
def test_a_large_study_has_no_influential_subject_and_is_saved(tmp_path):
    fit = fp.AMCEM(**APPROXIMATE).fit("y ~ trt", trial(range(3), 2000, onset), progress=False)
    fit.save(tmp_path / "fit.nc", draws=False)
    bands = fp.load(tmp_path / "fit.nc").bands([0, 1, 2])
    assert bands["df"].min() > 1000
    # Where the model is right, a sandwich of 2,000 subjects has a relative error of about 2%.
    np.testing.assert_allclose(bands["se"], fit.with_model_errors().bands([0, 1, 2])["se"], 0.08)


class Halved(fp.LatentGaussianProcess):
    def restrict(self, parameters):
        return attrs.evolve(parameters, coef=parameters.coef * [[1], [0]])


class Penalized(fp.MLStep):
    def maximize(self, statistics):
        found = super().maximize(statistics)
        return attrs.evolve(found, coef=found.coef / 2)


class Damped(fp.Unconstrained):
    def adapt(self, state, step):
        return attrs.evolve(step.proposal, coef=step.proposal.coef / 2), state


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.parametrize(
    "parts",
    [
        {"constraint": fp.AdaptiveTruncation(0.4, 25, release=False)},
        {"process": Halved(fp.BSplineBasis(5))},
        {"mstep": Penalized()},
        {"constraint": Damped()},
    ],
    ids=["bounds", "process", "M-step", "constraint"],
)
def test_a_fit_says_when_errors_do_not_apply(parts):
    # With 40 subjects, half of each curve would be only about one standard error.
    table = fp.Simulation(n_subjects=400, n_times=8).sample(1)
    fit = quick_fit("y ~ x", table, stopping=fp.AfterIterations(25), **parts)
    cause = "standard errors from the objective's maximum"
    assert not fit.has_errors
    assert cause in fit.summary()
    with pytest.raises(ValueError, match=f"{cause}.*bootstrap"):
        fit.bands()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.parametrize(
    "change",
    [
        lambda values: 0.95 * values + 0.05 * values.mean(),
        lambda values: np.where(values < values[-3], 1e-6 * values[-1], values),
        lambda values: np.where(values < values[-1], 0, values),
    ],
    ids=["noise collapses", "Sigma collapses", "Sigma has rank 1"],
)
def test_a_collapsed_estimate_cannot_hide_behind_its_own_wide_errors(change):
    class Shrinking(fp.MLStep):
        def maximize(self, statistics):
            proposal = super().maximize(statistics)
            values, vectors = np.linalg.eigh(proposal.covariance)
            return attrs.evolve(proposal, covariance=vectors * change(values) @ vectors.T)

    runner = fp.AMCEM(mstep=Shrinking(), stopping=fp.AfterIterations(100))
    fit = runner.fit("y ~ x", fp.Simulation().sample(1), seed=1, progress=False)
    assert not fit.has_errors
    assert "standard errors from the objective's maximum" in fit.summary()


class OwnStep(fp.MStep):
    def maximize(self, statistics):
        return fp.MLStep().maximize(statistics)


def test_a_component_of_any_class_has_errors_at_the_maximum(small_table, small_fit):
    own = quick_fit("y ~ x", small_table, mstep=OwnStep())
    xr.testing.assert_identical(own.bands(), small_fit.bands())


@pytest.mark.slow
@pytest.mark.parametrize("n_subjects", [40, 2000])
@pytest.mark.parametrize("mstep", [fp.REMLStep(), fp.SAEMStep()], ids=str)
def test_the_other_shipped_m_steps_are_close_enough(mstep, n_subjects):
    table = fp.Simulation(n_subjects=n_subjects).sample(1)
    assert fp.AMCEM(mstep=mstep).fit("y ~ x", table, seed=1, progress=False).has_errors
