"""A simulation of the user's own curves, kernel, columns and likelihood."""

import math

import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtr

import fpmodel as fp


def jump(t):
    return 1.0 * (t > 0.5)


def rough(s, t):
    return 0.5 * np.exp(-3 * abs(s - t))


OWN = {
    "coefficients": {"Intercept": np.sqrt, "arm": jump, "dose": -0.3},
    "kernel": rough,
    "covariates": {"arm": lambda rng, subjects: rng.random(len(subjects)) < 0.3},
    "row_columns": {"dose": lambda rng, rows: rows["arm"] + rng.integers(1, 4, len(rows))},
    "n_times": 4,
}


def mean_of(table):
    return np.sqrt(table["time"]) + table["arm"] * jump(table["time"]) - 0.3 * table["dose"]


def assert_mean_is_zero(values):
    """Within 4.5 Monte Carlo standard errors, for independent values along the first axis."""
    assert np.all(np.abs(np.mean(values, axis=0)) < 4.5 * stats.sem(values, axis=0))


def test_the_papers_seeded_tables_stay_the_same():
    table = fp.Simulation(design="irregular", n_curves=2, link=fp.TobitLink()).sample(1)
    assert list(table) == ["subject", "curve", "time", "x", "y"]
    np.testing.assert_allclose(
        table.iloc[-1], [99.0, 1.0, 0.896415904485, -0.751436177531, -2.35622479941], rtol=1e-9
    )


def test_the_truth_is_the_users_functions():
    truth, times = fp.Simulation(**OWN, link=fp.PoissonLink()), np.array([0.01, 0.5, 0.501, 1])
    assert truth.formula == "y ~ arm + dose"
    np.testing.assert_array_equal(truth.coef(times), [np.sqrt(times), jump(times), [-0.3] * 4])
    np.testing.assert_array_equal(truth.covariance(times), rough(times[:, None], times))
    assert hash(truth) == hash(attrs.evolve(truth))
    assert fp.Simulation(coefficients={}).formula == "y ~ 1"


@pytest.mark.parametrize(("design", "n_subjects"), [("regular", 20_000), ("irregular", 3000)])
def test_measurements_have_the_stated_mean_and_covariance(design, n_subjects):
    truth = fp.Simulation(**OWN, link=fp.GaussianLink(), design=design, n_subjects=n_subjects)
    table = truth.sample(1)
    table = table[table.groupby("subject")["time"].transform("size") == 4]
    rest, times = (
        each.to_numpy().reshape(-1, 4) for each in (table.y - mean_of(table), table.time)
    )
    assert_mean_is_zero(rest)
    expected = rough(times[:, :, None], times[:, None]) + 0.2 * np.eye(4)
    assert_mean_is_zero(rest[:, :, None] * rest[:, None] - expected)
    assert_mean_is_zero(table.groupby("subject")["arm"].first() - 0.3)
    assert set(table["dose"] - table["arm"]) == {1, 2, 3}


def test_yes_no_outcomes_are_standardized():
    truth = fp.Simulation(coefficients={"Intercept": 1}, kernel=np.minimum, n_subjects=20_000)
    times = np.arange(1, 13) / 12
    np.testing.assert_allclose(truth.coef(times)[0], times**-0.5)
    outcomes = truth.sample(1)["y"].to_numpy().reshape(-1, 12)
    assert_mean_is_zero(outcomes - ndtr((1.2 * times) ** -0.5))


def test_counts_have_the_moments_of_their_offset_and_parameters():
    link, named = fp.ZeroInflated(fp.NegativeBinomialLink()), {"size": 3, "zero": 0.25}
    settings = {"link": link, "link_parameters": named, "offset": "log(dose)"}
    truth = fp.Simulation(**OWN, **settings, n_subjects=40_000)
    assert truth.formula == "y ~ arm + dose + offset(log(dose))"
    assert truth.parameters == pytest.approx(named)
    table = truth.sample(1)
    scale, y = table["dose"] * np.exp(mean_of(table)), table["y"]
    assert_mean_is_zero((y / scale).to_numpy().reshape(-1, 4) - 0.75 * np.exp(0.25))
    factorial = (y * (y - 1) / scale**2).groupby(table["subject"]).mean()
    assert_mean_is_zero(factorial - 0.75 * (1 + 1 / 3) * np.exp(1))


