"""Valid tables that strain the numerics."""

import attrs
import numpy as np
import pandas as pd
import pytest

import fpmodel as fp
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.matrices import root_of
from tests.degenerate import case

pytestmark = pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
REFUSALS = ("subjects are too few", "never varies")


def fit(formula, table, **parts):
    return fp.AMCEM(n_threads=1, **parts).fit(formula, table, seed=1, progress=False)


def visits(n_subjects, n_times):
    subject, time = np.indices((n_subjects, n_times)).reshape(2, -1)
    return pd.DataFrame({"subject": subject, "time": time, "arm": subject % 2})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("seed", [*range(36), 1016, 1057, 1083, 1111, 2084, 2145])
def test_a_table_gives_a_finite_fit_or_a_reason(seed):
    runner, formula, table, cluster, about = case(seed)
    print(about)
    # With so few subjects a run can take all its iterations to settle, which is not at issue.
    runner = attrs.evolve(runner, max_iter=6)
    try:
        domain = table["time"].min(), table["time"].max()
        found = runner.fit(formula, table, seed=1, progress=False, cluster=cluster, domain=domain)
    except ValueError as error:
        if any(reason in str(error) for reason in REFUSALS):
            return
        raise
    forecast = found.predict(table.query("subject == 0").assign(v=0.5), table["time"][:1])
    values = [found.coef(), found.log_likelihood(), found.residuals(), forecast["latent"]]
    if found.has_errors:
        tests, bands = found.tests(), found.bands()
        judged = [f"{term} has no p-value" not in tests.notes for term in tests["term"].values]
        is_explained = "rest on one or two" in bands.notes
        values += [
            tests["p_value"][judged],
            bands["se"].where(bands["df"].notnull() | (not is_explained), 0),
        ]
    assert all(np.isfinite(each).all() for each in values)
    assert formula in str(found.summary())
    found.check()


@pytest.mark.slow
@pytest.mark.parametrize("stay", [0.995, 1])
def test_sequences_that_seldom_switch_give_the_raw_shares(stay, monkeypatch):
    rng = np.random.default_rng(1)
    table = visits(60, 200)
    passes = []
    total = MarginalLikelihood.total
    monkeypatch.setattr(
        MarginalLikelihood, "total", lambda *given: passes.append(1) or total(*given)
    )
    fresh = rng.random(len(table)) < 0.3 + 0.4 * table["arm"]
    is_drawn = (table["time"] == 0) | (rng.random(len(table)) > stay)
    table["y"] = (1.0 * fresh).where(is_drawn).ffill()
    found = fit("y ~ arm", table)
    shares = table.groupby(["arm", "time"])["y"].mean().unstack()
    chances = found.predict(pd.DataFrame({"arm": [0, 1]}), shares.columns)["population_probability"]
    # A raw share of 30 subjects has a standard error of 0.084.
    assert np.sqrt(np.mean((chances.values - shares.values) ** 2)) < 0.06
    assert found.converged
    assert found.has_errors
    assert found.history.sizes["iteration"] < 100
    assert len(passes) < 500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "df", "lower"),
    [([999999], 4, None), ([99999, -1e12, 1e12], 4, None), ([1e12], 10, None), ([1e9], 4, 0)],
)
def test_student_noise_treats_any_outlier_alike(values, df, lower):
    rng, table = np.random.default_rng(1), visits(40, 5)
    clean = table["arm"] + rng.normal(size=40)[table["subject"]] + rng.normal(size=200) / 2
    link, fits = fp.TobitLink(lower, noise=fp.StudentNoise(df)), []
    for each in (99 * np.sign(values), values):
        clean[[15, 16, 102][: len(values)]] = each
        fits.append(fit("y ~ arm", table.assign(y=clean), link=link))
    near, far = fits
    assert far.noise_variance == pytest.approx(near.noise_variance, rel=0.03)
    np.testing.assert_allclose(far.coef(), near.coef(), atol=0.02)
    np.testing.assert_allclose(far.bands()["se"], near.bands()["se"], rtol=0.05)
    new = pd.DataFrame({"subject": [0, 0, 1], "time": [0, 1, 0], "arm": 0, "y": [2, values[0], 2]})
    alone = near.predict(new[:2], [2])["latent"].item(), near.predict(new[2:], [2])["latent"].item()
    assert alone[0] == pytest.approx(alone[1], abs=0.05)


