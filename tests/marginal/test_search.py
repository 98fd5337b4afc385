"""The search for the start: from far off, in stages, and when it fails."""

import numpy as np
import pytest

import fpmodel as fp
from fpmodel.marginal import ascent, propagation, search
from fpmodel.marginal.matrices import inverse_of, root_of
from fpmodel.marginal.smoothing import find_mode
from tests.amcem.samplers.cases import small_problem
from tests.arms import TABLE
from tests.helpers import quick_fit

BASIS = fp.BSplineBasis(5)
FLAT = fp.Simulation(n_subjects=400, n_times=10).sample(1)
NESTED = fp.Simulation(n_subjects=60, n_times=12, n_curves=4).sample(1)
CASES = {
    "yes/no": ("y ~ x", FLAT, {}),
    "nested": ("y ~ x", NESTED, {}),
    "kernel": ("y ~ x", FLAT, {"process": fp.KernelProcess(BASIS)}),
    "grades and a changing term": ("grade ~ arm + dose", TABLE, {"link": fp.OrdinalLink()}),
    "measured": ("z ~ arm", TABLE, {"link": fp.TobitLink()}),
}


def problem_of(formula, table, parts):
    parts = {"process": fp.LatentGaussianProcess(BASIS), "stopping": fp.AfterIterations(0)} | parts
    subject = ["subject", "curve"] if "curve" in table else "subject"
    (last,) = fp.AMCEM(**parts).iterate(formula, table, subject=subject, seed=1)
    return last._trajectory.algorithm.problem


@pytest.mark.parametrize("case", CASES)
def test_it_ends_where_a_far_stricter_search_does(case, monkeypatch):
    problem = problem_of(*CASES[case])
    mode = find_mode(problem)
    axes = root_of(inverse_of(mode.curvature))
    away = mode.coordinates.at(np.random.default_rng(0).normal(size=len(axes)) @ axes).parameters

    def climb():
        return search.Search(problem, problem, problem.family).maximize(away, problem.prior)

    usual = climb()
    monkeypatch.setattr(search, "_GAIN", 1e-5)
    strict = climb()
    assert not usual.failure
    assert usual.value == pytest.approx(strict.value, abs=0.1)
    assert mode.value == pytest.approx(strict.value, abs=0.1)


def test_stages_change_only_the_way(monkeypatch):
    table = fp.Simulation(n_subjects=1200, n_times=10).sample(1)
    whole = quick_fit("y ~ x", table, stopping=fp.AfterIterations(0))
    monkeypatch.setattr(search, "_FIRST_ROWS", 2000)
    staged = quick_fit("y ~ x", table, stopping=fp.AfterIterations(0))
    assert len(search.stages(staged._record.problem)) == 2
    assert np.all(np.abs(staged.coef() - whole.coef()) < whole.bands()["se"] / 2)


def test_single_precision_between_passes_changes_no_start(monkeypatch):
    def start():
        problem, _ = small_problem("probit", n_subjects=200, n_times=8, n_basis=5)
        return find_mode(problem).parameters

    single = start()
    monkeypatch.setattr(propagation, "stored_dtype", lambda _: np.dtype(float))
    double = start()
    assert not np.array_equal(single.coef, double.coef)
    np.testing.assert_allclose(single.coef, double.coef, atol=1e-5)
    np.testing.assert_allclose(single.covariance, double.covariance, atol=1e-5)


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_failed_line_searches_are_counted_and_reported(small_table, monkeypatch):
    monkeypatch.setattr(ascent, "_MAX_CUTS", 0)
    with pytest.warns(fp.ConvergenceWarning) as caught:
        fit = quick_fit("y ~ x", small_table)
    messages = " ".join(str(each.message) for each in caught)
    assert not fit.converged
    assert "the line search failed in 12 of them" in messages
    assert "the search for the starting values has failed: its last line search" in messages
    assert fit.history["failed_line_searches"].sum() == 12


def test_a_step_to_where_nothing_is_finite_is_a_failure(small_table, monkeypatch):
    iterations = fp.AMCEM().iterate("y ~ x", small_table, seed=1)
    next(iterations)
    monkeypatch.setattr(propagation.Approximation, "log_likelihoods", np.full(40, np.nan))
    assert next(iterations).history["failed_line_searches"].values.tolist() == [0, 1]


@pytest.mark.slow(strict=True)
def test_sweeps_that_run_out_are_counted_and_reported(monkeypatch):
    monkeypatch.setattr(propagation, "MAX_ROUNDS", 1)
    monkeypatch.setattr(propagation.approximate, "__defaults__", (None, 1e-12))
    fit = quick_fit("y ~ x", NESTED, subject=["subject", "curve"], stopping=fp.AfterIterations(2))
    assert fit.history["unconverged_blocks"].values.tolist() == [1, 1, 1]
    assert "expectation propagation ran out of sweeps in 3 of them" in fit.summary()
