import warnings

import attrs
import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from tests.amcem.samplers.cases import simulation
from tests.fitting.test_settings import gap
from tests.helpers import QUICK, quick_fit

pytestmark = pytest.mark.filterwarnings("error")
LOOK = attrs.evolve(QUICK, stopping=fp.AfterIterations(0))


def reloaded(fit, folder, **options):
    fit.save(folder / "fit.nc", draws=False)
    return fp.load(folder / "fit.nc", **options)


def test_no_iterations_give_the_start_alone(small_table, tmp_path):
    first, second = (quick_fit("y ~ x", small_table, LOOK, seed=seed) for seed in (1, 2))
    xr.testing.assert_identical(first.predict(), second.predict())
    assert first.history["phase"].values.tolist() == ["final"]
    assert not first.converged
    assert "approximate" in reloaded(first, tmp_path).summary()


def test_n_iterations_report_the_last(small_table, small_fit):
    fit = quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(7))
    xr.testing.assert_identical(fit.history["coef"], small_fit.history["coef"][:8])
    assert "stopped after 7 iterations" in fit.summary()
    with pytest.warns(fp.ConvergenceWarning, match="7 iterations were asked for"):
        quick_fit("y ~ x", small_table, stopping=fp.AfterIterations(7), max_iter=5)


@pytest.mark.slow
def test_a_flat_start_is_flat_and_is_forgotten():
    # Five splines cannot follow the simulated curves, and the fit rightly says so.
    warnings.filterwarnings("ignore", "the model misses the data")
    table = fp.Simulation(n_subjects=60, n_times=8, link=fp.TobitLink()).sample(1)
    table["y"] += 50
    runner = attrs.evolve(QUICK, link=fp.TobitLink(), constraint=fp.KernelShrinkage(10), n_draws=16)
    flat = quick_fit("y ~ x", table, runner, start=fp.FlatStart(), tolerance=0.01)
    level = [[table["y"].mean()], [0]]
    np.testing.assert_allclose(flat.history["coef"][0] - level, 0, atol=1e-6)
    # Gaussian outcomes leave no Monte Carlo error, so the runs agree within their tolerance.
    usual = quick_fit("y ~ x", table, runner, tolerance=0.01)
    assert np.abs(flat.coef() - usual.coef()).max() < 0.01


@attrs.frozen
class Scaled(fp.Start):
    factor: float = 1.0

    def parameters(self, problem):
        found = fp.PropagationStart().parameters(problem)
        scaled = self.factor * found.coef, self.factor**2 * found.covariance
        return fp.Parameters(*scaled, found.noise_variance, found.link)


def test_the_scale_of_a_start_does_not_matter_where_outcomes_cannot_see_it():
    cell = simulation("ordinal", n_subjects=40, n_times=8)
    parts = {"link": cell.link, "stopping": fp.AfterIterations(2)}
    first, second = (quick_fit("y ~ x", cell.sample(1), start=Scaled(k), **parts) for k in (1, 4))
    for name in ("noise_variance", "thresholds", "coef"):
        np.testing.assert_allclose(first.history[name], second.history[name], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    "constraint", [fp.AdaptiveTruncation(), fp.KernelShrinkage()], ids=["truncation", "shrinkage"]
)
def test_going_on_smooths_nothing_twice(small_table, tmp_path, constraint, saved):
    runner = attrs.evolve(QUICK, constraint=constraint, n_draws=None, tolerance=None)
    fit = quick_fit("y ~ x", small_table, runner)
    start = fp.StartAt(reloaded(fit, tmp_path) if saved else fit)
    more = quick_fit("y ~ x", small_table, runner, start=start, seed=2)
    xr.testing.assert_allclose(
        *(f.history["coef"][i].drop_vars("iteration") for f, i in [(fit, -1), (more, 0)])
    )
    assert "tighten" not in more.history["phase"]
    assert more.history["roughness_bound"][0] == fit.history["roughness_bound"][-1]
    assert more.settings["constraint"] == fit.settings["constraint"]
    assert gap(fit, more) < 3
    assert reloaded(more, tmp_path).settings["start"] == fp.PropagationStart()


