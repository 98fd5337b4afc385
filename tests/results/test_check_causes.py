"""The check names the cause of an ordinary mistake, and its advice mends it."""

import re
import textwrap
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm

import fpmodel as fp
from fpmodel.results.check.evidence import variance_test
from tests import misses
from tests.benchmarks.checks import drop_out, observed, stretched, study

LINKS = {
    "measured": fp.TobitLink(),
    "censored": fp.TobitLink(lower=-0.5),
    "probit": fp.ProbitLink(),
    "logit": fp.LogitLink(),
    "ordinal": fp.OrdinalLink(),
}


def seeded(make, **design):
    return make(np.random.default_rng(1), **design)


def checked(formula, table, link="measured", by=None, **columns):
    """The fit, and the check's warning or ""."""
    process = fp.LatentGaussianProcess(by=by)
    runner = fp.AMCEM(
        link=LINKS[link], process=process, n_threads=1, stopping=fp.AfterIterations(0)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = runner.fit(formula, table, seed=1, progress=False, **columns)
    assert all(each.category is fp.DataWarning for each in caught)
    alarms = [str(each.message) for each in caught if "misses the data" in str(each.message)]
    assert len(alarms) <= 1
    return fit, "".join(alarms)


def worst(fit):
    miss = fit.check().iloc[0]
    assert miss["flagged"]
    return miss


def followed(message, formula, table):
    """The formula and the table after typing what the warning says."""
    scope = {"table": table.sample(frac=1, random_state=1)}
    exec(textwrap.dedent(message.partition("first run:\n")[2]), scope)
    return f"{formula} + {re.search('Try adding (.+) to the formula', message)[1]}", scope["table"]


def effect(fit, term):
    return fit.coef().sel(term=term).mean().item()


def test_a_stepped_wedge_is_mended_by_the_time_since_the_switch():
    table, formula = seeded(misses.stepped_wedge, n=960, clinics=48)
    units = {"subject": ["outer", "subject"]}
    fit, message = checked(formula, table, **units)
    assert worst(fit)["what"] == "since"
    assert effect(fit, "constant(trt)") < 0
    mended, message = checked(*followed(message, formula, table), **units)
    assert not message
    # The errors of these coefficients are up to 0.1.
    later = mended.coef().mean("time").values[-5:]
    np.testing.assert_allclose(later, [0.15, 0.5, 0.8, 1, 1], atol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "formula", "change"),
    [
        ("probit", "y ~ constant(trt)", {}),
        ("ordinal", "y ~ trt", {}),
        (
            "censored",
            "y ~ constant(`in care`)",
            {"in care": lambda t: t["trt"].map("ny".__getitem__)},
        ),
        ("measured", "y ~ constant(dose)", {"dose": lambda t: t.eval("trt * (9 + subject / 600)")}),
        (
            "measured",
            "y ~ constant(trt)",
            {"time": lambda t: t.eval("time + sin(subject * time) / 4")},
        ),
        ("measured", "y ~ constant(trt)", {"time": lambda t: pd.to_datetime(t["time"], unit="D")}),
    ],
)
def test_an_effect_that_builds_up_is_named_in_other_forms(link, formula, change):
    table = observed(seeded(misses.staggered, n=600)[0].assign(**change), link)
    fit, message = checked(formula, table, link)
    assert worst(fit)["what"] == "since"
    assert not checked(*followed(message, formula, table), link)[1]


def test_the_advised_column_starts_again_with_each_spell():
    table = seeded(misses.staggered)[0].query("time != 3 or subject != 0")
    table.loc[table["subject"] == 0, "trt"] = [1, 1, 0, 1, 1, 0]
    message = checked("y ~ constant(trt)", table)[1]
    column = followed(message, "", table)[1].sort_index().query("subject == 0")["since_trt"]
    assert column.tolist() == [0, 1, 0, 0, 1, 0]


def test_a_clinics_switch_is_timed_although_each_patient_is_seen_in_one_period():
    table = seeded(misses.stepped_wedge, n=480, clinics=48)[0]
    table["subject"] = table.eval("2 * subject + (trt > 0)")
    units = {"subject": ["outer", "subject"]}
    message = checked("y ~ constant(trt)", table, **units)[1]
    assert 'sort_values(["outer", "time"])' in message


