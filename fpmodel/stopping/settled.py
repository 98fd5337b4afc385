"""When a run has converged, and what its estimate is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpmodel.data.arrays import Floats
from fpmodel.model.parameters import Parameters, average
from fpmodel.model.problem import Problem

MIN_SETTLED = 30
_CHECK_EVERY, _DOUBLE_EVERY = 5, 15
_MAX_EFFORT = 64
_N_BATCHES = 6
# Drift is harmless if this many more iterations of it would stay within the tolerance.
_HORIZON = 100


def default_tolerance(problem: Problem) -> float:
    """A small share of the sampling error, which grows with the basis and falls with N."""
    share = 0.006 * min(problem.n_basis, 20)
    return max(share / float(np.sqrt(min(problem.panel.n_subjects, 400))), 0.0006)


class Monitor:
    """The identified quantities that a run is judged by, in standard deviations of W."""

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        # Evenly spread over the rows, so that a stretch with hardly any data has little say.
        _, values, shares = problem.bins
        self._values = values[np.searchsorted(np.cumsum(shares), (np.arange(24) + 0.5) / 24)]
        self._standardized = problem.link.standardized
        self._sd = np.sqrt(reference.variances(self._values) + reference.noise_variance)

    def groups(self, parameters: Parameters) -> list[Floats]:
        """The mean curves, the covariance, the noise and the link's parameters."""
        covariance = self._values @ parameters.covariance @ self._values.T
        noise, unit, sd = parameters.noise_variance, self._sd.mean(), self._sd
        if self._standardized:
            unit = np.sqrt(1 + noise)
            sd = unit * np.sqrt(np.diag(covariance))
        return [
            (parameters.coef @ self._values.T / sd).ravel(),
            (covariance / np.outer(sd, sd)).ravel(),
            np.array([np.sqrt(noise) / unit]),
            parameters.link / unit,
        ]

    def distance(self, first: list[Floats], second: list[Floats]) -> float:
        """The largest root mean square difference between two results of `groups`."""
        return max(_rms(a - b) for a, b in zip(first, second, strict=True) if a.size)


class Verdict(NamedTuple):
    """`drift` and `monte_carlo_error` are the worst group's; NaN before the first check."""

    converged: bool = False
    drift: float = np.nan
    monte_carlo_error: float = np.nan


class Settling:
    """Collects the iterates made since the constraint stopped changing.

    The first third is discarded, and the estimate is the mean of the rest. It has converged when
    its Monte Carlo error is within the tolerance and the window's two halves differ by no more
    than that error explains. While that error is the obstacle, `effort`, the multiple of the first
    E-steps' draws to make, keeps doubling.
    """

    def __init__(self, problem: Problem, tolerance: float | None) -> None:
        self._problem = problem
        self.tolerance = tolerance or default_tolerance(problem)
        self.iterates: list[Parameters] = []
        self._seen: list[list[Floats]] = []
        self.verdict, self.effort = Verdict(), 1

    def add(self, parameters: Parameters, settled: bool) -> None:
        if not settled:
            self.iterates, self._seen, self.verdict, self.effort = [], [], Verdict(), 1
            return
        if not self.iterates:
            self._monitor = Monitor(self._problem, parameters)
        self.iterates.append(parameters)
        self._seen.append(self._monitor.groups(parameters))
        count = len(self._seen)
        if count >= MIN_SETTLED and count % _CHECK_EVERY == 0:
            groups = [np.array(group) for group in zip(*self._seen[count // 3 :], strict=True)]
            self.verdict = judge([group for group in groups if group.size], self.tolerance)
            if count % _DOUBLE_EVERY == 0 and self.verdict.monte_carlo_error > 0.7 * self.tolerance:
                self.effort = min(2 * self.effort, _MAX_EFFORT)

    def estimate(self, latest: Parameters) -> Parameters:
        iterates = self.iterates[len(self.iterates) // 3 :]
        return self._problem.process.restrict(average(iterates)) if iterates else latest


def judge(groups: Sequence[Floats], tolerance: float) -> Verdict:
    """Each group is (iteration, quantity), and is summed up by root mean squares."""
    half = len(groups[0]) // 2
    drifts = np.array([_rms(g[-half:].mean(axis=0) - g[:half].mean(axis=0)) for g in groups])
    errors = np.array([_error_of_mean(group) for group in groups])
    # The difference of two halves has twice the standard error of their mean.
    allowed = np.minimum(2 * 2 * errors + tolerance * half / _HORIZON, 2 * tolerance)
    converged = bool(np.all(errors <= tolerance) and np.all(drifts <= allowed))
    return Verdict(converged, float(drifts.max()), float(errors.max()))


def _error_of_mean(series: Floats) -> float:
    """From the detrended series, so that drift does not pass for noise.

    It is the larger of two estimates: an AR(1) model's, which is steady in a short window, and
    that of batch means, which sees slower swings too.
    """
    count = len(series)
    steps = np.arange(count) - (count - 1) / 2
    residuals = series - series.mean(axis=0) - np.outer(steps, steps @ series / (steps @ steps))
    variance = np.mean(residuals**2)
    if variance == 0:
        return 0.0
    correlation = np.mean(residuals[1:] * residuals[:-1]) / variance
    # The added term undoes the bias that fitting a line gives the correlation.
    correlation = np.clip(correlation + (2 + 4 * correlation) / count, 0, 0.95)
    by_model = variance * (1 + correlation) / (1 - correlation) / count
    batches = np.array([batch.mean(axis=0) for batch in np.array_split(residuals, _N_BATCHES)])
    return float(np.sqrt(max(by_model, np.mean(batches**2) / (_N_BATCHES - 2))))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
