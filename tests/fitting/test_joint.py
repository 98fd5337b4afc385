"""Several outcomes, from the plain call to each of its answers."""

import arviz as az
import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpmodel as fp
from tests import joint
from tests.fitting.test_cluster import cluster
from tests.helpers import assert_same, assert_same_history

KINDS, TIMES = ["measured", "yes/no", "counted"], [0, 0.5, 1]
SMALL = {"process": fp.LatentGaussianProcess(fp.BSplineBasis(4))}
START = SMALL | {"stopping": fp.AfterIterations(0)}
BRIEF = SMALL | {"stopping": fp.AfterIterations(2), "n_draws": 4}
TWO = {"y0": fp.GaussianLink(), "y1": fp.ProbitLink()}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    table = joint.several(KINDS, 80, rng, 0.7, noise_correlation=0.4, irregular=True)
    names = ["y0", "y1", "y2"]
    table[names] = table[names].mask(rng.random((len(table), 3)) < 0.15)
    return table.assign(y1=table["y1"].mask(table["subject"] == 3))


@pytest.fixture(scope="module")
def fit(table):
    return joint.fit_several(KINDS, table, draws_megabytes=10, **SMALL)


def two(table, formulas=("y0 ~ arm", "y1 ~ arm"), links=TWO, settings=START, **options):
    options = {"seed": 1, "progress": False, "domain": (0, 1)} | options
    return fp.AMCEM(link=links, **settings).fit(list(formulas), table, **options)


@pytest.mark.slow(strict=True)
def test_the_plain_call_finds_what_the_outcomes_share(fit):
    assert fit.converged
    assert list(fit) == ["y0", "y1", "y2"]
    found = fit.intervals().sel(parameter=["correlation[y0, y1]", "noise_correlation[y0, y1]"])
    assert np.all(abs(found["estimate"] - [0.7, 0.4]) < 3 * found["se"])
    band = fit.correlation("y0", "y2", TIMES)
    assert np.all((band["simultaneous_lower"] < band["lower"]) & (band["upper"] < 1))
    xr.testing.assert_allclose(band, fit.correlation("y2", "y0", TIMES))
    assert not fit.check()["flagged"].any()
    assert set(fit.check()["outcome"]) == set(fit.outcomes)
    assert "noise_correlation[y0, y1]" in fit.summary()


@pytest.mark.slow(strict=True)
def test_shared_noise_is_not_taken_for_correlation():
    kinds = ["measured"] * 2
    table = joint.several(kinds, 1500, np.random.default_rng(2), 0.0, 0.7, irregular=True)
    shared, apart = (
        joint.fit_several(kinds, table, shared_noise=each, **START).intervals().isel(parameter=0)
        for each in (True, False)
    )
    assert abs(shared["estimate"]) < 3 * shared["se"]
    assert apart["estimate"] - shared["estimate"] > 2 * shared["se"]


def test_each_outcome_answers_as_a_fit_does(fit, table):
    for name in fit:
        own = fit[name]
        assert isinstance(own, fp.Fit)
        assert "Fitted with" in own.summary()
        assert np.isfinite(own.comparisons("arm", TIMES)["p_value"]).all()
        assert own.draws.sizes["iteration"] == own.history.sizes["iteration"]
        assert len(own.residuals("quantile")) == table[name].count()
        assert own.simulate(seed=1)[name].notna().all()
    assert 3 not in fit["y1"].fitted(TIMES)["subject"]
    assert "visit_sd" in fit["y2"].intervals()["parameter"]
    with pytest.raises(KeyError, match="the outcomes are"):
        fit["y"]


def test_a_counts_margin_holds_its_visit_effects(fit, table):
    """With the other outcomes left out, the joint model and the margin are two routes to one
    integral. Importance sampling leaves each about 0.01."""
    rows = table.query("subject < 10").drop(columns=["y0", "y1"])
    assert np.allclose(fit.log_likelihood(rows), fit["y2"].log_likelihood(rows), atol=0.05)
    together, alone = fit.predict(rows, TIMES)["y2"], fit["y2"].predict(rows, TIMES)
    assert np.allclose(together["expected"], alone["expected"], rtol=0.03)


