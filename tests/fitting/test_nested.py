"""Nested fits: exact cases, every kind of component, and the runs around a fit."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr, ndtri
from scipy.stats import zscore

import fpmodel as fp
from tests import test_own_components as own
from tests.amcem.samplers.cases import simulation
from tests.helpers import quick_fit

TIMES = np.linspace(0.125, 1, 8)
UNITS = ["subject", "curve"]


def fitted(table, formula="y ~ x", subject=UNITS, **settings):
    options = {
        name: settings.pop(name)
        for name in ("curves", "cluster", "time", "domain")
        if name in settings
    }
    runner = fp.AMCEM(**settings)
    return runner.fit(formula, table, subject=subject, seed=1, progress=False, **options)


def mixed_model(folder, name, formula, subject, time, link, n_basis=1):
    settings = {"constraint": fp.Unconstrained(), "mstep": fp.MLStep(), "link": link, "time": time}
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(n_basis))
    table = pd.read_csv(folder / f"nested/{name}.csv.gz")
    return fitted(table, formula, subject, process=process, **settings)


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_schools_against_lme4(data_folder):
    units = ["school", "child"]
    fit = mixed_model(data_folder, "schools", "math ~ lowinc", units, "year", fp.TobitLink(), 2)
    to_line, errors = np.array([[1, 0], [-1, 1]]), np.array([[0.126, 0.0408], [0.159, 0.0517]])
    expected = [[0.04696, 0.87471], [-1.11875, -0.15162]]
    assert np.all(np.abs(fit.coef([0, 1]).values @ to_line.T - expected) < errors / 10)
    covariances = [[0.07689, 0.003633, 0.008979], [0.63997, 0.046906, 0.011285]]
    for unit, expected in zip(units, covariances, strict=True):
        found = to_line @ fit.covariance([0, 1], unit=unit).values @ to_line.T
        np.testing.assert_allclose(found[np.triu_indices(2)], expected, rtol=0.03)
    assert fit.noise_variance == pytest.approx(0.301497, rel=0.03)
    assert fit.log_likelihood().sum() == pytest.approx(-8144.438, abs=0.5)
    np.testing.assert_allclose(fit.with_model_errors().bands(0)["se"], errors[:, :1], rtol=0.1)


# From quadrature at both levels: coefficients, their errors, the units' sds, the log-likelihood.
QUADRATURE = {
    "attitudes": (
        ("all7 ~ male", ["district", "respond"], "year", fp.ProbitLink()),
        ([-0.9657, 0.4190], [0.160, 0.207], [0.4363, 1.3002], -554.758),
    ),
    "mood": (
        ("sad ~ therapy * period", ["id", "day"], "beep", fp.OrdinalLink()),
        (
            [0.4378, -0.1525, -0.2023, -0.5354],
            [0.129, 0.185, 0.0650, 0.0963],
            [0.9810, 0.7591],
            -14876.918,
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUADRATURE)
def test_nested_intercepts_against_quadrature(data_folder, name):
    model, (coef, errors, sds, log_likelihood) = QUADRATURE[name]
    fit = mixed_model(data_folder, name, *model)
    found = fit.with_model_errors().bands(scale="link").isel(time=0)
    assert fit.converged
    assert np.all(np.abs(found["estimate"] - coef) < np.array(errors) / 10)
    np.testing.assert_allclose(found["se"], errors, rtol=0.1)
    variances = fit.variance_shares()[:, 0] / fit.noise_variance
    np.testing.assert_allclose(variances, np.square(sds), rtol=0.03)
    assert fit.log_likelihood().sum() == pytest.approx(log_likelihood, abs=0.5)


def truth_of(name="probit", **settings):
    return simulation(name, **{"n_subjects": 60, "n_times": 8, "n_curves": 4} | settings)


def assert_recovers(fit, truth, times=TIMES):
    """Within four standard errors at every time, and those are small."""
    assert fit.converged
    for bands, true in [
        (fit.bands(times).sel(term=truth.coef(0)["term"]), truth.coef(times)),
        (fit.variance_share_bands(times), truth.variance_shares(times)),
    ]:
        assert (np.abs(bands["estimate"] - true) < 4 * bands["se"]).all()
        assert bands["se"].median() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        fp.ProbitLink(),
        fp.LogitLink(),
        fp.OrdinalLink(levels=[0, 1, 2]),
        fp.OrdinalLink(levels=[0, 1, 2], noise=fp.LogisticNoise()),
        fp.TobitLink(lower=-1),
        fp.TobitLink(upper=2, noise=fp.StudentNoise()),
        fp.TobitLink(noise=own.LaplaceNoise()),
    ],
    ids=repr,
)
def test_every_link_and_noise(link):
    cuts = (0.8,) * isinstance(link, fp.OrdinalLink)
    truth = fp.Simulation(n_subjects=60, n_times=8, n_curves=4, link=link, link_parameters=cuts)
    assert_recovers(fitted(truth.sample(1), link=link), truth)


@pytest.mark.slow
def test_every_kind_of_term():
    truth = truth_of(terms=["changing", "constant", "functional"])
    table = truth.sample(1)
    table["weekend"] = table["curve"] % 2
    fit = fitted(table, f"{truth.formula} + weekend", curves=truth.curves(table))
    assert_recovers(fit, truth)
    assert fit.tests()["p_value"].sel(term="weekend") > 0.001


@pytest.fixture(scope="module")
def table():
    return truth_of(n_subjects=30, n_curves=3).sample(1)


@pytest.fixture(scope="module")
def usual(table):
    return fitted(table)


@attrs.frozen
class PlainGibbs(fp.Sampler):
    """From `Target.subjects()` alone."""

    def sample(self, target, state, n_draws, rng):
        draws, state = np.empty((len(state), n_draws, state.shape[1])), state.copy()
        for one in target.subjects():
            precision, w = np.linalg.inv(one.covariance), state[:, one.rows]
            for draw in range(n_draws):
                for j, row in enumerate(precision):
                    mean, sd = w[:, j] - (w - one.mean) @ row / row[j], row[j] ** -0.5
                    ends = ndtr((one.lower[j] - mean) / sd), ndtr((one.upper[j] - mean) / sd)
                    value = mean + sd * ndtri(rng.uniform(*ends).clip(1e-12, 1 - 1e-12))
                    w[:, j] = value.clip(one.lower[j], one.upper[j])
                draws[:, draw, one.rows] = w
        return draws, {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"sampler": fp.BlockedGibbsSampler()},
        {"sampler": fp.ExactHMCSampler()},
        {"sampler": PlainGibbs(), "n_draws": 4, "n_chains": 2},
        {"mstep": fp.SAEMStep()},
        {"mstep": fp.REMLStep()},
        {"mstep": own.MomentumStep()},
        {"stopping": own.Patience()},
        {"start": fp.FlatStart()},
        {"start": own.PooledStart()},
    ],
    ids=repr,
)
def test_other_algorithms_reach_the_same_estimate(table, usual, settings):
    fit = fitted(table, **settings)
    assert fit.converged
    for ask, bands in [("coef", usual.bands), ("variance_shares", usual.variance_share_bands)]:
        gaps = np.abs(getattr(fit, ask)(TIMES) - getattr(usual, ask)(TIMES))
        assert (gaps < bands(TIMES)["se"] / 2).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"process": fp.KernelProcess()},
        {"process": own.AnchoredOU()},
        {"process": fp.LatentGaussianProcess(fp.FourierBasis(7)), "domain": (0, 1)},
        {"process": fp.LatentGaussianProcess(pointwise=True)},
        {"constraint": fp.KernelShrinkage()},
        {"mstep": own.SmoothCovarianceStep()},
    ],
    ids=repr,
)
def test_other_models_predict_better_than_the_flat_fit(table, settings):
    new, fit = truth_of(n_subjects=200, n_curves=3).sample(2), fitted(table, **settings)
    flat = fitted(table.eval("curve = 3 * subject + curve"), subject="curve")
    assert fit.converged
    assert (
        fit.log_likelihood(new).sum()
        > flat.log_likelihood(new.eval("curve = 3 * subject + curve")).sum() + 50
    )


def test_the_papers_bounds_are_refused_by_name(table):
    with pytest.raises(ValueError, match=r"AdaptiveTruncation.*bounds the roughness"):
        fitted(table, constraint=fp.AdaptiveTruncation(0.2, 10))


def test_a_start_from_an_earlier_fit(table, usual):
    fit = fitted(table, start=fp.StartAt(usual), stopping=fp.AfterIterations(0))
    xr.testing.assert_allclose(fit.variance_shares(), usual.variance_shares())


@pytest.mark.slow
def test_threads_files_and_checkpoints_change_nothing(table, tmp_path):
    options = {"subject": UNITS}
    plain, paths = quick_fit("y ~ x", table, **options), {"draws_file": tmp_path / "draws.nc"}
    streamed = quick_fit("y ~ x", table, n_threads=2, **options, **paths)
    xr.testing.assert_equal(streamed.draws.load(), plain.draws)

    options["checkpoint"] = tmp_path / "run"
    quick_fit("y ~ x", table, stopping=fp.AfterIterations(5), **options)
    xr.testing.assert_equal(quick_fit("y ~ x", table, **options).coef(), plain.coef())


@pytest.mark.slow
def test_folds_and_resamples_hold_whole_outermost_units(table, usual):
    runner = fp.AMCEM(
        process=fp.LatentGaussianProcess(fp.BSplineBasis(6)), stopping=fp.AfterIterations(0)
    )
    folds = {subject: subject % 2 for subject in range(30)}
    options = {"subject": UNITS, "domain": (0, 1), "progress": False}
    scores = fp.cross_validate(runner, "y ~ 1", table, folds=folds, n_jobs=1, **options)
    halves = [table[table["subject"] % 2 == k] for k in (0, 1)]
    fits = [runner.fit("y ~ 1", half, **options) for half in halves]
    held_out = sum(
        fit.log_likelihood(half).sum() for fit, half in zip(fits, halves[::-1], strict=True)
    )
    assert scores["log_likelihood"].item() == pytest.approx(held_out, abs=1)
    resamples = fp.bootstrap(usual, 30, seed=1, n_jobs=1, progress=False)
    for ask in ("bands", "variance_share_bands"):
        ratio = getattr(resamples, ask)(TIMES)["se"] / getattr(usual, ask)(TIMES)["se"]
        # Three standard errors of a log sd from 30 replicates.
        assert abs(np.log(ratio).mean()) < 3 / np.sqrt(2 * 30)


def test_clusters_hold_whole_outermost_units(table):
    with pytest.warns(fp.DataWarning, match="only 15 clusters"):
        assert (
            "15 clusters" in fitted(table.eval("clinic = subject % 15"), cluster="clinic").summary()
        )
    with pytest.raises(ValueError, match="in more than one 'clinic'"):
        fitted(table.eval("clinic = curve"), cluster="clinic")


@pytest.mark.slow
def test_a_variance_that_changes_over_time_is_fitted_and_the_papers_model_warns_of_it():
    rng, times = np.random.default_rng(1), np.linspace(0, 1, 20)
    sd = 1.5 - 1.2 * times
    z = 0.5 * zscore(rng.normal(size=(15, 1, 1)), ddof=1) + rng.normal(size=(15, 60, 1)) * sd
    index = pd.MultiIndex.from_product([range(15), range(60), times], names=[*UNITS, "time"])
    table = pd.DataFrame({"y": (z + rng.normal(size=z.shape)).ravel() > 0}, index).reset_index()
    with pytest.warns(fp.DataWarning, match="curves of subject spread.*pointwise=False"):
        fitted(table, "y ~ 1", process=fp.LatentGaussianProcess(pointwise=True))
    fit = fitted(table, "y ~ 1")
    bands = fit.variance_share_bands(times).sel(unit="subject")
    assert not fit.check()["flagged"].any()
    assert (
        np.mean((bands["lower"] < 0.25 / (0.25 + sd**2)) & (0.25 / (0.25 + sd**2) < bands["upper"]))
        > 0.9
    )


@pytest.mark.slow
def test_a_share_of_few_subjects_with_many_curves_has_the_error_of_their_variance():
    """The log variance of n subjects has the error sqrt(2 / n), and a share of 1/2 a quarter of
    that."""
    fit = fitted(fp.Simulation(n_subjects=32, n_curves=100).sample(2))
    errors = fit.with_model_errors().variance_share_bands(TIMES)["se"]
    assert errors.median() == pytest.approx(np.sqrt(2 / 32) / 4, rel=0.3)


@pytest.mark.slow
def test_many_curves_do_not_inflate_their_few_subjects():
    truth = fp.Simulation(n_subjects=32, n_curves=1000)
    fit = fitted(truth.sample(1))
    assert_recovers(fit, truth, times=np.arange(1, 13) / 12)
    noise = fit.intervals().sel(parameter="noise_variance")
    assert noise["lower"] < truth.noise_variance < noise["upper"]
