"""The elimination through nested units, against one dense Gaussian for each outermost unit."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from fpmodel.model.conditioning import Posterior, Sites
from tests.nested import dense_subjects, small_problem


@pytest.mark.parametrize("depth", [2, 3])
def test_it_is_the_dense_posterior(depth):
    problem, parameters = small_problem("tobit", depth)
    (block,) = problem.blocks().each(lambda block: block)
    values, change = np.random.default_rng(0).normal(size=(2, problem.panel.n_rows))
    precision = np.random.default_rng(1).gamma(2, size=len(values))
    predictor = problem.model(parameters).on(block).predictor
    posterior = Posterior(predictor, Sites(precision, precision * values))
    log_sites = (np.log(precision / (2 * np.pi)) - posterior.site_scores**2 / precision) / 2

    for unit, (rows, mean, parts, *_) in enumerate(dense_subjects(problem, parameters)):
        prior, total = sum(parts), sum(parts) + np.diag(1 / precision[rows])
        covariance = prior - prior @ np.linalg.solve(total, prior)
        expected = mean + prior @ np.linalg.solve(total, values[rows] - mean)
        np.testing.assert_allclose(posterior.marginal.mean[rows], expected, atol=1e-9)
        np.testing.assert_allclose(
            posterior.marginal.variance[rows], np.diag(covariance), atol=1e-9
        )
        np.testing.assert_allclose(posterior.response(change)[rows], covariance @ change[rows])
        without = 1 / np.diag(np.linalg.inv(total)) - 1 / precision[rows]
        np.testing.assert_allclose(posterior.cavity.variance[rows], without)
        density = multivariate_normal(mean, total).logpdf(values[rows])
        assert posterior.log_integral(log_sites)[unit] == pytest.approx(density)
