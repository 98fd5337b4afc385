import attrs
import numpy as np
import pytest
from fpmodel.marginal.correction import Correction

from fpmodel.marginal.propagation import log_likelihoods
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.coordinates import Coordinates
from tests import nested
from tests.amcem.samplers.cases import exact_log_likelihood, small_problem


@pytest.mark.slow
@pytest.mark.parametrize("link", ["probit", "ordinal", "tobit"])
def test_the_correction_follows_what_multivariate_normal_integrals_add(link):
    problem, at = small_problem(link, n_subjects=200, n_times=3)
    at = problem.normalized(attrs.evolve(at, noise_variance=0.2))[0]
    # Under this curvature only the noise moves.
    coordinates = Coordinates.about(problem, at)
    curvature = np.diag(np.where(np.arange(coordinates.size) == coordinates.n_locations, 1, 1e12))
    correction = Correction.near(problem, at, curvature)
    ends = [attrs.evolve(at, noise_variance=at.noise_variance * ratio) for ratio in (0.8, 1.25)]
    low, high = (
        np.sum(exact_log_likelihood(problem, e) - log_likelihoods(problem, e)) for e in ends
    )
    found = correction.value(problem, ends[1]) - correction.value(problem, ends[0])
    assert found == pytest.approx(high - low, rel=0.15, abs=0.01)
    assert link == "tobit" or high - low < -0.05


@pytest.mark.parametrize("make", [small_problem, nested.small_problem])
def test_the_corrections_gradient_is_its_values(make):
    problem, at = make("tobit")
    correction, coordinates = Correction(-7.0), Coordinates.about(problem, at)
    step = 1e-6 * np.random.default_rng(0).normal(size=coordinates.size)
    low, high = (correction.value(problem, coordinates.at(each)[0]) for each in (-step, step))
    slope = coordinates.at_origin[1](correction.gradient(problem, at))
    assert slope @ step == pytest.approx((high - low) / 2, rel=1e-4)


def test_single_precision_between_passes_changes_no_start(monkeypatch):
    def start():
        return find_mode(
            small_problem("probit", n_subjects=200, n_times=8, n_basis=5)[0]
        ).parameters

    single = start()
    monkeypatch.setattr("fpmodel.marginal.likelihood.stored_dtype", lambda _: np.dtype(float))
    double = start()
    assert not np.array_equal(single.coef, double.coef)
    np.testing.assert_allclose(single.coef, double.coef, atol=1e-5)
    np.testing.assert_allclose(single.covariance, double.covariance, atol=1e-5)
