"""A large table's search, on tables that only count as large."""

import attrs
import numpy as np
import pytest
from fpmodel.marginal.quadratic import Quadratic

import fpmodel as fp
from fpmodel.amcem.stopping.monitor import Monitor, rms, standard_errors
from fpmodel.marginal import likelihood, search
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.coordinates import Coordinates
from tests.arms import TABLE

BASIS = fp.BSplineBasis(5)
FLAT = fp.Simulation(n_subjects=400, n_times=10).sample(1)
NESTED = fp.Simulation(n_subjects=60, n_times=12, n_curves=4).sample(1)
CASES = {
    "yes/no": ("y ~ x", FLAT, {}),
    "nested": ("y ~ x", NESTED, {}),
    "kernel": ("y ~ x", FLAT, {"process": fp.KernelProcess(BASIS)}),
    "grades and a changing term": ("grade ~ arm + dose", TABLE, {"link": fp.OrdinalLink()}),
    "measured": ("z ~ arm", TABLE, {"link": fp.TobitLink()}),
}


def problem_of(formula, table, parts):
    parts = {"process": fp.LatentGaussianProcess(BASIS), "stopping": fp.AfterIterations(0)} | parts
    subject = ["subject", "curve"] if "curve" in table else "subject"
    (last,) = fp.AMCEM(**parts).iterate(formula, table, subject=subject, seed=1)
    return last._trajectory.algorithm.problem


@pytest.mark.parametrize(("case", "trust"), [*((case, 1) for case in CASES), ("yes/no", 30)])
def test_leaps_reach_the_maximum_that_small_steps_do(case, trust, monkeypatch):
    """With too much `trust` the quadratic is far too flat, as where the model misses the data."""
    problem = problem_of(*CASES[case])
    mode = find_mode(problem)
    coordinates = Coordinates.about(problem, mode.parameters)
    away = np.random.default_rng(0).normal(size=len(mode.axes)) @ mode.axes

    def climb():
        climber = search.Search(problem, problem, problem.family, mode.correction)
        return climber.maximize(coordinates.at(away)[0], problem.prior)

    monkeypatch.setattr(search, "_FIRST_ROWS", 1)
    monkeypatch.setattr(search, "Quadratic", lambda *about: Quadratic(*about[:2], about[2] / trust))
    leapt = climb()
    monkeypatch.undo()
    monkeypatch.setattr(search, "LOOSE_TOLERANCE", 1e-4)
    monkeypatch.setattr(search, "_GAIN", 1e-5)
    exact = climb()
    assert not leapt.ran_out
    assert leapt.value == pytest.approx(exact.value, abs=0.1)
    errors = standard_errors(problem, mode)
    groups = Monitor(problem, mode.parameters).groups([leapt.parameters, exact.parameters])
    assert all(rms(a - b) < rms(errors[name]) / 5 for name, (a, b) in groups.items())


@pytest.mark.parametrize("case", ["nested", "grades and a changing term"])
def test_the_quadratic_touches_the_likelihood_and_has_the_gradient_of_its_value(case):
    problem = problem_of(*CASES[case])
    coordinates = Coordinates(problem, find_mode(problem).parameters.of_full_rank())
    found = likelihood.Likelihood(problem).information(coordinates.origin)
    quadratic = Quadratic(coordinates, found, np.eye(coordinates.size))
    touching = quadratic.gradient(coordinates.origin)
    assert touching.log_likelihood == pytest.approx(found.log_likelihood)
    slopes = [coordinates.pullback(each.gradient) for each in (touching, found)]
    np.testing.assert_allclose(*slopes, atol=1e-6)
    step, nudge = np.random.default_rng(0).normal(size=(2, coordinates.size)) * [[0.05], [1e-5]]
    # A link's step is not linear, so it stays at the origin.
    step[coordinates.places["link"]] = 0
    at, pullback = coordinates.expanded(step)
    low, high = (quadratic.gradient(coordinates.expanded(step + s * nudge)[0])[0] for s in (-1, 1))
    slope = pullback(quadratic.gradient(at).gradient)
    assert slope @ nudge == pytest.approx((high - low) / 2, rel=1e-4)


@pytest.mark.parametrize("noise_variance", [0.2, 0.001])
def test_sites_in_half_precision_change_no_gradient(noise_variance, monkeypatch):
    problem = problem_of("y ~ x", fp.Simulation(n_subjects=30, n_times=200).sample(1), {})
    mode = find_mode(problem)
    at = attrs.evolve(mode.parameters, noise_variance=noise_variance)

    def gradient(dtype):
        passes = likelihood.Likelihood(problem)
        passes.gradient(at)
        assert set(passes.sites.each(lambda sites: sites.dtype.name)) == {dtype}
        return mode.axes @ Coordinates.about(problem, at).pullback(passes.gradient(at).gradient)

    single = gradient("float32")
    monkeypatch.setattr(likelihood, "_MANY_ROWS", 0)
    # In standard errors.
    assert np.linalg.norm(gradient("float16") - single) < 0.01
