"""Noise laws against SciPy's, and results under them against quadrature over a random intercept."""

from functools import cache

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, ndtr, ndtri

import fpmodel as fp
from fpmodel.base.seeds import generator
from tests.amcem.estep.test_estep import expectations, z_scores
from tests.helpers import QUICK, quick_fit

LOGISTIC, STUDENT = stats.logistic(scale=np.sqrt(3) / np.pi), stats.t(4)
CASES = {
    "logit": (fp.LogitLink(), (), LOGISTIC),
    "ordinal": (fp.OrdinalLink((0, 1, 2), noise=fp.LogisticNoise()), (0.8,), LOGISTIC),
    "tobit": (fp.TobitLink(lower=-0.5, noise=fp.StudentNoise(4)), (), STUDENT),
}
INTERCEPT = attrs.evolve(
    QUICK,
    process=fp.LatentGaussianProcess(fp.PolynomialBasis(1)),
    constraint=fp.Unconstrained(),
    mstep=fp.MLStep(),
    stopping=fp.AfterIterations(0),
)
GRID = np.linspace(-7, 7, 1401)
PRIOR = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


@pytest.mark.parametrize(
    ("noise", "law", "reach"),
    [(fp.LogisticNoise(), LOGISTIC, 4), (fp.GaussianNoise(), stats.norm, 30)]
    + [(fp.StudentNoise(df), stats.t(df), reach) for df, reach in [(1, 1e3), (2.5, 1e3), (4, 1e3)]]
    + [(fp.StudentNoise(30), stats.t(30), 8), (fp.StudentNoise(1e6), stats.t(1e6), 5)],
    ids=lambda value: repr(value) if isinstance(value, fp.Noise) else "",
)
def test_the_mixture_is_the_law(noise, law, reach):
    (chances, variances), x = noise.mixture(), np.geomspace(1e-3, reach, 300)
    parts = stats.norm(scale=np.sqrt(variances))
    np.testing.assert_allclose(parts.cdf(x[:, None]) @ chances, law.cdf(x), atol=1e-4, rtol=0)
    np.testing.assert_allclose(parts.pdf(x[:, None]) @ chances, law.pdf(x), rtol=0.005)


@cache
def table_for(name, n=40):
    (link, cuts, law), rng = CASES[name], np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.arange(5 * n) // 5, "time": np.arange(5 * n) % 5})
    table["x"] = table["subject"] % 2
    latent = (
        table["x"] - 0.3 + rng.normal(size=n).repeat(5) + 0.8 * law.rvs(5 * n, random_state=rng)
    )
    return table.assign(y=np.asarray(link.simulate(latent.to_numpy(), np.array(cuts), table)))


class Quadrature:
    """Arrays are (subject, row, node), for a fit's own estimates."""

    def __init__(self, name, **parts):
        link, _, self.law = CASES[name]
        self.table = table_for(name)
        self.fit = fit = quick_fit("y ~ x", self.table, INTERCEPT, link=link, **parts)
        (level, effect), self.sigma = fit.coef(0).values[:, 0], np.sqrt(fit.noise_variance)
        x, y = (self.table[c].to_numpy(float).reshape(-1, 5, 1) for c in "xy")
        self.z = level + effect * x[:, :1] + np.sqrt(fit.covariance(0).item()) * GRID
        self.cuts = np.r_[-np.inf, 0, fit.thresholds.values[1:], np.inf]
        if name == "tobit":
            self.cuts = np.array([-np.inf, -0.5])
            lower, upper = np.where(y > -0.5, y, -np.inf), y
        else:
            lower, upper = self.cuts[y.astype(int)], self.cuts[y.astype(int) + 1]
        self.low, self.high = (lower - self.z) / self.sigma, (upper - self.z) / self.sigma
        inside = np.maximum(self.law.cdf(self.high) - self.law.cdf(self.low), 1e-300)
        self.rows = np.where(lower == upper, self.law.pdf(self.high) / self.sigma, inside)
        joint = self.rows.prod(axis=1, keepdims=True) * PRIOR
        self.likelihood, self.posterior = (
            joint.sum(axis=2)[:, 0],
            joint / joint.sum(2, keepdims=True),
        )

    def mean(self, values):
        return np.sum(self.posterior * values, axis=2)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_the_predictions(name):
    exact = Quadrature(name)
    np.testing.assert_allclose(exact.fit.log_likelihood(), np.log(exact.likelihood), atol=0.01)
    found = exact.fit.predict(times=[2])
    np.testing.assert_allclose(found["latent"], exact.mean(exact.z), atol=0.01)
    below = exact.law.cdf((exact.cuts[:, None] - exact.z) / exact.sigma)
    chances = np.diff(below, axis=1)[:, slice(1, 2) if name == "logit" else slice(None)]
    np.testing.assert_allclose(
        found["probability"].squeeze(), exact.mean(chances).squeeze(), atol=0.003
    )
    np.testing.assert_allclose(
        found["population_probability"].squeeze(), (chances @ PRIOR).squeeze(), atol=1e-4
    )


