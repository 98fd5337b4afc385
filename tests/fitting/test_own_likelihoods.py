"""Likelihoods that are only a log probability, as a user writes them."""

from typing import ClassVar

import attrs
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, inv_boxcox, log_ndtr

import fpmodel as fp
from tests import counts as own
from tests.helpers import quick_fit


def box_cox(rng, latent):
    return inv_boxcox(latent + 0.5 * rng.standard_normal(len(latent)), 0.3)


def misclassified(rng, latent):
    return (latent > rng.standard_normal(len(latent))) ^ (rng.random(len(latent)) < 0.05)


CASES = {
    "Box-Cox": (own.BoxCox(), box_cox, {"level": 4}, {"power": 0.3}),
    "Box-Cox, large": (own.BoxCox(), box_cox, {"level": 15, "sd": 1.5}, {"power": 0.3}),
    "misclassified": (own.Misclassified(), misclassified, {"level": 1.5, "sd": 1}, {"flip": 0.05}),
    "beta": (
        own.Beta(),
        lambda rng, latent: rng.beta(10 * expit(latent), 10 * expit(-latent)),
        {"level": 0},
        {"precision": 10},
    ),
    "skew-normal": (
        own.SkewNormal(),
        lambda rng, latent: stats.skewnorm.rvs(-4, latent, random_state=rng),
        {},
        {"skew": -4, "log_sd": 0},
    ),
    "Laplace": (own.Laplace(), lambda rng, latent: rng.laplace(latent), {}, {"log_scale": 0}),
}


def table_for(name, n_subjects, seed=1):
    _, draw, design, _ = CASES[name]
    rng = np.random.default_rng(seed)
    table = own.latent_table(n_subjects, 8, rng, **design)
    return table.assign(y=draw(rng, table["latent"].to_numpy()))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_recovers_its_truth(name):
    link, *_, truth = CASES[name]
    fit = fp.AMCEM(link=link, n_threads=1).fit(
        "y ~ x", table_for(name, 200), seed=1, progress=False
    )
    assert fit.converged
    found = fit.intervals(level=0.999).sel(parameter=list(truth))
    assert np.all((found["lower"] < [*truth.values()]) & (found["upper"] > [*truth.values()]))
    assert np.all(found["se"] < 0.6 * np.abs([*truth.values()]) + 0.05)
    effect = fit.bands(3 / 7).sel(term="x").squeeze()
    assert abs(effect["estimate"] - own.EFFECT) < 4 * effect["se"]


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("other_unit", [100, 1e6, 1e-3])
def test_a_power_and_its_error_do_not_depend_on_the_outcomes_unit(other_unit):
    """The unit changes how far the power moves the latent values, but not its likelihood."""
    table = table_for("Box-Cox", 200)
    options = {"link": own.BoxCox(), "stopping": fp.AfterIterations(0)}
    first, second = (
        quick_fit("y ~ x", table.assign(y=table["y"] * unit), **options)
        .intervals()
        .sel(parameter="power")
        for unit in (1 / 15, other_unit)
    )
    assert abs(first["estimate"] - second["estimate"]) < first["se"] / 4
    assert second["se"] == pytest.approx(first["se"].item(), rel=0.15)


@attrs.frozen
class Rates(fp.Likelihood):
    """Poisson counts, with their exposure as a column, and nothing that is optional."""

    columns: ClassVar = ("weeks",)

    def log_probability(self, y, latent, rows):
        return stats.poisson.logpmf(y, rows["weeks"] * np.exp(latent))


@attrs.frozen
class WholeRates(Rates):
    is_positive: ClassVar = True

    def mean(self, latent, rows):
        return rows["weeks"] * np.exp(latent)

    def draw(self, latent, rows, rng):
        return rng.poisson(self.mean(latent, rows))

    def cdf(self, y, latent, rows):
        return stats.poisson.cdf(y, self.mean(latent, rows))


TABLE, START = own.count_table(size=1e6), {"stopping": fp.AfterIterations(0)}


