"""Tests and bands on studies whose covariance the model gets wrong, or whose units are few."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fpmodel as fp
from tests.benchmarks import robustness
from tests.trials import trial

pytestmark = pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")


def fit(formula, table, link=None, cluster=None):
    runner = fp.AMCEM(link=link or fp.TobitLink(), n_threads=1)
    return runner.fit(formula, table, cluster=cluster, seed=1, progress=False)


def mixed_model(formula, table, n_basis, cluster):
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(n_basis))
    runner = fp.AMCEM(process=process, link=fp.TobitLink(), constraint=fp.Unconstrained())
    return runner.fit(formula, table, cluster=cluster, seed=1, progress=False)


def clinics():
    rng = np.random.default_rng(7)
    clinic = np.repeat(np.arange(16), [20, 14, 10, 8, 8, 6, 6, 5, 5, 4, 4, 3, 3, 2, 1, 1])
    subject = np.repeat(np.arange(100), rng.integers(2, 7, 100))
    table = pd.DataFrame({"subject": subject, "clinic": clinic[subject]})
    table["time"] = table.groupby("subject").cumcount()
    table["trt"] = (table["clinic"] % 4 == 1) * 1
    table["g"] = np.array(list("abcd"))[rng.integers(0, 4, 100)][subject]
    table["v"] = rng.standard_normal(len(table))
    level, slope, of_v = rng.standard_normal((3, 100))[:, subject]
    z = 0.6 * rng.standard_normal(16)[table["clinic"]] + level + 0.3 * slope * table["time"]
    z += 0.5 * table["trt"] + 0.4 * of_v * table["v"] + 0.7 * rng.standard_normal(len(table))
    return table.assign(z=z)


# From clubSandwich 0.5.8 on lme4 1.1-31: coef_test(lmer(..., REML = FALSE), "CR2", cluster).
INTERCEPTS, SLOPES = "z ~ trt + g + constant(v)", "z ~ trt + constant(v)"
CLUB_SANDWICH = {
    (INTERCEPTS, 1, "clinic"): (
        [0.241151, 0.185780, 0.242891, 0.365697, 0.337616, 0.071177],
        [8.3789, 3.5053, 7.9435, 8.0841, 10.8695, 9.0651],
    ),
    (INTERCEPTS, 1, None): (
        [0.178974, 0.246671, 0.262527, 0.308744, 0.292663, 0.071434],
        [26.319, 42.807, 48.384, 49.131, 45.961, 58.761],
    ),
    (SLOPES, 2, "clinic"): ([0.173878, 0.244481, 0.082038], [6.4967, 3.4703, 8.8276]),
    (SLOPES, 2, None): ([0.131828, 0.265109, 0.068773], [73.129, 43.480, 58.968]),
}
# Wald_test(..., test = "HTZ") of g: its denominator's degrees of freedom, and its p-value.
HOTELLING = {"clinic": (6.6901, 0.33317), None: (60.996, 0.18632)}


@pytest.mark.parametrize(("formula", "n_basis", "cluster"), CLUB_SANDWICH)
def test_a_linear_mixed_model_has_the_errors_of_club_sandwich(formula, n_basis, cluster):
    found = mixed_model(formula, clinics(), n_basis, cluster or "subject")
    errors, df = CLUB_SANDWICH[formula, n_basis, cluster]
    bands = found.bands(0).squeeze()
    # Only ours allow for the covariance being estimated, which adds up to 1% here.
    np.testing.assert_allclose(bands["se"], errors, rtol=0.015)
    np.testing.assert_allclose(bands["df"], df, rtol=0.002)
    if formula == INTERCEPTS:
        test = found.tests().sel(term="g")
        np.testing.assert_allclose([test["df"], test["p_value"]], HOTELLING[cluster], rtol=0.01)


def test_subjects_have_those_degrees_of_freedom_too_unless_they_vary_beyond_the_model():
    bands = mixed_model(SLOPES, clinics(), 2, None).bands(0).squeeze()
    errors, df = CLUB_SANDWICH[SLOPES, 2, None]
    np.testing.assert_allclose(bands["se"], errors, rtol=0.015)
    np.testing.assert_allclose(bands["df"][:2], df[:2], rtol=0.002)
    # Subjects differ in v's effect.
    assert bands["df"][2] < 0.9 * df[2]


def test_degrees_of_freedom_follow_the_few_large_subjects_whose_slopes_differ():
    """Against Satterthwaite's, from the spread of a plain within-subject sandwich."""
    rng, counts = np.random.default_rng(1), np.where(np.arange(80) % 10 == 0, 60, 4)
    subject = np.repeat(np.arange(80), counts)
    time = np.concatenate([np.linspace(0, 1, count) for count in counts])
    v = np.concatenate([rng.permutation(count) % 2 - 0.5 for count in counts])
    slopes, noise = rng.standard_normal((4000, 80)), rng.standard_normal((4000, len(v)))
    z = slopes[:, subject] * v + 0.6 * noise
    scores = np.add.reduceat((z - np.outer(z @ v / (v @ v), v)) * v, np.cumsum(counts) - counts, 1)
    sandwiches = np.sum(scores**2 / (1 - counts / counts.sum()), axis=1)
    exact = 2 * sandwiches.mean() ** 2 / sandwiches.var()
    table = pd.DataFrame({"subject": subject, "time": time, "v": v})
    table["z"] = z[0] + rng.standard_normal(80)[subject]
    ours, clubs = (
        mixed_model("z ~ constant(v)", table, 1, cluster).tests()["df"].values[-1]
        for cluster in (None, "subject")
    )
    assert ours == pytest.approx(exact, rel=0.2)
    assert clubs > 1.5 * exact


