import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson
from scipy.interpolate import BSpline

import fpmodel as fp
from fpmodel.fitting.wiring import resolve
from tests.helpers import quick_fit
from tests.trials import onset, trial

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


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_basis_fits_at_its_own_size(kind, small_table):
    fit = quick_fit("y ~ x", small_table, process=fp.LatentGaussianProcess(kind()), domain=(0, 1))
    assert 3 <= fit.settings["process"].basis.n_basis <= small_table["time"].nunique()
    assert fit.coef([0.5]).sel(term="Intercept") > 0.3 > -0.3 > fit.coef([1]).sel(term="Intercept")


VISITS = np.array([0, 0.5, 1, 2, 4, 8, 24, 72])


def resolved(basis, table, domain=None):
    runner = fp.AMCEM(process=fp.LatentGaussianProcess(basis))
    return resolve(runner, "y ~ 1", table, "subject", "time", domain)[2].process.basis


def with_dropout(table):
    last = np.random.default_rng(1).uniform(0, 1.5 * table["time"].max(), len(table))
    return table[table["time"] <= last[table["subject"]]]


@pytest.mark.parametrize("domain", [None, (0, 40)])
def test_on_an_even_grid_the_default_is_the_papers_basis_whatever_the_dropout(domain):
    basis = resolved(fp.BSplineBasis(9), with_dropout(trial(np.arange(1, 37), 60, onset)), domain)
    papers = BSpline(np.pad(np.linspace(0, 1, 7), 3, mode="edge"), np.eye(9), 3)
    np.testing.assert_array_equal(basis.evaluate(FINE), papers(FINE))


def test_the_clock_spaces_a_shared_schedule_evenly_whatever_the_dropout():
    basis = resolved(fp.BSplineBasis(), with_dropout(trial(VISITS, 60, onset)))
    np.testing.assert_allclose(basis.read_clock(VISITS / 72), np.linspace(0, 1, 8), atol=1e-12)


def test_the_clock_follows_visits_that_fall_in_windows():
    times = VISITS * np.random.default_rng(0).uniform(0.9, 1.1, (200, 8))
    basis = resolved(fp.BSplineBasis(), trial(times, 200, onset))
    readings = basis.read_clock(VISITS / times.max())
    np.testing.assert_allclose(readings, np.linspace(0, 1, 8), atol=0.04)


@pytest.mark.parametrize("knots", [None, [1, 4, 24]])
def test_the_gram_matrix_is_on_time_and_roughness_on_the_clock(knots):
    basis = resolved(fp.BSplineBasis(knots=knots), trial(VISITS, 20, onset))
    times = np.linspace(0, 1, 100_001) ** 3
    values, clock = basis.evaluate(times), basis.read_clock(times)
    gram = simpson(values[:, :, None] * values[:, None], x=times, axis=0)
    np.testing.assert_allclose(basis.gram(), gram, atol=1e-8)
    even = np.linspace(0, 1, 2001)
    on_clock = basis.evaluate(np.interp(even, clock, times))
    bends = np.diff(on_clock, 2, axis=0) * 2000**2
    np.testing.assert_allclose(np.diag(basis.roughness()), np.mean(bends**2, axis=0), rtol=0.03)
    step, inside = 1e-7, np.array([0.003, 0.04, 0.2, 0.8])
    for order in (1, 2):
        ahead, behind = (basis.evaluate(inside + sign * step, order - 1) for sign in (1, -1))
        slope = (ahead - behind) / (2 * step)
        np.testing.assert_allclose(basis.evaluate(inside, order), slope, rtol=1e-4, atol=1e-4)


def test_knots_are_in_the_tables_units():
    table = trial(VISITS, 20, onset)
    theirs = BSpline([0] * 4 + [1, 4, 24] + [72] * 4, np.eye(7), 3)(72 * FINE)
    basis = resolved(fp.BSplineBasis(knots=[24, 0, 1, 4]), table)
    np.testing.assert_allclose(basis.evaluate(FINE), theirs, atol=1e-12)
    dated = table.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"], "D"))
    basis = resolved(fp.BSplineBasis(knots=["2020-01-02", "2020-01-05", "2020-01-25"]), dated)
    np.testing.assert_allclose(basis.evaluate(FINE), theirs, atol=1e-12)
    even = resolved(fp.BSplineBasis(6, knots="even"), table)
    np.testing.assert_array_equal(even.evaluate(FINE), fp.BSplineBasis(6).evaluate(FINE))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"knots": [4, 100]}, "100 is outside the domain"),
        ({"knots": [4, 4]}, "given twice"),
        ({"knots": [4], "n_basis": 7}, "make 5 basis functions"),
        ({"knots": "quantile"}, "knots must be"),
        ({"knots": 5}, "knots must be"),
    ],
)
def test_bad_knots_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        resolved(fp.BSplineBasis(**settings), trial(VISITS, 20, onset))


@pytest.mark.parametrize("settings", [{}, {"n_basis": 2}, {"knots": [3, 6, 15]}])
def test_periodic_splines_join_smoothly(settings):
    table = trial(np.arange(0, 24, 3), 20, onset)
    basis = resolved(fp.BSplineBasis(periodic=True, **settings), table, (0, 24))
    for order in range(3):
        np.testing.assert_allclose(*basis.evaluate(np.array([0.0, 1.0]), order), atol=1e-9)
    np.testing.assert_allclose(basis.evaluate(FINE).sum(axis=1), 1)
    assert np.linalg.matrix_rank(basis.gram()) == basis.n_basis


@pytest.mark.parametrize("basis", [fp.FourierBasis(), fp.BSplineBasis(periodic=True)])
def test_a_periodic_basis_without_a_domain_asks_for_the_period(basis):
    with pytest.raises(ValueError, match=r"needs its period, as domain=.*last times, 0 to 21"):
        resolved(basis, trial(np.arange(0, 24, 3), 20, onset))


@pytest.mark.slow
@pytest.mark.parametrize("basis", [fp.BSplineBasis(), fp.BSplineBasis(knots=[1, 4, 24])])
def test_a_fit_on_uneven_visits_is_saved_with_its_knots(basis, tmp_path):
    process = fp.LatentGaussianProcess(basis)
    fit = quick_fit("y ~ trt", trial(VISITS, 40, onset), process=process)
    fit.save(tmp_path / "fit.nc")
    assert fp.load(tmp_path / "fit.nc").coef().equals(fit.coef())
    times = 72 * np.linspace(0, 1, 2001) ** 3
    functions = fit.fpca(times, n_components=2)["eigenfunction"].values
    products = simpson(functions[:, None] * functions, x=times)
    np.testing.assert_allclose(products, np.eye(2), atol=1e-4)
