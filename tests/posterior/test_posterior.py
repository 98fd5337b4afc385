"""What a posterior answers, against its own draws and against exact results."""

import os
import signal
import subprocess
import sys
import warnings

import arviz as az
import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import fpmodel as fp
from fpmodel.results.chains import rectangle
from tests.amcem.samplers.cases import simulation
from tests.helpers import quick_fit

pytestmark = pytest.mark.slow
TIMES = [0.2, 0.5, 0.9]
PLAIN = {"domain": (0, 1)}
BRIEF = {"chains": 1, "tune": 20, "seed": 1, "progress": False}


def briefly(fit, draws=10, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.ConvergenceWarning)
        return fit.sample(draws, **BRIEF | options)


@pytest.fixture(scope="module")
def table():
    """Its times leave no gaps, in which bands would be more than the draws' quantiles."""
    return simulation("ordinal", n_subjects=20, n_times=6, design="irregular").sample(1)


@pytest.fixture(scope="module")
def fit(table):
    process = fp.LatentGaussianProcess(fp.BSplineBasis(4))
    return quick_fit("y ~ x", table, link=fp.OrdinalLink(), process=process, **PLAIN)


@pytest.fixture(scope="module")
def posterior(fit):
    """The plain call."""
    return fit.sample(seed=1, progress=False)


@pytest.fixture(scope="module")
def drawn(posterior):
    return posterior.to_arviz(TIMES)


def test_the_plain_call_converges_near_the_fit(fit, posterior, drawn):
    assert posterior.converged
    assert (abs(posterior.coef(TIMES) - fit.coef(TIMES)) < fit.bands(TIMES)["se"]).all()
    assert az.summary(drawn)["r_hat"].astype(float).max() <= 1.01
    assert "4 chains of 1,000 draws" in posterior.summary()
    assert "4,000 draws, converged" in repr(posterior)


def test_bands_and_intervals_are_the_draws_quantiles(posterior, drawn):
    bands, over = posterior.bands(TIMES, 0.9), ["chain", "draw"]
    draws = drawn.posterior["coef"]
    np.testing.assert_allclose(bands["estimate"], draws.mean(over))
    np.testing.assert_allclose(posterior.coef(TIMES), draws.mean(over))
    np.testing.assert_allclose(bands["se"], draws.std(over))
    np.testing.assert_allclose((draws < bands["lower"]).mean(over), 0.05, atol=0.001)
    np.testing.assert_allclose((draws > bands["upper"]).mean(over), 0.05, atol=0.001)
    noise = posterior.intervals().sel(parameter="noise_variance")
    assert (drawn.posterior["noise_variance"] < noise["upper"]).mean() == pytest.approx(
        0.975, abs=0.001
    )
    assert posterior.thresholds[1] == pytest.approx(float(drawn.posterior["thresholds"].mean()))


def test_a_simultaneous_band_holds_that_share_of_the_whole_curves(posterior):
    bands, problem = posterior.bands(np.linspace(0, 1, 30), 0.9), posterior._record.problem
    draws = np.array([problem.coef(bands["time"].values, each) for each in posterior._sets])
    draws = problem.panel.layout.transform @ draws
    inside = (bands["simultaneous_lower"].values <= draws) & (
        draws <= bands["simultaneous_upper"].values
    )
    np.testing.assert_allclose(inside.all(axis=2).mean(axis=0), 0.9, atol=0.015)


def test_chances_and_comparisons_against_the_formula(posterior, drawn):
    draws, profiles = drawn.posterior, pd.DataFrame({"x": [0.0, 1.0]})
    coef, sd = draws["coef"], np.sqrt(1 + draws["noise_variance"])
    lowest = [
        stats.norm.cdf(-(coef.sel(term="Intercept") + x * coef.sel(term="x")) / sd) for x in (0, 1)
    ]
    found = posterior.probability_bands(profiles, TIMES).sel(level="low")
    np.testing.assert_allclose(found["estimate"], np.mean(lowest, axis=(1, 2)))
    found = posterior.comparisons("x", TIMES, values=[0, 1]).sel(level="low").squeeze()
    np.testing.assert_allclose(
        found["upper"], np.quantile(lowest[1] - lowest[0], 0.975, (0, 1)), atol=0.003
    )
    found = posterior.comparisons("x", values=[0, 1], over=(0.1999, 0.2)).sel(level="low")
    chance = np.mean((lowest[1] > lowest[0])[..., 0])
    assert found["p_value"].item() == pytest.approx(2 * min(chance, 1 - chance), abs=0.003)


