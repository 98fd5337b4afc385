import numpy as np
import pytest
from scipy.integrate import simpson

import fpmodel as fp
from tests.helpers import quick_fit

KINDS = [fp.BSplineBasis, fp.FourierBasis, fp.PolynomialBasis]
FINE = np.linspace(0, 1, 40_001)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1, 2, 3, 4, 11])
def test_matrices_match_simpsons_rule(kind, size):
    basis = kind(size)
    for derivative, matrix in ((0, basis.gram()), (2, basis.roughness())):
        values = basis.evaluate(FINE, derivative)
        plain = simpson(values[:, :, None] * values[:, None], x=FINE, axis=0)
        np.testing.assert_allclose(matrix, plain, atol=1e-7 * max(np.abs(plain).max(), 1))


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_match_differences(kind):
    basis, times, step = kind(7), np.array([0.1, 0.37, 0.93]), 1e-6
    for order in (1, 2):
        ahead, behind = (basis.evaluate(times + sign * step, order - 1) for sign in (1, -1))
        slope = (ahead - behind) / (2 * step)
        np.testing.assert_allclose(basis.evaluate(times, order), slope, rtol=1e-5, atol=1e-5)


def test_fourier_functions():
    angle = 2 * np.pi * 0.1
    expected = [1, *np.sqrt(2) * np.array([np.sin(angle), np.cos(angle), np.sin(2 * angle)])]
    np.testing.assert_allclose(fp.FourierBasis(4).evaluate(np.array([0.1]))[0], expected)


@pytest.mark.parametrize("size", [0, 65, 2.5, True])
def test_a_bad_size_is_refused(size):
    with pytest.raises(ValueError, match="n_basis"):
        fp.BSplineBasis(size)


@pytest.mark.parametrize("kind", KINDS)
def test_every_basis_fits_at_its_own_size(kind, small_table):
    fit = quick_fit("y ~ x", small_table, process=fp.LatentGaussianProcess(kind()), domain=(0, 1))
    assert 3 <= fit.settings["process"].basis.n_basis < small_table["time"].nunique()
    assert fit.coef([0.5]).sel(term="Intercept") > 0.3 > -0.3 > fit.coef([1]).sel(term="Intercept")
