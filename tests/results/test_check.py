import warnings

import attrs
import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from fpmodel.results.check import comparisons, forecasts
from fpmodel.results.check.partitions import by_stretch, by_value
from tests.benchmarks import checks as benchmark
from tests.benchmarks.checks import (
    TRUE,
    WRONG,
    case,
    drop_out,
    stretched,
    study,
    switching,
    true_fit,
)
from tests.trials import onset, trial

QUICK = {"stopping": fp.AfterIterations(0)}
YEAR = [0, 1, 7, 30, 90, 180, 365]


def checked(formula, table, link=None, **settings):
    """The fit, and the check's warnings."""
    runner = fp.AMCEM(link=link or fp.TobitLink(), n_threads=1, **QUICK | settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = runner.fit(formula, table, seed=1, progress=False)
    alarms = [each for each in caught if "misses the data" in str(each.message)]
    assert all(each.category is fp.DataWarning for each in alarms)
    return fit, [str(each.message) for each in alarms]


def flat(t, trt):
    return 0 * t


def lognormal(n=200):
    return trial(range(6), n, flat).assign(z=lambda table: np.exp(table["z"]))


def dense_model(fit, rows):
    """The mean and the covariance of one subject's measurements, from the reported estimates."""
    mean = [1, rows["trt"].iloc[0]] @ fit.coef(rows["time"]).values
    return mean, fit.covariance(rows["time"]).values + fit.noise_variance * np.eye(len(rows))


def forecasts_of(fit):
    record = fit._record
    return forecasts.forecast(record.problem, record.parameters, record.cohort.independent, seed=1)


def test_the_filter_conditions_on_earlier_rows_only():
    table = trial(YEAR, 40, onset)
    fit = checked("z ~ trt", table)[0]
    filtered = forecasts_of(fit)
    for _, rows in table.groupby("subject"):
        mean, covariance = dense_model(fit, rows)
        root = np.linalg.cholesky(covariance)
        sd, errors = np.diag(root), np.linalg.solve(root, rows["z"] - mean)
        expected = {
            "mean": rows["z"] - sd * errors,
            "variance": sd**2 - fit.noise_variance,
            "score": errors / sd,
            "information": sd**-2,
        }
        for name, values in expected.items():
            np.testing.assert_allclose(getattr(filtered, name)[rows.index], values, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("index", range(14))
def test_true_models_pass(index):
    about, fit = true_fit(index, **QUICK)
    assert not about["warned"]
    assert "MISSES" not in fit.summary()


def test_dropout_that_ruins_raw_means_raises_no_alarm():
    table = trial(range(6), 1500, flat).assign(y=lambda table: table["z"])
    table = drop_out(table, np.random.default_rng(1), chance=0.6)
    assert table.query("time == 5")["y"].mean() < -0.5
    assert not checked("y ~ trt", table)[1]


@pytest.mark.parametrize("link", [fp.TobitLink(), fp.TobitLink(lower=0.35)])
def test_an_unlogged_outcome_warns_once(link):
    fit, (message,) = checked("z ~ trt", lognormal(), link)
    assert "a log" in message
    with warnings.catch_warnings(action="error"):
        assert fit.check()["flagged"].iloc[0]
        assert "MISSES the data" in fit.summary()


def test_growing_noise_is_placed_in_time():
    table, rng = trial(range(8), 200, flat), np.random.default_rng(1)
    noise = rng.normal(0, 0.2 * (1 + 9 * table["time"] / 7))
    fit, (message,) = checked("z ~ trt", table.assign(z=rng.normal(size=200).repeat(8) + noise))
    spreads = fit.check().query("what == 'spread' and group == 'all' and flagged")
    assert spreads.set_index("time").loc["time = 1", "size"] < 0.75
    assert "residuals spread" in message


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "link"), [("y", fp.ProbitLink()), ("z", fp.TobitLink())])
def test_a_curve_that_is_wrong_for_one_arm_at_baseline(outcome, link):
    table = trial(YEAR, 300, lambda t, trt: 0.8 - 1.6 * trt * (t > 0))
    even = fp.LatentGaussianProcess(fp.BSplineBasis(6, knots="even"))
    fit, (message,) = checked(f"{outcome} ~ trt", table, link, process=even)
    miss = fit.check().set_index(["what", "group", "time"]).loc["mean", "trt = 1", "time = 0"]
    assert miss["flagged"]
    assert miss["size"] > 0.5
    assert "for trt = 1 at time" in message
    assert not checked(f"{outcome} ~ trt", table, link)[1]


def test_the_score_of_a_term_is_that_of_generalized_least_squares():
    table = trial(YEAR, 40, onset)
    fit = checked("z ~ trt", table)[0]
    filtered, columns = forecasts_of(fit), np.random.default_rng(1).normal(size=(280, 3))
    for _, rows in table.groupby("subject"):
        mean, covariance = dense_model(fit, rows)
        design, derivatives = columns[rows.index], filtered.derivatives(columns)[rows.index]
        solved = np.linalg.solve(covariance, design)
        score = filtered.score[rows.index] @ derivatives
        information = (derivatives.T * filtered.information[rows.index]) @ derivatives
        np.testing.assert_allclose(score, (rows["z"] - mean) @ solved)
        np.testing.assert_allclose(information, design.T @ solved)