def test_a_constraint_that_copies_itself_in_tuning_goes_on_too(small_table):
    class Copying(fp.AdaptiveTruncation):
        def tune(self, pilot):
            return attrs.evolve(super().tune(pilot))

    parts = {"constraint": Copying(), "stopping": fp.AfterIterations(8)}
    fit = quick_fit("y ~ x", small_table, **parts)
    more = quick_fit("y ~ x", small_table, start=fp.StartAt(fit), **parts)
    assert "tighten" not in more.history["phase"]


def test_other_smoothing_starts_afresh(small_table, small_fit):
    parts = {"constraint": fp.AdaptiveTruncation(0.3, 2), "stopping": fp.AfterIterations(1)}
    more = quick_fit("y ~ x", small_table, start=fp.StartAt(small_fit), **parts)
    assert more.history["phase"][0] == "tighten"


def test_the_curves_carry_over_to_other_subjects(small_fit):
    table = fp.Simulation(n_subjects=25, n_times=8).sample(5).eval("x = 3 * x + 1")
    moved = quick_fit("y ~ x", table, LOOK, start=fp.StartAt(small_fit))
    xr.testing.assert_allclose(moved.coef(), small_fit.coef(), atol=2e-3)
    xr.testing.assert_allclose(moved.covariance(), small_fit.covariance(), atol=2e-3)


def test_the_curves_carry_over_to_a_larger_basis(small_table):
    few, more = (fp.LatentGaussianProcess(b) for b in (fp.PolynomialBasis(3), fp.BSplineBasis(7)))
    fit = quick_fit("y ~ x", small_table, LOOK, process=few)
    moved = quick_fit("y ~ x", small_table, LOOK, process=more, start=fp.StartAt(fit))
    xr.testing.assert_allclose(moved.coef(), fit.coef(), atol=2e-3)
    assert moved._record.parameters.factor.shape == (7, 7)


def test_two_orthonormal_bases_are_not_taken_for_one(small_table):
    class Reversed(fp.Basis):
        def evaluate(self, times, derivative=0):
            return fp.FourierBasis(3).evaluate(times, derivative)[:, ::-1]

    first, second = (fp.LatentGaussianProcess(b) for b in (fp.FourierBasis(3), Reversed()))
    fit = quick_fit("y ~ x", small_table, LOOK, process=first, domain=(0, 1))
    moved = quick_fit(
        "y ~ x", small_table, LOOK, process=second, start=fp.StartAt(fit), domain=(0, 1)
    )
    xr.testing.assert_allclose(moved.coef(), fit.coef(), atol=2e-3)


def test_a_kernels_parameters_stay_behind(small_table):
    fit = quick_fit("y ~ x", small_table, LOOK, process=fp.KernelProcess(QUICK.process.basis))
    moved = quick_fit("y ~ x", small_table, LOOK, start=fp.StartAt(fit))
    assert not [name for name in moved.history if name.startswith("process")]


@pytest.mark.slow(strict=True)
def test_a_fit_that_was_loaded_without_its_classes_is_a_start(tmp_path):
    class Graded(fp.OrdinalLink):
        pass

    cell = simulation("ordinal", n_subjects=40, n_times=8)
    fit = quick_fit("y ~ x", cell.sample(1), LOOK, link=Graded(cell.link.levels), start=Scaled())
    start = fp.StartAt(reloaded(fit, tmp_path))
    moved = quick_fit("y ~ x", cell.sample(1), LOOK, link=cell.link, start=start)
    xr.testing.assert_allclose(moved.coef(), fit.coef(), atol=2e-3)
    assert "Scaled" in repr(reloaded(moved, tmp_path).settings["start"])
    with pytest.raises(ValueError, match="needs your own Scaled"):
        fp.bootstrap(moved, 10, progress=False)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {}, "terms"),
        ("y ~ x", {"domain": (0, 1.2)}, "domain"),
        ("y ~ x", {"link": fp.TobitLink()}, "scale"),
        ("I(y + (x > 0)) ~ x", {"link": fp.OrdinalLink()}, "number of thresholds"),
    ],
)
@pytest.mark.filterwarnings("ignore::fpmodel.DataWarning")
def test_another_model_is_refused(small_table, small_fit, formula, options, message):
    with pytest.raises(ValueError, match=f"StartAt needs a fit with this one's {message}"):
        quick_fit(formula, small_table, start=fp.StartAt(small_fit), **options)


def test_only_a_fit_is_taken():
    with pytest.raises(ValueError, match="takes a Fit, not str"):
        fp.StartAt("fit.nc")
