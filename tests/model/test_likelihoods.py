"""The shipped densities against SciPy's, and their tilted distributions against plain integrals."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit

import fpmodel as fp
from fpmodel.model.likelihoods.auxiliary import Auxiliary, AuxiliaryModel
from fpmodel.model.likelihoods.special import stirling_error

COUNTS, LATENT = np.array([0.0, 1, 3, 7]), np.array([[-1.5], [0.3], [2.0]]) + np.zeros(4)
MEAN = np.exp(LATENT)
CASES = {
    "poisson": (fp.PoissonLink(), {}, COUNTS, stats.poisson(MEAN)),
    "negative binomial": (
        fp.NegativeBinomialLink(),
        {"size": 1.7},
        COUNTS,
        stats.nbinom(1.7, 1.7 / (1.7 + MEAN)),
    ),
    "binomial": (fp.BinomialLink(7), {}, COUNTS, stats.binom(7, expit(LATENT))),
    "gamma": (fp.GammaLink(), {"shape": 2.5}, COUNTS + 0.2, stats.gamma(2.5, scale=MEAN / 2.5)),
}


def log_mass(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution.dist, "pmf") else distribution.logpdf(y)


@pytest.mark.parametrize("name", CASES)
def test_each_is_scipys_distribution(name):
    link, named, y, distribution = CASES[name]
    np.testing.assert_allclose(
        link.log_probability(y, LATENT, {}, **named), log_mass(distribution, y)
    )
    np.testing.assert_allclose(link.mean(LATENT, {}, **named), distribution.mean())
    for limit in (y, y - 0.1, y + 5):
        np.testing.assert_allclose(link.cdf(limit, LATENT, {}, **named), distribution.cdf(limit))
    latent = np.broadcast_to(LATENT, (10_000, *LATENT.shape))
    draws = link.draw(latent, {}, np.random.default_rng(0), **named)
    errors = (draws.mean(axis=0) - distribution.mean()) / (distribution.std() / 100)
    assert np.abs(errors).max() < 4.5


@pytest.mark.parametrize("name", CASES)
def test_zeros_are_added_to_any_of_them(name):
    link, named, y, distribution = CASES[name]
    y, inflated = np.append(0, y[1:]), fp.ZeroInflated(link)
    expected = 0.25 * (y == 0) + 0.75 * np.exp(log_mass(distribution, y))
    np.testing.assert_allclose(
        np.exp(inflated.log_probability(y, LATENT, {}, zero=0.25, **named)), expected
    )
    np.testing.assert_allclose(
        inflated.cdf(y, LATENT, {}, zero=0.25, **named), 0.25 + 0.75 * distribution.cdf(y)
    )
    np.testing.assert_allclose(
        inflated.mean(LATENT, {}, zero=0.25, **named), 0.75 * distribution.mean()
    )


def test_a_huge_size_gives_poisson_counts_to_the_last_digits():
    found = fp.NegativeBinomialLink().log_probability(COUNTS, LATENT, {}, size=1e14)
    np.testing.assert_allclose(found, stats.poisson.logpmf(COUNTS, MEAN), atol=1e-11)
    sides = stirling_error(np.array([30 - 1e-12, 30]))
    assert sides[0] == pytest.approx(sides[1], abs=1e-13)


def poisson_rows(y):
    return fp.PoissonLink().rows(np.array([[y]], dtype=float), Auxiliary(np.empty(0), 1.0), None)


def integral(function, mean, variance, y):
    """Against the normal, in pieces that meet at the count's own peak."""
    sd, peak = variance**0.5, np.log(y + 0.5)
    points = np.append(peak + np.arange(-12, 13, 3) / (y + 1) ** 0.5, mean + sd * np.arange(-9, 10))
    ends = np.sort(points)
    return sum(
        quad(lambda eta: function(eta) * stats.norm.pdf(eta, mean, sd), low, high, epsabs=0)[0]
        for low, high in pairwise(ends)
    )


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("y", "mean", "variance"),
    [(0, -1, 1), (3, 0.5, 0.01), (40, 0, 2), (100_000, 2, 9), (0, 6, 1), (1, -8, 4)],
)
def test_the_tilted_moments_and_the_distribution_function(y, mean, variance):
    def moment(power):
        return integral(
            lambda e: (e - mean) ** power * stats.poisson.pmf(y, np.exp(e)), mean, variance, y
        )

    mass, shift = moment(0), moment(1) / moment(0)
    spread = moment(2) / mass - shift**2
    rows, at = poisson_rows(y), (np.array([mean], dtype=float), np.array([variance], dtype=float))
    tilted = rows.tilted(*at)
    assert tilted.log_mass.item() == pytest.approx(np.log(mass), abs=1e-3)
    assert variance * tilted.score.item() == pytest.approx(shift, abs=2e-3 * spread**0.5)
    assert variance - variance**2 * tilted.information.item() == pytest.approx(spread, rel=1e-2)
    up_to = integral(lambda eta: stats.poisson.cdf(y, np.exp(eta)), mean, variance, y)
    np.testing.assert_allclose(
        rows.distribution_function(*at)[:, 0], [up_to - mass, up_to], atol=2e-4
    )


