"""The default rule: stop when the mean of the iterates is precise, and they no longer drift."""

from collections.abc import Sequence

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import whole
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.parameters import Parameters, average
from fpmodel.stopping.base import Progress, StoppingRule, Verdict
from fpmodel.stopping.monitor import LARGE_TABLE, NOISE_WEIGHT, Monitor, rms, start_error
from fpmodel.stopping.partial_steps import inherited_error

# Iterations before the first look: for ArviZ's diagnostics, and to measure an error at all.
_USUAL, _FEWEST = 30, 9
# A look costs about as much as an iteration on a small table. The draws double more rarely, so
# that the window shows what the last doubling did.
_CHECK_EVERY, _DOUBLE_EVERY = 5, 15
_N_BATCHES = 6
# The draws grow until the error is this share of the tolerance, since the error is itself noisy.
_AIM = 0.7
# Ten iterates that still move toward the answer can make the noise look far larger than it is.
_MAX_FIRST_EFFORT = 4
# Drift is harmless if this many more iterations of it would stay within the tolerance.
_HORIZON = 100


@attrs.frozen
class Settled(StoppingRule):
    """Averages the iterates made since the constraint stopped changing, less their first third.

    The run has converged when that mean's Monte Carlo error is within the runner's `tolerance`, and
    the window's two halves differ by no more than that error explains. A run that has come a long
    way must also have made more iterations, in proportion to the log of that distance.

    On a large table, the start itself is the estimate if it is known to be within the tolerance of
    the maximum, and the first iteration shows that the components seek that maximum too.

    Parameters
    ----------
    min_iterations : int
        Settled iterations before the first look; at least 15. Unless it is changed, a table of
        over 262,144 rows needs only 9, or 1 if its start is the estimate.
    max_effort : int
        While Monte Carlo error is the obstacle the draws grow, up to this multiple.
    """

    min_iterations: int = attrs.field(default=_USUAL, validator=whole(15))
    max_effort: int = attrs.field(default=64, validator=whole(1))

    def judge(self, progress: Progress) -> Verdict:
        if self._keeps_start(progress):
            return Verdict(converged=True, reason="the start was already within the tolerance")
        count, tolerance = progress.n_settled, progress.tolerance
        least, every = (
            (_FEWEST, 1) if self._is_hurried(progress) else (self.min_iterations, _CHECK_EVERY)
        )
        if count < least:
            effort = progress.previous.effort if count else 1
            if count == least // 3:
                effort = min(_effort_needed(progress, least - count), self.max_effort)
            reason = (
                f"it takes {least} iterations after the smoothing has frozen to "
                f"judge, and there were {count}. Raise max_iter"
            )
            return Verdict(
                reason=reason,
                effort=effort,
                diagnostics={"drift": np.nan, "monte_carlo_error": np.nan},
            )
        if (count - least) % every:
            return progress.previous
        converged, drift, error = _look(progress)
        effort = progress.previous.effort
        if (count - least) % _DOUBLE_EVERY == 0 and error > _AIM * tolerance:
            effort = min(2 * effort, self.max_effort)
        figures = f"drift {drift:.2g}, Monte Carlo error {error:.2g}, tolerance {tolerance:.2g}"
        if converged and count < (needed := least * _spans_needed(progress)):
            converged = False
            reason = f"it takes {needed:.0f} iterations to forget such a start. Raise max_iter"
        elif converged:
            reason = f"Monte Carlo error {error:.2g}"
        elif error > tolerance:
            reason = f"the estimates are too noisy ({figures}). Raise n_draws or max_iter"
        else:
            reason = (
                f"the estimates still drift ({figures}). Raise max_iter, or give the data less to "
                "decide: a smaller n_basis, fewer terms, or more smoothing"
            )
        diagnostics = {"drift": drift, "monte_carlo_error": error}
        return Verdict(converged=converged, reason=reason, effort=effort, diagnostics=diagnostics)

    def estimate(self, progress: Progress) -> Parameters:
        if self._keeps_start(progress):
            return progress.path[0]
        return average(_window(progress)) if progress.n_settled else progress.path[-1]

    def _is_hurried(self, progress: Progress) -> bool:
        return self.min_iterations == _USUAL and progress.problem.panel.n_rows > LARGE_TABLE

    def _keeps_start(self, progress: Progress) -> bool:
        """With dense rows the chains mix slowly, and would only add noise to such a start."""
        problem, is_tried = progress.problem, progress.is_plain and progress.n_settled > 0
        if not (is_tried and self._is_hurried(progress) and problem.prior):
            return False
        gap = progress.distance(progress.path[0], find_mode(problem).parameters)
        return gap + start_error(problem) <= progress.tolerance


def _effort_needed(progress: Progress, window: int) -> int:
    """For the first window to be precise enough, judging by the iterates that it will discard."""
    path = progress.path[-progress.n_settled :]
    if len(path) <= _N_BATCHES:
        return 1
    error = max(map(_error_of_mean, _watched(progress, path)))
    effort = (error / progress.tolerance / _AIM) ** 2 * len(path) / window
    return int(np.clip(np.round(effort), 1, _MAX_FIRST_EFFORT))


def _spans_needed(progress: Progress) -> float:
    """Of `min_iterations` each, in which what is left of the start may fall by only 1 / e."""
    groups = _watched(progress, [progress.path[-progress.n_settled - 1], progress.path[-1]])
    moved = max(rms(last - first) for first, last in groups)
    return float(np.log(max(moved / progress.tolerance, 1))) - 1


def _watched(progress: Progress, path: Sequence[Parameters]) -> list[Floats]:
    """Each group as (iterate, quantity)."""
    groups = Monitor(progress.problem, path[0]).groups(path)
    groups["noise"] *= NOISE_WEIGHT
    return [group.reshape(len(path), -1) for group in groups.values()]


def _window(progress: Progress) -> Sequence[Parameters]:
    return progress.path[progress.n_settled // 3 - progress.n_settled :]


def _look(progress: Progress) -> tuple[bool, float, float]:
    window, count, tolerance = _window(progress), progress.n_settled, progress.tolerance
    steps = progress.diagnostics[-count:]
    sizes = np.array([each.get("mstep_step_size", 1.0) for each in steps])
    pace = float(sizes[-len(window) :].mean())
    inherited = 0.0
    if pace < 1:
        groups = _watched(progress, progress.path[-count - 1 :])
        draws = [each["n_draws"] for each in steps]
        inherited = inherited_error(groups, sizes, np.array(draws), len(window))
    return steadiness(_watched(progress, window), tolerance, pace, inherited)


def steadiness(
    groups: Sequence[Floats], tolerance: float, pace: float = 1.0, inherited: float = 0.0
) -> tuple[bool, float, float]:
    """Whether all groups (iteration, quantity) have converged; the worst drift and error.

    `pace` is the share of a full step that an iteration takes, and `inherited` the error that such
    partial steps hide.
    """
    half = len(groups[0]) // 2
    drifts = np.array([rms(g[-half:].mean(axis=0) - g[:half].mean(axis=0)) for g in groups])
    errors = np.array([_error_of_mean(group) for group in groups])
    # The difference of two halves has twice the standard error of their mean.
    by_chance, error = np.maximum(2 * 2 * errors, inherited), max(float(errors.max()), inherited)
    allowed = np.minimum(by_chance + tolerance * pace * half / _HORIZON, 2 * tolerance)
    return bool(error <= tolerance and np.all(drifts <= allowed)), float(drifts.max()), error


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
