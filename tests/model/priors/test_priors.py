import attrs
import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.coordinates import Coordinates
from tests.amcem.samplers.cases import LINKS, simulation, small_problem
from tests.helpers import assert_same_history, quick_fit
from tests.trials import trial


@attrs.frozen
class NoiseNear(fp.Prior):
    value: float = 2.0

    def log_density(self, problem, parameters):
        return -(np.log(parameters.noise_variance / self.value) ** 2) / (2 * 0.1**2)


@attrs.frozen
class GroupLasso(fp.Prior):
    weight: float = 15.0

    def log_density(self, problem, parameters):
        return -self.weight * np.sqrt(np.mean(problem.curves(parameters)[1:] ** 2, axis=1)).sum()


@pytest.mark.parametrize("kind", [fp.LatentGaussianProcess, fp.KernelProcess])
@pytest.mark.parametrize("link", LINKS)
def test_the_default_priors_derivatives_agree_with_differences(link, kind):
    problem = small_problem(link, n_subjects=400, n_times=6, n_basis=4)[0]
    problem = attrs.evolve(problem, process=kind(problem.process.basis))
    mode = find_mode(problem)
    prior, coordinates = mode.prior, Coordinates.about(problem, mode.parameters)
    exact, differenced = (
        coordinates.at_origin.pullback_fields(each.gradient(prior, problem, mode.parameters))
        for each in (fp.SmoothPrior, fp.Prior)
    )
    np.testing.assert_allclose(exact, differenced, rtol=1e-4, atol=1e-4)
    own = slice(coordinates.n_locations)
    exact, differenced = prior.curvature(coordinates), fp.Prior.curvature(prior, coordinates)
    np.testing.assert_allclose(exact[own, own], differenced[own, own], atol=0.01 * exact.max())
    if not problem.family:
        # It leaves out what the gradient adds in curved coordinates, which is 0 at the kernel.
        wishart = prior.on_covariance
        kernel = attrs.evolve(mode.parameters, covariance=wishart.kernels[0])
        coordinates = Coordinates.about(problem, problem.normalized(kernel)[0])
        exact = wishart.curvature(coordinates)
        differenced = fp.Prior.curvature(wishart, coordinates)
        np.testing.assert_allclose(exact, differenced, atol=0.01)


@pytest.mark.slow
def test_a_prior_on_the_noise_combines_with_the_data_as_normal_distributions_do():
    table = fp.Simulation(n_subjects=40, link=fp.TobitLink()).sample(1)

    def log_noise(prior, **parts):
        fit = quick_fit("y ~ x", table, fp.AMCEM(link=fp.TobitLink(), prior=prior, **parts))
        error = fit.with_model_errors().intervals()["se"].sel(parameter="noise_variance").item()
        return np.log(fit.noise_variance), (fit.noise_variance / error) ** 2

    usual, precision = log_noise(None)
    prior = fp.SmoothPrior() + NoiseNear(np.exp(usual + 0.2))
    for parts in ({}, {"stopping": fp.AfterIterations(0)}, {"start": fp.FlatStart()}):
        found, joint = log_noise(prior, **parts)
        assert joint == pytest.approx(precision + 100, rel=0.1)
        assert abs(found - usual - 0.2 * 100 / (precision + 100)) < joint**-0.5 / 4


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
def test_a_prior_far_from_the_data_holds_for_every_link(link):
    cell = simulation(link, n_subjects=20, n_times=5)
    usual = quick_fit("y ~ x", cell.sample(1), fp.AMCEM(link=cell.link))
    runner = fp.AMCEM(link=cell.link, prior=fp.SmoothPrior() + NoiseNear())
    fit = quick_fit("y ~ x", cell.sample(1), runner)
    assert usual.noise_variance < 0.6 < 1.3 < fit.noise_variance < 2
    assert fit.converged
    assert fit.has_errors


@pytest.mark.slow
def test_a_lasso_drops_a_useless_covariate_and_keeps_a_real_one():
    table = trial(range(5), 80, lambda t, trt: 2.0 * trt).rename(columns={"trt": "x"})
    table["junk"] = np.random.default_rng(1).integers(2, size=80)[table["subject"]]
    levels = fp.LatentGaussianProcess(fp.PolynomialBasis(1))
    runner = fp.AMCEM(process=levels, link=fp.TobitLink(), prior=fp.SmoothPrior() + GroupLasso())
    fits = [quick_fit("z ~ x + junk", table, runner, prior=p) for p in (None, runner.prior)]
    usual, sparse = (np.sqrt((fit.coef() ** 2).mean("time")) for fit in fits)
    assert sparse.sel(term="junk") < usual.sel(term="junk") / 10
    assert sparse.sel(term="x") > usual.sel(term="x") / 2
    assert fits[1].converged
    assert fits[1].has_errors


