"""The compiled functions of the standard normal on an interval, against SciPy."""

import numpy as np
import pytest
from scipy import integrate, stats

from fpmodel.compiled.bits import bits_of
from fpmodel.compiled.normal import end_densities, finite, log_mass, truncated_normal

INF = np.inf
# By the proposal that they take, with a case on each side of every switch.
NORMAL = [(-INF, INF), (-1, INF), (-0.5, 1.6), (-7.1, 9), (-6.9, 9), (0, INF), (0.39, 2.4)]
EXPONENTIAL = [(0.4, INF), (0.41, 2.5), (1, 1.81), (8, INF), (24.9, 25.1), (25, 25.1), (40, INF)]
UNIFORM = [(-1, 1), (-0.1, 1.8), (0, 2), (0.39, 2.3), (1, 1.79), (30, 30.02), (2, 2 + 1e-6)]
INTERVALS = [*NORMAL, *EXPONENTIAL, *UNIFORM, (1000, INF), (1000, 1000.0005)]
both_sides = pytest.mark.parametrize(
    ("low", "high"), [(float(a), float(b)) for x, y in INTERVALS for a, b in ((x, y), (-y, -x))]
)


def integrated_log_mass(low, high):
    """Relative to the density's peak, so that nothing underflows or cancels."""
    peak = np.clip(0, low, high)
    reach = 40 / max(abs(peak), 1)
    ends = max(low - peak, -reach), min(high - peak, reach)
    area = integrate.quad(lambda x: np.exp(-x * (peak + x / 2)), *ends, epsabs=0, epsrel=1e-12)[0]
    return np.log(area) + stats.norm.logpdf(peak)


def draw(low, high, n=5000):
    bits = bits_of(_kept_alive := np.random.default_rng(0))
    return np.array([truncated_normal(low, high, bits) for _ in range(n)])


@both_sides
def test_draws_follow_the_truncated_normal(low, high):
    draws = draw(low, high)
    assert np.all((low <= draws) & (draws <= high))
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 1e-4


def test_an_exponential_proposal_that_is_never_rejected_would_fail():
    proposals = 1 + np.random.default_rng(0).exponential(2 / (1 + np.sqrt(5)), 5000)
    assert stats.kstest(proposals, stats.truncnorm(1, INF).cdf).pvalue < 1e-4


@pytest.mark.parametrize("end", [1e7, 1e8, 1e15, 1e200])
def test_draws_return_from_absurdly_far_tails(end):
    np.testing.assert_allclose(draw(end, INF, 20), end, rtol=1e-12)
    np.testing.assert_allclose(draw(-INF, -end, 20), -end, rtol=1e-12)


@pytest.mark.parametrize("point", [-50.0, 0.0, 0.3])
def test_an_interval_without_width_gives_its_point(point):
    assert draw(point, point, 1) == point


def test_nan_gives_nan_instead_of_looping():
    assert np.isnan(draw(np.nan, np.nan, 1))


@both_sides
def test_log_mass(low, high):
    assert log_mass(low, high) == pytest.approx(integrated_log_mass(low, high), abs=1e-8)


@pytest.mark.parametrize("end", [-40.0, -3.0, 0.0, 24.999, 25.0, 38.0, 1e4, 1e100])
def test_log_mass_of_a_tail(end):
    expected = pytest.approx(stats.norm.logsf(end), rel=1e-12, abs=1e-15)
    assert log_mass(end, INF) == expected
    assert log_mass(-INF, -end) == expected


@both_sides
def test_end_densities(low, high):
    expected = np.exp(stats.norm.logpdf([low, high]) - integrated_log_mass(low, high))
    # Past seven standard deviations on both sides they are taken as 0.
    np.testing.assert_allclose(end_densities(low, high), expected, rtol=1e-8, atol=1e-11)


def test_finite_zeroes_only_infinite_ends():
    assert [finite(value) for value in (-INF, -2.5, 1e300, INF)] == [0, -2.5, 1e300, 0]


def test_tabled_tails_hold_between_their_nodes_and_at_the_tables_ends():
    ends = np.append(np.random.default_rng(0).uniform(-7, 7.5, 3000), [-6.999999, 6.999999, 7])
    logs = stats.norm.logsf(ends)
    np.testing.assert_allclose([log_mass(end, INF) for end in ends], logs, rtol=1e-10)
    hazards = np.exp(stats.norm.logpdf(ends) - logs)
    np.testing.assert_allclose([end_densities(-INF, -end)[1] for end in ends], hazards, rtol=1e-10)
