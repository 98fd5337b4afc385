"""The gradient and the information against central differences."""

import attrs
import numpy as np
import pytest
from fpmodel.model.structure import symmetric_basis

import fpmodel as fp
from fpmodel.data.panel import Layout
from fpmodel.marginal.likelihood import Likelihood
from fpmodel.model.parameters import as_locations
from tests.amcem.samplers.cases import LINKS, small_problem

STEP = 1e-4
CASES = [(name, fp.GaussianNoise()) for name in LINKS] + [("ordinal", fp.LogisticNoise())]


def exact(problem):
    """Differences magnify what is left of EP's iteration."""
    return Likelihood(problem, tolerance=1e-9)


def case(name, noise, with_rows):
    problem, parameters = small_problem(name)
    if name != "probit":
        problem = attrs.evolve(problem, link=attrs.evolve(problem.link, noise=noise))
    if with_rows:
        rng = np.random.default_rng(0)
        rows = {"row_design": rng.normal(size=(problem.panel.n_rows, 2))}
        panel = attrs.evolve(problem.panel, layout=Layout(n_changing=1), **rows)
        problem = attrs.evolve(problem, panel=panel)
        parameters = attrs.evolve(parameters, row_coef=0.3 * rng.normal(size=problem.n_row_coef))
    return problem, parameters


def slope(problem, field, moved):
    found = [exact(problem).gradient(moved(h)) for h in (STEP, -STEP)]
    up, down = (
        as_locations(e.gradient) if field == "locations" else e.log_likelihood for e in found
    )
    return (up - down) / (2 * STEP)


def along_locations(problem, at, field):
    steps = np.eye(len(at.locations))
    moves = [lambda h, d=d: attrs.evolve(at, **at.split(at.locations + h * d)) for d in steps]
    return np.array([slope(problem, field, move) for move in moves])


@pytest.mark.parametrize("with_rows", [False, True])
@pytest.mark.parametrize(("name", "noise"), CASES, ids=str)
def test_the_gradient(name, noise, with_rows):
    problem, at = case(name, noise, with_rows)
    found = exact(problem).gradient(at).gradient

    def check(value, moved):
        assert value == pytest.approx(slope(problem, "log_likelihood", moved), rel=1e-4, abs=1e-5)

    differences = along_locations(problem, at, "log_likelihood")
    np.testing.assert_allclose(as_locations(found), differences, rtol=1e-4, atol=1e-5)
    by_log = found["noise_variance"] * at.noise_variance
    check(by_log, lambda h: attrs.evolve(at, noise_variance=at.noise_variance * np.exp(h)))
    for d in symmetric_basis(problem.n_basis) / 10:
        by_direction = np.sum(found["covariance"] * d)
        check(by_direction, lambda h, d=d: attrs.evolve(at, covariance=at.covariance + h * d))


@pytest.mark.parametrize("with_rows", [False, True])
@pytest.mark.parametrize(("name", "noise"), CASES, ids=str)
def test_the_information(name, noise, with_rows):
    """It holds EP's sites still, so it is close to the curvature and not equal to it."""
    problem, at = case(name, noise, with_rows)
    found = exact(problem).information(at).about_locations
    curvature = -along_locations(problem, at, "locations")
    ratios = np.linalg.eigvals(np.linalg.solve(curvature, found)).real
    np.testing.assert_allclose(ratios, 1, atol=0.02)


def test_the_information_is_exact_for_gaussian_outcomes():
    problem, at = case("tobit", fp.GaussianNoise(), with_rows=True)
    seen = np.clip(problem.panel.outcomes, -0.5, 2.0)
    problem = attrs.evolve(problem, panel=attrs.evolve(problem.panel, outcomes=seen))
    found = exact(problem).information(at).about_locations
    np.testing.assert_allclose(found, -along_locations(problem, at, "locations"), atol=1e-6)