@pytest.mark.parametrize(
    "call",
    [
        lambda own: own.sample(),
        lambda own: own.save("unwritten.nc"),
        lambda own: own.log_posterior(),
        lambda own: fp.bootstrap(own, 20),
    ],
)
def test_what_needs_the_whole_model_is_refused_for_one_outcome(fit, call):
    with pytest.raises(ValueError, match="'y0' was fitted together with 'y1', 'y2'"):
        call(fit["y0"])


@pytest.mark.slow(strict=True)
def test_other_outcomes_sharpen_a_forecast(fit):
    new = joint.several(KINDS, 150, np.random.default_rng(3), 0.7, noise_correlation=0.4)
    known, last = new.assign(y0=np.nan), new.query("time == 1")["y0"].to_numpy()
    together, alone = fit.predict(known, [1])["y0"], fit["y0"].predict(known, [1])
    assert np.all(together["latent_sd"] < alone["latent_sd"])
    gains = (alone["latent"].squeeze() - last) ** 2 - (together["latent"].squeeze() - last) ** 2
    assert gains.mean() > 2 * gains.std() / np.sqrt(len(last))
    rows = known.query("subject < 3")
    ahead = fit.forecast(rows)
    assert list(ahead) == ["y0"]
    assert np.allclose(ahead["y0"]["expected"][6::7], together["latent"][:3, 0], atol=0.05)


def test_joint_components_are_orthonormal_and_rebuild_the_correlation(fit):
    pca = fit.fpca(np.linspace(0, 1, 401))
    functions = pca["eigenfunction"][:3]
    products = (functions * functions.rename(component="other")).sum("outcome").integrate("time")
    assert np.allclose(products, np.eye(3), atol=1e-3)
    middle = (pca["eigenfunction"] * np.sqrt(pca["eigenvalue"])).sel(time=0.5, method="nearest")
    first, second = (middle.sel(outcome=name).values for name in ("y0", "y1"))
    wanted = fit.correlation("y0", "y1", [0.5])["estimate"].item()
    assert first @ second / np.sqrt(first @ first * second @ second) == pytest.approx(
        wanted, abs=0.01
    )
    assert 0.6 < pca["score"][:, 0].var() / pca["eigenvalue"][0] < 1.2


