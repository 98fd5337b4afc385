"""Six components written from the manual alone, as a methods researcher would write them."""

import attrs
import numpy as np
import pytest
from scipy import linalg, stats

import fpmodel as fp

TIMES = np.linspace(0.1, 1, 19)


@attrs.frozen
class LaplaceNoise(fp.Noise):
    """A Gaussian with an exponential variance, by the trapezoid rule in its logarithm."""

    n_parts: int = 24

    def mixture(self):
        variances = np.geomspace(1e-3, 12, self.n_parts)
        chances = variances * np.exp(-variances)
        return chances / chances.sum(), variances


@attrs.frozen
class PooledStart(fp.Start):
    """Pooled ridge regression of the coded outcomes, ignoring who gave them."""

    ridge: float = 1e-3

    def parameters(self, problem):
        panel = problem.panel
        values = problem.process.basis.evaluate(panel.times)
        rows = np.einsum("rt,rb->rtb", panel.design[panel.owners()], values)
        rows = rows.reshape(panel.n_rows, -1)
        # TobitLink encodes a row as (lower, upper), and one end may be infinite.
        ends = np.ma.masked_invalid(panel.outcomes.reshape(panel.n_rows, -1))
        outcomes = ends.mean(axis=1).filled(0.0)
        normal = rows.T @ rows
        normal += self.ridge * np.diag(normal).mean() * np.eye(len(normal))
        coef = np.linalg.solve(normal, rows.T @ outcomes)
        half = np.var(outcomes - rows @ coef) / 2
        shape = np.linalg.inv(problem.gram + 1e-3 * problem.roughness)
        covariance = shape * half / problem.typical_variance(shape)
        return fp.Parameters(coef.reshape(-1, problem.n_basis), covariance, half)


@attrs.frozen
class Patience(fp.StoppingRule):
    """Stops after several quiet iterations in a row, and reports their mean."""

    patience: int = 5
    lag: int = 8
    limit: float = 0.04

    def judge(self, progress):
        if progress.n_settled <= self.lag:
            return fp.Verdict(reason="too few iterations", diagnostics={"streak": 0})
        quiet = progress.distance(progress.path[-1 - self.lag], progress.path[-1]) < self.limit
        streak = progress.previous.diagnostics["streak"] + 1 if quiet else 0
        return fp.Verdict(
            converged=streak >= self.patience,
            reason=f"{streak} quiet iterations in a row",
            effort=1 + progress.n_settled // 10,
            diagnostics={"streak": streak},
        )

    def estimate(self, progress):
        window = progress.path[-self.patience :]
        names = ("coef", "covariance", "noise_variance", "link")
        means = {name: np.mean([getattr(one, name) for one in window], axis=0) for name in names}
        return attrs.evolve(window[-1], **means)


@attrs.frozen
class MomentumStep(fp.MLStep):
    """Heavy-ball momentum on the coefficients."""

    momentum: float = 0.3

    def remember(self, statistics, memory):
        update = self.maximize(statistics)
        last = memory.get("coef", update.coef)
        velocity = update.coef - last + self.momentum * memory.get("velocity", 0.0)
        coef = last + velocity
        memory = {
            "coef": coef,
            "velocity": velocity,
            "speed": float(np.linalg.norm(velocity)),
            "calls": memory.get("calls", 0) + 1,
        }
        return attrs.evolve(update, coef=coef), memory


@attrs.frozen
class AnchoredOU(fp.KernelProcess):
    """A random intercept plus an Ornstein-Uhlenbeck process."""

    ranges = {"length": (0.02, 0.5, 5.0), "level": (0.01, 0.3, 20.0)}  # noqa: RUF012

    def kernel(self, s, t, length, level):
        return level + np.exp(-np.abs(s - t) / length)