@pytest.mark.parametrize("sd", [0, 1e-4])
def test_a_covariate_that_explains_everything_keeps_its_effect(sd):
    rng, table = np.random.default_rng(0), visits(30, 5)
    x, level = rng.normal(size=(2, 30))[:, table["subject"]]
    table = table.assign(x=x, y=x + sd * (level + rng.normal(size=150)))
    found = fit("y ~ x", table, link=fp.TobitLink())
    np.testing.assert_allclose(found.coef([0, 4]), [[0, 0], [1, 1]], atol=1e-4)
    assert found.converged


def test_a_basis_function_that_vanishes_at_every_visit_leaves_the_errors_right():
    rng, table = np.random.default_rng(0), visits(200, 4)
    level = rng.normal(size=200)[table["subject"]]
    table["y"] = 1 * (table["arm"] + level + rng.normal(size=800) > 0.5)
    # The second sine is zero at each quarter of the period.
    runner = fp.AMCEM(process=fp.LatentGaussianProcess(fp.FourierBasis(5)), n_threads=1)
    found = runner.fit("y ~ arm", table, domain=(0, 4), seed=1, progress=False)
    means = table.groupby(["arm", "subject"])["y"].mean().groupby("arm")
    raw = np.sqrt(np.sum(means.sem() ** 2))
    at_visits = found.comparisons("arm", over=(0, 3))
    assert at_visits["se"].item() == pytest.approx(raw, rel=0.2)
    assert np.isfinite(found.intervals()["upper"]).all()


@pytest.mark.parametrize("lost", [0, -1e-17])
def test_a_variance_lost_to_rounding_does_not_inflate_the_others(lost):
    root = root_of(np.array([[2, 1e-17], [1e-17, lost]]))
    np.testing.assert_allclose(root.T @ root, np.diag([2, 0]), atol=1e-12)


@pytest.mark.parametrize(("unit", "message"), [(1e200, "row 1.*too large"), (1e-200, "too little")])
def test_an_outcome_whose_square_is_no_float_is_refused(unit, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ 1", visits(6, 3).assign(y=lambda rows: rows["time"] * unit), link=fp.TobitLink())


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("changes", [False, True])
def test_a_nested_table_that_a_covariate_separates_ends_as_soon_as_any(changes):
    table = fp.Simulation(n_subjects=20, n_curves=3, n_times=12).sample(1)
    if changes:
        table["x"] = np.random.default_rng(0).normal(size=len(table))
    options = {"subject": ["subject", "curve"], "seed": 1, "progress": False}
    separated = fp.AMCEM().fit("y ~ x", table.assign(y=table["x"] > 0), **options)
    assert separated.converged
    assert separated.history.sizes["iteration"] < 20


@pytest.mark.slow(strict=True)
def test_a_rare_grades_thresholds_are_drawn_without_a_pile():
    rng, table = np.random.default_rng(0), visits(60, 5)
    latent = rng.normal(size=60)[table["subject"]] + rng.normal(size=300)
    ends = np.sort(latent)[[100, 200, 201]]
    graded = fit("y ~ arm", table.assign(y=np.searchsorted(ends, latent)), link=fp.OrdinalLink())
    draws = graded.to_arviz(kind="parameters")["posterior"]["thresholds"].values.reshape(-1, 2)
    gaps = np.sort(draws[:, 1] - draws[:, 0])
    assert gaps[0] > 0
    # A clip would put about a third of them at one value.
    assert np.mean(gaps < 1.05 * gaps[0]) < 0.02