def in_clinics(seed=1):
    """24 clinics of five subjects, which do not differ."""
    return trial(range(5), 120, lambda t, trt: 0.0 * t, seed).eval("clinic = subject // 5")


def test_a_term_that_the_clusters_absorb_has_no_p_value_and_a_reason():
    found = fit("z ~ trt + constant(C(clinic))", in_clinics(), cluster="clinic")
    reason = r"constant\(C\(clinic\)\) has no p-value: it rests on one or two clusters of clinic"
    with pytest.warns(fp.DataWarning, match=reason):
        tests = found.tests()
    assert np.isnan(tests["p_value"][2])
    assert tests["df"].sel(term="trt") > 10
    with pytest.warns(fp.DataWarning, match="rest on one or two clusters"):
        bands = found.bands(2).squeeze()
    assert np.isnan(bands[["se", "lower", "upper"]].isel(term=slice(2, None)).to_dataarray()).all()
    assert np.isfinite(bands.sel(term="trt").to_dataarray()).all()
    assert "has no p-value" in found.summary()


@pytest.mark.parametrize("outcome", ["z", "y"])
def test_one_treated_cluster_cannot_be_judged(outcome):
    table = in_clinics().eval("trt = clinic == 0")
    found = fit(f"{outcome} ~ trt", table, fp.ProbitLink() if outcome == "y" else None, "clinic")
    assert np.isnan(
        found.tests()[["p_value", "constant_p_value"]].isel(term=1).to_dataarray()
    ).all()
    assert np.isnan(found.comparisons("trt", over=(0, 4))["p_value"]).all()


def test_degrees_of_freedom_belong_to_a_term():
    table = in_clinics().eval("few = clinic < 3")
    found = fit("z ~ trt + few", table, cluster="clinic")
    df = found.bands(2)["df"].squeeze()
    with pytest.warns(fp.DataWarning, match="few rests on a few clusters of clinic"):
        found.tests()
    assert 20 < df[1] < 30
    assert 2 < df[2] < 3.5


def test_a_factor_is_tested_on_the_levels_that_enough_subjects_hold():
    table = in_clinics().assign(g=lambda rows: np.where(rows["subject"], rows["trt"], 2))
    table["z"] += table["trt"]
    tests = fit("z ~ C(g)", table).tests()
    assert tests["p_value"][1] < 0.001
    assert "the test of C(g) leaves out contrasts" in tests.attrs["notes"]