def test_it_gets_what_the_shipped_one_gets():
    ours = quick_fit("y ~ x + offset(log(weeks))", TABLE, link=fp.PoissonLink(), **START)
    theirs = quick_fit("y ~ x", TABLE, link=WholeRates(), **START)
    planned = TABLE[:5].assign(y=[3, 4, 5, 6, np.nan])
    for answer in (
        lambda fit: fit.bands([0, 1]).drop_vars("df"),
        lambda fit: fit.comparisons("x", [0, 1], kind="ratio").drop_vars("df"),
        lambda fit: fit.predict(times=[0, 1]),
        lambda fit: fit.log_likelihood(),
        lambda fit: fit.residuals(),
        lambda fit: fit.forecast(planned)["expected"],
    ):
        xr.testing.assert_allclose(answer(ours), answer(theirs), rtol=0.02, atol=0.02)


@pytest.mark.parametrize(
    ("call", "method"),
    [
        (lambda fit: fit.comparisons("x"), "mean"),
        (lambda fit: fit.simulate(), "draw"),
        (lambda fit: fit.forecast(TABLE.drop(columns="y")[:2]), "draw"),
        (lambda fit: fit.residuals(), "cdf"),
    ],
)
def test_what_needs_a_method_asks_for_it_by_name(call, method):
    fit = quick_fit("y ~ x", TABLE, link=Rates(), **START)
    assert list(fit.predict(times=0)) == ["latent", "latent_sd"]
    with pytest.raises(ValueError, match=f"needs a `{method}` method"):
        call(fit)


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("wrap", [lambda link: link, fp.ZeroInflated], ids=["plain", "inflated"])
def test_a_saved_fit_opens_without_its_class(wrap, tmp_path):
    fit = quick_fit("y ~ x", TABLE, link=wrap(WholeRates()), **START)
    fit.save(tmp_path / "fit.nc", draws=False)
    fp.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    bare = fp.load(tmp_path / "again.nc")
    for answer in (lambda f: f.bands([0, 1]), lambda f: f.intervals(), lambda f: f.tests()):
        xr.testing.assert_allclose(answer(bare), answer(fit))
    assert "WholeRates" in bare.summary()
    with pytest.raises(ValueError, match=r"components=\[WholeRates"):
        bare.predict()
    whole = fp.load(tmp_path / "again.nc", components=[WholeRates()])
    xr.testing.assert_allclose(whole.comparisons("x", [0]), fit.comparisons("x", [0]))


def likelihood(function, **attributes):
    members = {
        "log_probability": lambda self, y, latent, rows, **named: function(y, latent, **named)
    }
    return type("Mine", (fp.Likelihood,), members | attributes)()


def poisson(y, latent):
    return stats.poisson.logpmf(y, np.exp(latent))


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (
            likelihood(lambda y, e: stats.poisson.logpmf(y, e)),
            r"Mine is nan at y = \d+, latent = -",
        ),
        (likelihood(lambda y, e: poisson(y, e) * np.nan), "Mine is nan"),
        (likelihood(lambda y, e: poisson(y, e).sum()), r"one value for each.*shape \(\)"),
        (likelihood(lambda y, e: poisson(y, e).ravel()), "one value for each"),
        (likelihood(lambda y, e: np.where(y > 9, -np.inf, poisson(y, e))), "no probability"),
        (likelihood(lambda y, e: poisson(y, 0 * e)), "does not depend on the latent value"),
        (
            likelihood(lambda y, e, a: poisson(y, e), parameters={"a": 1.0}),
            "cannot identify the parameter 'a'.*does not depend on it",
        ),
        (
            likelihood(lambda y, e, a: poisson(y, e + a), parameters={"a": 1.0}),
            "cannot identify the parameter 'a'.*latent values' mean",
        ),
        (
            likelihood(lambda y, e, a: log_ndtr(np.sign(y - 6.5) * e * a), parameters={"a": 1.0}),
            "cannot identify the parameter 'a'",
        ),
        (
            likelihood(
                lambda y, e, a, b: stats.norm.logpdf(y, e, np.exp(a + b)),
                parameters={"a": 0, "b": 1},
            ),
            "cannot identify the parameter 'b'.*'a'",
        ),
        (likelihood(poisson, parameters={"a": -1}, scales={"a": "log"}), "cannot start at -1"),
        (likelihood(poisson, parameters={"a": 1}, scales={"a": "exp"}), '"log" or "logit"'),
        (type("Mine", (fp.Likelihood,), {})(), "needs a method log_probability"),
    ],
)
def test_a_mistake_is_named(link, message):
    with pytest.raises(ValueError, match=message):
        quick_fit("y ~ x", TABLE, link=link)