@pytest.mark.parametrize("name", CASES)
def test_the_residuals(name):
    """They rest on expectation propagation, which is good to a few hundredths."""
    exact = Quadrature(name)
    others = exact.posterior / exact.rows
    others /= others.sum(axis=2, keepdims=True)
    low, high = (
        np.sum(others * exact.law.cdf(end), axis=2).ravel() for end in (exact.low, exact.high)
    )
    u = generator((exact.fit.seed,)).random(len(low))
    # In the upper tail, the same uniform is measured from the other end.
    candidates = ndtri([low + u * (high - low), high - u * (high - low)])
    errors = np.abs(candidates - exact.fit.residuals("quantile").values).min(axis=0)
    assert np.sqrt(np.mean(errors**2)) < 0.02

    e = np.sinh(np.linspace(-8, 8, 40_001))
    partial = np.cumsum(e * exact.law.pdf(e) * np.gradient(e))
    inside = (np.interp(exact.high, e, partial) - np.interp(exact.low, e, partial)) / exact.rows
    noise = exact.sigma * exact.mean(np.where(exact.low == exact.high, exact.high, inside))
    errors = exact.fit.residuals().values - noise.ravel()
    assert np.sqrt(np.mean(errors**2)) < 0.005 * exact.sigma


@pytest.mark.slow
@pytest.mark.parametrize("refresh", [True, False])
@pytest.mark.parametrize(
    "sampler",
    [fp.GibbsSampler(), fp.BlockedGibbsSampler(), fp.ExactHMCSampler()],
    ids=lambda s: type(s).__name__,
)
@pytest.mark.parametrize("name", CASES)
def test_every_sampler_gives_the_exact_update(name, sampler, refresh):
    exact = Quadrature(name)
    problem, parameters = exact.fit._record.problem, exact.fit._record.parameters
    unit = problem.process.values(np.zeros(1), parameters, problem.link.standardized).item()
    settings = {"sampler": sampler, "n_draws": 4, "refresh": refresh}
    found = []
    for each in expectations(problem, parameters, np.inf, 130, **settings):
        means, spread = unit * each.statistics.curve_means[:, 0], each.statistics.curve_covariance
        second = unit**2 * spread.item() + means @ means
        found.append([*means[:4], means.sum(), second, each.statistics.mean_squared_noise])
    batches = np.reshape(found[10:], (20, 6, -1)).mean(axis=1)

    def log_likelihood(factor):
        low, high, law = exact.low / factor, exact.high / factor, exact.law
        rows = np.where(low == high, law.pdf(high) / factor, law.cdf(high) - law.cdf(low))
        return np.log(rows.prod(axis=1) @ PRIOR).sum()

    # Fisher's identity: the score in log sigma is the expected squared noise, less 1 for each row.
    score = (log_likelihood(np.exp(1e-4)) - log_likelihood(np.exp(-1e-4))) / 2e-4
    means, noise = exact.mean(exact.z)[:, 0], exact.sigma**2 * (1 + score / len(exact.table))
    expected = [*means[:4], means.sum(), exact.mean(exact.z**2).sum(), noise]
    assert z_scores(batches, [expected] * 2).max() < 4.5


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("name", CASES)
def test_the_law_is_saved(name, tmp_path):
    fit = Quadrature(name).fit
    fit.save(tmp_path / "fit.nc", draws=False)
    loaded = fp.load(tmp_path / "fit.nc")
    assert loaded.settings["link"] == fit.settings["link"]
    xr.testing.assert_allclose(loaded.log_likelihood(), fit.log_likelihood())


