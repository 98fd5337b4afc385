"""A covariance for each group, and a covariance of a reduced rank."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize

import fpmodel as fp
from tests.helpers import quick_fit
from tests.terms import two_spreads

TABLE, TIMES = two_spreads(300, 6, np.random.default_rng(1)), np.linspace(0, 1, 6)
BY_ARM = fp.LatentGaussianProcess(by="arm")
MEASURED = {"link": fp.GaussianLink(), "stopping": fp.AfterIterations(0)}


@pytest.fixture(scope="module")
def fit():
    return quick_fit("z ~ arm", TABLE, process=BY_ARM, link=fp.GaussianLink())


def test_each_group_has_its_own_covariance(fit):
    shape, found = 1 + np.outer(TIMES - 0.5, TIMES - 0.5), fit.covariance(TIMES)
    assert found["group"].values.tolist() == ["a", "b"]
    for group, sd in {"a": 0.5, "b": 1.2}.items():
        xr.testing.assert_allclose(
            fit.covariance(TIMES, group=group), found.sel(group=group, drop=True)
        )
        # The log of a variance from 150 subjects has the standard error sqrt(2 / 150).
        assert abs(np.log(found.sel(group=group).mean() / (sd**2 * shape).mean())) < 4 * np.sqrt(
            2 / 150
        )
        pca = fit.fpca(group=group)
        assert set(pca["subject"].values) == set(TABLE["subject"][TABLE["arm"] == group])
        assert pca["score"][:, 0].var().item() == pytest.approx(
            pca["eigenvalue"][0].item(), rel=0.3
        )
    assert fit.history["group_covariance"].dims[:2] == ("iteration", "group")


def test_the_checks_advice_is_accepted_and_mends_the_miss():
    with pytest.warns(fp.DataWarning, match=r'LatentGaussianProcess\(by="arm"\)'):
        quick_fit("y ~ arm", TABLE, stopping=fp.AfterIterations(0))
    assert not quick_fit("y ~ arm", TABLE, process=BY_ARM).check()["flagged"].any()


def test_a_small_group_is_drawn_toward_the_common_covariance():
    table = TABLE[(TABLE["arm"] == "b") | (TABLE["subject"] < 8)]
    found = quick_fit("z ~ 1", table, process=BY_ARM, **MEASURED).covariance(0.4).values.ravel()
    assert 2 * 0.5**2 < found[0] < 0.9 * found[1]


@pytest.mark.slow(strict=True)
def test_new_subjects_have_their_groups_spread(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for each in (fit, fp.load(tmp_path / "fit.nc")):
        predicted = each.predict(TABLE[["arm"]].drop_duplicates(), [0.4])
        np.testing.assert_allclose(
            predicted["latent_sd"].values.ravel() ** 2, fit.covariance(0.4).values.ravel()
        )
    spreads = fit.simulate(seed=1).groupby("arm")["z"].std() / TABLE.groupby("arm")["z"].std()
    assert (abs(np.log(spreads)) < 4 / np.sqrt(150)).all()
    with pytest.raises(ValueError, match="'c', which the fit never saw"):
        fit.predict(TABLE[:6].assign(arm="c"))
    with pytest.raises(ValueError, match=r"group must be one of \['a', 'b'\]"):
        fit.covariance(group="c")


def test_a_kernel_for_each_group():
    fit = quick_fit("z ~ arm", TABLE, process=fp.KernelProcess(by="arm"), link=fp.GaussianLink())
    assert np.diff(np.log(fit.covariance(0.4).values.ravel())).item() == pytest.approx(
        np.log(5.76), abs=0.65
    )


@pytest.mark.parametrize(
    ("by", "cause"),
    [
        ("time", "changes within"),
        ("subject", "300 groups"),
        ("one", "1 groups"),
        ("no", "no column"),
    ],
)
def test_groups_that_cannot_be(by, cause):
    with pytest.raises(ValueError, match=cause):
        quick_fit("y ~ 1", TABLE.assign(one=1), process=fp.LatentGaussianProcess(by=by))


def test_a_reduced_rank_is_the_maximum_among_covariances_of_that_rank():
    """It is one-factor analysis with equal noise, which a general optimizer solves too."""
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4), rank=1)
    table = TABLE.assign(z=TABLE["z"] * (0.5 + TABLE["time"]))
    with pytest.warns(fp.DataWarning, match="misses the data"):
        fit = quick_fit(
            "z ~ 1", table, process=process, constraint=fp.Unconstrained(), link=fp.GaussianLink()
        )
    values = fit.settings["process"].basis.evaluate(TIMES)
    outcomes = table["z"].to_numpy().reshape(-1, 6)

    def loss(x):
        loadings, residuals = values @ x[:4], outcomes - values @ x[4:8]
        total = np.outer(loadings, loadings) + np.exp(x[8]) * np.eye(6)
        squares = np.sum(residuals.T * np.linalg.solve(total, residuals.T))
        return (squares + 300 * np.linalg.slogdet(2 * np.pi * total)[1]) / 2

    best = minimize(loss, np.r_[np.ones(4), np.zeros(5)])
    assert fit.log_likelihood().sum() == pytest.approx(-best.fun, abs=0.01)
    np.testing.assert_allclose(
        np.diag(fit.covariance(TIMES)), (values @ best.x[:4]) ** 2, rtol=0.01
    )
    assert fit.fpca().sizes["component"] == 1
    expected = np.sqrt(np.diag(np.cov(outcomes.T)) / 300)
    np.testing.assert_allclose(fit.bands(TIMES)["se"][0], expected, rtol=0.2)


def test_monte_carlo_steps_turn_the_components_of_a_reduced_rank():
    table, process = TABLE[TABLE["arm"] == "b"], fp.LatentGaussianProcess(rank=2)
    usual, flat = (
        quick_fit("y ~ 1", table, process=process, start=s)
        for s in (fp.PropagationStart(), fp.FlatStart())
    )
    assert flat.has_errors
    np.testing.assert_allclose(
        flat.covariance(TIMES), usual.covariance(TIMES), atol=1 / np.sqrt(150)
    )
    share = usual.intervals().sel(parameter="share[2]")
    assert abs(share["estimate"] - 0.07) < 4 * share["se"] < 0.15


def test_a_kernel_takes_no_rank():
    with pytest.raises(ValueError, match="takes no rank="):
        quick_fit("y ~ 1", TABLE, process=fp.KernelProcess(rank=2))