def test_the_curves_that_a_prior_reads_are_those_of_the_fit():
    cell = fp.Simulation(n_subjects=40, terms=["changing", "constant"])
    table = cell.sample(1).eval("x = 3 * x + 5")
    fit = quick_fit(cell.formula, table, domain=(0, 1), stopping=fp.AfterIterations(0))
    problem = fit._record.problem
    expected = fit.coef(problem.grid).sel(term=list(problem.terms))
    np.testing.assert_allclose(problem.curves(fit._record.parameters), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_no_prior_is_the_same_under_any_name(small_table):
    parts = {"process": fp.LatentGaussianProcess(fp.PolynomialBasis(2))}
    flat = quick_fit("y ~ x", small_table, fp.AMCEM(prior=fp.FlatPrior(), **parts))
    free = quick_fit("y ~ x", small_table, fp.AMCEM(constraint=fp.Unconstrained(), **parts))
    xr.testing.assert_identical(flat.bands(), free.bands())


@pytest.mark.slow
def test_a_prior_is_saved_and_resampled(small_table, tmp_path):
    prior, path = fp.SmoothPrior(5) + NoiseNear(0.5), tmp_path / "fit.nc"
    fit = quick_fit("y ~ x", small_table, prior=prior)
    fit.save(path, draws=False)
    without, whole = fp.load(path), fp.load(path, components=[NoiseNear()])
    assert whole.settings["prior"] == prior
    assert repr(prior) in without.summary()
    assert without.log_posterior() == pytest.approx(fit.log_posterior())
    xr.testing.assert_allclose(without.bands(), fit.bands())
    with pytest.raises(ValueError, match="needs your own NoiseNear"):
        fp.bootstrap(without, 10, progress=False)
    noise = fp.bootstrap(whole, 10, seed=1, progress=False).intervals().isel(parameter=0)
    assert noise["se"] < 0.1 * noise["estimate"]


def test_a_fits_prior_chooses_its_settings_again_on_another_table(small_table):
    used = quick_fit("y ~ x", small_table, prior=fp.SmoothPrior()).settings["prior"]
    fits = [quick_fit("y ~ 1", small_table[:200], prior=each) for each in (used, None)]
    assert_same_history(*(fit.history for fit in fits))


def test_a_checkpoint_under_another_prior_is_refused(small_table, tmp_path):
    options = {"checkpoint": tmp_path / "run", "stopping": fp.AfterIterations(1)}
    quick_fit("y ~ x", small_table, prior=fp.SmoothPrior() + NoiseNear(1), **options)
    with pytest.raises(ValueError, match="other data or settings"):
        quick_fit("y ~ x", small_table, prior=fp.SmoothPrior() + NoiseNear(2), **options)


def test_a_prior_that_replaces_the_smoothing_says_so_with_the_sum_to_write(small_table):
    look = fp.AMCEM(process=fp.LatentGaussianProcess(fp.BSplineBasis(4)))
    with pytest.warns(fp.DataWarning, match=r"all smoothing.*SmoothPrior\(\) \+ NoiseNear"):
        attrs.evolve(look, prior=NoiseNear()).iterate("y ~ x", small_table)
    for other in (fp.SmoothPrior(), fp.FlatPrior()):
        attrs.evolve(look, prior=NoiseNear() + other).iterate("y ~ x", small_table)


class Bounded(NoiseNear):
    def log_density(self, problem, parameters):
        is_within = parameters.noise_variance < 1.5
        return super().log_density(problem, parameters) if is_within else -np.inf


@pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
def test_an_estimate_on_a_priors_bound_has_no_errors_and_says_why(small_table):
    with pytest.warns(fp.ConvergenceWarning, match="line search"):
        fit = quick_fit("y ~ x", small_table, prior=fp.SmoothPrior() + Bounded(3.0))
    assert 1.4 < fit.noise_variance < 1.5
    with pytest.raises(ValueError, match="the prior has a bound within two standard errors"):
        fit.intervals()


class MeanNearZero(fp.Prior):
    def log_density(self, problem, parameters):
        return -((problem.curves(parameters)[1].mean() / 0.001) ** 2) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_a_stiff_prior_narrows_the_bands_and_never_widens_them(small_table, small_fit):
    fit = quick_fit("y ~ x", small_table, prior=fp.SmoothPrior() + MeanNearZero())
    assert fit.converged
    assert abs(fit.coef().sel(term="x").mean()) < 0.01
    assert (fit.bands()["se"] < 2 * small_fit.bands()["se"]).all()


class Extended(fp.SmoothPrior):
    def log_density(self, problem, parameters):
        return super().log_density(problem, parameters) - 10 * parameters.noise_variance


class Halved(NoiseNear):
    def gradient(self, problem, parameters):
        return {name: each / 2 for name, each in super().gradient(problem, parameters).items()}


class Several(fp.Prior):
    def log_density(self, problem, parameters):
        return -(parameters.coef**2)


class Impossible(fp.Prior):
    def log_density(self, problem, parameters):
        return 0.0 if parameters.noise_variance > 100 else -np.inf


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Extended(), "gradient of Extended.* is not that of its log_density"),
        (fp.SmoothPrior() + Halved(), "gradient of .*Halved.* a slope in noise_variance"),
        (fp.SmoothPrior() + Several(), "Several.* must give one number"),
        (fp.SmoothPrior() + Impossible(), "Impossible.* is not finite"),
        (fp.SmoothPrior, r"prior must be a Prior.*write SmoothPrior\(\)"),
    ],
)
def test_a_faulty_prior_is_named(small_table, prior, message):
    with pytest.raises((ValueError, FloatingPointError), match=message):
        quick_fit("y ~ x", small_table, prior=prior)
