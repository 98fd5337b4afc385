"""The nested likelihood against dense Gaussians, and its derivatives against differences."""

import attrs
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import fpmodel as fp
from fpmodel.marginal import importance
from fpmodel.marginal.propagation import log_likelihoods
from tests.marginal.test_likelihood import (
    assert_score_is_the_gradient,
    informations_about_locations,
)
from tests.nested import dense_subjects, small_problem, three_levels


def measured(**options):
    return small_problem("tobit", lower=None, upper=None, **options)


@pytest.mark.parametrize("depth", [2, 3])
def test_measurements_have_the_dense_gaussian_density(depth):
    problem, at = measured(depth=depth)
    expected = [
        multivariate_normal(mean, sum(parts) + noise).logpdf(y)
        for _, mean, parts, noise, y, _ in dense_subjects(problem, at)
    ]
    np.testing.assert_allclose(log_likelihoods(problem, at), expected, atol=1e-5)
    np.testing.assert_allclose(importance.log_likelihood(problem, at), expected, atol=1e-5)


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("link", ["probit", "ordinal"])
def test_intervals_have_genzs_integral(link, pointwise):
    problem, at = small_problem(link, pointwise=pointwise)
    expected = [
        np.log(multivariate_normal(mean, sum(parts) + noise, seed=0).cdf(upper, lower_limit=lower))
        for _, mean, parts, noise, lower, upper in dense_subjects(problem, at)
    ]
    np.testing.assert_allclose(importance.log_likelihood(problem, at), expected, atol=0.03)


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize(
    ("link", "changes"),
    [("probit", {}), ("ordinal", {"noise": fp.LogisticNoise()}), ("tobit", {})],
    ids=str,
)
def test_the_gradient_along_every_coordinate(link, changes, pointwise):
    table = three_levels(link, terms=["changing", "constant"], n=7)
    problem, at = small_problem(link, 3, pointwise, table, "y ~ x + v + constant(c)", **changes)
    assert_score_is_the_gradient(problem, at)


def test_the_information_is_exact_for_measurements():
    table = three_levels("tobit", terms=["changing"])
    problem, at = measured(table=table, formula="y ~ x + v")
    np.testing.assert_allclose(*informations_about_locations(problem, at), atol=1e-5)


def test_outer_units_without_variance_leave_the_flat_likelihood():
    problem, at = small_problem()
    at = attrs.evolve(at, units=np.multiply.outer([1e-10, 1e-10, 1], at.covariance))
    flat = attrs.evolve(
        problem.panel, nesting=type(problem.panel.nesting).flat(len(problem.panel.design))
    )
    alone = log_likelihoods(attrs.evolve(problem, panel=flat), attrs.evolve(at, units=np.empty(0)))
    expected = problem.panel.nesting.in_outermost(alone)
    np.testing.assert_allclose(log_likelihoods(problem, at), expected, atol=1e-3)
