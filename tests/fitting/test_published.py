"""The fast code against tutorials/algorithm_1.py, in Monte Carlo standard errors."""

from functools import cache

import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.data.training import prepare
from fpmodel.model.guess import flat_guess
from fpmodel.model.problem import Problem
from tests.amcem.estep.test_estep import expectations, z_scores
from tutorials import algorithm_1 as plain

pytestmark = pytest.mark.slow
N_ITERATIONS, N_DRAWS, N_RUNS = 8, 40, 24
# Of up to 200 ratios with about 45 degrees of freedom, the largest passes this once in 100 times.
MAX_ERRORS = 4.5
TABLE = fp.Simulation(n_subjects=30, n_times=6).sample(2)
PROCESS = fp.LatentGaussianProcess(fp.BSplineBasis(5, knots="even"))
PANEL = prepare("y ~ x", TABLE, "subject", "time", fp.ProbitLink())[1].panel
PROBLEM = Problem(PROCESS, fp.ProbitLink(), PANEL)
Y, X = PANEL.outcomes.reshape(30, 6), PANEL.design
E, P = PROCESS.basis.evaluate(PANEL.times[:6]).T, PROCESS.basis.roughness()
START = flat_guess(PROBLEM)
GAMMA = START.coef, START.covariance, START.noise_variance


def identified(gamma):
    kernel = E.T @ gamma[1] @ E
    correlation = kernel / np.sqrt(np.outer(np.diag(kernel), np.diag(kernel)))
    return np.r_[plain.alpha(E, gamma).ravel(), correlation[0, 1:], correlation[2, 3:], gamma[2]]


@cache
def plain_paths(*deltas):
    """(run, iteration, quantity). The last quantity is the log roughness, on the fit's scale."""
    paths = []
    for seed in range(N_RUNS):
        rng, before, path = np.random.default_rng(seed), GAMMA, []
        for gamma, h in plain.algorithm_1(Y, X, E, P, GAMMA, N_ITERATIONS, N_DRAWS, rng, deltas):
            unit = np.log(np.diag(E.T @ before[1] @ E)).mean()
            path.append([*identified(gamma), np.log(h.mean()) - unit])
            before = gamma
        paths.append(path)
    return np.array(paths)


@cache
def fast_paths(rate="validation", **bounds):
    options = {"process": PROCESS, "n_chains": 1, "n_draws": N_DRAWS, "n_threads": 1}
    runner = fp.AMCEM.as_published(N_ITERATIONS + 1, **options)
    runner = attrs.evolve(
        runner, constraint=attrs.evolve(runner.constraint, rejection_rate=rate, **bounds)
    )
    paths = []
    for seed in range(N_RUNS):
        history = runner.fit("y ~ x", TABLE, seed=seed, progress=False).history
        names = "coef_weights", "covariance_weights", "noise_variance"
        gammas = zip(*(history[name].values[1:] for name in names), strict=True)
        roughness = np.log(history["mean_roughness"].values[:-1])
        paths.append(np.column_stack([[*map(identified, gammas)], roughness]))
    return np.array(paths)


def test_as_published_follows_the_plain_algorithm():
    assert z_scores(fast_paths(), plain_paths(0, 0.05, 0.1, 0.2, 0.4)).max() < MAX_ERRORS


def test_it_does_so_at_a_fixed_rejection_rate():
    assert z_scores(fast_paths(0.2), plain_paths(0.2)).max() < MAX_ERRORS


def test_another_rate_shows_from_the_third_iteration():
    gaps = z_scores(fast_paths(), plain_paths(0.2)).max(axis=1)
    assert gaps[:2].max() < MAX_ERRORS < gaps[2:].min()


def test_an_addition_shows():
    assert z_scores(fast_paths(0.2, first_bounded=2), plain_paths(0.2)).max() > MAX_ERRORS


@cache
def plain_updates(bound):
    rng, w, found = np.random.default_rng(0), (2 * Y - 1)[None], []
    for _ in range(31):
        w = plain.draw_w(Y, X, E, GAMMA, w[-1], 100, rng)
        z, _ = plain.draw_z(w, X, E, P, GAMMA, np.full(30, bound), rng, max_tries=40)
        coef, covariance, _ = plain.m_step(w, z, X, E)
        noise = np.mean((w - z @ E) ** 2 / np.diag(E.T @ GAMMA[1] @ E))
        found.append(np.r_[coef.ravel(), covariance.ravel(), noise])
    return found[1:]


@pytest.mark.parametrize("settings", [{}, {"refresh": False}, {"exact_moments": False}], ids=str)
def test_the_fast_e_step_gives_the_plain_update(settings):
    for bound in (np.inf, 1000.0):
        found = expectations(PROBLEM, START, bound, 30, **settings)
        updates = [fp.REMLStep().maximize(each.statistics) for each in found]
        fast = [np.r_[u.coef.ravel(), u.covariance.ravel(), u.noise_variance] for u in updates]
        assert z_scores(fast, plain_updates(bound)).max() < MAX_ERRORS
    assert z_scores(fast, plain_updates(np.inf)).max() > 10, "the bound must matter"