@pytest.mark.slow
@pytest.mark.parametrize("name", WRONG)
def test_a_planted_fault_is_the_clearest_miss(name):
    # These two are sometimes missed in yes/no outcomes, which are the first of each case.
    fit, message = case(name, 4 if name in ("step", "serial noise") else 0, **QUICK)
    assert message
    assert fit.check()["what"][0] == WRONG[name][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUE)
def test_true_models_with_covariates_pass(name):
    assert not case(name, 0, **QUICK)[1]


@pytest.mark.parametrize(
    ("effect", "formula", "advice", "mended"),
    [
        ("0.8 * a**2", "y ~ a + x", "s(a) in place of a", "y ~ s(a) + x"),
        ("2 * (c > 0)", "y ~ a + x + c", "s(c) in place of c", "y ~ a + x + s(c)"),
        ("2 * (dose == 1)", "y ~ a + x + dose", "C(dose) in place of dose", "y ~ a + x + C(dose)"),
        ("x * (a + b)", "y ~ a * x + `b 2`", "adding x:`b 2` to", "y ~ (a + `b 2`) * x"),
        ("2 * b * t", "y ~ a + x + constant(b)", "b outside constant()", "y ~ a + x + b"),
    ],
)
def test_the_advice_names_the_term_that_mends_the_fit(effect, formula, advice, mended):
    table = study(np.random.default_rng(1), "measured").eval("dose = subject % 3")
    table["c"] = table["b"].clip(0)
    table["y"] += table.eval(effect)
    table["b 2"] = table["b"]
    assert advice in checked(formula, table)[1][0]
    assert not checked(mended, table)[1]


def test_the_size_of_an_omitted_term_is_not_absorbed_by_the_subjects_curves():
    table = study(np.random.default_rng(1), "measured", n=1000).eval("w = subject // 2 % 2")
    table["y"] += 4 * table["x"] * table["w"]
    miss = checked("y ~ a + x + w", table)[0].check().iloc[0]
    # Main effects leave a quarter of the interaction in each of the four cells.
    assert (miss["group"], miss["size"]) == ("x:w", pytest.approx(1, abs=0.1))


def test_clinics_that_differ_are_no_miss_once_they_are_named():
    table = study(np.random.default_rng(1), "measured", n=600, clinics=12)
    table["y"] += np.random.default_rng(2).normal(size=(12, 6))[table["clinic"], table["time"]]
    table["size"] = table["clinic"]
    formula, link = "y ~ a + size", fp.TobitLink()
    assert "size" in benchmark.checked(formula, table.drop(columns="clinic"), link, **QUICK)[1]
    found = benchmark.checked(formula, table, link, **QUICK)[0].check()
    assert not found.query("what in ['mean', 'bend', 'interaction']")["flagged"].any()


def test_a_group_that_avoids_the_middle_grade_is_named():
    table = study(np.random.default_rng(1), "ordinal", cuts=stretched(3, "1.2 - x"))
    table["y"] = np.array(["low", "mid", "top"])[table["y"]]
    link = fp.OrdinalLink(levels=["low", "mid", "top"])
    fit, (message,) = checked("y ~ a + x", table, link)
    assert fit.check().set_index("group").loc["x = 1, grade mid", "size"] < -0.1
    assert "grade mid" in message


def test_a_true_model_with_almost_no_noise_has_no_long_runs():
    rng, t = np.random.default_rng(1), np.linspace(0, 1, 8)
    curves = rng.normal(size=(2000, 3)) * [1, 0.6, 0.3] @ np.cos(np.pi * np.outer(range(3), t))
    table = trial(t, 2000, flat).assign(y=(rng.normal(curves + t, 0.05).ravel() > 0) * 1)
    assert not checked("y ~ 1", table, fp.ProbitLink())[1]


@pytest.mark.slow(strict=True)
def test_long_runs_are_named_and_nothing_else_is_blamed():
    table = switching(np.random.default_rng(1), stay=0.9, n=200)
    fit, (message,) = checked("y ~ x", table, fp.ProbitLink(), stopping=fp.Settled())
    assert fit.check().query("flagged")["what"].tolist() == ["runs"]
    assert "long runs" in message
    assert "Do not trust the noise variance" in message


@pytest.mark.parametrize("value", [99, -999999])
@pytest.mark.parametrize("noise", [fp.GaussianNoise(), fp.StudentNoise()])
def test_a_wild_value_is_named_by_its_place_in_the_table(value, noise):
    table = trial(range(6), 30, flat)[::-1]
    table.loc[15, "z"] = value
    fit, (message,) = checked("z ~ trt", table, fp.TobitLink(noise=noise))
    assert f"row 164 (subject = 2, z = {value}) at time = 3" in message
    assert fit.check().query("flagged")["what"].tolist() == ["outlier"]
    assert "Try correcting that row" in message