@pytest.mark.parametrize("increasing", [False, True])
def test_the_chain_rule_through_the_parameters_formulas(increasing):
    rng = np.random.default_rng(0)
    targets = np.array([[1, increasing, 0], [0, 0, 1], [increasing, 1, 0]], dtype=bool)
    model, design = AuxiliaryModel(targets, increasing), rng.normal(size=(5, 3))

    def parameters(vector):
        link, link_coef = vector[:2], vector[2:-1]
        return fp.Parameters(
            np.zeros((1, 1)), np.eye(1), np.exp(vector[-1]), link, link_coef=link_coef
        )

    def at_rows(vector):
        found = model.at(parameters(vector), design)
        return np.column_stack([*found.link, np.log(found.noise_variance)])

    vector = np.concatenate([[0.5, 1.2], 0.3 * rng.normal(size=model.size + 1)])
    by_row = rng.normal(size=(5, 3))
    rises = [at_rows(vector + h) - at_rows(vector - h) for h in 1e-6 * np.eye(len(vector))]
    expected = np.einsum("kjm,jm->jk", rises, by_row) / 2e-6
    np.testing.assert_allclose(
        model.pullback(parameters(vector), design, by_row), expected, atol=1e-8
    )


@pytest.mark.parametrize(
    ("link", "y", "n", "message"),
    [
        (fp.PoissonLink(), -9, 5, "'y' is negative in 1 row: row 11 has -9"),
        (fp.NegativeBinomialLink(), 2.5, 5, r"not a whole number.*offset\(log\(exposure"),
        (fp.PoissonLink(), 1e12, 5, "past the limit"),
        (fp.PoissonLink(), np.inf, 5, "infinite"),
        (fp.PoissonLink(), "many", 5, "must hold numbers, but holds 'many'"),
        (fp.BinomialLink("n"), 6, 5, "more successes than 'n' trials in 1 row: row 11"),
        (fp.BinomialLink(5), 6, 9, "more successes than 5 trials"),
        (fp.BinomialLink("n"), 0, 0, "'n' is 0"),
        (fp.BinomialLink("n"), 1, 2.5, "'n' is not a whole number"),
        (fp.BinomialLink("n"), 1, np.nan, "'n' is missing"),
        (fp.GammaLink(), 0, 5, r"not positive.*ZeroInflated\(GammaLink"),
        (fp.ZeroInflated(fp.GammaLink()), -1, 5, "is negative"),
    ],
)
def test_an_outcome_that_makes_no_sense_is_named(link, y, n, message):
    table = pd.DataFrame({"y": [1, y], "n": [5, n]}, index=[10, 11])
    with pytest.raises(ValueError, match=message):
        link.encode(table["y"], table)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fp.BinomialLink(0), "trials"),
        (lambda: fp.ZeroInflated(fp.PoissonLink), r"write PoissonLink\(\)"),
        (lambda: fp.ZeroInflated(fp.ProbitLink()), "counts or of positive amounts"),
        (lambda: fp.ZeroInflated(fp.ZeroInflated(fp.PoissonLink())), "counts or of positive"),
    ],
)
def test_settings_that_make_no_sense_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
