"""Steps to parameters and back. The tests of the score hold the chain rule against differences."""

import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import in_family
from tests import nested
from tests.amcem.samplers.cases import LINKS, small_problem

KINDS = [fp.LatentGaussianProcess, fp.KernelProcess]


def coordinates_and_step(name, kind, make=small_problem):
    problem, parameters = make(name)
    problem = attrs.evolve(problem, process=kind(problem.process.basis))
    if problem.family:
        parameters = in_family(problem, problem.family, parameters)
    coordinates = Coordinates.about(problem, problem.normalized(parameters)[0])
    return coordinates, 0.3 * np.random.default_rng(0).standard_normal(coordinates.size)


@pytest.mark.parametrize("make", [small_problem, nested.small_problem], ids=["flat", "nested"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", LINKS)
def test_a_step_is_found_again_from_its_parameters(name, kind, make):
    coordinates, step = coordinates_and_step(name, kind, make)
    np.testing.assert_allclose(
        coordinates.step_to(coordinates.at(step).parameters), step, atol=1e-5
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", LINKS)
def test_the_chain_rule_from_every_field(name, kind):
    coordinates, step = coordinates_and_step(name, kind)
    fields = "coef", "covariance", "noise_variance", "link", "process"

    def value(step):
        parameters = coordinates.at(step).parameters
        return sum(np.sum(np.sin(getattr(parameters, field))) for field in fields)

    point = coordinates.at(step)
    gradient = {field: np.cos(getattr(point.parameters, field)) for field in fields}
    differences = [(value(step + h) - value(step - h)) / 2e-5 for h in 1e-5 * np.eye(len(step))]
    np.testing.assert_allclose(point.pullback_fields(gradient), differences, rtol=1e-4, atol=1e-5)


def test_no_step_changes_the_scale_that_grades_cannot_see_or_the_order_of_their_thresholds():
    coordinates, step = coordinates_and_step("ordinal", fp.LatentGaussianProcess)
    for length in (-20, 20):
        parameters = coordinates.at(length * step).parameters
        assert coordinates.problem.typical_variance(parameters.covariance) == pytest.approx(1)
        assert parameters.link[0] > 0