def test_a_wild_value_is_found_outside_the_checked_subset(monkeypatch):
    monkeypatch.setattr(forecasts, "MAX_ROWS", 12)
    table = trial(range(6), 200, flat)
    table.loc[15, "z"] = 99
    assert "row 15 " in checked("z ~ trt", table)[1][0]


def test_a_floor_is_advised_only_where_outcomes_pile_up_without_one():
    table = lognormal().assign(z=lambda table: table["z"].clip(0.35))
    assert "TobitLink(lower=0.35)" in checked("z ~ trt", table)[1][0]
    assert "TobitLink" not in checked("z ~ trt", table, fp.TobitLink(lower=0.35))[1][0]


def test_a_larger_basis_is_advised_only_where_the_times_allow_one():
    table = trial(range(5), 100, lambda t, trt: 2.0 * trt * (t == 2))
    small = fp.LatentGaussianProcess(fp.BSplineBasis(3))
    assert "n_basis above 3" in checked("y ~ trt", table, fp.ProbitLink(), process=small)[1][0]
    assert "Try less smoothing" in checked("y ~ trt", table, fp.ProbitLink())[1][0]
    assert not checked("y ~ trt", table, fp.ProbitLink(), constraint=fp.Unconstrained())[1]


def test_heavy_tails_warn_until_the_noise_has_them():
    table, rng = trial(range(6), 400, flat), np.random.default_rng(1)
    table["z"] = rng.normal(size=400).repeat(6) + rng.standard_t(3, len(table))
    assert "StudentNoise" in checked("z ~ trt", table)[1][0]
    assert not checked("z ~ trt", table, fp.TobitLink(noise=fp.StudentNoise(df=3)))[1]


def test_a_clear_trifle_is_not_flagged():
    table = trial(range(4), 8000, flat)
    table["z"] *= 1 + 0.15 * table["trt"]
    fit, alarms = checked("z ~ trt", table)
    assert fit.check()["p_value"].min() < 1e-6
    assert not alarms


def test_tied_rows_sorted_by_outcome_raise_no_alarm():
    table = trial(np.repeat(range(4), 3), 200, flat).sort_values(["subject", "time", "z"])
    assert not checked("z ~ trt", table)[1]


def test_a_large_table_is_checked_on_a_repeatable_subset(monkeypatch):
    record = checked("z ~ trt", lognormal())[0]._record
    monkeypatch.setattr(forecasts, "MAX_ROWS", 600)
    record = attrs.evolve(record, checked=None)
    table = record.check
    assert table["rows"].max() == 600
    pd.testing.assert_frame_equal(table, attrs.evolve(record).check)


def test_a_loaded_fit_gives_the_same_table_in_silence(tmp_path):
    fit = checked("z ~ trt", lognormal())[0]
    fit.save(tmp_path / "fit.nc", draws=False)
    fit.check().pop("z")
    with warnings.catch_warnings(action="error"):
        table = fp.load(tmp_path / "fit.nc").check()
    assert "z" in fit.check()
    pd.testing.assert_frame_equal(table, fit.check())


def test_the_warning_the_summary_and_the_table_share_one_check(monkeypatch):
    calls, forecast = [], comparisons.forecast
    monkeypatch.setattr(comparisons, "forecast", lambda *a: calls.append(a) or forecast(*a))
    fit, alarms = checked("z ~ trt", lognormal())
    assert alarms
    assert "MISSES" in fit.summary()
    assert fit.check()["flagged"].any()
    assert len(calls) == 1


def test_a_fit_taken_early_does_not_warn():
    steps = fp.AMCEM(link=fp.TobitLink()).iterate("z ~ trt", lognormal(), seed=1, progress=False)
    with warnings.catch_warnings(action="error", category=fp.DataWarning):
        fit = next(steps).fit()
    steps.close()
    assert fit.check()["flagged"].any()


def test_baseline_is_a_stretch_of_its_own_among_jittered_visits():
    times = YEAR * np.random.default_rng(1).uniform(0.9, 1.1, (60, 7))
    record = checked("z ~ trt", trial(times, 60, onset))[0]._record
    stretches = by_stretch(
        record.schema, record.cohort, record.problem.process.basis, np.arange(420)
    )
    assert (stretches.labels[0], stretches.total()[0]) == (("", "time = 0"), 60)


def test_a_common_top_value_is_a_group_of_its_own():
    groups = by_value("dose", pd.Series([*range(10), *[50] * 90]))
    assert groups.labels == [("dose 0 to 9", ""), ("dose = 50", "")]


def shown_times(times):
    summary = checked("z ~ trt", trial(times, 60, onset))[0].summary()
    return [float(time) for time in summary.split("Coefficient curves")[1].splitlines()[1].split()]


def test_the_summary_shows_the_real_visits():
    assert shown_times([0, 1, 2, 3, 4, 52]) == [0, 1, 2, 3, 4, 52]
    assert shown_times([0, 1, 2, 3]) == [0, 1, 2, 3]


def test_the_summary_shows_early_visits():
    times = YEAR * np.random.default_rng(1).uniform(0.9, 1.1, (60, 7))
    assert 0 < shown_times(times)[1] < 10
