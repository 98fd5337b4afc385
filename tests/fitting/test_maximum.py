"""The default estimate is the objective's maximum, whatever the start or the length of the run."""

import attrs
import numpy as np
import pytest
from scipy.optimize import minimize

import fpmodel as fp
from tests.amcem.samplers.cases import simulation

pytestmark = pytest.mark.slow


def fit(table, **settings):
    return fp.AMCEM(**settings).fit("y ~ x", table, domain=(0, 1), seed=1, progress=False)


def plain_objective(found, table):
    """The equations of docs/model.md with dense matrices, for subjects who share their times."""
    prior, panel = found.settings["prior"], found._record.problem.panel
    values = found.settings["process"].basis.evaluate(panel.times[: panel.counts[0]])
    outcomes, size = table["y"].to_numpy().reshape(panel.n_subjects, -1), values.shape[1]
    penalty = attrs.evolve(prior.on_curves, multiplier=0.3)
    kernel = prior.on_covariance.kernels[0]

    def objective(coef, covariance, noise):
        curves = values @ covariance @ values.T
        total = curves + noise * np.eye(len(values))
        residuals = outcomes - panel.design @ coef @ values.T
        likelihood = -np.sum(residuals.T * np.linalg.solve(total, residuals.T)) / 2
        likelihood -= len(outcomes) / 2 * np.linalg.slogdet(2 * np.pi * total)[1]
        variance = np.exp(np.log(np.diag(curves)).mean()) + noise
        offset, share = coef.ravel() - penalty.centre, noise / variance
        relative = np.linalg.solve(kernel, covariance)
        wishart = np.linalg.slogdet(relative)[1] + size * np.log(
            np.linalg.inv(relative).trace() / size
        )
        on_curves = offset @ penalty.precision @ offset / (2 * penalty.variance)
        return likelihood - on_curves - 10 / 2 * wishart + 2 * np.log(share * (1 - share))

    return objective


@pytest.mark.parametrize("n_subjects", [25, 300])
def test_on_measurements_it_is_the_maximum_of_a_plain_objective(n_subjects):
    table = fp.Simulation(n_subjects=n_subjects, n_times=8, link=fp.TobitLink()).sample(1)
    found = fit(table, link=fp.TobitLink(), prior=fp.SmoothPrior())
    objective, at = plain_objective(found, table), found._record.parameters
    assert found.noise_variance == fit(table, link=fp.TobitLink()).noise_variance
    assert found.log_posterior() == pytest.approx(
        objective(at.coef, at.covariance, at.noise_variance)
    )
    root, below = np.linalg.cholesky(at.covariance), np.tril_indices(len(at.covariance))

    def loss(vector):
        coef, noise, entries = np.split(vector, [at.coef.size, at.coef.size + 1])
        turn = np.eye(len(root))
        turn[below] += entries
        covariance = root @ turn @ turn.T @ root.T
        return -objective(coef.reshape(at.coef.shape), covariance, np.exp(noise[0]))

    start = np.zeros(at.coef.size + 1 + len(below[0]))
    best = -minimize(loss, start, jac="3-point").fun
    assert -loss(start) + 10 < best, "scipy must have had a way to go"
    assert found.log_posterior() == pytest.approx(best, abs=0.5)


@pytest.mark.parametrize("link", ["probit", "ordinal"])
def test_a_run_a_hundred_times_as_long_adds_little(link):
    cell = simulation(link, n_subjects=80, n_times=8)
    table = cell.sample(1)
    start, usual = (
        fit(table, link=cell.link, **each) for each in ({"stopping": fp.AfterIterations(0)}, {})
    )
    n_draws = 10 * usual.settings["n_draws"]
    long = fit(table, link=cell.link, stopping=fp.Settled(300), n_draws=n_draws)
    assert np.all(np.abs(usual.coef() - long.coef()) < long.bands()["se"] / 4)
    ours, theirs = usual.intervals(), long.intervals()
    assert np.all(np.abs(ours["estimate"] - theirs["estimate"]) <= theirs["se"] / 4)
    assert usual.log_posterior() > start.log_posterior() - 0.5


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_acceleration_leaves_the_answer_and_shortens_the_way():
    table = fp.Simulation(n_subjects=200, n_times=8, link=fp.TobitLink()).sample(1)
    # A larger basis has parts before the first visit, which only the prior moves, and slowly.
    model = {"link": fp.TobitLink(), "process": fp.LatentGaussianProcess(fp.BSplineBasis(6))}
    best = fit(table, **model).log_posterior()

    def shortfall(n, accelerate):
        parts = {"start": fp.FlatStart(), "stopping": fp.AfterIterations(n), "n_draws": 1}
        return best - fit(table, accelerate=accelerate, **model, **parts).log_posterior()

    assert abs(shortfall(60, accelerate=True)) < 0.5 < shortfall(60, accelerate=False)
    assert abs(shortfall(400, accelerate=False)) < 0.5


def test_a_flat_start_ends_where_the_default_does():
    table = fp.Simulation(n_subjects=600).sample(1)
    usual, flat = fit(table), fit(table, start=fp.FlatStart())
    error = usual.intervals()["se"].sel(parameter="noise_variance")
    assert flat.converged
    assert abs(flat.history["noise_variance"][0] - usual.noise_variance) > 5 * error
    assert abs(flat.noise_variance - usual.noise_variance) < error / 2
    assert np.all(np.abs(flat.coef() - usual.coef()) < usual.bands()["se"] / 2)
    assert flat.log_posterior() == pytest.approx(usual.log_posterior(), abs=0.5)


def test_a_large_table_has_shed_the_starts_bias_when_it_stops():
    table = fp.Simulation(n_subjects=22_000).sample(1)
    usual = fit(table)
    path = usual.history["noise_variance"].values
    later = fit(table, start=fp.StartAt(usual), stopping=fp.AfterIterations(15))
    limit = later.history["noise_variance"][3:].mean().item()
    error = usual.intervals()["se"].sel(parameter="noise_variance").item()
    assert path[0] - limit > 3 * error
    assert abs(usual.noise_variance - limit) < error / 2
    assert usual.converged
    assert usual.history.sizes["iteration"] < 20
    assert later.has_errors, "the draws place the maximum, where the approximation is far off"


def test_with_maximum_likelihood_steps_the_start_is_nearly_the_fixed_point():
    """For measurements EP is exact, so the prior's gradient in the run must be the mode's."""
    table = fp.Simulation(n_subjects=60, link=fp.TobitLink()).sample(1)
    parts = {"constraint": fp.KernelShrinkage(10), "mstep": fp.MLStep(), "link": fp.TobitLink()}
    start, end = (fit(table, stopping=fp.AfterIterations(n), **parts) for n in (0, 60))
    assert np.all(np.abs(end.coef() - start.coef()) < start.bands()["se"] / 5)
    assert abs(end.noise_variance / start.noise_variance - 1) < 0.01