def test_a_switch_that_all_make_together_needs_only_a_curve():
    table = misses.grid(600, 7).eval("on = subject % 2 * (time > 1)")
    table["y"] = np.random.default_rng(1).normal(table.eval("on * (time - 2) / 3"))
    assert "on outside constant()" in checked("y ~ constant(on)", table)[1]
    assert not checked("y ~ on", table)[1]


def test_the_effects_within_and_between_subjects_are_separated():
    table, formula = seeded(misses.contextual, n=1000)
    fit, message = checked(formula, table)
    # The mean of four values has the reliability 1 / (1 + 0.36 / 4). The errors are 0.04 and 0.03.
    assert (worst(fit)["what"], worst(fit)["size"]) == ("between", pytest.approx(0.73, abs=0.12))
    assert effect(fit, "constant(v)") > 0.25
    mended, message = checked(*followed(message, formula, table))
    assert not message
    assert effect(mended, "constant(v)") == pytest.approx(0, abs=0.09)


@pytest.mark.parametrize(
    ("link", "formula", "change"),
    [
        ("probit", "y ~ v", {}),
        ("ordinal", "y ~ constant(log(w))", {"w": lambda t: np.exp(t["v"])}),
        ("measured", "y ~ constant(w)", {"w": lambda t: 1e9 + 1e4 * t["v"]}),
        (
            "censored",
            "y ~ constant(`my mood`)",
            {"my mood": lambda t: pd.cut(t["v"], [-9, -0.5, 0.5, 9], labels=["a", "so so", "c"])},
        ),
    ],
)
def test_an_effect_between_subjects_is_named_in_other_forms(link, formula, change):
    table = observed(seeded(misses.contextual, n=500)[0].assign(**change), link)
    fit, message = checked(formula, table, link)
    assert worst(fit)["what"] == "between"
    assert not checked(*followed(message, formula, table), link)[1]


def as_days(table, rng):
    """Each row becomes a day of its subject, with three rows and a level of its own."""
    days = table.rename(columns={"subject": "id", "time": "day"})
    days["y"] += rng.normal(0, 0.3, len(days))
    rows = days.merge(pd.DataFrame({"time": range(3)}), how="cross")
    return rows.assign(y=rng.normal(rows["y"], 0.5))


def test_a_covariate_of_the_day_is_separated_within_people():
    table, formula = seeded(misses.contextual)
    table = as_days(table, np.random.default_rng(2))
    fit, message = checked(formula, table, subject=["id", "day"])
    assert worst(fit)[["what", "group"]].tolist() == ["between", "v | id"]
    assert not checked(*followed(message, formula, table), subject=["id", "day"])[1]


@pytest.mark.parametrize("make", [misses.feedback, misses.staggered])
def test_values_that_earlier_outcomes_steer_or_cut_short_raise_no_alarm(make):
    design = {"size": 0} if make is misses.staggered else {}
    table, formula = seeded(make, n=3000, **design)
    table = drop_out(table, np.random.default_rng(2), chance=0.5)
    assert checked(formula, table)[0].check().query("what == 'between'")["z"].item() < 3.5


@pytest.mark.parametrize("link", ["measured", "censored", "probit", "ordinal"])
def test_subjects_who_differ_in_an_effect_are_given_the_slope(link):
    table, formula = seeded(misses.diary, n=200, visits=15)
    fit, message = checked(formula, observed(table, link), link)
    assert "adding (v | subject) to the formula" in message
    assert not checked(f"{formula} + (v | subject)", observed(table, link), link)[1]
    if link == "measured":
        assert worst(fit)["size"] == pytest.approx(1, abs=0.2)


