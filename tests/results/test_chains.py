"""The verdict on a posterior's chains."""

import arviz as az
import numpy as np
import pytest
import xarray as xr

from fpmodel.results.chains import judge


def chains(values):
    return xr.Dataset({"coef": (("chain", "draw"), values)})


def statistics(**counts):
    names = ("diverging", "reached_max_treedepth")
    return xr.Dataset({name: ("draw", np.arange(4000) < counts.get(name, 0)) for name in names})


@pytest.fixture
def independent():
    return np.random.default_rng(0).normal(size=(4, 1000))


def test_a_tail_that_is_visited_seldom_fails(independent):
    """Each chain makes all its visits to the lower tail in two stretches."""
    assert judge(chains(independent), statistics()).converged
    sticky = np.maximum(independent, -1.6 + 0.01 * np.abs(independent))
    sticky[:, np.r_[200:225, 700:725]] = -1.7 - 0.01 * independent[:, :50] ** 2
    assert az.ess(chains(sticky))["coef"] > 400
    found = judge(chains(sticky), statistics())
    assert not found.converged
    (trouble,) = found.troubles
    assert "effective draws in its tails" in trouble


@pytest.mark.parametrize(
    ("name", "words"), [("diverging", "diverged"), ("reached_max_treedepth", "tree depth")]
)
@pytest.mark.parametrize(("count", "converged"), [(19, True), (20, False)])
def test_a_few_faulty_draws_are_named_and_more_fail(independent, name, words, count, converged):
    found = judge(chains(independent), statistics(**{name: count}))
    assert found.converged == converged
    assert words in found.troubles[0]
