import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

import fpmodel as fp
from tests.helpers import QUICK, quick_fit

TIMES = np.linspace(0, 1, 10)
BASIS = fp.BSplineBasis(8)


@attrs.frozen
class SquaredExponential(fp.KernelProcess):
    ranges = {"length": (0.05, 0.6, 2.0), "level_share": (0.0, 0.5, 1.0)}  # noqa: RUF012

    def kernel(self, s, t, length, level_share):
        return level_share + (1 - level_share) * np.exp(-(np.abs((s - t) / length) ** 2) / 2)


def sample(kernel, n, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.multivariate_normal(np.sin(3 * TIMES), kernel + 0.3 * np.eye(10), n, method="cholesky")
    rows = {"subject": np.arange(10 * n) // 10, "time": np.tile(TIMES, n)}
    return pd.DataFrame(rows | {"z": z.ravel(), "y": z.ravel() > 0})


def smooth(variance, length, level_share):
    return variance * SquaredExponential().kernel(TIMES[:, None], TIMES, length, level_share)


def line_and_matern(variance, rough_share, length, slope_share, correlation):
    lines = np.column_stack([np.ones(10), np.sqrt(12) * (TIMES - 0.5)])
    lines = lines * np.sqrt([1 - slope_share, slope_share])
    line = lines @ [[1, correlation], [correlation, 1]] @ lines.T
    distance = np.sqrt(3) * np.abs(TIMES[:, None] - TIMES) / length
    return variance * ((1 - rough_share) * line + rough_share * (1 + distance) * np.exp(-distance))


def standard_errors(kernel, truth, n):
    """From the Fisher information of n Gaussian curves, with the noise variance unknown too."""
    steps = 1e-5 * np.eye(len(truth))
    slopes = [(kernel(*truth + h) - kernel(*truth - h)) / 2e-5 for h in steps] + [np.eye(10)]
    relative = np.linalg.solve(kernel(*truth) + 0.3 * np.eye(10), slopes)
    return np.sqrt(np.diag(np.linalg.inv(n / 2 * np.einsum("ajk,bkj->ab", relative, relative))))[
        :-1
    ]


def own(fit, process):
    return np.array([fit.history[f"process_{n}"][-1] for n in ["variance", *process.ranges]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "kernel", "truth"),
    [
        (SquaredExponential(BASIS), smooth, [2, 0.25, 0.3]),
        (fp.KernelProcess(fp.BSplineBasis(10)), line_and_matern, [2, 0.4, 0.3, 0.3, 0.5]),
    ],
    ids=["own", "shipped"],
)
def test_known_parameters_are_recovered(process, kernel, truth):
    table, parts = sample(kernel(*truth), 600), {"link": fp.TobitLink(), "process": process}
    fit = quick_fit("z ~ 1", table, constraint=fp.Unconstrained(), **parts)
    assert fit.converged
    assert np.all(np.abs(own(fit, process) - truth) < 3 * standard_errors(kernel, truth, 600))


@pytest.mark.slow
def test_em_climbs_to_the_maximum_from_a_flat_start():
    table, process = sample(smooth(2, 0.25, 0.3), 200), SquaredExponential(BASIS)
    parts = {"link": fp.TobitLink(), "constraint": fp.Unconstrained(), "mstep": fp.MLStep()}
    parts |= {"start": fp.FlatStart(), "stopping": fp.AfterIterations(150)}
    fit = quick_fit("z ~ 1", table, process=process, **parts)
    deviations = table["z"].to_numpy().reshape(-1, 10) - fit.coef(TIMES).values

    def loss(values):
        total = smooth(*values[:3]) + values[3] * np.eye(10)
        return (
            np.linalg.slogdet(total)[1]
            + np.sum(deviations.T * np.linalg.solve(total, deviations.T)) / 200
        )

    best = minimize(loss, [2, 0.25, 0.3, 0.3], method="Nelder-Mead").x[:3]
    assert np.all(np.abs(own(fit, process) - best) < standard_errors(smooth, best, 200) / 4)


@pytest.mark.parametrize(
    "constraint",
    [None, fp.AdaptiveTruncation(), fp.KernelShrinkage(), fp.Unconstrained()],
    ids=lambda each: type(each).__name__,
)
def test_every_constraint_keeps_the_covariance_in_the_family(constraint):
    table, process = sample(smooth(1, 0.25, 0.3), 100), SquaredExponential(BASIS)
    fit = quick_fit("y ~ 1", table, process=process, constraint=constraint)
    assert fit.converged
    np.testing.assert_allclose(fit.covariance(TIMES), smooth(1, *own(fit, process)[1:]), atol=0.01)
    # A yes/no outcome keeps about half of the information.
    error = 2 * standard_errors(smooth, [1, 0.25, 0.3], 100)[1]
    assert abs(own(fit, process)[1] - 0.25) < 3 * error
    assert fit.history["process_length"].std() > 0


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    "process", [fp.KernelProcess(BASIS), SquaredExponential(BASIS)], ids=["shipped", "own"]
)
def test_the_parameters_are_saved(process, tmp_path):
    table, parts = sample(smooth(1, 0.25, 0.3), 30), {"stopping": fp.AfterIterations(2)}
    fit = quick_fit("y ~ 1", table, process=process, **parts)
    fit.save(tmp_path / "fit.nc", draws=False)
    xr.testing.assert_allclose(fp.load(tmp_path / "fit.nc").history, fit.history)
    classes = [process] * isinstance(process, SquaredExponential)
    loaded = fp.load(tmp_path / "fit.nc", components=classes)
    again = fp.AMCEM(**loaded.settings).fit("y ~ 1", table, seed=1, progress=False)
    xr.testing.assert_allclose(*(each.history.drop_vars("seconds") for each in (again, fit)))


class Percent(fp.LatentGaussianProcess):
    def coef(self, times, parameters, standardized):
        return super().coef(times, parameters, standardized) * 100

    def covariance(self, times, parameters, standardized):
        return super().covariance(times, parameters, standardized) * 100


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_every_result_uses_a_process_that_overrides_coef_and_covariance(small_table):
    runner = attrs.evolve(QUICK, stopping=fp.AfterIterations(0), constraint=fp.Unconstrained())
    runner = attrs.evolve(runner, link=fp.TobitLink())
    kinds = fp.LatentGaussianProcess, Percent
    plain, fit = (
        quick_fit("y ~ x", small_table, runner, process=k(fp.PolynomialBasis(2))) for k in kinds
    )
    xr.testing.assert_allclose(fit.coef(), plain.coef() * 100)
    xr.testing.assert_allclose(fit.covariance(), plain.covariance() * 100)
    names = ["coef", "covariance"]
    xr.testing.assert_allclose(fit.history[names], plain.history[names] * 100)
    assert f"{plain.coef().values[0, 0] * 100:.3f}" in fit.summary()
    with pytest.warns(fp.ConvergenceWarning):
        bands = [fp.bootstrap(f, 10, seed=1, progress=False).bands(level=0.9) for f in (fit, plain)]
    xr.testing.assert_allclose(bands[0].drop_vars("df"), bands[1].drop_vars("df") * 100)


class PlainlyMade(fp.LatentGaussianProcess):
    def __init__(self, basis=BASIS):
        super().__init__(basis)


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("n_curves", [1, 3])
def test_a_subclass_whose_own_init_takes_only_a_basis(n_curves, tmp_path):
    truth = fp.Simulation(n_subjects=30, n_times=10, n_curves=n_curves)
    options = {"subject": truth.subject}
    plain, fit = (
        quick_fit("y ~ x", truth.sample(1), process=each, stopping=fp.AfterIterations(0), **options)
        for each in (fp.LatentGaussianProcess(PlainlyMade().basis), PlainlyMade())
    )
    fit.save(tmp_path / "fit.nc", draws=False)
    loaded = [fp.load(tmp_path / "fit.nc", components=each) for each in ([], [PlainlyMade()])]
    for each in (fit, *loaded):
        xr.testing.assert_allclose(each.covariance(), plain.covariance())