def test_a_factors_slope_is_placed_at_the_level_where_it_varies():
    rng, table = np.random.default_rng(1), misses.grid(480, 8)
    table = table.assign(id=table["subject"] // 8, day=table["subject"] % 8)
    table["place"] = rng.choice(["home", "out", "work"], len(table))
    noise = rng.normal(rng.normal(size=60)[table["id"]] + rng.normal(size=480)[table["subject"]])
    for unit, owners in {"id": table["id"], "day": table["subject"]}.items():
        table["y"] = noise + (table["place"] == "work") * rng.normal(0, 1.5, 480)[owners]
        message = checked("y ~ constant(place)", table, subject=["id", "day"])[1]
        assert f"(place | {unit})" in message


def test_slopes_that_a_covariate_explains_are_called_an_interaction():
    table = seeded(misses.diary, n=200, size=0)[0].eval("x = subject % 2")
    table["y"] += 1.5 * table["x"] * table["v"]
    assert "adding x:v to" in checked("y ~ x + v", table)[1]


@pytest.mark.parametrize("link", ["probit", "measured"])
def test_a_correlation_that_differs_by_arm_is_named_under_dropout(link):
    table, formula = seeded(misses.unequal_correlation, n=2000)
    table = drop_out(observed(table, link), np.random.default_rng(2))
    fit, message = checked(formula, table, link)
    assert worst(fit)[["what", "group"]].tolist() == ["correlation", "x = 1"]
    assert worst(fit)["size"] == pytest.approx(0.5, abs=0.15)
    assert 'LatentGaussianProcess(by="x")' in message
    formulas = [formula, "noise ~ x"] if link == "measured" else formula
    assert not checked(formulas, table, link, by="x")[1]


@pytest.mark.parametrize("link", ["probit", "measured"])
@pytest.mark.parametrize(
    ("make", "words"), [(misses.skewed_levels, "far too high"), (misses.two_groups, "two groups")]
)
def test_levels_that_are_not_normal_are_named_under_dropout(make, words, link):
    table, formula = seeded(make, n=3000)
    table = drop_out(observed(table, link), np.random.default_rng(2))
    assert words in checked(formula, table, link)[1]


@pytest.mark.slow
@pytest.mark.parametrize(("link", "mean"), [("probit", 0), ("logit", 1.2)])
def test_the_filters_own_error_is_not_blamed_on_the_levels(link, mean):
    rng, table = np.random.default_rng(1), misses.grid(10000, 6)
    noise = 0.2 * rng.normal(size=60000) if link == "probit" else 0.17 * rng.logistic(size=60000)
    table["y"] = rng.normal(mean, size=10000)[table["subject"]] + noise > 0
    assert not checked("y ~ 1", table, link)[1]


@pytest.mark.slow
def test_the_summary_names_a_clear_miss_that_is_too_small_to_warn_of():
    cuts = stretched(3, "0.6 + 0.1 * (time == 5)")
    table = study(np.random.default_rng(1), "ordinal", n=12000, cuts=cuts)
    fit, message = checked("y ~ a + x", table, "ordinal")
    assert not message
    assert re.search(
        r"grade 1 at time = 5, the share of rows is \d\.\d points above", fit.summary()
    )


def test_a_warning_gives_one_miss_and_one_remedy():
    table = study(np.random.default_rng(1), "measured", effect="a**2 + a * b", n=400)
    fit, message = checked("y ~ a + b + x", table)
    assert fit.check().query("flagged")["what"].nunique() > 1
    assert (message.count("worth"), message.count("Try"), message.count(" or ")) == (1, 1, 0)
    assert "in the units of y" in message


@pytest.mark.parametrize("seed", range(4))
def test_the_far_end_of_a_long_tail_is_not_called_a_slip(seed):
    table = misses.grid(100, 5)
    table["y"] = np.random.default_rng(seed).lognormal(0, 1.5, 500)
    largest, second = table["y"].nlargest(2).index
    table.loc[largest, "y"] = 2.2 * table.loc[second, "y"]
    message = checked("y ~ 1", table)[1]
    assert "Try a log" in message
    assert "correct" not in message


def test_a_group_of_two_subjects_gets_no_p_value():
    table = misses.grid(40, 30)
    table["y"] = np.random.default_rng(1).normal(size=1200) * np.where(table["subject"] < 3, 3, 1)
    for count in (2, 3):
        found = checked("y ~ constant(x)", table.eval(f"x = subject < {count}"))[0].check()
        assert found["group"].eq("x = 1").any() == (count == 3)


def test_two_large_clusters_among_small_ones_get_no_p_values_but_a_slip_is_named():
    table, formula = seeded(misses.diary, n=100)
    table["clinic"] = np.where(table["subject"] < 96, table["subject"] % 2, table["subject"])
    table.loc[7, "y"] = 999
    fit, message = checked(formula, table, cluster="clinic")
    assert fit.check().query("time == 'all' and group == 'all'").empty
    assert np.isnan(worst(fit)["p_value"])
    assert "row 7 " in message


@pytest.mark.parametrize("df", [3, 40])
def test_a_variance_between_units_has_their_degrees_of_freedom(df):
    chances = np.array([1e-4, 0.5, 1 - 1e-4])
    evidence = variance_test(chi2.ppf(chances, df) / df, df, np.full(3, df + 1))
    np.testing.assert_allclose(evidence.z, norm.ppf(chances), atol=1e-8)