@attrs.frozen
class SmoothCovarianceStep(fp.MStep):
    """Maximum likelihood with a penalty on tr(P Sigma), the expected roughness."""

    weight: float = 0.01

    def maximize(self, statistics):
        coef, scatter = statistics.regress()
        n = len(statistics.design)
        sample = (scatter + statistics.curve_covariance) / n
        size = np.trace(statistics.gram @ sample)
        # Solve Sigma + (weight / n) Sigma P Sigma / size = S, with S = L L'.
        values, vectors = linalg.eigh(sample)
        root = vectors * np.sqrt(values.clip(0))
        rough, turn = linalg.eigh(root.T @ statistics.roughness @ root)
        shrink = 2 / (1 + np.sqrt(1 + 4 * self.weight * rough.clip(0) / (n * size)))
        factor = root @ turn * np.sqrt(shrink)
        return fp.Parameters(coef, factor @ factor.T, statistics.mean_squared_noise)


@pytest.fixture(scope="module")
def table():
    return fp.Simulation(n_subjects=60, link=fp.TobitLink()).sample(seed=1)


def run(table, formula="y ~ x", **components):
    runner = fp.AMCEM(**{"link": fp.TobitLink(), **components})
    return runner.fit(formula, table, seed=1, progress=False)


@pytest.fixture(scope="module")
def usual(table):
    return run(table)


def gap(first, second):
    return float(np.abs(first.coef(TIMES) - second.coef(TIMES)).max())


@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_noise_law(table, usual):
    fp.testing.check_noise(LaplaceNoise(), stats.laplace(scale=0.5**0.5).cdf)
    link = fp.TobitLink(noise=LaplaceNoise())
    slipped = table.assign(y=table["y"] + 4.0 * (np.arange(len(table)) % 40 == 0))
    robust, plain = run(slipped, link=link), run(slipped)
    assert robust.converged
    assert gap(robust, usual) < gap(plain, usual)


def test_start(table, usual):
    fp.testing.check_start(PooledStart())
    fit = run(table, start=PooledStart())
    assert fit.converged
    assert fit.history["noise_variance"][0] > 2 * usual.history["noise_variance"][0]
    assert gap(fit, usual) < 0.05


def test_stopping_rule(table, usual):
    fp.testing.check_stopping(Patience())
    fit = run(table, stopping=Patience())
    assert fit.converged
    assert fit.history["streak"].max() == 5
    assert gap(fit, usual) < 0.05


def test_mstep_with_memory(table, usual):
    fp.testing.check_mstep(MomentumStep())
    fit = run(table, mstep=MomentumStep())
    calls = fit.history["mstep_calls"][:-1]  # The final E-step repeats the last value.
    assert fit.converged
    np.testing.assert_array_equal(calls, np.arange(1, len(calls) + 1))
    assert gap(fit, usual) < 0.05


def ou_table(length):
    rng = np.random.default_rng(1)
    times = np.linspace(0, 1, 12)
    kernel = 0.5 + np.exp(-np.abs(times[:, None] - times) / length) + 0.1 * np.eye(12)
    return fp.from_wide(rng.normal(size=(150, 12)) @ np.linalg.cholesky(kernel).T, times=times)


def test_ou_process():
    fp.testing.check_process(AnchoredOU())
    lengths = []
    for truth in (0.15, 0.6):
        fit = run(ou_table(truth), "y ~ 1", process=AnchoredOU())
        lengths.append(float(fit.history["process_length"][-1]))
    # Both come out too long, because the basis cannot follow the roughest part.
    assert lengths[0] < lengths[1] / 2


@pytest.mark.slow(strict=True)
@pytest.mark.filterwarnings("ignore:the model misses the data")
def test_penalized_mstep(table):
    fp.testing.check_mstep(SmoothCovarianceStep())
    light = run(table, mstep=SmoothCovarianceStep(0.001), constraint=fp.Unconstrained())
    # So heavy a penalty leaves the likelihood's maximum far behind.
    with pytest.warns(fp.ConvergenceWarning, match="below its start.*as a prior"):
        heavy = run(table, mstep=SmoothCovarianceStep(1.0), constraint=fp.Unconstrained())
    bend = [np.square(np.diff(fit.covariance(TIMES), 2)).sum() for fit in (light, heavy)]
    assert light.converged
    assert bend[1] < bend[0] / 2
