import attrs
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.amcem.stopping.monitor import Monitor
from fpmodel.testing.mstep import _statistics
from tests.fitting.test_settings import gap
from tests.helpers import QUICK, assert_same, quick_fit

RUNNER = attrs.evolve(QUICK, constraint=fp.KernelShrinkage(10), mstep=fp.SAEMStep())


def test_steps_of_one_over_k_pool_the_e_steps():
    rng, step, memory = np.random.default_rng(0), fp.SAEMStep(burn_in=0, decay=1), {}
    design = rng.normal(size=(9, 3))
    several = [attrs.evolve(_statistics(design, rng), n_settled=k) for k in range(4)]
    for statistics in several:
        found, memory = step.remember(statistics, memory)
    means = np.array([each.curve_means for each in several])
    spread = np.einsum("kij,kim->ijm", *[means - means.mean(axis=0)] * 2) / 4
    within = np.mean(
        [each.curve_covariance - each.leveraged_covariance for each in several], axis=0
    )
    hat = design @ np.linalg.pinv(design)
    scatter = means.mean(axis=0).T @ (np.eye(9) - hat) @ means.mean(axis=0)
    expected = (scatter + within + np.tensordot(1 - np.diag(hat), spread, 1)) / 6
    np.testing.assert_allclose(found.covariance, expected)
    assert memory["step_size"] == 1 / 4


@pytest.mark.slow
def test_it_has_the_same_answer(small_table):
    usual = quick_fit("y ~ x", small_table, RUNNER, mstep=fp.REMLStep(), n_draws=64)
    fit = quick_fit("y ~ x", small_table, RUNNER, seed=2)
    assert gap(fit, usual) < 3
    sizes = fit.history["mstep_step_size"].values[:-1]
    np.testing.assert_allclose(sizes, np.maximum(np.arange(len(sizes)) - 9, 1) ** -0.6)


@pytest.mark.slow
@pytest.mark.parametrize("mstep", [fp.REMLStep(), fp.SAEMStep(), fp.SAEMStep(decay=1)], ids=str)
def test_the_reported_error_is_the_spread_between_seeds(small_table, mstep):
    fits = [quick_fit("y ~ x", small_table, RUNNER, mstep=mstep, seed=seed) for seed in range(12)]
    estimates = [fit._record.parameters for fit in fits]
    groups = Monitor(fits[0]._record.problem, estimates[0]).groups(estimates).values()
    spread = max(np.sqrt(group.var(axis=0, ddof=1).mean()) for group in groups)
    reported = np.sqrt(np.mean([fit.history["monte_carlo_error"][-1] ** 2 for fit in fits]))
    # The log of a standard deviation from 12 runs has a standard error of at most 1 / sqrt(22).
    assert np.log(spread / reported) < 2 / np.sqrt(22)


@pytest.mark.slow(strict=True)
def test_its_memory_is_in_the_checkpoint_and_its_settings_in_the_file(small_table, tmp_path):
    runner = attrs.evolve(RUNNER, mstep=fp.SAEMStep(1, step=fp.MLStep()))
    path, stopping = tmp_path / "run", fp.AfterIterations(9)
    quick_fit("y ~ x", small_table, runner, stopping=fp.AfterIterations(5), checkpoint=path)
    fit = quick_fit("y ~ x", small_table, runner, stopping=stopping, checkpoint=path)
    assert_same(fit, quick_fit("y ~ x", small_table, runner, stopping=stopping))
    fit.save(tmp_path / "fit.nc", draws=False)
    assert fp.load(tmp_path / "fit.nc").settings["mstep"] == runner.mstep


def test_the_step_inside_keeps_its_own_memory(small_table):
    class Counting(fp.MLStep):
        def remember(self, statistics, memory):
            return self.maximize(statistics), {"count": memory.get("count", 0) + 1}

    parts = {"mstep": fp.SAEMStep(step=Counting()), "stopping": fp.AfterIterations(3)}
    history = quick_fit("y ~ x", small_table, **parts).history
    assert history["mstep_inner_count"].values.tolist() == [1, 2, 3, 3]
