"""Terms of the row and logistic noise, against maximum likelihood from outside software.

The references are lme4 1.1-31 and ordinal 2022.11-16 with 25-point quadrature: coefficients on the
link's scale, their standard errors, and the log-likelihood.
"""

import numpy as np
import pandas as pd
import pytest

import fpmodel as fp

CASES = {
    "toenail": (
        ("field/toenail.csv.gz", "y ~ trt * month", fp.LogitLink(), 1),
        ([-1.6183, -0.1608, -0.3910, -0.1368], [0.434, 0.584, 0.0444, 0.0680], -625.398),
    ),
    "nimh": (
        ("field/nimh.csv.gz", "y ~ drug * root", fp.OrdinalLink(noise=fp.LogisticNoise()), 1),
        ([5.8592, -0.0585, -0.7658, -1.2061], [0.332, 0.314, 0.131, 0.153], -1701.379),
    ),
    "union": (
        ("wagepan.csv.gz", "union ~ married + black", fp.ProbitLink(), 1),
        ([-1.5279, 0.1158, 0.8742], [0.108, 0.0814, 0.255], -1666.764),
    ),
    "wage": (
        (
            "wagepan.csv.gz",
            "lwage ~ black + constant(union) + constant(married)",
            fp.TobitLink(),
            2,
        ),
        ([1.39095, -0.07613, 0.10879, 0.07810], [np.nan, np.nan, 0.0181, 0.0176], -2159.441),
    ),
}


def mixed_model(folder, name):
    file, formula, link, n_basis = CASES[name][0]
    table = pd.read_csv(folder / file)
    if "year" in table:
        table = table.rename(columns={"nr": "id"}).assign(t=table["year"] - 1980)
    runner = fp.AMCEM(
        process=fp.LatentGaussianProcess(fp.PolynomialBasis(n_basis)),
        link=link,
        constraint=fp.Unconstrained(),
        mstep=fp.MLStep(),
    )
    table = table.assign(month=table["t"], root=np.sqrt(table["t"]))
    return runner.fit(formula, table, subject="id", time="t", seed=1, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_coefficients_errors_and_likelihood(data_folder, name):
    fit, (coef, errors, log_likelihood) = mixed_model(data_folder, name), CASES[name][1]
    found, has_error = fit.coef(0, scale="link").values.ravel(), np.isfinite(errors)
    assert fit.converged
    assert np.all(np.abs(found - coef)[has_error] <= np.array(errors)[has_error] / 4), found
    ours = fit.with_model_errors().bands(0, scale="link")["se"].values.ravel()
    np.testing.assert_allclose(ours[has_error], np.array(errors)[has_error], rtol=0.1)
    if name == "wage":
        lines = fit.coef([0, 7]).values[:2]
        exact = np.array([[1.39095, 0.06109], [-0.07613, -0.01888]]) @ [[1, 1], [0, 7]]
        assert np.all(np.abs(lines - exact) <= fit.bands([0, 7])["se"].values[:2] / 4)
    assert fit.log_likelihood().sum() == pytest.approx(log_likelihood, abs=1)