def test_a_forecast_carries_the_parameters_uncertainty(fit, posterior):
    new = pd.DataFrame({"x": [3.0]})
    mean = posterior.contrast_bands({"mean": {"Intercept": 1, "x": 3}}, TIMES)
    found = posterior.predict(new, TIMES)
    np.testing.assert_allclose(fit.predict(new, TIMES)["latent_sd"], 1, atol=0.02)
    # Four standard errors of a mean and of a variance from 100 draws.
    assert (abs(found["latent"] - mean["estimate"].values) < 0.4 * mean["se"].values).all()
    np.testing.assert_allclose(found["latent_sd"] ** 2 - 1, mean["se"] ** 2, rtol=4 * 0.02**0.5)


def test_eigenfunctions_are_aligned_between_draws(posterior):
    found = posterior.fpca(np.linspace(0, 1, 21), n_components=2, level=0.8)
    for name in ("eigenfunction", "eigenvalue", "share"):
        assert (
            (found[f"{name}_lower"] < found[name]) & (found[name] < found[f"{name}_upper"])
        ).all()
    # Draws of either sign would give bands that always hold 0.
    assert (found["eigenfunction_lower"] * found["eigenfunction_upper"] > 0).any("time").all()


# Leaving out one of 20 subjects is a large change, and ArviZ says so.
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_it_saves_and_loads(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.nc")
    loaded = fp.load(tmp_path / "posterior.nc")
    assert isinstance(loaded, fp.Posterior)
    assert (loaded.summary(), loaded.seed) == (posterior.summary(), 1)
    xr.testing.assert_allclose(loaded.bands(TIMES), posterior.bands(TIMES))


def test_a_seed_fixes_the_draws_of_a_fit_or_of_its_file_on_any_cores(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", draws=False)
    first = briefly(fit, chains=2, n_jobs=1)._draws
    xr.testing.assert_allclose(
        first, briefly(fp.load(tmp_path / "fit.nc"), chains=2, n_jobs=2)._draws
    )
    assert not np.allclose(first["lp"], briefly(fit, chains=2, n_jobs=1, seed=2)._draws["lp"])
    assert not np.allclose(first["lp"][:10], first["lp"][10:])


@pytest.mark.filterwarnings("ignore:the rows leave v open")
def test_every_picture_of_a_nested_posterior(tmp_path):
    truth = simulation("tobit", n_subjects=10, n_times=5, n_curves=3, terms=["changing"])
    fit = quick_fit(truth.formula, truth.sample(1), link=truth.link, subject=truth.subject, **PLAIN)
    briefly(fit, 40).save(tmp_path / "posterior.nc")
    posterior = fp.load(tmp_path / "posterior.nc")
    np.testing.assert_allclose(posterior.variance_share_bands(TIMES)["estimate"].sum("unit"), 1)
    assert posterior.to_arviz().log_likelihood["y"].shape == (1, 40, 10)
    options = {"subject": [(0, 1)], "comparisons": ["x"], "means": ["x"]}
    others = {"history", "surface", "overview", "slopes", "smooth"}
    others |= {"correlation", "joint_components", "staying"}
    for name in set(fp.plot.__all__) - others:
        assert np.ravel(getattr(fp.plot, name)(posterior, *options.get(name, [])))[0].has_data()
    assert len(fp.plot.overview(posterior).axes) == 8
    pyplot.close("all")


def test_a_normal_mean_with_random_intercepts_has_the_exact_posterior():
    """Flat in the mean, the subjects' variance and log sigma^2: a grid integrates it."""
    rng = np.random.default_rng(1)
    y = rng.normal(3, 1, (15, 1)) + rng.normal(0, 0.7, (15, 4))
    process = fp.LatentGaussianProcess(fp.PolynomialBasis(1))
    fit = fp.AMCEM(process=process, link=fp.TobitLink(), prior=fp.FlatPrior()).fit(
        "y ~ 1", fp.from_wide(y), progress=False
    )
    with pytest.warns(fp.DataWarning, match="no prior"):
        draws = fit.sample(1500, chains=2, n_jobs=1, seed=1, progress=False).to_arviz(1).posterior
    between, noise = np.meshgrid(np.linspace(0, 8, 801), np.geomspace(0.1, 3, 400))
    of_means, within = between + noise / 4, np.sum((y - y.mean(axis=1, keepdims=True)) ** 2)
    mass = (
        of_means**-7
        * np.exp(-15 * y.mean(axis=1).var() / 2 / of_means - within / 2 / noise)
        * noise**-22.5
    )
    exact = {"coef": y.mean(), "curve_variance": between, "noise_variance": noise}
    for name, values in exact.items():
        error = az.mcse(draws[[name]] if isinstance(draws, xr.Dataset) else draws.dataset[[name]])[
            name
        ].item()
        assert float(draws[name].mean()) == pytest.approx(
            np.sum(values * mass) / mass.sum(), abs=4 * error
        )


@attrs.frozen
class NoiseNear(fp.Prior):
    def log_density(self, problem, parameters):
        return -(np.log(parameters.noise_variance / 2) ** 2) / (2 * 0.05**2)


@pytest.mark.filterwarnings("ignore:the model misses")
def test_an_added_prior_is_followed(table):
    fit = quick_fit(
        "y ~ x", table, link=fp.OrdinalLink(), prior=fp.SmoothPrior() + NoiseNear(), **PLAIN
    )
    assert briefly(fit, 50, tune=50).noise_variance == pytest.approx(2, rel=0.1)


class LowRank(fp.LatentGaussianProcess):
    def restrict(self, parameters):
        factor = parameters.factor[:, -2:]
        return attrs.evolve(parameters, covariance=factor @ factor.T)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraint": fp.AdaptiveTruncation(0.2, 2)}, "AdaptiveTruncation.*bounds"),
        ({"process": LowRank(fp.BSplineBasis(5))}, "LowRank.restrict"),
        ({"cluster": "clinic"}, r"subject=\['clinic', 'subject'\]"),
    ],
)
def test_what_has_no_such_posterior_is_refused_by_name(table, options, cause):
    fit = quick_fit(
        "y ~ x",
        table.eval("clinic = subject // 2"),
        link=fp.OrdinalLink(),
        max_iter=5,
        **PLAIN | options,
    )
    for call in (fit.sample, fit.log_density):
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"draws": 0}, "draws"),
        ({"chains": 1.5}, "chains"),
        ({"target_accept": 1}, "target_accept"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"seed": -1}, "seed"),
        ({"draws": 10**9}, "from 1 to 100,000"),
    ],
)
def test_bad_arguments(fit, options, cause):
    with pytest.raises(ValueError, match=cause):
        fit.sample(**options)


