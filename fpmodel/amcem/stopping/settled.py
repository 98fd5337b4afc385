"""The default rule: stop when the Newton decrement at the mean of the iterates is small."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from attrs.validators import optional

from fpmodel.amcem.stopping.base import Progress, StoppingRule, Verdict
from fpmodel.amcem.stopping.monitor import is_large, usual_error
from fpmodel.base.arrays import Floats
from fpmodel.base.validators import whole
from fpmodel.model.parameters import Parameters, average

# Iterations before the first look, which leave ArviZ two halves of four iterates.
_USUAL = 12
# The share of their error that the slowest directions lose in one of EM's own steps.
_EM_PACE = 1 / 30
# Valid samplers keep the mean of `stein_discrepancy` within 0.03 on the public tables, and within
# 0.1 where they mix slowly.
_MAX_DISCREPANCY = 0.2


class _Look(NamedTuple):
    """Two measures of the Newton decrement at the estimate, in the tolerance's units."""

    monte_carlo_error: float
    drift: float


@attrs.frozen
class Settled(StoppingRule):
    """Averages the iterates made since the constraint stopped changing, less their first third.

    On a table of over 262,144 rows, it leaves out their first half.

    A Newton step's length in standard errors is the Newton decrement of the point that it left. The
    run has converged when the decrement that this implies for the mean is within the runner's
    `tolerance`. It is measured twice: from the steps, which are Monte Carlo noise once the run has
    arrived, and from the drift between the window's two halves.

    A run that stands still has not converged if its draws do not follow their target, if its steps
    keep failing, or if it has ended clearly below its start.

    Parameters
    ----------
    min_iterations : int, optional
        Settled iterations before the first look; at least 3. By default 12, or 1 for a table of
        over 262,144 rows.
    max_effort : int
        While Monte Carlo error is the obstacle the draws grow, up to this multiple.
    """

    min_iterations: int | None = attrs.field(default=None, validator=optional(whole(3)))
    max_effort: int = attrs.field(default=64, validator=whole(1))

    def judge(self, progress: Progress) -> Verdict:
        count, tolerance = progress.n_settled, progress.tolerance
        least = self.min_iterations or (1 if is_large(progress.problem.panel) else _USUAL)
        if count < least:
            reason = (
                f"it takes {least} iterations after the smoothing has frozen to judge, and there "
                f"were {count}. Raise max_iter"
            )
            return Verdict(reason=reason, diagnostics=_Look(np.nan, np.nan)._asdict())

        look, effort = _look(progress), progress.previous.effort
        diagnostics = look._asdict()
        if fault := _fault_of_draws(progress):
            return Verdict(stop=True, failed=True, reason=fault, diagnostics=diagnostics)
        if max(look) <= tolerance:
            if fault := _fault_of_estimate(progress):
                return Verdict(stop=True, failed=True, reason=fault, diagnostics=diagnostics)
            reason = f"Monte Carlo error {look.monte_carlo_error:.2g}"
            return Verdict(converged=True, reason=reason, diagnostics=diagnostics)

        figures = f"drift {look.drift:.2g}, Monte Carlo error {look.monte_carlo_error:.2g}"
        figures += f", tolerance {tolerance:.2g}"
        reason = (
            f"the estimates still drift ({figures}). Raise max_iter, or give the data less to "
            "decide: a smaller n_basis, fewer terms, or more smoothing"
        )
        if look.monte_carlo_error > tolerance:
            reason = f"the estimates are too noisy ({figures}). Raise n_draws or max_iter"
            if count % _USUAL == 0:
                growth = math.ceil(look.monte_carlo_error / tolerance)
                effort = min(growth * effort, self.max_effort)
        elif count % _USUAL == 0 and progress.takes_newton_steps:
            # Newton's steps arrive in a few iterations, so they are waiting for the chains.
            effort = min(2 * effort, self.max_effort)
        return Verdict(reason=reason, effort=effort, diagnostics=diagnostics)

    def estimate(self, progress: Progress) -> Parameters:
        return average(_window(progress)) if progress.n_settled else progress.path[-1]


def _window(progress: Progress) -> Sequence[Parameters]:
    """On a large table the first steps undo EP's bias, and the run is short."""
    count = progress.n_settled
    length = max(count // 2, 1) if is_large(progress.problem.panel) else count - count // 3
    return progress.path[-length:]


def _recent(progress: Progress, name: str, default: float = 0.0) -> Floats:
    """A number of the history, for each iteration that made an iterate of the window."""
    return np.array(
        [each.get(name, default) for each in progress.diagnostics[-len(_window(progress)) :]]
    )


def _look(progress: Progress) -> _Look:
    """Newton's iterates are nearly independent. So if a step between two has the decrement d, the
    mean of k has about d / sqrt(2 k), and so has half the difference between two halves' means.

    A step that goes only a share of the way is divided by that share. The distance that is left to
    go is then the pace of the drift over that share.
    """
    count, metric = len(_window(progress)), progress.newton_metric
    shares = _recent(progress, "mstep_step_size", 1.0)
    positions = np.array([*map(metric.step_to, progress.path[-count - 1 :])])
    squares = metric.decrements(np.diff(positions, axis=0) / shares[:, None]) ** 2
    error = np.sqrt(squares.mean(axis=0) / (2 * count))

    half = len(positions) // 2
    between = positions[-half:].mean(axis=0) - positions[:half].mean(axis=0)
    pace = shares.mean() * (1 if progress.takes_newton_steps else _EM_PACE)
    drift = metric.decrements(between) * max(1 / 2, 1 / (half * pace) if pace < 1 else 0)
    unit = usual_error(progress.problem)
    return _Look(monte_carlo_error=unit * float(error.max()), drift=unit * float(drift.max()))


def _fault_of_draws(progress: Progress) -> str:
    discrepancies = np.nan_to_num(_recent(progress, "stein_discrepancy"))
    # Its variance is at least that of a mean of one squared normal for each independent curve.
    n_draws = np.fmax(_recent(progress, "effective_size"), 1).sum()
    least = 2 / (n_draws * progress.problem.panel.n_subjects)
    by_chance = 3 * np.sqrt(max(discrepancies.var() / len(discrepancies), least))
    if abs(discrepancies.mean()) <= _MAX_DISCREPANCY + by_chance:
        return ""
    return (
        f"the sampler's draws do not follow their target: the curves' variance is off by "
        f"{discrepancies.mean():+.0%}. Run fpmodel.testing.check_sampler on it"
    )


def _fault_of_estimate(progress: Progress) -> str:
    if _recent(progress, "failed_line_searches").mean() > 0.5:
        return (
            "its line searches found no higher point, though the gradient promised one. The "
            "objective may have a bound there, or not be finite: make the prior smooth"
        )
    values = _recent(progress, "log_posterior")
    fall = progress.diagnostics[0].get("log_posterior", 0.0) - values.mean()
    # As much as if every parameter were a standard error away.
    if fall > progress.newton_metric.coordinates.size / 2:
        return (
            f"it has ended {fall:.3g} below its start in log posterior, because the M-step, the "
            "constraint or the process leads away from the maximum. Write that change as a prior"
        )
    return ""
