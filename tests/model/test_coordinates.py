import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.guess import in_family
from tests.amcem.samplers.cases import LINKS
from tests.marginal.test_likelihood import case, exact


def coordinates_for(name, kind):
    problem, at = case(name, fp.GaussianNoise(), with_rows=True)
    problem = attrs.evolve(problem, process=kind(problem.process.basis))
    at = in_family(problem, problem.family, at) if problem.family else at
    return Coordinates.about(problem, at)


@pytest.mark.parametrize("kind", [fp.LatentGaussianProcess, fp.KernelProcess])
@pytest.mark.parametrize("name", LINKS)
def test_the_chain_rule_away_from_the_origin(name, kind):
    coordinates = coordinates_for(name, kind)
    step = 0.1 * np.random.default_rng(0).standard_normal(coordinates.size)

    def value(step):
        at = coordinates.at(step)[0]
        return exact(coordinates.problem).gradient(at).log_likelihood + np.sum(at.process**2)

    at, pullback = coordinates.at(step)
    found = pullback(exact(coordinates.problem).gradient(at).gradient | {"process": 2 * at.process})
    differences = [(value(step + h) - value(step - h)) / 2e-4 for h in 1e-4 * np.eye(len(step))]
    np.testing.assert_allclose(found, differences, rtol=1e-3, atol=1e-4)


def test_scaling_changes_nothing_that_graded_outcomes_can_see():
    coordinates = coordinates_for("ordinal", fp.LatentGaussianProcess)
    here, there = (coordinates.at(h * coordinates.scaling)[0] for h in (0, 1e-4))
    for name in ("locations", "covariance", "noise_variance"):
        np.testing.assert_allclose(getattr(there, name), getattr(here, name), rtol=1e-7)
    assert coordinates.gauge @ coordinates.scaling == pytest.approx(1)
