"""The calls that anyone types, on whichever ArviZ is installed, and what the groups hold."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.marginal.importance import log_likelihood
from fpmodel.results.arviz.parameters import _log_likelihoods
from tests.helpers import quick_fit
from tests.trials import trial

IS_OLD = hasattr(az, "plot_ppc")
# The formula, the link, and ArviZ 1.x's predictive check for it.
MODELS = {
    "binary": ("hepato ~ trt", fp.ProbitLink(), "plot_ppc_pava"),
    "ordinal": ("stage ~ constant(trt) + np.log(bili)", fp.OrdinalLink(), "plot_ppc_rootogram"),
    "censored": ("np.log(bili) ~ constant(age)", fp.TobitLink(lower=np.log(0.8)), "plot_ppc_dist"),
}
SHORT = {"stopping": fp.AfterIterations(18)}
pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def visits():
    return fp.load_pbcseq().dropna(subset="hepato").query("day <= 1500 and id <= 70")


@pytest.fixture(scope="module", params=MODELS)
def case(request, visits):
    formula, link, check = MODELS[request.param]
    fit = quick_fit(formula, visits, subject="id", time="day", link=link, **SHORT)
    return fit, fit.to_arviz(kind="parameters", n_draws=25), check


@pytest.fixture(scope="module")
def normal_draws(small_fit):
    return small_fit.to_arviz(kind="parameters", n_draws=125)


def elpd(data):
    loo = az.loo(data)
    return loo.elpd_loo if IS_OLD else loo.elpd


def test_plain_summary_of_an_e_step(case):
    data = case[0].to_arviz(subjects=[2, 4])
    assert {name.split("[")[0] for name in az.summary(data).index} == set(data.posterior.data_vars)
    assert set(data.observed_data["observation_subject"].values) == {2, 4}


def test_plain_calls_on_the_history(case):
    data = case[0].to_arviz(kind="history")
    assert np.isfinite(az.summary(data)["r_hat"].astype(float)).all()
    assert np.isfinite(az.rhat(data)["coef"]).all()
    az.plot_trace(data)
    assert plt.gcf().axes[0].has_data()


def test_plain_calls_on_the_parameters(case):
    fit, data, check = case
    assert "noise_variance" in az.summary(data).index
    assert "not MCMC" in data.posterior.attrs["note"]
    for draw in ("plot_forest", "plot_ppc" if IS_OLD else check):
        getattr(az, draw)(data)
        assert any(each.has_data() for each in plt.gcf().axes)
    assert -40 < elpd(data) - fit.log_likelihood().sum() < 0
    seen, predicted = data.observed_data["y"], data.posterior_predictive["y"]
    assert predicted.dtype == seen.dtype
    assert predicted.min() == seen.min()
    assert abs(predicted.mean() - seen.mean()) < 0.3 * seen.std()


@pytest.mark.slow(strict=True)
def test_a_file_without_draws_gives_the_same(case, tmp_path):
    fit, data, _ = case
    fit.save(tmp_path / "fit.nc", draws=False)
    loaded = fp.load(tmp_path / "fit.nc")
    again = loaded.to_arviz(kind="parameters", n_draws=25)
    for group in ("posterior", "log_likelihood", "posterior_predictive"):
        for name, values in data[group].data_vars.items():
            xr.testing.assert_allclose(again[group][name], values)
    ours, theirs = (each.to_arviz(kind="history").posterior["coef"] for each in (fit, loaded))
    xr.testing.assert_allclose(ours, theirs)
    with pytest.raises(ValueError, match="repeats an earlier run"):
        fit.to_arviz(kind="history", others=[loaded])


def test_a_draws_likelihood_is_near_the_exact_one(case):
    record = case[0]._record
    sets = case[0]._distribution.predictive_draws(20, np.random.default_rng(0))
    exact = np.array([log_likelihood(record.problem, draw).sum() for draw in sets])
    errors = _log_likelihoods(record, sets).sum(axis=1) - exact
    # EP's error is removed only at the estimate. What is left is small beside the draws' spread.
    assert np.sqrt(np.mean(errors**2)) < min(0.5, exact.std() / 2)


def test_thresholds_are_in_order_even_with_a_rare_level():
    table = trial(range(5), 40, lambda t, trt: 0.0)
    table["y"] = np.searchsorted(np.quantile(table["z"], [0.4, 0.41, 0.8]), table["z"])
    fit = quick_fit("y ~ 1", table, link=fp.OrdinalLink(), stopping=fp.AfterIterations(0))
    cuts = fit.to_arviz(kind="parameters", n_draws=50).posterior["thresholds"]
    assert cuts["threshold"].values.tolist() == ["1|2", "2|3"]
    assert np.all(np.diff(cuts, prepend=0) > 0)


def test_draws_have_the_bands_centre_and_spread(small_fit, normal_draws):
    draws = normal_draws.posterior["coef"]
    bands = small_fit.bands(draws["time"].values)
    middle = (bands["lower"] + bands["upper"]) / 2
    assert np.all(abs(draws.mean(("chain", "draw")) - middle) < 0.35 * bands["se"])
    np.testing.assert_allclose(draws.std(("chain", "draw")), bands["se"], rtol=0.25)


def test_variances_that_the_data_leave_open_stay_in_reach():
    table = trial(range(6), 60, lambda t, trt: trt)
    options = {"link": fp.TobitLink(), "constraint": fp.Unconstrained()}
    fit = quick_fit("z ~ trt", table, stopping=fp.AfterIterations(0), **options)
    errors = fit._distribution.errors
    assert np.abs(errors.axes[:, errors.n_locations :]).max() > 5
    variances = fit.to_arviz(kind="parameters", n_draws=50).posterior["curve_variance"]
    assert 0.1 < variances.min() < variances.max() < 3


def test_compare_prefers_the_model_with_a_real_effect(small_table, normal_draws):
    without = quick_fit("y ~ 1", small_table).to_arviz(kind="parameters", n_draws=50)
    assert az.compare({"without": without, "with": normal_draws}).index[0] == "with"


def quick_draws(formula, table, **options):
    fit = quick_fit(formula, table, stopping=fp.AfterIterations(0), **options)
    return fit.to_arviz(kind="parameters", n_draws=25)


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ's, which pytest.warns repeats
@pytest.mark.filterwarnings("ignore:n_basis=5 is more than")
@pytest.mark.parametrize("method", ["stacking", "pseudo-BMA"])
def test_compare_warns_of_different_rows(method):
    table = trial(range(5), 40, lambda t, trt: trt)
    gaps = (table["time"] == 2) & (table["subject"] < 9)
    table["junk"] = np.where(gaps, np.nan, np.random.default_rng(0).normal(size=len(table)))
    with pytest.warns(fp.DataWarning, match="junk"):
        junk = quick_draws("y ~ junk", table)
    models = {"junk": junk, "all": quick_draws("y ~ 1", table)}
    with pytest.warns(fp.DataWarning, match="different rows.*191 and 200"):
        az.compare(models, method=method)
    if not IS_OLD:
        with pytest.warns(fp.DataWarning, match="different rows"):
            az.compare({name: az.loo(each, pointwise=True) for name, each in models.items()})
    # As a lag and a lead leave them, with equal counts for every subject.
    ends = {kept: quick_draws("y ~ 1", table.query(kept)) for kept in ("time > 0", "time < 4")}
    with pytest.warns(fp.DataWarning, match="different rows"):
        az.compare(ends, method=method)
    same = table.dropna().sample(frac=1, random_state=0)
    models = {
        "junk": junk,
        "shuffled": quick_draws("y ~ 1", same),
        "root of time": quick_draws("y ~ 1", same.assign(time=same["time"] ** 0.5)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error", fp.DataWarning)
        assert len(az.compare(models, method=method)) == 3


@pytest.mark.filterwarnings("ignore:n_basis=5 is more than")
@pytest.mark.parametrize("cluster", [None, "site"])
def test_rows_are_not_paired_with_other_subjects_likelihoods(cluster, tmp_path):
    table = trial(range(4), 40, lambda t, trt: trt).assign(site=lambda rows: rows["subject"] % 20)
    data = quick_draws("y ~ 1", table, cluster=cluster)
    calls = {"loo_pit": {"y": "y"}}
    if not IS_OLD:
        calls = {name: {} for name in ("loo_metrics", "loo_expectations", "loo_pit", "loo_score")}
        calls |= {"loo_influence": {}, "loo_r2": {"var_name": "y"}}
    for name, options in calls.items():
        with pytest.raises(ValueError, match=r"same shape|'cluster'|'subject'"):
            getattr(az, name)(data, **options)
    data.to_netcdf(str(tmp_path / "draws.nc"), engine="h5netcdf")
    assert elpd(az.from_netcdf(str(tmp_path / "draws.nc"))) == pytest.approx(elpd(data))


@pytest.mark.slow
def test_loo_charges_idle_covariates_what_cross_validation_does():
    table = fp.load_pbcseq().dropna(subset="hepato").query("day <= 3650")
    options = {"subject": "id", "time": "day", "seed": 1, "progress": False}
    gaps = []
    for formula in ("hepato ~ 1", "hepato ~ trt + age + sex"):
        data = fp.AMCEM().fit(formula, table, **options).to_arviz(kind="parameters", n_draws=50)
        held_out = fp.cross_validate(fp.AMCEM(), formula, table, **options)
        gaps.append(elpd(data) - held_out["log_likelihood"].item())
    # One unit for each added curve is what AIC charges for a single number.
    assert gaps[1] == pytest.approx(gaps[0], abs=3)


def test_clusters_sum_their_subjects():
    table = trial(range(5), 60, lambda t, trt: trt).assign(site=lambda rows: rows["subject"] % 20)
    fit = quick_fit("y ~ 1", table, cluster="site", stopping=fp.AfterIterations(0))
    values = fit.to_arviz(kind="parameters", n_draws=25).log_likelihood["y"]
    assert values.dims == ("chain", "draw", "cluster")
    expected = fit.log_likelihood().values.reshape(3, 20).sum(axis=0)
    assert np.corrcoef(values.mean(("chain", "draw")), expected)[0, 1] > 0.95


def test_dates_constants_and_surfaces_are_read_as_the_fit_reads_them():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 5)))
    table = trial(range(5), 40, lambda t, trt: trt)
    table["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"], "D")
    # Without censoring nothing is drawn, and iterates that never move have no R-hat.
    options = {"link": fp.TobitLink(lower=-0.5), "curves": {"load": wide}}
    fit = quick_fit("z ~ constant(trt) + functional(load)", table, **options, **SHORT)
    data = fit.to_arviz(kind="history")
    assert len(az.summary(data)) <= 40
    last = data.posterior["constant"][-1, -1, 0]
    assert last == pytest.approx(fit.history["coef"].sel(term="constant(trt)")[-2, 0].item())
    surface = data.posterior["surface_load"].mean(("chain", "draw"))
    expected = fit.surface("load", surface["s_load"].values, surface["time"].values)
    np.testing.assert_allclose(surface, expected, atol=0.2 * abs(expected).max().item())


def test_a_link_that_cannot_simulate_still_gives_the_rest(small_fit, monkeypatch):
    assert small_fit.has_errors
    monkeypatch.setattr(fp.ProbitLink, "simulate", fp.Link.simulate)
    with pytest.warns(fp.DataWarning, match="does not define simulate"):
        data = small_fit.to_arviz(kind="parameters", n_draws=2)
    assert hasattr(data, "log_likelihood")
    assert not hasattr(data, "posterior_predictive")


def test_one_run_is_cut_in_halves(small_fit):
    data = small_fit.to_arviz(kind="history")
    numbers = data.sample_stats["iteration"].values
    settled = small_fit.history["iteration"][small_fit.history["phase"] == "settle"].values
    np.testing.assert_array_equal(numbers.ravel(), settled[-numbers.size :])
    assert len(numbers) == 2
    assert numbers.size == pytest.approx(2 / 3 * len(settled), abs=1.5)
    expected = small_fit.history["noise_variance"].values[numbers - 1]
    np.testing.assert_array_equal(data.posterior["noise_variance"], expected)


def test_each_run_is_a_chain_and_a_bad_one_stands_out(small_fit, small_table):
    options = {"start": fp.FlatStart(), "stopping": fp.AfterIterations(8)}
    bad = quick_fit("y ~ x", small_table, seed=2, **options)
    data = small_fit.to_arviz(kind="history", others=[bad])
    chains = data.posterior["noise_variance"]
    for chain, run in zip(chains, (small_fit, bad), strict=True):
        np.testing.assert_array_equal(chain, run.history["noise_variance"][-9:-1])
    assert az.rhat(data)["coef"].max() > 1.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"formula": "y ~ 1"}, "another formula"),
        ({"link": fp.LogitLink()}, "another link"),
        ({"process": fp.LatentGaussianProcess(fp.BSplineBasis(4))}, "another basis"),
        ({"table": lambda table: table.assign(y=1 - table["y"])}, "another table"),
        ({"table": lambda table: table.assign(x=2 * table["x"])}, "another table"),
        ({"table": lambda table: table.query("subject > 0")}, "another table"),
        ({}, "8 iterations or more"),
    ],
)
def test_other_runs_must_match(small_fit, small_table, change, cause):
    options = {"formula": "y ~ x", "stopping": fp.AfterIterations(0)} | change
    other = quick_fit(table=options.pop("table", pd.DataFrame.copy)(small_table), **options)
    with pytest.raises(ValueError, match=cause):
        small_fit.to_arviz(kind="history", others=[other])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"kind": "posterior"}, "kind must be"),
        ({"kind": "history", "iteration": 3}, "iteration= goes with"),
        ({"others": []}, "others= goes with"),
        ({"kind": "history", "others": ["fit.nc"]}, "list of fits"),
        ({"kind": "history", "times": []}, "at least one"),
        ({"kind": "parameters", "n_draws": 0}, "n_draws"),
    ],
)
def test_bad_arguments_are_named(small_fit, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        small_fit.to_arviz(**arguments)
