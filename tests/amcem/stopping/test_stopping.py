"""`Settled` on made-up paths, in which a step is in standard errors."""

from functools import cache

import numpy as np
import pytest

import fpmodel as fp
from fpmodel.amcem.stopping import Progress
from fpmodel.amcem.stopping.monitor import default_tolerance, usual_error
from fpmodel.marginal.matrices import inverse_of, root_of
from fpmodel.marginal.smoothing import find_mode
from tests.amcem.samplers.cases import small_problem

COUNT = 30


@cache
def setting():
    problem, _ = small_problem("tobit", n_subjects=400)
    mode = find_mode(problem)
    return problem, mode.coordinates, root_of(inverse_of(mode.curvature))


def noise(sd, seed=0):
    return sd * np.random.default_rng(seed).normal(size=(COUNT + 1, len(setting()[2])))


def judge(steps, **diagnostics):
    problem, coordinates, axes = setting()
    rows = [
        dict(zip(diagnostics, row, strict=True)) for row in zip(*diagnostics.values(), strict=True)
    ]
    progress = Progress(
        problem=problem,
        path=[coordinates.at(step).parameters for step in steps @ axes],
        n_settled=COUNT,
        diagnostics=rows or [{}] * COUNT,
        tolerance=default_tolerance(problem),
        previous=fp.Verdict(),
    )
    return fp.Settled().judge(progress)


def test_level_noise_converges_and_its_error_is_that_of_the_mean():
    verdicts = [judge(noise(0.15, seed)) for seed in range(20)]
    assert all(verdict.converged for verdict in verdicts)
    errors = np.array([verdict.diagnostics["monte_carlo_error"] for verdict in verdicts])
    ratios = errors / usual_error(setting()[0]) / (0.15 / np.sqrt(2 * COUNT / 3))
    # It is the largest of three groups' estimates, so it errs on the high side.
    assert 1 < ratios.mean() < 1.25


def test_small_steady_steps_are_not_convergence():
    verdict = judge(noise(0.01) + 0.04 * np.arange(COUNT + 1)[:, None])
    assert not verdict.stop
    assert "still drift" in verdict.reason


def test_loud_noise_is_not_convergence():
    verdict = judge(noise(1.0))
    assert not verdict.stop
    assert "too noisy" in verdict.reason


def test_one_drifting_group_is_enough():
    _, coordinates, axes = setting()
    along_noise = axes[:, coordinates.n_locations] / np.linalg.norm(
        axes[:, coordinates.n_locations]
    )
    assert not judge(noise(0.01) + np.outer(0.04 * np.arange(COUNT + 1), along_noise)).stop


@pytest.mark.parametrize(
    ("diagnostics", "reason"),
    [
        ({"stein_discrepancy": np.full(COUNT, 0.5)}, "do not follow their target"),
        ({"failed_line_searches": np.ones(COUNT)}, "found no higher point"),
        ({"log_posterior": np.r_[0, np.full(COUNT - 1, -50)]}, "50 below its start"),
    ],
)
def test_a_run_that_stands_still_may_have_failed(diagnostics, reason):
    verdict = judge(noise(0.01), **diagnostics)
    assert verdict.failed
    assert not verdict.converged
    assert reason in verdict.reason
