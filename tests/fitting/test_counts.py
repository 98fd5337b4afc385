"""Counts and amounts: hard tables, the rest of the package, and mistakes."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import fpmodel as fp
from tests.counts import EFFECT, EllipticalSlice, count_table, latent_table, negative_binomial
from tests.helpers import assert_same, assert_same_history, quick_fit

TABLE, FORMULA = count_table(), "y ~ x + offset(log(weeks))"
POISSON, NEGATIVE_BINOMIAL = fp.PoissonLink(), fp.NegativeBinomialLink()


def poisson(rng, latent):
    return rng.poisson(np.exp(latent))


def gamma(rng, latent, shape=3):
    return rng.gamma(shape, np.exp(latent) / shape)


HARD = {
    "0 to 100,000": (POISSON, poisson, {"level": 5, "sd": 2.5}),
    "all huge": (NEGATIVE_BINOMIAL, poisson, {"level": 11, "sd": 0.3}),
    "95% zeros": (POISSON, poisson, {"level": -4, "sd": 1}),
    "95% zeros, inflated": (fp.ZeroInflated(NEGATIVE_BINOMIAL), poisson, {"level": -4, "sd": 1}),
    "no overdispersion": (NEGATIVE_BINOMIAL, poisson, {}),
    "no excess zeros": (fp.ZeroInflated(POISSON), poisson, {"level": 0}),
    "no subjects' curves": (POISSON, poisson, {"sd": 0}),
    "steady subjects": (fp.BinomialLink(10), lambda r, e: r.binomial(10, expit(e)), {"sd": 3}),
    "tiny amounts": (fp.GammaLink(), lambda r, e: gamma(r, e, 0.3), {"level": -20}),
    "precise amounts": (fp.GammaLink(), lambda r, e: gamma(r, e, 1e4), {"level": 12}),
    "amounts or none": (
        fp.ZeroInflated(fp.GammaLink()),
        lambda r, e: gamma(r, e) * (r.random(len(e)) > 0.3),
        {},
    ),
}


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:no events")
@pytest.mark.parametrize("name", HARD)
def test_the_default_fit_converges_and_finds_the_effect(name):
    link, draw, design = HARD[name]
    rng = np.random.default_rng(1)
    table = latent_table(120, 6, rng, **design)
    table["y"] = draw(rng, table["latent"].to_numpy())
    fit = fp.AMCEM(link=link, n_threads=1).fit("y ~ x", table, seed=1, progress=False)
    assert fit.converged
    assert not fit.history["unconverged_blocks"].any()
    effect = fit.bands(0.4).sel(term="x").squeeze()
    assert abs(effect["estimate"] - EFFECT) < 4 * effect["se"]


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_a_subject_with_only_zeros_among_large_counts():
    rng = np.random.default_rng(1)
    table = latent_table(30, 200, rng, level=5)
    table["y"] = poisson(rng, table["latent"]) * (table["subject"] > 0)
    fit = quick_fit("y ~ x", table, link=POISSON)
    assert fit.converged
    assert fit.predict(times=0.5)["expected"].sel(subject=0) < 0.1


@pytest.mark.slow
def test_thousands_of_subjects_show_no_bias():
    table = count_table(4000, 6, size=2.0)
    fit = fp.AMCEM(link=NEGATIVE_BINOMIAL).fit(FORMULA, table, seed=1, progress=False)
    bands, size = fit.bands(np.linspace(0, 1, 6)), fit.intervals().sel(parameter="size")
    truth = [1 + 0.3 * np.sin(3 * bands["time"].values), np.full(6, EFFECT)]
    assert np.abs((bands["estimate"] - truth) / bands["se"]).max() < 4
    assert abs(size["estimate"] - 2) < 4 * size["se"]
    assert not fit.check()["flagged"].any()


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    "parts",
    [
        {"process": fp.KernelProcess()},
        {"process": fp.LatentGaussianProcess(fp.PolynomialBasis(2)), "prior": fp.FlatPrior()},
        {"constraint": fp.KernelShrinkage(10)},
        {"mstep": fp.REMLStep()},
        {"sampler": EllipticalSlice()},
        {"accelerate": False, "stopping": fp.AfterIterations(3)},
    ],
    ids=lambda parts: type(next(iter(parts.values()))).__name__,
)
def test_other_components_give_about_the_same_fit(parts):
    usual = quick_fit(FORMULA, TABLE, link=NEGATIVE_BINOMIAL).bands(0.5)
    fit = quick_fit(FORMULA, TABLE, link=NEGATIVE_BINOMIAL, **parts)
    assert abs(fit.coef(0.5) - usual["estimate"]).sel(term="x") < usual["se"].sel(term="x")


@pytest.mark.slow(strict=True)
def test_nested_units_with_terms_of_the_row():
    rng = np.random.default_rng(1)
    table = latent_table(160, 5, rng, sd=0.4).eval("person = subject // 4")
    table["v"], table["c"] = rng.normal(size=(2, len(table)))
    latent = (
        table["latent"] + 0.6 * rng.normal(size=40)[table["person"]] + 0.3 * table.eval("v - c")
    )
    table["y"] = negative_binomial(rng, latent, 4)
    formula, units = "y ~ x + v + constant(c)", ["person", "subject"]
    fit = quick_fit(formula, table, link=NEGATIVE_BINOMIAL, subject=units)
    bands = fit.bands(0.5).squeeze().drop_sel(term="Intercept")
    assert np.abs((bands["estimate"] - [EFFECT, 0.3, -0.3]) / bands["se"]).max() < 4
    share = fit.variance_share_bands(0.5).sel(unit="person").squeeze()
    assert abs(share["estimate"] - 0.36 / 0.52) < 4 * share["se"]
    assert {"person_curve", "latent"} <= set(fit.to_arviz()["posterior"].data_vars)


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("sampler", [fp.MetropolisSampler(), EllipticalSlice()], ids=repr)
@pytest.mark.parametrize("units", ["subject", ["person", "subject"]], ids=["flat", "nested"])
def test_the_draws_are_of_the_exact_posterior(sampler, units):
    """Rare counts make it skewed. With constant curves, a grid gives its mean and its skewness."""
    table = count_table(40, 2, level=-2, sd=1.5).eval("person = subject // 2")
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(1))
    settings = {"n_chains": 64, "n_draws": 64, "stopping": fp.AfterIterations(1)}
    fit = quick_fit(
        "y ~ 1", table, link=POISSON, process=process, sampler=sampler, subject=units, **settings
    )
    between = fit.covariance(0, unit="person").item() if units != "subject" else 0
    covariance = between + (fit.covariance(0).item() - between) * np.eye(2)
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 9, 241)] * 2), axis=-1).reshape(-1, 2)
    latent = grid + fit.coef(0).item()
    totals = table.groupby("subject")["y"].sum().to_numpy().reshape(-1, 2)
    log_prior = -np.vecdot(grid @ np.linalg.inv(covariance), grid) / 2
    weights = np.exp(log_prior + totals @ latent.T - 2 * np.exp(latent).sum(axis=1))
    weights /= weights.sum(axis=1, keepdims=True)
    means = weights @ latent
    cubes = np.einsum("pg,pgk->pk", weights, (latent - means[:, None]) ** 3)

    draws = fit.draws["latent"].isel(iteration=-1).values[:, :, ::2] - means.ravel()
    for by_chain, expected in ((draws, 0), (draws**3, cubes.mean())):
        by_chain = by_chain.mean(axis=(1, 2))
        assert abs(by_chain.mean() - expected) < 4 * by_chain.std() / 8
    assert cubes.mean() < -4 * by_chain.std() / 8


@pytest.mark.slow(strict=True)
def test_a_checkpoint_resumes_and_a_file_gives_the_same_answers(tmp_path):
    formulas, link = [FORMULA, "size ~ x", "zero ~ time"], fp.ZeroInflated(NEGATIVE_BINOMIAL)
    whole = quick_fit(formulas, TABLE, link=link)
    options = {"link": link, "checkpoint": tmp_path / "run"}
    quick_fit(formulas, TABLE, stopping=fp.AfterIterations(2), **options)
    assert_same(quick_fit(formulas, TABLE, **options), whole)
    with pytest.raises(ValueError, match="formula has changed"):
        quick_fit(formulas, TABLE.eval("weeks = weeks + 1"), **options)

    whole.save(tmp_path / "fit.nc", draws=False)
    loaded = fp.load(tmp_path / "fit.nc")
    assert loaded.settings["link"] == link
    planned = TABLE.assign(y=TABLE["y"].mask(TABLE.index == 4))
    for answer in (
        lambda fit: fit.intervals(),
        lambda fit: fit.comparisons("x", [0, 1], kind="ratio"),
        lambda fit: fit.forecast(planned),
        lambda fit: fit.log_likelihood(TABLE),
    ):
        xr.testing.assert_allclose(answer(loaded), answer(whole))
    pd.testing.assert_frame_equal(loaded.simulate(seed=1), whole.simulate(seed=1))


@pytest.mark.slow(strict=True)
def test_the_order_of_the_rows_and_the_exposures_unit_change_nothing_else():
    fit = quick_fit(FORMULA, TABLE, link=NEGATIVE_BINOMIAL)
    shuffled = quick_fit(FORMULA, TABLE.sample(frac=1, random_state=0), link=NEGATIVE_BINOMIAL)
    assert_same_history(fit.history, shuffled.history)
    by_day = quick_fit("y ~ x + offset(log(7 * weeks))", TABLE, link=NEGATIVE_BINOMIAL)
    change = (fit.coef([0, 1]) - by_day.coef([0, 1])).values
    np.testing.assert_allclose(change, [[np.log(7)] * 2, [0, 0]], atol=0.01)


def test_an_offset_of_a_measurement_is_taken_from_it():
    table = TABLE.eval("z = latent + 10 * weeks + (n - 12) / 8")
    with_offset = quick_fit("z ~ x + offset(10 * weeks)", table, link=fp.GaussianLink())
    taken = quick_fit("z - 10 * weeks ~ x", table, link=fp.TobitLink())
    xr.testing.assert_allclose(with_offset.bands([0, 1]), taken.bands([0, 1]), atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "change", "link", "message"),
    [
        (FORMULA, {"weeks": lambda t: t["weeks"] * (t.index != 7)}, POISSON, "row 7 has weeks = 0"),
        (FORMULA, {"weeks": "two"}, POISSON, r"cannot compute offset\(log\(weeks"),
        ("y ~ x * offset(weeks)", {}, POISSON, "stands alone"),
        ("y ~ x + offset(2)", {}, POISSON, "takes one column"),
        ("y ~ x + offset(days)", {}, POISSON, "no column 'days'"),
        ("I(y > 3) ~ x + offset(weeks)", {}, fp.ProbitLink(), r"BinomialLink\(trials=1\)"),
        ("y ~ x", {"y": 0}, POISSON, "never varies"),
        ("I(y + 1) ~ x", {}, fp.ZeroInflated(POISSON), "cannot identify the parameter 'zero'"),
        ("k ~ x", {}, fp.BinomialLink("trials"), "no column 'trials'"),
    ],
)
def test_a_mistake_is_named(formula, change, link, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(formula, TABLE.assign(**change), link=link)


def test_a_missing_exposure_drops_its_row():
    table = TABLE.assign(weeks=TABLE["weeks"].mask(TABLE.index == 3))
    with pytest.warns(fp.DataWarning, match="weeks"):
        fit = quick_fit(FORMULA, table, link=NEGATIVE_BINOMIAL)
    assert 3 not in fit.residuals()["observation"]


def test_a_sampler_that_cannot_serve_is_refused_by_name():
    with pytest.raises(ValueError, match=r"GibbsSampler .* PoissonLink .*MetropolisSampler"):
        quick_fit(FORMULA, TABLE, link=POISSON, sampler=fp.GibbsSampler())
    runner = attrs.evolve(fp.AMCEM(stopping=fp.AfterIterations(0)), link=NEGATIVE_BINOMIAL)
    assert quick_fit(FORMULA, TABLE, runner).settings["sampler"] == fp.MetropolisSampler()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Raise .*draws")
def test_the_posterior_agrees_with_the_fit():
    table = count_table(100, 4)
    fit = fp.AMCEM(link=NEGATIVE_BINOMIAL).fit([FORMULA, "size ~ x"], table, seed=1, progress=False)
    posterior = fit.sample(400, chains=1, tune=200, seed=1, progress=False)
    gaps = posterior.coef(1 / 3) - fit.coef(1 / 3)
    assert (abs(gaps) < 0.7 * posterior.bands(1 / 3)["se"]).all()
    ours, theirs = (
        each.intervals().sel(parameter=["size", "log_size[x]"]) for each in (fit, posterior)
    )
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.7 * ours["se"]).all()
    np.testing.assert_allclose(theirs["se"], ours["se"], rtol=0.35)
    forecast = posterior.forecast(table[:4].assign(y=[1, 2, 3, np.nan]))
    assert forecast["lower"] <= forecast["median"] < forecast["upper"]