@attrs.frozen
class Contaminated(fp.Noise):
    link_unit = 2.0
    share: float = 0.1

    def mixture(self):
        return np.array([1 - self.share, self.share]), np.array([1.0, 25.0])


def test_a_users_law_is_saved_with_its_mixture(tmp_path):
    link = fp.OrdinalLink(noise=Contaminated(0.2))
    fit = quick_fit("y ~ x", table_for("ordinal"), INTERCEPT, link=link)
    fit.save(tmp_path / "fit.nc", draws=False)
    bare, whole = (fp.load(tmp_path / "fit.nc", components=c) for c in ([], [Contaminated()]))
    assert whole.settings["link"].noise == Contaminated(0.2)
    xr.testing.assert_allclose(bare.predict(times=[1]), fit.predict(times=[1]))
    xr.testing.assert_allclose(bare.coef(scale="link"), fit.coef(scale="link"))


@pytest.mark.parametrize("name", ["logit", "tobit"])
def test_simulated_noise_follows_the_law(name):
    link, _, law = CASES[name]
    cell = fp.Simulation(n_subjects=200_000, n_times=2, effect="none", link=link, noise_variance=4)
    y = cell.sample(1).query("time == 1")["y"]
    z = cell.coef(1).values[0, 0] + np.sqrt(cell.covariance(1).item()) * GRID
    for cut in [0] if name == "logit" else [0, 3, 8]:
        chance, gaussian = (each.sf((cut - z) / 2) @ PRIOR for each in (law, stats.norm))
        error = np.sqrt(chance * (1 - chance) / len(y))
        assert abs(np.mean(y > cut) - chance) < 3 * error < abs(np.mean(y > cut) - gaussian)


@pytest.mark.parametrize(("link", "inverse"), [(fp.ProbitLink(), ndtr), (fp.LogitLink(), expit)])
def test_the_links_scale_is_that_of_an_ordinary_mixed_model(link, inverse):
    fit = quick_fit("y ~ x", table_for("logit"), INTERCEPT, link=link)
    coef = fit.coef(0, scale="link").values[:, 0]
    intercept_sd = coef[1] / fit.coef(0).values[1, 0]
    chance = fit.predict(pd.DataFrame({"x": [1]}), [0])["population_probability"].item()
    assert inverse(coef.sum() + intercept_sd * GRID) @ PRIOR == pytest.approx(chance, abs=1e-4)


def test_a_measured_outcome_keeps_its_units_on_the_links_scale():
    fit = Quadrature("tobit").fit
    xr.testing.assert_identical(fit.coef(scale="link"), fit.coef())


@pytest.mark.filterwarnings("ignore:the model misses the data")
@pytest.mark.slow
def test_student_noise_resists_gross_outliers():
    cell, rng = fp.Simulation(n_subjects=100, link=fp.TobitLink()), np.random.default_rng(0)
    clean, times = cell.sample(1), np.arange(1, 13) / 12
    dirty = clean.copy()
    dirty.loc[rng.choice(1200, 12, replace=False), "y"] += 100

    def error(table, noise):
        parts = {"process": fp.LatentGaussianProcess(), "link": fp.TobitLink(noise=noise)}
        fit = quick_fit("y ~ x", table, **parts)
        assert fit.converged
        pairs = (fit.coef, cell.coef), (fit.covariance, cell.covariance)
        return np.array([np.sqrt(((a(times) - b(times)) ** 2).mean()) for a, b in pairs])

    usual = error(clean, fp.GaussianNoise())
    assert np.all(error(dirty, fp.StudentNoise()) < 1.25 * usual)
    assert np.all(error(dirty, fp.GaussianNoise()) > 3 * usual)
