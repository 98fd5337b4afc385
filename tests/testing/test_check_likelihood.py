import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fpmodel as fp
from fpmodel.testing import ContractError, check_likelihood, check_link

RNG = np.random.default_rng(0)
AMOUNTS, TRIALS = RNG.gamma(3, size=200), RNG.integers(1, 30, 200)
COUNTS, ZEROS = RNG.poisson(AMOUNTS), RNG.random(200) < 0.3


def own(parameters=None, scales=None, **methods):
    attributes = {name: staticmethod(method) for name, method in methods.items()}
    attributes |= {"parameters": parameters or {}, "scales": scales or {}}
    return type("Own", (fp.Likelihood,), attributes)()


def normal(**changes):
    methods = {
        "log_probability": lambda y, latent, rows, sd: stats.norm.logpdf(y, latent, sd),
        "mean": lambda latent, rows, sd: latent,
        "cdf": lambda y, latent, rows, sd: special.ndtr((y - latent) / sd),
        "draw": lambda latent, rows, rng, sd: rng.normal(latent, sd),
    }
    return own({"sd": 1.0}, {"sd": "log"}, **methods | changes)


def log_normal(z, sd):
    return -((z / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def box_cox(jacobian=1):
    def log_probability(y, latent, rows, power, sd):
        density = log_normal(special.boxcox(y, power) - latent, sd)
        return density + jacobian * (power - 1) * np.log(y)

    return own({"power": 1.0, "sd": 1.0}, {"sd": "log"}, log_probability=log_probability)


def beta(y, latent, rows, precision):
    a, b = precision * special.expit(latent), precision * special.expit(-latent)
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)


def poisson(y, latent, rows):
    return y * latent - np.exp(latent) - special.gammaln(y + 1)


def bernoulli(y, latent, rows):
    return y * latent - np.logaddexp(0, latent)


def censored(y, latent, rows, sd):
    return np.where(y >= 5, special.log_ndtr((latent - 5) / sd), log_normal(y - latent, sd))


def check(likelihood, y):
    check_likelihood(likelihood, pd.DataFrame({"y": y, "n": TRIALS}))


RIGHT = {
    "poisson": (fp.PoissonLink(), COUNTS),
    "large counts": (fp.NegativeBinomialLink(), np.round(30_000 * AMOUNTS)),
    "binomial": (fp.BinomialLink("n"), RNG.binomial(TRIALS, 0.3)),
    "gamma in small units": (fp.GammaLink(), 1e-7 * AMOUNTS**4),
    "inflated counts": (fp.ZeroInflated(fp.NegativeBinomialLink()), COUNTS * ~ZEROS),
    "inflated amounts": (fp.ZeroInflated(fp.GammaLink()), 1e5 * AMOUNTS * ~ZEROS),
    "link": (fp.GaussianLink(), AMOUNTS),
    "rounded": (normal(), np.round(100 + 10 * AMOUNTS)),
    "box-cox": (box_cox(), AMOUNTS),
    "box-cox in large units": (box_cox(), 1000 * AMOUNTS),
    "box-cox in small units": (box_cox(), AMOUNTS / 100),
    "beta": (
        own({"precision": 2.0}, {"precision": "log"}, log_probability=beta),
        RNG.beta(0.7, 0.6, 200),
    ),
    "finite past its support": (own(log_probability=bernoulli), 1 * ZEROS),
    "censored": (own({"sd": 1.0}, {"sd": "log"}, log_probability=censored), AMOUNTS.clip(0, 5)),
}


@pytest.mark.parametrize("name", RIGHT)
def test_right_likelihoods_pass(name):
    check(*RIGHT[name])


def in_place(y, latent, rows, sd):
    latent -= y
    return log_normal(latent, sd)


def density(function):
    return normal(log_probability=lambda y, latent, rows, sd: function(y - latent, sd)), AMOUNTS


WRONG = {
    "integrate to 1.*integral.* is 2.507": density(lambda z, sd: log_normal(z, sd) + 0.919),
    "integrate to 1.*integral.* is 0.9 ": density(lambda z, sd: log_normal(z, sd) + np.log(0.9)),
    "Jacobian": (box_cox(jacobian=0), AMOUNTS),
    "sum over the whole numbers": (own(log_probability=lambda *a: poisson(*a) - 0.1), COUNTS),
    "mass at 0": (
        own(log_probability=lambda y, eta, _: np.where(y == 0, -1.0, -eta - y * np.exp(-eta))),
        AMOUNTS * ~ZEROS,
    ),
    "log_probability.* is nan": density(lambda z, sd: np.where(z > 12, np.nan, log_normal(z, sd))),
    "log_probability must give one value": density(lambda z, sd: log_normal(z, sd).sum()),
    "more axes": density(lambda z, sd: log_normal(z.ravel(), sd)),
    "raised TypeError.*as with a formula": density(lambda z, sd: log_normal(z, float(sd))),
    "each row on its own": density(lambda z, sd: log_normal(z, np.mean(sd))),
    "arguments unchanged": (normal(log_probability=in_place), AMOUNTS),
    "mean disagrees": (normal(mean=lambda latent, rows, sd: latent + sd / 10), AMOUNTS),
    "cdf disagrees": (normal(cdf=lambda y, eta, rows, sd: special.ndtr(y - eta)), AMOUNTS),
    r"cdf disagrees.*P\(y <=": (
        own(log_probability=poisson, cdf=lambda y, eta, _: stats.poisson.cdf(y - 1, np.exp(eta))),
        COUNTS,
    ),
    "draw disagrees": (normal(draw=lambda eta, rows, rng, sd: rng.normal(eta, sd**2)), AMOUNTS),
    "draw is not reproducible": (normal(draw=lambda eta, *_, sd: RNG.normal(eta, sd)), AMOUNTS),
    "marginal_mean is": (
        own(
            log_probability=poisson,
            mean=lambda latent, rows: np.exp(latent),
            marginal_mean=lambda mean, variance, rows: np.exp(mean + 10 * variance),
        ),
        COUNTS,
    ),
    "needs a method log_probability": (own(), COUNTS),
    "a small fit raised": (own(log_probability=poisson, bounded_sides=lambda _: 1 / 0), COUNTS),
}


@pytest.mark.parametrize("message", WRONG)
def test_faults_are_named(message):
    with pytest.raises(ContractError, match=f"^Own: .*{message}"):
        check(*WRONG[message])


def test_check_link_points_here():
    with pytest.raises(ContractError, match="use check_likelihood"):
        check_link(fp.PoissonLink(), pd.DataFrame({"y": COUNTS}))