def test_a_term_is_tested_across_the_outcomes_that_have_it(table):
    shifted = table.assign(y0=table["y0"] + 1.5 * table["arm"], z=table["subject"] // 2 % 2)
    fit = two(shifted, ["y0 ~ arm + z", "y1 ~ constant(arm)"])
    tests = fit.tests()
    assert tests["outcomes"].values.tolist() == ["y0, y1", "y0"]
    assert tests["p_value"].sel(term="arm") < 1e-4
    alone = fit["y0"].tests()["p_value"].sel(term="z").item()
    assert tests["p_value"].sel(term="z") == pytest.approx(alone, rel=0.05)


@pytest.mark.slow(strict=True)
def test_order_units_and_layout_change_nothing(table):
    wanted = two(table).correlation("y0", "y1", TIMES)
    apart = pd.concat([table.drop(columns="y0"), table.drop(columns="y1")]).sample(
        frac=1, random_state=1
    )
    for other in (
        two(table, ["y1 ~ arm", "y0 ~ arm"]),
        two(apart),
        two(table.assign(y0=1e6 * table["y0"] + 1e7)),
    ):
        found = other.correlation("y0", "y1", TIMES)
        assert np.all(abs(found["estimate"] - wanted["estimate"]) < 0.05 * wanted["se"])
        assert np.allclose(found["se"], wanted["se"], rtol=0.02)


@pytest.mark.slow(strict=True)
def test_copied_subjects_in_clusters_keep_their_errors(table):
    copies = pd.concat([table.assign(subject=table["subject"] + 1000 * k) for k in range(2)])
    copies["family"] = copies["subject"] % 1000
    naive, clustered = (two(copies, cluster=each).intervals()["se"][0] for each in (None, "family"))
    assert clustered / naive == pytest.approx(np.sqrt(2), rel=0.1)


@pytest.mark.slow(strict=True)
def test_a_saved_fit_answers_as_it_did(fit, table, tmp_path):
    fit.save(tmp_path / "joint.nc")
    loaded, rows = fp.load(tmp_path / "joint.nc"), table.query("subject < 4")
    assert isinstance(loaded, fp.JointFit)
    assert loaded.summary() == fit.summary()
    assert loaded.settings == fit.settings
    assert_same(loaded, fit)
    xr.testing.assert_allclose(loaded.predict(rows, TIMES)["y1"], fit.predict(rows, TIMES)["y1"])


@pytest.mark.slow(strict=True)
def test_a_checkpoint_goes_on_to_the_same_answer(table, tmp_path):
    path, shorter = tmp_path / "run.npz", BRIEF | {"stopping": fp.AfterIterations(1)}
    two(table, settings=shorter, checkpoint=path)
    assert_same(two(table, settings=BRIEF, checkpoint=path), two(table, settings=BRIEF))
    with pytest.raises(ValueError, match="shared_noise= has changed"):
        two(table, settings=BRIEF | {"shared_noise": False}, checkpoint=path)


def test_iterations_and_a_draws_file(table, tmp_path):
    runner, options = (
        fp.AMCEM(link=TWO, **BRIEF),
        {"seed": 1, "domain": (0, 1), "draws_file": tmp_path / "draws.nc"},
    )
    first, *_, last = runner.iterate(["y0 ~ arm", "y1 ~ arm"], table, **options)
    fit, plain = last.fit(), two(table, settings=BRIEF)
    assert_same_history(last.history, plain.history)
    assert np.array_equal(fit.draws["weights"][0], first.draws["weights"], equal_nan=True)
    assert np.array_equal(fit["y1"].draws["latent"], plain["y1"].draws["latent"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_gives_the_same_fit():
    table = joint.leaving("yes/no", 900, np.random.default_rng(4), hazard=True)[0]
    links, formulas = (
        {"y": fp.ProbitLink(), "event": fp.HazardLink("end")},
        ["y ~ arm", "event ~ current(y)"],
    )
    with cluster(2) as client:
        remote = two(table, formulas, links, BRIEF, client=client)
    local = two(table, formulas, links, BRIEF)
    assert_same(remote, local)
    xr.testing.assert_allclose(remote.intervals(), local.intervals())


def test_arviz_takes_each_kind(fit):
    assert fit.to_arviz(2, subjects=[0, 64]).posterior["y1_curve"].sizes["y1_subject"] == 2
    assert "correlation" in fit.to_arviz(kind="history").posterior
    data = fit.to_arviz(kind="parameters", n_draws=5)
    assert "noise_correlation[y0, y1]" in az.summary(data, kind="stats").index
    assert data.log_likelihood["y"].sizes["subject"] == 80
    assert data.posterior_predictive["y2_y"].shape[2:] == data.observed_data["y2_y"].shape


@pytest.mark.slow(strict=True)
def test_pictures(fit):
    from matplotlib import pyplot

    assert len(fp.plot.overview(fit).axes) == 9
    assert len(fp.plot.subject(fit, 3, until=0.5)) == 2
    (panel,) = fp.plot.correlation(fit, [("y0", "y2")])
    assert np.allclose(
        panel.lines[0].get_ydata()[[0, -1]], fit.correlation("y0", "y2", [0, 1])["estimate"]
    )
    fp.plot.overview(fit["y2"])
    with pytest.raises(ValueError, match=r"such as fit\['y0'\]"):
        fp.plot.coef(fit)
    pyplot.close("all")


@attrs.frozen
class Normal(fp.Likelihood):
    parameters = {"log_sd": 0.0}  # noqa: RUF012

    def log_probability(self, y, latent, rows, log_sd):
        return -(((y - latent) / np.exp(log_sd)) ** 2) / 2 - log_sd - np.log(2 * np.pi) / 2


@attrs.frozen
class Counted(fp.MetropolisSampler):
    def sample(self, target, start, n_draws, rng):
        return super().sample(target, start, n_draws, rng)[0], {"calls": 1}


class Nothing(fp.Prior):
    def log_density(self, problem, parameters):
        return 0.0


@pytest.mark.slow(strict=True)
def test_a_users_likelihood_sampler_prior_and_kernel_work(table, tmp_path):
    settings = BRIEF | {"shared_noise": False, "process": fp.KernelProcess(fp.BSplineBasis(4))}
    own = settings | {"sampler": Counted(), "prior": fp.SmoothPrior() + Nothing()}
    fit, wanted = (
        two(table, links=TWO | {"y0": Normal()}, settings=own),
        two(table, settings=settings).intervals(),
    )
    assert fit.history["sampler_calls"].min() > 0
    assert abs(fit.intervals()["estimate"] - wanted["estimate"]) < 0.3 * wanted["se"]
    fit.save(tmp_path / "own.nc", draws=False)
    xr.testing.assert_allclose(fp.load(tmp_path / "own.nc").intervals(), fit.intervals())
    loaded = fp.load(tmp_path / "own.nc", components=[Normal()])
    xr.testing.assert_allclose(loaded.log_likelihood(), fit.log_likelihood())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mstep": fp.SAEMStep()}, "SAEMStep serves only a fit of one outcome"),
        ({"constraint": fp.AdaptiveTruncation()}, "AdaptiveTruncation serves only"),
        ({"start": fp.FlatStart()}, "FlatStart serves only"),
        ({"sampler": fp.GibbsSampler()}, "GibbsSampler draws the latent values of one outcome"),
        ({"process": fp.LatentGaussianProcess(by="arm")}, "takes no by="),
        ({"process": fp.LatentGaussianProcess(fp.VisitBasis())}, "by visit takes one outcome"),
    ],
)
def test_a_component_that_cannot_serve_is_named(table, settings, message):
    with pytest.raises(ValueError, match=message):
        two(table, settings=settings)


@pytest.mark.parametrize(
    ("formulas", "links", "message"),
    [
        (["y0 ~ arm"], TWO, "'y1', which has no formula"),
        (["y0 ~ 1", "y1 ~ 1", "y2 ~ 1"], TWO, "'y2 ~ 1' has no link"),
        (["y0 ~ 1", "y1 ~ 1", "y0 ~ arm"], TWO, "'y0' is given twice"),
        (["y0 ~ 1", "I(y0) ~ 1"], {"y0": TWO["y0"], "I(y0)": TWO["y0"]}, "one outcome twice"),
        (["y0 ~ 1", "I(2 * y0) ~ 1"], {"y0": TWO["y0"], "I(2 * y0)": TWO["y0"]}, "outcome twice"),
        (["y0 ~ 1", "y1 ~ 1"], fp.GaussianLink(), "for a second outcome"),
        (["y0 ~ current(y1)"], fp.GaussianLink(), "needs that outcome in the same fit"),
        (["y0 ~ y1", "y1 ~ 1"], TWO, "cannot be a covariate"),
        (["y0 ~ (arm | subject)", "y1 ~ 1"], TWO, "no random slopes"),
        (["y0 ~ 1", "y1 ~ current(z)"], TWO, "must name another outcome"),
        (["y0 ~ current(y1)", "y1 ~ current(y0)"], TWO, "has no curve of its own"),
        (["y0 ~ constant(1)", "y1 ~ 1"], TWO, "unless the formula has current"),
        ([f"y{k} ~ 1" for k in range(9)], {f"y{k}": TWO["y0"] for k in range(9)}, "the limit is 8"),
    ],
)
def test_bad_formulas_are_named(table, formulas, links, message):
    with pytest.raises(ValueError, match=message):
        two(table, formulas, links)


def test_outcomes_that_no_subject_has_together_are_named(table):
    is_early = table["subject"] < 40
    with pytest.raises(ValueError, match="no subject has both 'y0' and 'y1'"):
        two(table.assign(y0=table["y0"].where(is_early), y1=table["y1"].mask(is_early)))
