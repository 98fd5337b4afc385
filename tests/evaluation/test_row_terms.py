"""Resampling with terms of the row and with clusters, and the simulator's terms."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import fpmodel as fp
from fpmodel.evaluation import resampling
from tests.helpers import QUICK
from tests.row_terms import CURVES, FORMULA, KINDS, TABLE, TRUTH, start_fit

RUNNER = attrs.evolve(QUICK, link=fp.TobitLink(), stopping=fp.AfterIterations(0))
pytestmark = pytest.mark.filterwarnings("ignore:the bands' centre has not converged")
QUIET = {"seed": 1, "progress": False}


@pytest.mark.slow(strict=True)
def test_cross_validation_scores_a_fold_as_a_fit_to_the_rest_does():
    runner = attrs.evolve(RUNNER, constraint=fp.Unconstrained())
    scores = fp.cross_validate(runner, FORMULA, TABLE, curves=CURVES, folds=2, **QUIET)
    halves = [TABLE[TABLE.subject % 2 == k] for k in (0, 1)]
    expected = sum(
        runner.fit(FORMULA, one, curves=CURVES, **QUIET).log_likelihood(other, curves=CURVES).sum()
        for one, other in (halves, halves[::-1])
    )
    (found,), (error,) = scores["log_likelihood"], scores["log_likelihood_se"]
    assert abs(found - expected) < error / 10


def test_forecasts_use_the_terms_of_their_own_row():
    runner = attrs.evolve(RUNNER, link=fp.ProbitLink())
    table = TABLE.assign(event=TABLE.y + 4 * TABLE.v > 0)
    plain, full = (
        fp.cross_validate(runner, formula, table, folds=2, **QUIET).iloc[0]
        for formula in ("event ~ x", "event ~ x + v")
    )
    assert full["brier"] < plain["brier"] - 3 * np.hypot(full["brier_se"], plain["brier_se"])


def test_folds_keep_clusters_whole():
    def score(**options):
        return fp.cross_validate(RUNNER, "y ~ v", TABLE, **options, **QUIET).iloc[0]

    dealt = score(cluster="clinic", folds=2)
    given = score(folds=TABLE.groupby("subject").clinic.first() % 2)
    assert dealt["log_likelihood"] == pytest.approx(given["log_likelihood"])
    assert dealt["log_likelihood_se"] != pytest.approx(given["log_likelihood_se"])
    with pytest.raises(ValueError, match="keep the subjects of a cluster together"):
        score(cluster="clinic", folds={subject: subject % 2 for subject in range(60)})
    with pytest.raises(ValueError, match=r"folds must be .*20"):
        score(cluster="clinic", folds=21)


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_copies_within_a_cluster_add_no_precision():
    copies = pd.concat(
        TABLE.assign(subject=TABLE.subject + 60 * k, of=TABLE.subject) for k in range(4)
    )
    alone, clustered = (
        start_fit("y ~ x + constant(c)", copies, cluster=cluster) for cluster in (None, "of")
    )
    np.testing.assert_array_equal(alone.coef(), clustered.coef())
    ratio = (clustered.bands(3)["se"] / alone.bands(3)["se"]).sel(term="constant(c)").item()
    # A sandwich's standard error from 60 clusters is itself uncertain by about 1 / sqrt(60).
    assert abs(np.log(ratio / 2)) < 3 / np.sqrt(60)


@pytest.mark.slow
def test_resamples_keep_clusters_whole(monkeypatch):
    fit = start_fit("y ~ v", TABLE.assign(clinic=TABLE.subject % 20), cluster="clinic")
    seen, estimate = [], resampling.estimate

    def spy(runner, panel, seed):
        seen.append(panel.outcomes[panel.offsets[:-1], 0])
        return estimate(runner, panel, seed)

    monkeypatch.setattr(resampling, "estimate", spy)
    fp.bootstrap(fit, 10, **QUIET)
    firsts = TABLE.groupby("subject").y.first().to_numpy()
    counts = np.array([(each[:, None] == firsts).sum(axis=0) for each in seen]).reshape(-1, 3, 20)
    assert counts.max() > 1
    assert (counts == counts[:, :1]).all()


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_spread_over_new_samples():
    truth, n = attrs.evolve(TRUTH, terms=KINDS[:2]), 19
    # Replicates are smoothed less than their fit, so only unsmoothed fits are like for like.
    free = fp.Unconstrained()
    fits = [start_fit(truth.formula, truth.sample(seed), constraint=free) for seed in range(n)]
    spread = np.std([fit.coef(0.5)[2:] for fit in fits], axis=0, ddof=1)
    errors = fp.bootstrap(fits[0], n, **QUIET).bands(0.5)["se"][2:]
    # The log of each of the two standard deviations has the variance 1 / (2 (n - 1)).
    assert (np.abs(np.log(errors / spread)) < 3 / np.sqrt(n - 1)).all()


@pytest.mark.filterwarnings("ignore:.* rests on a few subjects")
@pytest.mark.slow
def test_the_bootstrap_tests_a_surface():
    """Its twelve splines need more replicates than that."""
    tests = fp.bootstrap(start_fit(), 30, **QUIET).tests().to_pandas()
    assert tests.loc["functional(f)", "p_value"] == pytest.approx(1 / 31)
    assert np.isnan(tests.loc["constant(c)", "constant_p_value"])


@pytest.mark.slow
def test_the_bootstrap_warns_of_a_thin_constant_term():
    fit = start_fit("y ~ v + constant(rare)", TABLE.assign(rare=TABLE.subject < 3))
    with pytest.warns(fp.DataWarning, match=r"constant\(rare\) rests on a few subjects"):
        fp.bootstrap(fit, 12, **QUIET).tests()


def test_doubtful_clusters_are_named():
    with pytest.warns(fp.DataWarning, match="only 2 clusters of 'arm'"):
        start_fit("y ~ x", cluster="arm")
    clinics = ("site " + TABLE.clinic.astype(str)).mask(TABLE.subject == 0, "Site 0")
    with pytest.warns(fp.DataWarning, match="'Site 0' and 'site 0' of 'clinic' differ only"):
        start_fit("y ~ x", TABLE.assign(clinic=clinics), cluster="clinic")


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        ("state", "subject 0 is in more than one 'state'"),
        ("all", "all subjects are in one"),
        ("clinik", "did you mean 'clinic'"),
        (["clinic", "arm"], "cluster names one column"),
    ],
)
def test_refused_clusters(cluster, message):
    with pytest.raises(ValueError, match=message):
        start_fit("y ~ x", TABLE.assign(all=1), cluster=cluster)


def test_a_simulated_term_adds_to_the_sample_without_it():
    plain, table = attrs.evolve(TRUTH, terms=()).sample(1), TRUTH.sample(1)
    wide, coef = TRUTH.curves(table)["f"], TRUTH.coef(table.time).values
    products = wide.loc[table.subject].to_numpy() * TRUTH.surface(wide.columns, table.time).values.T
    added = coef[2] * table.v + coef[3] * table.c + np.trapezoid(products, wide.columns)
    np.testing.assert_allclose(table.y - plain.y, added, atol=2e-3)
    np.testing.assert_array_equal(attrs.evolve(TRUTH, terms="constant").sample(1).c, table.c)


def test_the_true_likelihood_includes_the_terms():
    truth = attrs.evolve(TRUTH, terms=KINDS[:2])
    table = truth.sample(1)
    rows = table[table.subject == 2]
    mean = np.sum(truth.coef(rows.time).values.T * rows.assign(one=1)[["one", "x", "v", "c"]], 1)
    normal = multivariate_normal(mean, truth.covariance(rows.time) + 0.2 * np.eye(len(rows)))
    assert truth.log_likelihood(table[::-1])[2].item() == pytest.approx(normal.logpdf(rows.y))


def test_the_simulator_refuses():
    with pytest.raises(ValueError, match="terms must be among"):
        fp.Simulation(terms=["random"])
    with pytest.raises(ValueError, match="no surface"):
        fp.Simulation().surface(0, 0)
    with pytest.raises(ValueError, match="take no terms="):
        fp.simulation_study(RUNNER, [TRUTH])