def test_a_factors_tests_do_not_depend_on_its_reference_level():
    table = in_clinics().eval("g = subject % 3")
    first, other = (fit("z ~ C(g)", table.eval(f"g = (g + {k}) % 3")).tests() for k in (0, 1))
    for name in ("p_value", "constant_p_value"):
        assert first[name][1].item() == pytest.approx(other[name][1].item(), abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_an_effect_that_grows_within_subjects_is_found_as_hotelling_finds_it(seed):
    rng, table = np.random.default_rng(seed), trial(range(5), 80, lambda t, trt: 0 * t)
    level = rng.standard_normal(80)[table["subject"]]
    table["y"] = 0.12 * table["time"] * table["trt"] + level + 0.3 * rng.standard_normal(400)
    test = fit("y ~ trt", table).tests().sel(term="trt")
    assert test["p_value"] < 10 * robustness.rivals(table)[1] < 0.01
    assert test["constant_p_value"] < 0.001


def test_no_test_depends_on_the_scale_even_where_subjects_do_not_differ():
    table = trial(range(6), 150, lambda t, trt: 0 * t)
    table["y"] = (np.random.default_rng(1).normal(0.6 * table["trt"] - 0.3) > 0) * 1
    found = fit("y ~ trt", table, fp.ProbitLink())
    xr.testing.assert_identical(found.tests(), found.tests(scale="link"))
    assert found.tests()["p_value"][1] < 100 * robustness.rivals(table)[0] < 1e-4


def test_slopes_that_differ_give_the_error_of_the_subjects_own_slopes():
    rng, table = np.random.default_rng(1), trial(range(16), 40, lambda t, trt: 0 * t)
    table["v"] = rng.permuted(np.tile([0, 1], (40, 8)), axis=1).ravel()
    table["z"] += 0.8 * rng.standard_normal(40)[table["subject"]] * (table["v"] - 0.5)
    slopes = table.pivot_table("z", "subject", "v").diff(axis=1)[1]
    found = fit("z ~ constant(v)", table)
    assert found.bands(0)["se"][1, 0] == pytest.approx(slopes.sem(), rel=0.1)
    assert found.with_model_errors().bands(0)["se"][1, 0] < 0.6 * slopes.sem()


def test_a_group_without_events_is_no_proof_of_an_effect():
    table = trial(range(5), 60, lambda t, trt: 0 * t)
    table["y"] = (table["subject"].isin([0, 2, 4]) & (table["time"] == table["subject"])) * 1
    found = fit("y ~ trt", table, fp.ProbitLink())
    assert stats.fisher_exact([[3, 27], [0, 30]]).pvalue > 0.2
    assert found.tests()["p_value"][1] > 0.05
    assert found.comparisons("trt", over=(0, 4))["p_value"] > 0.05


def test_nor_are_visits_at_which_a_small_group_has_none():
    table = trial(range(5), 200, lambda t, trt: -1.3 + 0 * t).eval("small = subject % 10 == 0")
    table.loc[table["small"] & (table["time"] > 2), "y"] = 0
    found = fit("y ~ small", table, fp.ProbitLink())
    # At the others' rate of 10%, its 40 rows there would hold none in a few trials of a hundred.
    assert found.tests()[["p_value", "constant_p_value"]].isel(term=1).to_dataarray().min() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        ("censored", "slopes differ", 20),
        ("yes/no", "spreads differ", 20),
        ("censored", "3 of 24 treated", 120),
        ("censored", "8 levels in 24 clusters", 120),
    ],
    ids=str,
)
def test_a_true_null_is_seldom_rejected(cell):
    index, count = robustness.CELLS.index(cell), 30
    fits = (robustness.fitted(index, each, 7, **robustness.QUICK)[0] for each in range(count))
    # Those of x, and of v.
    p_values = np.array([each.tests()["p_value"][[1, -1]] for each in fits])
    assert np.all(np.mean(p_values < 0.05, axis=0) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / count))
    assert np.all(np.abs(p_values.mean(axis=0) - 0.5) < 3 * np.sqrt(1 / 12 / count))


def test_a_band_does_not_flare_where_the_demos_study_ends():
    visits = fp.load_pbcseq().dropna(subset="hepato").query("day <= 3650")
    found = fp.AMCEM().fit("hepato ~ trt", visits, subject="id", time="day", seed=1, progress=False)
    late, last = found.bands([2800, visits["day"].max()])["se"].sel(term="trt")
    assert last < 2 * late
