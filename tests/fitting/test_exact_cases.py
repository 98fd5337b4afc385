"""Mixed models, against maximum likelihood from lme4 1.1-31 and ordinal 2022.11-16.

Binary and ordinal references use 25-point quadrature, divided by the random intercept's sd.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp

import fpmodel as fp

FIXTURES = Path(__file__).parents[1] / "fixtures"


def mixed_model(formula, table, link, n_basis, subject, time, seed=1):
    runner = fp.AMCEM(
        process=fp.LatentGaussianProcess(fp.PolynomialBasis(n_basis)),
        link=link,
        constraint=fp.Unconstrained(),
        mstep=fp.MLStep(),
    )
    fit = runner.fit(formula, table, subject=subject, time=time, seed=seed, progress=False)
    assert fit.converged
    return fit


def assert_matches(found, reference):
    """Within 3%, or within 0.01 where the reference is smaller than 0.3."""
    found, reference = np.ravel(found), np.ravel(reference)
    allowed = np.where(np.abs(reference) < 0.3, 0.01, 0.03 * np.abs(reference))
    assert np.all(np.abs(found - reference) <= allowed), (found, reference)


def assert_intercept_model(fit, coef, noise_variance, log_likelihood):
    assert_matches(fit.coef(0), coef)
    assert_matches(fit.noise_variance, noise_variance)
    assert fit.log_likelihood().sum() == pytest.approx(log_likelihood, abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "term", "reference"),
    [
        ("hepato", "trt", ([0.2763, -0.2461], 0.5419, -1063.815)),
        ("spiders", "I(sex == 'f')", ([-0.6990, 0.2705], 0.4173, -887.888)),
    ],
)
def test_pbcseq_probit(outcome, term, reference):
    table = fp.load_pbcseq().dropna(subset=outcome)
    fit = mixed_model(f"{outcome} ~ {term}", table, fp.ProbitLink(), 1, "id", "day")
    assert_intercept_model(fit, *reference)


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_madras_probit(madras):
    fit = mixed_model("y ~ age * gender", madras, fp.ProbitLink(), 1, "id", "month")
    assert_intercept_model(fit, [-0.4523, -0.3148, -0.8503, 0.9317], 1.5411, -507.697)


@pytest.mark.slow
def test_pbcseq_ordinal():
    fit = mixed_model("edema ~ trt", fp.load_pbcseq(), fp.OrdinalLink(), 1, "id", "day")
    assert_intercept_model(fit, [-0.6458, -0.0147], 0.5363, -1240.702)
    assert_matches(fit.thresholds, [0, 0.8914])


@pytest.mark.parametrize(
    ("name", "formula", "time", "coef", "covariance", "noise_variance", "log_likelihood"),
    [
        (
            "sleepstudy",
            "Reaction ~ 1",
            "Days",
            [[251.405, 10.467]],
            [[565.477, 11.055], [11.055, 32.682]],
            654.946,
            -875.970,
        ),
        (
            "orthodont",
            "distance ~ I(Sex == 'Female')",
            "age",
            [[16.3406, 0.78438], [1.0321, -0.30483]],
            [[4.55696, -0.198269], [-0.198269, 0.0237595]],
            1.71624,
            -213.903,
        ),
    ],
)
def test_random_slopes(name, formula, time, coef, covariance, noise_variance, log_likelihood):
    table = pd.read_csv(FIXTURES / f"{name}.csv")
    fit = mixed_model(formula, table, fp.TobitLink(), 2, "Subject", time)
    times = np.unique(table[time])
    lines = np.array([np.ones(len(times)), times])
    assert_matches(fit.coef(times), coef @ lines)
    assert_matches(fit.covariance(times), lines.T @ covariance @ lines)
    assert_matches(fit.noise_variance, noise_variance)
    assert fit.log_likelihood(table).sum() == pytest.approx(log_likelihood, abs=1.5)


@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.slow
def test_probit_slopes_reach_the_maximum_of_the_quadrature_likelihood(madras):
    """Here the noise follows K(t, t), which no outside package does, so maximize directly."""
    fits = [mixed_model("y ~ 1", madras, fp.ProbitLink(), 2, "id", "month", s) for s in (1, 2, 3)]
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    scores = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    log_weights = np.log(np.outer(weights, weights).ravel() / weights.sum() ** 2)
    counts = [
        pd.crosstab(madras["id"], madras["month"], madras["y"] == y, aggfunc="sum") for y in (0, 1)
    ]
    absent, present = (each.fillna(0).to_numpy(float) for each in counts)
    lines = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)])

    def standardized(theta):
        loadings = lines @ [[1, 0], theta[2:4]]
        sd = np.linalg.norm(loadings, axis=1)
        return lines @ theta[:2] / sd, loadings / sd[:, None]

    def loss(theta):
        mean, loadings = standardized(theta)
        z = (mean[:, None] + loadings @ scores) / np.exp(theta[4] / 2)
        return -logsumexp(present @ log_ndtr(z) + absent @ log_ndtr(-z) + log_weights, axis=1).sum()

    best = minimize(loss, [-0.5, -1, 0, 1, -1]).x
    mean, loadings = standardized(best)
    for fit in fits:
        assert_matches(fit.coef(np.arange(12)), mean)
        assert_matches(fit.noise_variance, np.exp(best[4]))
    # One run's far correlations have a Monte Carlo error of up to 0.01, the whole allowance.
    covariance = np.mean([fit.covariance(np.arange(12)) for fit in fits], axis=0)
    assert_matches(covariance, loadings @ loadings.T)