def test_what_only_a_fit_has(posterior):
    for call, cause in [
        (posterior.tests, "no tests"),
        (lambda: fp.plot.history(posterior), "takes a Fit"),
        (lambda: fp.bootstrap(posterior), "takes a Fit"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_without_nutpie_the_error_says_what_to_install(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(ImportError, match=r"fpmodel\[posterior\]"):
        fit.sample()
    assert np.isfinite((density := fit.log_density())(density.initial)[0])


def test_poor_chains_are_reported_with_what_to_try(fit):
    with pytest.warns(fp.ConvergenceWarning) as caught:
        found = fit.sample(30, **BRIEF | {"target_accept": 0.02, "tune": 50})
    for words in ("diverged", "Raise target_accept", "R-hat", "effective draws"):
        assert words in str(caught[0].message)
    assert "NOT converged" in found.summary()


def test_an_error_in_a_users_prior_reaches_the_user(fit, monkeypatch):
    def broken(*_):
        raise KeyError("mine")

    monkeypatch.setattr("fpmodel.posterior.density.LogDensity.__call__", broken)
    with pytest.raises(KeyError, match="mine"):
        briefly(fit)


def test_chains_of_unequal_length_give_arviz_the_most_they_can():
    np.testing.assert_array_equal(
        rectangle(np.repeat([0, 1, 2], [4, 3, 1])), [[0, 1, 2], [4, 5, 6]]
    )


INTERRUPTED = """
import signal, sys
import fpmodel as fp
signal.signal(signal.SIGINT, signal.default_int_handler)
if __name__ == "__main__":
    posterior = fp.load(sys.argv[1]).sample(50_000, chains=3, tune=10, n_jobs=int(sys.argv[2]))
    print(len(posterior._sets), posterior.summary())
"""


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_keeps_the_draws_made_so_far(fit, n_jobs, tmp_path):
    fit.save(tmp_path / "fit.nc", draws=False)
    command = [sys.executable, "-c", INTERRUPTED, tmp_path / "fit.nc", str(n_jobs)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as run:
        try:
            # The bar's carriage returns end its lines.
            for line in run.stderr:
                if "/150030" in line and int(line.split("/150030")[0].split()[-1]) > 500:
                    break
            os.killpg(run.pid, signal.SIGINT)
            out, err = run.communicate(timeout=120)
        finally:
            run.kill()
    assert 400 < int(out.split()[0]) < 100_000, err
    assert "interrupted at" in out
    assert "the run was interrupted" in err
