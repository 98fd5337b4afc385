"""The score and the information against central differences, for every kind of row and term."""

import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.data.panel import Layout
from fpmodel.marginal.information import information_at
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import flat_guess
from tests.amcem.samplers.cases import LINKS, dense_subjects, small_problem
from tests.counts import BoxCox

STEP = 1e-4
CASES = [(name, fp.GaussianNoise()) for name in LINKS] + [("ordinal", fp.LogisticNoise())]


def evaluate(problem, model, **options):
    """Differences magnify what is left of EP's iteration."""
    return MarginalLikelihood(problem, tolerance=1e-9).evaluate(model, **options)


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


def assert_score_is_the_gradient(problem, parameters):
    """Along every coordinate, and away from their origin."""
    coordinates = Coordinates.about(problem, problem.normalized(parameters)[0])
    step = 0.1 * np.random.default_rng(0).standard_normal(coordinates.size)

    def value(step):
        return evaluate(problem, coordinates.at(step).model).log_likelihood

    point = coordinates.at(step)
    score = point.pullback(evaluate(problem, point.model).score)
    rises = [value(step + h) - value(step - h) for h in STEP * np.eye(coordinates.size)]
    np.testing.assert_allclose(score, np.array(rises) / (2 * STEP), rtol=1e-4, atol=1e-5)


def informations_about_locations(problem, parameters):
    """The claimed one, and minus the score's differences."""
    size = len(parameters.locations)

    def score(step):
        moved = attrs.evolve(parameters, **parameters.split(parameters.locations + step))
        return evaluate(problem, problem.model(moved)).score[:size]

    sums = evaluate(problem, problem.model(parameters), with_information=True).information
    falls = [score(-step) - score(step) for step in STEP * np.eye(size)]
    return sums.locations[:size, :size], np.array(falls) / (2 * STEP)


@pytest.mark.parametrize("with_rows", [False, True])
@pytest.mark.parametrize(("name", "noise"), CASES, ids=str)
def test_the_score(name, noise, with_rows):
    assert_score_is_the_gradient(*case(name, noise, with_rows))


@pytest.mark.parametrize("name", LINKS)
def test_the_score_under_a_kernel(name):
    problem, _ = case(name, fp.GaussianNoise(), with_rows=True)
    problem = attrs.evolve(problem, process=fp.KernelProcess(problem.process.basis))
    assert_score_is_the_gradient(problem, flat_guess(problem))


@pytest.mark.parametrize("name", LINKS)
def test_the_score_with_a_random_slope_and_an_offset(name):
    problem, _ = case(name, fp.GaussianNoise(), with_rows=False)
    slope, offset = np.random.default_rng(0).normal(size=(2, problem.panel.n_rows, 1))
    layout = attrs.evolve(problem.panel.layout, slope_levels=(0,))
    panel = attrs.evolve(problem.panel, slope_design=slope, offset_terms=offset, layout=layout)
    problem = attrs.evolve(problem, panel=panel)
    assert_score_is_the_gradient(problem, flat_guess(problem))


def with_formulas(problem, *names):
    design = np.random.default_rng(1).normal(size=(problem.panel.n_rows, len(names)))
    layout = attrs.evolve(problem.panel.layout, link_formulas=names)
    return attrs.evolve(
        problem, panel=attrs.evolve(problem.panel, link_design=design, layout=layout)
    )


@pytest.mark.parametrize("process", [fp.LatentGaussianProcess, fp.KernelProcess])
@pytest.mark.parametrize(
    ("link", "name"), [(fp.NegativeBinomialLink(), "size"), (BoxCox(), "log_sd")]
)
def test_the_score_of_rows_that_have_only_a_log_probability(link, name, process):
    problem, _ = case("probit", fp.GaussianNoise(), with_rows=True)
    counts = np.random.default_rng(0).poisson(3.0, (problem.panel.n_rows, 1)) + 1.0
    panel, process = attrs.evolve(problem.panel, outcomes=counts), process(problem.process.basis)
    problem = with_formulas(attrs.evolve(problem, link=link, panel=panel, process=process), name)
    assert problem.latent_scale.stretch.any() == (link == BoxCox())
    assert_score_is_the_gradient(problem, flat_guess(problem))


def test_the_score_when_thresholds_and_noise_have_formulas():
    problem, _ = case("ordinal", fp.LogisticNoise(), with_rows=False)
    problem = with_formulas(problem, "thresholds", "noise", "thresholds")
    assert_score_is_the_gradient(problem, flat_guess(problem))


@pytest.mark.parametrize("with_rows", [False, True])
@pytest.mark.parametrize(("name", "noise"), CASES, ids=str)
def test_the_information(name, noise, with_rows):
    """It holds EP's sites still, so it is close to the curvature and not equal to it."""
    information, curvature = informations_about_locations(*case(name, noise, with_rows))
    ratios = np.linalg.eigvals(np.linalg.solve(curvature, information)).real
    np.testing.assert_allclose(ratios, 1, atol=0.02)


def test_the_information_is_exact_for_gaussian_outcomes():
    problem, parameters = case("tobit", fp.GaussianNoise(), with_rows=True)
    seen = np.clip(problem.panel.outcomes, -0.5, 2.0)
    problem = attrs.evolve(problem, panel=attrs.evolve(problem.panel, outcomes=seen))
    np.testing.assert_allclose(*informations_about_locations(problem, parameters), atol=1e-6)


def test_the_information_about_sigma_is_fishers_for_gaussian_outcomes():
    problem, parameters = case("tobit", fp.GaussianNoise(), with_rows=False)
    seen = np.clip(problem.panel.outcomes, -0.5, 2.0)
    problem = attrs.evolve(problem, panel=attrs.evolve(problem.panel, outcomes=seen))
    point = Coordinates.about(problem, parameters).at_origin
    expected = 0
    for values, _, noise, *_ in dense_subjects(problem, parameters):
        total = values @ parameters.covariance @ values.T + np.diag(noise)
        changes = np.linalg.solve(total, values @ point.covariance_derivatives[0] @ values.T)
        expected += np.einsum("ajk,bkj->ab", changes, changes) / 2

    sums = evaluate(problem, point.model, with_information=True).information
    place = point.coordinates.places["covariance"]
    np.testing.assert_allclose(information_at(point, sums)[place, place], expected, atol=1e-8)


def test_the_units_scores_add_up_to_the_score():
    problem, parameters = case("ordinal", fp.GaussianNoise(), with_rows=True)
    model = problem.model(parameters)
    (by_unit,) = MarginalLikelihood(problem, tolerance=1e-9).each(
        model, lambda approximation: approximation.scores(by_unit=True)
    )
    alone = evaluate(problem.take(np.array([5])), model).score
    np.testing.assert_allclose(by_unit[5], alone, atol=1e-7)
    np.testing.assert_allclose(by_unit.sum(axis=0), evaluate(problem, model).score, atol=1e-7)
