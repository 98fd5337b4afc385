import numpy as np
import pytest
from scipy.special import ndtr

from fpmodel.marginal import importance
from fpmodel.marginal.propagation import log_likelihoods
from fpmodel.model.likelihoods.auxiliary import Auxiliary
from tests.amcem.samplers.cases import LINKS, dense_subjects, exact_log_likelihood, small_problem


@pytest.mark.parametrize("link", LINKS)
def test_log_likelihood_matches_multivariate_normal_integrals(link):
    problem, parameters = small_problem(link)
    exact = exact_log_likelihood(problem, parameters)
    np.testing.assert_allclose(importance.log_likelihood(problem, parameters), exact, atol=0.01)
    approximate = log_likelihoods(problem, parameters)
    np.testing.assert_allclose(approximate, exact, atol=0.03)


def test_a_subject_scores_the_same_alone():
    problem, parameters = small_problem("ordinal")
    alone = importance.log_likelihood(problem.take(np.array([5])), parameters)
    assert alone == pytest.approx(importance.log_likelihood(problem, parameters)[5], abs=1e-8)


def test_mean_and_forecast_match_rejection_sampling():
    problem, parameters = small_problem("probit")
    rng = np.random.default_rng(1)
    at = problem.process.values(np.array([0.5]), parameters, standardized=True)
    found = importance.map_posteriors(problem, parameters, lambda _, each: each)
    for each, subject in zip(found, dense_subjects(problem, parameters), strict=True):
        values, centre, noise, lower, upper = subject
        weights = rng.multivariate_normal(centre, parameters.covariance, 40_000)
        latent = weights @ values.T + rng.normal(size=(len(weights), len(noise))) * np.sqrt(noise)
        curve = weights[np.all((lower < latent) & (latent < upper), axis=1)] @ at[0]
        chance = ndtr(curve / np.sqrt(parameters.noise_variance))
        of_event, typical = problem.link.event_probability, Auxiliary.typical(parameters)
        forecast = importance.expected(of_event, typical, each, at)[0]
        for draws, value in ((curve, each.mean @ at[0]), (chance, forecast)):
            assert abs(draws.mean() - value) < 4 * draws.std() / np.sqrt(len(draws))
