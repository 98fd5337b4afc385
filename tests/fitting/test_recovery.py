"""Simulated data, where the truth is known."""

from itertools import product

import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.evaluation.simulation import DESIGNS
from tests.amcem.samplers.cases import LINKS, simulation
from tests.helpers import quick_fit

pytestmark = pytest.mark.slow
TIMES = np.linspace(0.1, 0.95, 18)
SAMPLERS = [fp.GibbsSampler(), fp.BlockedGibbsSampler(), fp.ExactHMCSampler()]
CONSTRAINTS = [
    None,
    fp.AdaptiveTruncation(freeze_after=3),
    fp.KernelShrinkage(5),
    fp.Unconstrained(),
]


def default_fit(table, link):
    return fp.AMCEM(link=link).fit("y ~ x", table, domain=(0, 1), seed=1, progress=False)


def errors(fit, cell):
    """Root mean square errors of the coefficients and of the covariance."""
    pairs = (fit.coef, cell.coef), (fit.covariance, cell.covariance)
    return np.array([np.sqrt(((a(TIMES) - b(TIMES)) ** 2).mean()) for a, b in pairs])


@pytest.mark.parametrize("design", DESIGNS)
def test_error_falls_as_subjects_are_added(design):
    def mean_errors(n_subjects, seeds):
        cell = fp.Simulation(design=design, n_subjects=n_subjects)
        return np.mean(
            [errors(default_fit(cell.sample(s), cell.link), cell) for s in seeds], axis=0
        )

    # One small data set can be lucky.
    small, large = mean_errors(50, (1, 2, 3)), mean_errors(1250, (1,))
    # 25 times the subjects should give a fifth of the error.
    assert np.all(large < small / 2)


def test_ordinal_recovery():
    link = fp.OrdinalLink(levels=["none", "mild", "bad", "worst"])
    cell = fp.Simulation(n_subjects=800, link=link, link_parameters=(0.6, 1.5))
    fit = default_fit(cell.sample(1), link)
    # The mean of 800 fully seen curves has this standard error.
    error = 1 / np.sqrt(800)
    assert fit.converged
    assert np.all(errors(fit, cell) < 2 * error)
    np.testing.assert_allclose(fit.thresholds, [0, 0.6, 1.5], atol=3 * error)
    assert fit.noise_variance == pytest.approx(0.2, abs=error)
    assert list(fit.thresholds.threshold) == ["none|mild", "mild|bad", "bad|worst"]
    np.testing.assert_array_equal(fit.history.thresholds[-1], fit.thresholds)
    probability = fit.predict(cell.sample(2).head(30), [0.5])["probability"]
    assert list(probability.level) == list(link.levels)
    np.testing.assert_allclose(probability.sum("level"), 1)


@pytest.mark.parametrize("censored", [0.3, 0.6])
def test_tobit_recovery_where_ignoring_the_limit_is_biased(censored):
    cell = fp.Simulation(n_subjects=800, link=fp.TobitLink())
    table = cell.sample(1)
    limit = table["y"].quantile(censored)
    table["y"] = table["y"].clip(lower=limit)
    fit, naive = (default_fit(table, link) for link in (fp.TobitLink(lower=limit), cell.link))
    variance = float(np.diag(cell.covariance(TIMES)).mean())
    error = np.array([np.sqrt(variance), np.sqrt(2) * variance]) / np.sqrt(800 * (1 - censored))
    assert fit.converged
    assert np.all(errors(fit, cell) < 2 * error)
    assert np.all(errors(naive, cell) > 4 * error)
    assert fit.noise_variance == pytest.approx(0.2, rel=0.15)


def test_tobit_results_follow_the_outcomes_units():
    table = simulation("tobit", n_subjects=40).sample(1)
    plain = quick_fit("y ~ x", table, link=fp.TobitLink(-0.5, 2))
    scaled = quick_fit(
        "y ~ x", table.assign(y=5e4 + 1e3 * table["y"]), link=fp.TobitLink(49500, 52000)
    )
    np.testing.assert_allclose((scaled.coef() - [[5e4], [0]]) / 1e3, plain.coef(), atol=1e-4)
    assert scaled.noise_variance == pytest.approx(1e6 * plain.noise_variance, rel=1e-4)


def test_two_ordinal_levels_are_the_probit(small_table, small_fit):
    ordinal = quick_fit("y ~ x", small_table, link=fp.OrdinalLink())
    np.testing.assert_allclose(ordinal.coef(), small_fit.coef())
    np.testing.assert_allclose(
        ordinal.predict()["probability"].sel(level=1),
        small_fit.predict()["probability"],
        atol=1e-12,
    )


@pytest.mark.parametrize("link", LINKS)
def test_every_sampler_and_constraint_runs_with_every_link(link):
    cell = simulation(link, n_subjects=60, n_times=8)
    table, truth = cell.sample(1), cell.coef(TIMES)
    for sampler, constraint in product(SAMPLERS, CONSTRAINTS):
        parts = {"link": cell.link, "sampler": sampler, "constraint": constraint}
        parts["process"] = fp.LatentGaussianProcess(fp.BSplineBasis(7))
        fit = quick_fit("y ~ x", table, domain=(0, 1), **parts)
        assert np.corrcoef(fit.coef(TIMES).values.ravel(), truth.values.ravel())[0, 1] > 0.8, parts
        assert np.isfinite(fit.log_likelihood()).all()


def test_the_samplers_lead_to_the_same_fit(small_table):
    def replicates(sampler):
        options = {"sampler": sampler, "constraint": fp.KernelShrinkage(5)}
        fits = [quick_fit("y ~ x", small_table, seed=seed, **options) for seed in range(10)]
        return np.array(
            [[fit.noise_variance, *fit.coef([0.3, 0.8]).values.ravel()] for fit in fits]
        )

    gibbs, *others = map(replicates, SAMPLERS)
    for other in others:
        error = np.sqrt((gibbs.var(axis=0, ddof=1) + other.var(axis=0, ddof=1)) / 10)
        assert np.all(np.abs(gibbs.mean(axis=0) - other.mean(axis=0)) < 4 * error)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_a_process_can_restrict_the_parameters(small_table, small_fit, constraint):
    @attrs.frozen
    class RankThree(fp.LatentGaussianProcess):
        def restrict(self, parameters):
            eigenvalues, functions, _ = self.components(parameters, standardized=False)
            factor = (functions * np.sqrt(eigenvalues))[:, :3]
            return attrs.evolve(parameters, covariance=factor @ factor.T)

    fit = quick_fit(
        "y ~ x", small_table, process=RankThree(fp.BSplineBasis(5)), constraint=constraint
    )
    assert fit.fpca().sizes["component"] == 3
    assert fit.noise_variance < 3 * small_fit.noise_variance