@pytest.mark.parametrize("n_curves", [1, 2])
def test_the_log_likelihood_of_measurements_is_the_normal_density(n_curves):
    settings = {"design": "irregular", "n_curves": n_curves, "n_subjects": 260}
    truth = fp.Simulation(**OWN, **settings, link=fp.GaussianLink())
    table, expected = truth.sample(1), []
    for _, rows in table.groupby("subject"):
        t = rows["time"].to_numpy()
        covariance = rough(t[:, None], t) + 0.2 * np.eye(len(t))
        if n_curves > 1:
            is_same = np.equal.outer(*[rows["curve"].to_numpy()] * 2)
            covariance += is_same * (1 + np.outer(1 - 2 * t, 1 - 2 * t))
        expected.append(stats.multivariate_normal(mean_of(rows), covariance).logpdf(rows["y"]))
    np.testing.assert_allclose(truth.log_likelihood(table[::-1]), expected)


@pytest.mark.parametrize("variance", [0.5, 0])
def test_the_log_likelihood_of_counts_matches_quadrature(variance):
    settings = OWN | {"kernel": lambda s, t: variance, "n_subjects": 20}
    truth = fp.Simulation(**settings, link=fp.BinomialLink("dose"), offset="dose / 4")
    table, (nodes, weights) = truth.sample(1), np.polynomial.hermite_e.hermegauss(60)
    latent = (mean_of(table) + table["dose"] / 4).to_numpy() + np.sqrt(variance) * nodes[:, None]
    by_row = stats.binom.logpmf(table["y"], table["dose"], stats.logistic.cdf(latent))
    expected = logsumexp(by_row.reshape(60, -1, 4).sum(-1).T, 1, weights / weights.sum())
    # Importance sampling is deterministic, and this is its error.
    np.testing.assert_allclose(truth.log_likelihood(table), expected, atol=0.01)


class Undrawn(fp.Likelihood):
    def log_probability(self, y, latent, rows):
        return -abs(y - latent) - np.log(2)


COUNTS = {"link": fp.NegativeBinomialLink()}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"kernel": lambda s, t: 1.0 * (abs(s - t) < 0.3)}, "not positive semi-definite"),
        ({"kernel": lambda s, t: np.exp(s - t)}, "not symmetric"),
        ({"kernel": lambda s, t: 1 / (s - t)}, "kernel is not finite at time 0.02 and 0.02"),
        ({"kernel": np.eye(12)}, "a value for each time"),
        ({"kernel": lambda s, t: 0}, "standardized by"),
        ({"kernel": rough, "decay": 0.1}, "leave out decay="),
        ({"coefficients": {"x": lambda t: t[:, None]}}, r"'x' must give .* shape \(50, 1\)"),
        ({"coefficients": {"x": lambda t: np.log(t - 0.5)}}, "'x' is not finite"),
        ({"coefficients": {"x": math.sin}}, "function of arrays"),
        ({"coefficients": [np.sin]}, "dicts by name"),
        ({"coefficients": {"a:b": 1}}, "plain name"),
        ({"coefficients": {"time": 1}}, "makes 'time' itself"),
        ({"coefficients": {}, "effect": "none"}, "leave out effect="),
        ({"covariates": {"x": 3}}, "drawn by a function"),
        ({"covariates": {"x": lambda rng, table: rng.normal()}}, r"needs \(100,\)"),
        ({"covariates": {"x": lambda rng, n: rng.normal(size=n)}}, r"size=len\(table\)"),
        ({"covariates": {"x": lambda rng, table: ["a"] * len(table)}}, "must hold numbers"),
        ({"link": fp.BinomialLink("n")}, "reads the column 'n'"),
        ({"link": Undrawn()}, "Undrawn needs a method draw"),
        ({"link": fp.ZeroInflated(Undrawn())}, "needs a method draw"),
        ({"offset": "x"}, "leave out offset="),
        ({**COUNTS, "offset": "log(weeks)"}, "reads the column 'weeks'"),
        ({**COUNTS, "offset": "log(x)"}, "exposure must be positive"),
        ({**COUNTS, "noise_variance": 1}, "has no noise"),
        ({**COUNTS, "link_parameters": {"shape": 1}}, "no parameter .* Its own are size"),
        ({**COUNTS, "link_parameters": {"size": 0}}, "above 0"),
        ({**COUNTS, "link_parameters": [3]}, "a dict by name"),
        ({"link": fp.OrdinalLink([0, 1, 2]), "link_parameters": {}}, "1 increasing thresholds"),
    ],
)
def test_bad_input_is_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        fp.Simulation(**settings).sample(1)
