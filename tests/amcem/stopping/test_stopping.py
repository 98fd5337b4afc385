from collections import namedtuple

import numpy as np
from scipy.signal import lfilter

from fpmodel.amcem.stopping.settled import steadiness

Steadiness = namedtuple("Steadiness", "converged drift monte_carlo_error")


def judge(groups, tolerance):
    return Steadiness(*steadiness(groups, tolerance))


def noise(sd, seed=0, length=200):
    """AR(1) with correlation 0.8 and the given innovations' sd."""
    return lfilter([sd], [1, -0.8], np.random.default_rng(seed).normal(size=(length, 40)), axis=0)


def test_level_noise_converges_and_its_error_is_right():
    verdicts = [judge([noise(0.01, seed)], tolerance=0.01) for seed in range(20)]
    assert all(verdict.converged for verdict in verdicts)
    errors = np.array([verdict.monte_carlo_error for verdict in verdicts])
    assert abs(errors.mean() - 0.01 / 0.2 / np.sqrt(200)) < 4 * errors.std()


def test_small_steady_steps_are_not_convergence():
    creeping = noise(1e-5) + 2e-4 * np.arange(200)[:, None]
    assert np.abs(np.diff(creeping, axis=0)).max() < 0.01 / 10
    assert not judge([creeping], tolerance=0.01).converged


def test_loud_noise_is_not_convergence():
    assert not judge([noise(0.1)], tolerance=0.01).converged


def test_one_drifting_group_is_enough():
    assert not judge([noise(0.001), np.linspace(0, 0.1, 200)[:, None]], tolerance=0.01).converged
