"""Fits by visit, against R's mmrm, against the truth, and on tables that cannot have one."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

import fpmodel as fp
from tests.visits import (
    CORRELATION,
    CUTS,
    LINKS,
    ROLES,
    WEEKS,
    beat_the_blues,
    by_visit,
    planned_trial,
)


@pytest.fixture(scope="module")
def table():
    return planned_trial("measured", 80, np.random.default_rng(1), effect=0.5).dropna()


@pytest.fixture(scope="module")
def fit(table):
    return by_visit(table)


# mmrm 0.3.18, by REML with Kenward-Roger-Linear: the last month's estimate, error, df and p-value.
@pytest.mark.parametrize(
    ("right", "by", "expected"),
    [
        ("base + treatment", None, [1.5414409, 2.1228640, 65.41715, 0.4703590]),
        ("base + treatment", "treatment", [2.2774008, 2.1209920, 55.90326, 0.2875508]),
        ("constant(base) + treatment", None, [1.0547930, 2.1488649, 67.71283, 0.6251122]),
    ],
)
def test_measurements_give_the_mmrm(right, by, expected):
    runner = fp.AMCEM.by_visit(by=by)
    fit = runner.fit(f"bdi ~ {right}", beat_the_blues(), time="month", seed=1, progress=False)
    last = fit.with_model_errors().comparisons("treatment", 8).squeeze()
    estimate, se, df, p_value = expected
    assert last["estimate"] == pytest.approx(estimate, abs=0.01 * se)
    assert last["se"] == pytest.approx(se, rel=0.005)
    assert last["df"] == pytest.approx(df, rel=0.02)
    assert last["p_value"] == pytest.approx(p_value, abs=0.002)


def test_adjusted_means_and_the_covariance_are_those_of_emmeans_and_mmrm():
    fit = fp.AMCEM.by_visit().fit("bdi ~ base + treatment", beat_the_blues(), time="month", seed=1)
    means = fit.with_model_errors().means("treatment", 8, table=pd.DataFrame({"base": [23]}))
    assert means["treatment"].values.tolist() == ["BtheB", "TAU"]
    np.testing.assert_allclose(means["estimate"].squeeze(), [11.75334, 13.29478], atol=0.002)
    np.testing.assert_allclose(means["se"].squeeze(), [1.467416, 1.527529], rtol=0.005)
    expected = [43.91335, 51.35700, 60.48178, 72.36302]
    np.testing.assert_allclose(fit.covariance().sel(time=8), expected, rtol=0.002)


@pytest.mark.parametrize(("name", "by"), [("b8_mmrm", None), ("b9_mmrm_by_arm", "drug")])
def test_the_exact_cases(data_folder, name, by):
    reference = json.loads((data_folder / f"exact/{name}.json").read_text())
    rows = pd.read_csv(data_folder / "exact/antidepressant.csv.gz")
    restricted, plain = (
        fp.AMCEM.by_visit(by=by, prior=fp.VisitPrior(reml)).fit(
            "change ~ base + drug", rows, subject="id", time="t", seed=1, progress=False
        )
        for reml in (True, False)
    )
    estimate, se, sandwich = (
        np.reshape([*reference[key].values()], (3, 4)) for key in ("estimate", "se", "se_sandwich")
    )
    bands = restricted.with_model_errors().bands()
    assert np.abs((bands["estimate"] - estimate) / se).max() < 0.05
    np.testing.assert_allclose(bands["se"], se, rtol=0.05)
    # The reference's sandwich has no small-sample factor, and so is the smaller.
    ratios = restricted.bands()["se"] / sandwich
    assert ratios.min() > 1
    assert ratios.sel(term="drug").max() < 1.05
    adjusted = reference["last_coefficient_reml_kenward_roger_linear"]
    assert bands["se"][-1, -1] == pytest.approx(adjusted["Std. Error"], rel=0.001)
    assert bands["df"][-1, -1] == pytest.approx(adjusted["df"], rel=0.02)
    assert plain.log_likelihood().sum() == pytest.approx(reference["loglik"], abs=0.001)
    covariance = [*reference["covariance"].values()] if by else reference["covariance"]
    np.testing.assert_allclose(plain.covariance(), covariance, rtol=0.002)


def test_the_estimate_maximizes_a_plain_restricted_likelihood(table, fit):
    def loss(entries):
        root = np.zeros((4, 4))
        root[np.tril_indices(4)] = entries
        total, products = 0.0, np.zeros((13, 13))
        for visits, columns in subjects:
            covariance = (root @ root.T)[np.ix_(visits, visits)]
            total += np.linalg.slogdet(covariance)[1]
            products += columns.T @ np.linalg.solve(covariance, columns)
        residual = 1 / np.linalg.inv(products)[-1, -1]
        return (total + residual + np.linalg.slogdet(products[:-1, :-1])[1]) / 2

    subjects = []
    for _, rows in table.groupby("subject"):
        visits = np.searchsorted(WEEKS, rows["week"])
        design = np.kron([1, *rows[["base", "arm"]].iloc[0]], np.eye(4))[visits]
        subjects.append((visits, np.column_stack([design, rows["y"]])))
    ours = np.linalg.cholesky(fit.covariance().values)[np.tril_indices(4)]
    assert loss(ours) - minimize(loss, ours, options={"maxiter": 5}).fun < 1e-3


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("kind", list(LINKS))
def test_every_link_recovers_what_dropout_hides(kind):
    planned = planned_trial(kind, 3000, np.random.default_rng(2), effect=0.5)
    fit = by_visit(planned, kind)
    assert fit.converged
    last = planned.query("week == 12")
    if kind == "censored":
        truth = np.array([0.15, 0.65]) + 0.4 * last["base"].mean()
    else:
        outcomes = last["full"] == 3 if kind == "graded" else last["full"]
        truth = outcomes.groupby(last["arm"]).mean().to_numpy()
    means = fit.means("arm", 12).isel(level=-1, missing_dims="ignore").squeeze()
    assert np.all(np.abs(means["estimate"] - truth) < 3 * means["se"])
    covariance = fit.covariance().values
    sds = np.sqrt(covariance.diagonal())
    # A correlation of counts' or yes/no outcomes' latent values has an error of about 0.035.
    np.testing.assert_allclose(covariance / np.outer(sds, sds), CORRELATION, atol=0.11)


def test_yes_no_outcomes_by_arm_have_a_correlation_matrix_each():
    fit = by_visit(planned_trial("yes/no", 400, np.random.default_rng(3)), "yes/no", by="arm")
    np.testing.assert_allclose(np.diagonal(fit.covariance(), axis1=1, axis2=2), 1, atol=0.02)
    np.testing.assert_allclose(fit.coef(scale="link"), fit.coef(), rtol=0.01)


def test_logistic_noise_gives_odds_ratios_and_no_log_odds():
    table = planned_trial("yes/no", 120, np.random.default_rng(4), effect=0.5).dropna()
    fit = fp.AMCEM.by_visit(fp.LogitLink()).fit("y ~ arm", table, **ROLES)
    first = table.query("week == 2").groupby("arm")["y"].mean()
    raw = (first[1] / (1 - first[1])) / (first[0] / (1 - first[0]))
    ratio = fit.comparisons("arm", 2, kind="odds_ratio")["estimate"].item()
    assert ratio == pytest.approx(raw, rel=0.02)
    assert f"{ratio:.3g} (" in fit.summary().split("Odds ratios of arm in the population")[1]
    with pytest.raises(ValueError, match="no log odds"):
        fit.coef(scale="link")


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("labels", "is_ordered"),
    [
        (["Week 2", "Week 4", "Week 8", "Week 12"], False),
        (["Baseline", "V1", "V2", "V10"], False),
        (["Day 3", "Week 1", "Month 2", "End"], True),
    ],
)
def test_visits_may_be_labels(table, fit, labels, is_ordered, tmp_path):
    week = table["week"].map(dict(zip(WEEKS, labels, strict=True)))
    week = pd.Categorical(week, labels, ordered=True) if is_ordered else week
    labelled = table.assign(week=week).sample(frac=1, random_state=1)
    by_visit(labelled).save(tmp_path / "fit.nc", draws=False)
    loaded = fp.load(tmp_path / "fit.nc")
    for ours, numbered in [(loaded, fit), (loaded.with_model_errors(), fit.with_model_errors())]:
        found, expected = ours.comparisons("arm"), numbered.comparisons("arm")
        assert found["time"].values.tolist() == labels
        xr.testing.assert_allclose(
            found.assign_coords(time=WEEKS), expected, rtol=0.005, atol=0.001
        )
    last = loaded.predict(labelled, labels[-1])["latent"].squeeze()
    np.testing.assert_allclose(last, fit.predict(times=12)["latent"].squeeze(), atol=1e-3)
    assert f"week {labels[0]} to {labels[-1]}" in loaded.summary()
    assert loaded.simulate(seed=1)["week"].cat.categories.tolist() == labels
    assert loaded.history["time"].values.tolist() == labels
    with pytest.raises(
        ValueError, match=f"'Week 99', but this fit has only the visits {labels[0]}"
    ):
        loaded.means("arm", ["Week 99"])


def test_a_mean_over_visits_counts_them_alike(fit):
    mean = fit.comparisons("arm", over=(4, 12))["estimate"].item()
    assert mean == pytest.approx(fit.comparisons("arm", WEEKS[1:])["estimate"].mean())


@pytest.mark.slow(strict=True)
def test_other_terms_and_units_go_with_it():
    rng = np.random.default_rng(5)
    table = planned_trial("measured", 240, rng, effect=0.5).dropna()
    table = table.assign(site=table["subject"] // 10)
    table["y"] += 0.7 * rng.standard_normal(24)[table["site"]] + np.sin(2 * table["base"])
    runner = fp.AMCEM.by_visit()
    fits = [
        runner.fit("y ~ arm + constant(s(base))", table, subject=["site", "subject"], **ROLES),
        runner.fit("y ~ arm + constant(s(base)) + (1 | site)", table, **ROLES),
        runner.fit("y ~ arm + s(base)", table, cluster="site", **ROLES),
    ]
    for fit in fits:
        last = fit.comparisons("arm", 12).squeeze()
        assert fit.converged
        assert abs(last["estimate"] - 0.5) < 3 * last["se"] < 0.7


def test_a_treatment_that_is_0_at_baseline_constrains_the_arms_to_agree_there(table):
    fit = by_visit(table.assign(treated=table["arm"] * (table["week"] > 2)), formula="y ~ treated")
    effect = fit.comparisons("treated").squeeze()
    assert np.isnan(effect["estimate"][0])
    adjusted = table.merge(
        table.query("week == 2")[["subject", "y"]], on="subject", suffixes=["", "0"]
    )
    ancova = (
        by_visit(adjusted.query("week > 2"), formula="y ~ y0 + arm").comparisons("arm").squeeze()
    )
    np.testing.assert_allclose(effect["estimate"][1:], ancova["estimate"], atol=0.005)


@pytest.mark.slow
def test_the_bootstrap_and_the_posterior_agree_with_the_fit(fit):
    with pytest.warns(fp.ConvergenceWarning):
        posterior = fit.sample(150, chains=1, tune=150, seed=1, progress=False)
    expected = fit.comparisons("arm", 12).squeeze()
    for other in (posterior, fp.bootstrap(fit, 60, seed=1, progress=False)):
        found = other.comparisons("arm", 12).squeeze()
        # Three Monte Carlo errors of 60 draws.
        assert abs(found["estimate"] - expected["estimate"]) < 0.4 * expected["se"]
        assert found["se"] == pytest.approx(expected["se"].item(), rel=0.28)


def jittered(table):
    return table.assign(week=table["week"] + table["subject"] / 1000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (jittered, "too many visits for a free covariance: the limit is 20"),
        (
            lambda t: t.query("week < 12 or subject < 6"),
            "too many for a free covariance: . subjects",
        ),
        (
            lambda t: t.query("week != 8 or arm == 1"),
            "no subject with arm = 0 has an outcome at week 8",
        ),
        (lambda t: pd.concat([t, t[:1]]), "subject 0 has two rows at week 2"),
        (lambda t: t[(t["week"] != 4 + 4 * (t["subject"] // 2 % 2))], "both week 4 and week 8"),
        (lambda t: t.assign(y=t["y"].where(t["week"] > 2, t["base"])), "at week 2 exactly"),
        (
            lambda t: t.assign(week=t["week"].map(lambda week: "abc"[week % 3])),
            "order of the visits",
        ),
    ],
)
def test_a_table_that_cannot_have_one_is_refused(table, change, message):
    with pytest.raises(ValueError, match=message):
        by_visit(change(table))


def test_a_baseline_that_is_both_a_covariate_and_a_visit_is_refused(table):
    copied = table.assign(y=table["y"].where(table["week"] > 2, table["base"]))
    with pytest.raises(ValueError, match="at week 2 exactly"):
        by_visit(copied, formula="y ~ constant(base) + arm")
    graded = copied.assign(y=np.digitize(copied["y"], CUTS), base=np.digitize(copied["base"], CUTS))
    with pytest.raises(ValueError, match="at week 2 is a copy of 'base'"):
        by_visit(graded, "graded")


def test_what_would_have_no_effect_is_refused(table, fit):
    with pytest.raises(ValueError, match="takes no formula for it"):
        by_visit(table, formula=["y ~ arm", "noise ~ arm"])
    with pytest.raises(ValueError, match="would have no effect"):
        fp.AMCEM.by_visit(fp.GaussianLink(noise=fp.StudentNoise())).fit("y ~ arm", table, **ROLES)
    with pytest.raises(ValueError, match="needs the basis VisitBasis"):
        fp.AMCEM(link=fp.GaussianLink(), prior=fp.VisitPrior()).fit("y ~ arm", table, **ROLES)
    with pytest.raises(ValueError, match="holds 3, but this fit has only the visits 2, 4, 8, 12"):
        fit.coef([3])
    with pytest.raises(ValueError, match="two rows at week"):
        fit.predict(pd.concat([table, table[:1]]))
