"""Dense rows taken between knots, against the same rows taken one by one in all of the effects."""

import attrs
import numpy as np
import pytest
from fpmodel.compiled.windows import NO_WINDOWS

import fpmodel as fp
from fpmodel.marginal.propagation import approximate
from tests.amcem.samplers.cases import LINKS, small_problem

SIZE = {"n_subjects": 6, "n_times": 150, "n_basis": 11}


def assert_same(problem, at):
    (block,) = problem.blocks().each(lambda block: block)
    target = block.target(at)[0]
    assert len(target.windows.firsts)
    quick, plain = (
        approximate(each, problem.noise_law, tolerance=1e-8)
        for each in (target, attrs.evolve(target, windows=NO_WINDOWS))
    )
    np.testing.assert_allclose(quick.log_likelihood, plain.log_likelihood, rtol=1e-8)
    for ours, theirs in zip(
        [*quick.whole, quick.cavities], [*plain.whole, plain.cavities], strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("noise_variance", [0.4, 1e-4])
@pytest.mark.parametrize("link", LINKS)
def test_windows_change_no_result(link, noise_variance):
    problem, at = small_problem(link, **SIZE)
    assert_same(problem, attrs.evolve(at, noise_variance=noise_variance))


def test_nor_under_other_noise_or_a_singular_covariance():
    problem, at = small_problem("ordinal", **SIZE)
    link = attrs.evolve(problem.link, noise=fp.LogisticNoise())
    leading = at.factor[:, -2:]
    assert_same(attrs.evolve(problem, link=link), attrs.evolve(at, covariance=leading @ leading.T))


def test_nor_with_nested_units():
    table = fp.Simulation(n_subjects=12, n_times=100, n_curves=3).sample(1)
    process = fp.LatentGaussianProcess(fp.BSplineBasis(9))
    runner = fp.AMCEM(process=process, stopping=fp.AfterIterations(0))
    (last,) = runner.iterate("y ~ x", table, subject=["subject", "curve"], seed=1)
    assert_same(last._trajectory.algorithm.problem, last._trajectory.estimate)


@pytest.mark.parametrize(
    "basis", [fp.FourierBasis(11), fp.BSplineBasis(11, periodic=True)], ids=repr
)
def test_a_basis_with_wider_functions_has_none(basis):
    problem, at = small_problem("probit", **SIZE)
    problem = attrs.evolve(problem, process=fp.LatentGaussianProcess(basis))
    assert problem.blocks().each(lambda block: block.target(at)[0].windows is NO_WINDOWS) == [True]
