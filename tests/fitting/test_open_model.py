"""A random slope is a case of the one model, which no reader of it knows about.

The reference is from lmer (lme4 1.1-31).
"""

import attrs
import numpy as np
import pandas as pd
import pytest
from tests.open_model import fit_with

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:the model misses the data")
LEVELS = fp.AMCEM(process=fp.LatentGaussianProcess(fp.PolynomialBasis(1)), prior=fp.FlatPrior())
# The estimates, their errors under the model and by the sandwich, and the log-likelihood.
WAGES = (
    [1.381366, 0.058663, 0.107782, 0.078526],
    [0.019460, 0.002555, 0.021042, 0.016820],
    [0.020822, 0.003321, 0.020973, 0.019028],
    -2248.6908,
)


def wages(folder, **parts):
    table = pd.read_csv(folder / "wagepan.csv.gz").eval("id = nr").eval("t = year - 1980")
    runner = attrs.evolve(LEVELS, link=fp.TobitLink(), **parts)
    return fit_with(
        runner, "lwage ~ years + union + married", table.eval("years = t"), slope="union"
    )


def assert_matches(fit, reference):
    coef, model_errors, sandwich_errors, log_likelihood = map(np.array, reference)
    assert fit.converged
    assert np.all(np.abs(fit.coef(0).values.ravel() - coef) < model_errors / 10)
    errors = fit.with_model_errors().bands(0)["se"].values.ravel()
    np.testing.assert_allclose(errors, model_errors, rtol=0.05)
    # The reference has no allowance for leverage.
    ratios = fit.bands(0)["se"].values.ravel() / sandwich_errors
    assert np.all((ratios > 0.98) & (ratios < 1.15))
    assert fit.log_likelihood().sum() == pytest.approx(log_likelihood, abs=0.1)


def test_a_random_slope(data_folder):
    fit = wages(data_folder)
    assert_matches(fit, WAGES)
    assert fit.noise_variance == pytest.approx(0.121666, rel=0.01)
    expected = [[0.133338, -0.023297], [-0.023297, 0.038763]]
    np.testing.assert_allclose(fit._record.parameters.levels[0].joint, expected, rtol=0.01)


@pytest.mark.slow
def test_it_has_a_posterior_about_that_estimate(data_folder):
    fit, reference = wages(data_folder, prior=None), WAGES
    posterior = fit.sample(chains=2, draws=1500, n_jobs=1, seed=1, progress=False)
    bands, errors = posterior.bands(0), np.array(reference[1])
    # The default prior shrinks a little, so these are not only Monte Carlo errors.
    assert np.all(np.abs(bands["estimate"].values.ravel() - reference[0]) < errors / 2)
    np.testing.assert_allclose(bands["se"].values.ravel(), errors, rtol=0.2)
