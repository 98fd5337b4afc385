import attrs
import numpy as np
import pytest
from scipy.stats import norm

import fpmodel as fp
from fpmodel.amcem.estep.chains import HeldChains
from fpmodel.amcem.estep.expectation import EStep, Keep, Sampling
from fpmodel.model.coordinates import Coordinates
from tests import nested
from tests.amcem.samplers.cases import LINKS, dense_subjects, small_problem


def expectations(problem, parameters, bounds, count, keep=None, **settings):
    """Successive E-steps at fixed parameters, after a burn-in."""
    sampling, chains = attrs.evolve(Sampling(fp.GibbsSampler(), 4, 100), **settings), HeldChains()
    for iteration in range(count + 1):
        e_step = EStep(sampling=sampling, model=problem.model(parameters), seed=(1, iteration))
        expectation = e_step.run(problem, chains, bounds, keep)
        chains = expectation.chains
        if iteration:
            yield expectation


def plain_moments(problem, parameters, bounds, rng):
    """The paper's E-step with dense matrices: W by rejection, then Z given W by rejection."""
    means, scatter, squared_noise = [], 0, 0
    for subject, bound in zip(dense_subjects(problem, parameters), bounds, strict=True):
        values, centre, noise, lower, upper = subject
        across = parameters.covariance @ values.T
        total = values @ across + np.diag(noise)
        latent = np.empty((0, len(noise)))
        while len(latent) < 200:
            fresh = rng.multivariate_normal(values @ centre, total, 20_000)
            latent = np.vstack([latent, fresh[np.all((lower < fresh) & (fresh < upper), axis=1)]])
        latent, gain = latent[:200], across @ np.linalg.inv(total)
        spread = parameters.covariance - gain @ across.T
        tries = rng.multivariate_normal(0 * centre, spread, (len(latent), 30))
        tries += (centre + (latent - values @ centre) @ gain.T)[:, None]
        roughness = np.einsum("dtj,jk,dtk->dt", tries, problem.roughness, tries)
        weights = tries[np.arange(len(latent)), (roughness <= bound).argmax(axis=1)]
        means.append(weights.mean(axis=0))
        scatter += weights.T @ weights / len(weights)
        residuals = (latent - weights @ values.T) ** 2 / noise * parameters.noise_variance
        squared_noise += residuals.mean(axis=0).sum()
    return np.r_[np.sum(means, axis=0), scatter.ravel(), squared_noise / problem.panel.n_rows]


def moments(statistics):
    means = statistics.curve_means
    scatter = statistics.curve_covariance + means.T @ means
    return np.r_[means.sum(axis=0), scatter.ravel(), statistics.mean_squared_noise]


def z_scores(first, second):
    error = np.sqrt(sum(np.var(each, axis=0, ddof=1) / len(each) for each in (first, second)))
    return np.abs(np.mean(first, axis=0) - np.mean(second, axis=0)) / error


@pytest.mark.slow
def test_statistics_match_the_plain_e_step_with_and_without_bounds():
    problem, parameters = small_problem("probit", n_subjects=8, n_times=3, n_basis=4)
    rng, results = np.random.default_rng(0), []
    for bound in (np.inf, 100.0):
        bounds = np.full(8, bound)
        fast = [moments(e.statistics) for e in expectations(problem, parameters, bounds, 150)]
        plain = [plain_moments(problem, parameters, bounds, rng) for _ in range(150)]
        assert z_scores(fast, plain).max() < 4
        results.append((fast, plain))
    assert z_scores(results[0][0], results[1][1]).max() > 10, "the bound must matter"


def exact_score(problem, point):
    """Differences of a log-likelihood from a product rule over the two effects."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    effects = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    masses = np.outer(weights, weights).ravel() / weights.sum() ** 2

    def log_likelihood(step):
        parameters, total = point.coordinates.at(step).parameters, 0
        for values, centre, noise, lower, upper in dense_subjects(problem, parameters):
            row = norm((centre + (parameters.factor @ effects).T) @ values.T, np.sqrt(noise))
            chances = np.where(lower == upper, row.pdf(lower), row.cdf(upper) - row.cdf(lower))
            total += np.log(masses @ chances.prod(axis=1))
        return total

    steps = 1e-4 * np.eye(point.coordinates.size)
    return np.array([log_likelihood(step) - log_likelihood(-step) for step in steps]) / 2e-4


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    "settings", [{}, {"exact_moments": False}, {"sampler": fp.MetropolisSampler()}], ids=str
)
@pytest.mark.parametrize("link", LINKS)
def test_the_monte_carlo_score_is_the_exact_one_where_eps_is_not(link, settings):
    problem, parameters = small_problem(link, n_subjects=30, n_basis=2)
    parameters = problem.normalized(attrs.evolve(parameters, noise_variance=0.3))[0]
    point = Coordinates.about(problem, parameters).at_origin
    steps = list(expectations(problem, parameters, np.inf, 40, **settings))
    scores, exact = [point.pullback(each.score) for each in steps], exact_score(problem, point)
    assert z_scores(scores, [exact] * 2).max() < 4.5
    if link == "probit" and not settings:
        assert z_scores(scores, [point.pullback(steps[-1].propagation.score)] * 2).max() > 6


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("link", ["probit", "tobit"])
def test_the_two_kinds_of_sampler_give_nested_units_the_same_score(link):
    problem, parameters = nested.small_problem(link)
    gibbs, metropolis = (
        [each.score for each in expectations(problem, parameters, np.inf, 30, sampler=sampler)]
        for sampler in (fp.GibbsSampler(), fp.MetropolisSampler())
    )
    point = Coordinates.about(problem, parameters).at_origin
    assert z_scores(*(point.pullback(np.array(each)) for each in (gibbs, metropolis))).max() < 4.5


@pytest.mark.parametrize("link", LINKS)
def test_kept_draws_obey_the_intervals_and_the_bound(link):
    problem, parameters = small_problem(link, n_basis=4)
    (found,) = expectations(problem, parameters, 300.0, 1, Keep(200))
    latent, weights, roughness, *_ = found.draws
    lower, upper = problem.link.intervals(problem.panel.outcomes, parameters.link)
    assert np.all((lower - 1e-9 <= latent) & (latent <= upper + 1e-9))
    plain = np.einsum("cdij,jk,cdik->cdi", weights, problem.roughness, weights)
    np.testing.assert_allclose(roughness, plain, rtol=1e-6)
    assert np.mean(roughness > 300) == pytest.approx(found.diagnostics["cap_rate"])
    assert found.diagnostics["rejection_rate"] > found.diagnostics["cap_rate"]


def test_the_regression_from_sums_is_that_of_the_subjects_means():
    problem, parameters = small_problem("ordinal", n_basis=4)
    (found,) = expectations(problem, parameters, np.inf, 1)
    lazy = found.statistics
    plain = attrs.evolve(lazy, curve_means=lazy.curve_means)
    for ours, theirs in zip(lazy.regress(), plain.regress(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
    weighted = attrs.evolve(lazy, projection=2 * lazy.projection)
    np.testing.assert_allclose(weighted.regress()[0], 2 * plain.regress()[0], atol=1e-10)


def test_chains_in_single_precision_change_no_estimate(monkeypatch, small_table):
    def fitted():
        return fp.AMCEM(stopping=fp.AfterIterations(10)).fit("y ~ x", small_table, seed=1).coef()

    single = fitted()
    monkeypatch.setattr("fpmodel.amcem.estep.expectation.stored_dtype", lambda _: np.dtype(float))
    assert 0 < np.abs(single - fitted()).max() < 1e-5
