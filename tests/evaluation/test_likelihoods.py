"""Cross-validation and the bootstrap, for each likelihood and for its parameters' formulas."""

import attrs
import numpy as np
import pytest

import fpmodel as fp
from tests.helpers import QUICK, quick_fit

CASES = {
    "gaussian": (fp.GaussianLink(), ["noise ~ arm"]),
    "poisson": (fp.PoissonLink(), []),
    "negative binomial": (fp.NegativeBinomialLink(), ["size ~ arm"]),
    "binomial": (fp.BinomialLink("n"), []),
    "gamma": (fp.GammaLink(), ["shape ~ time"]),
    "inflated counts": (fp.ZeroInflated(fp.PoissonLink()), ["zero ~ arm"]),
    "inflated amounts": (fp.ZeroInflated(fp.GammaLink()), []),
}


def case(name):
    link, of_parameters = CASES[name]
    truth = fp.Simulation(
        coefficients={"Intercept": lambda t: t - 0.5, "arm": lambda t: -t},
        kernel=lambda s, t: 0.3 * (1 + s * t),
        covariates={"arm": lambda rng, subjects: subjects["subject"] // 2 % 2},
        row_columns={"n": lambda rng, rows: rng.integers(2, 9, len(rows))},
        offset="log(n)",
        link=link,
        link_parameters={"zero": 0.3} if "zero" in link.parameters else {},
        n_subjects=60,
        n_times=5,
    )
    return attrs.evolve(QUICK, link=link), [truth.formula, *of_parameters], truth.sample(1)


def all_slow_but(quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name != quick)) for name in CASES]


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("name", all_slow_but("negative binomial"))
def test_cross_validation_matches_a_loop_by_hand(name):
    runner, formulas, table = case(name)
    found = fp.cross_validate(runner, formulas, table, folds=2, seed=1, progress=False).iloc[0]
    total = 0
    for held_out in (table["subject"] % 2 == fold for fold in (0, 1)):
        total += quick_fit(formulas, table[~held_out], runner).log_likelihood(table[held_out]).sum()
    # The fits differ by their random numbers, and by how the covariate is centred for the penalty.
    assert abs(found["log_likelihood"] - total) < found["log_likelihood_se"] / 4
    assert np.isfinite(found["brier"]) == (name == "binomial")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_bootstrap_agrees_with_the_sandwich(name):
    (runner, formulas, table), count = case(name), 20
    fit = quick_fit(formulas, table, runner)
    boot = fp.bootstrap(fit, count, seed=1, progress=False)
    errors = [each.comparisons("arm", over=(0.2, 1))["se"].item() for each in (boot, fit)]
    # The log of a standard deviation has the Monte Carlo standard error 1 / sqrt(2 (count - 1)).
    assert abs(np.log(errors[0] / errors[1])) < 4 / np.sqrt(2 * (count - 1))
    np.testing.assert_allclose(boot.intervals()["estimate"], fit.intervals()["estimate"])
    assert np.isfinite(boot.intervals()["se"]).all()


def test_a_group_in_a_parameters_formula_must_be_in_every_fold():
    runner, _, table = case("gaussian")
    table["site"] = table["subject"] % 2
    with pytest.raises(ValueError, match="holds every subject of some group"):
        fp.cross_validate(runner, ["y ~ arm", "noise ~ site"], table, folds=2, progress=False)


def compare(links, table):
    runners = {str(index): attrs.evolve(QUICK, link=link) for index, link in enumerate(links)}
    return fp.cross_validate(runners, "y ~ 1", table, folds=2, seed=1, progress=False)


@pytest.mark.parametrize(
    "density", [fp.GaussianLink(), fp.TobitLink(lower=0), fp.ZeroInflated(fp.GammaLink())]
)
def test_counts_are_not_ranked_against_densities(density):
    with pytest.raises(ValueError, match="cannot be compared"):
        compare([fp.PoissonLink(), density], case("poisson")[2])


@pytest.mark.slow
def test_likelihoods_of_the_same_kind_are_ranked():
    table = case("inflated amounts")[2]
    amounts = compare([fp.TobitLink(lower=0), fp.ZeroInflated(fp.GammaLink())], table)
    chances = compare([fp.LogitLink(), fp.BinomialLink(1)], table.assign(y=1 * (table["y"] > 1)))
    assert np.isfinite([amounts["difference"], chances["difference"]]).all()
