"""Standard errors for an estimate that is at the maximum, which is measured and not assumed."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from fpmodel.amcem.stopping.monitor import Monitor
from fpmodel.amcem.trajectory import Entry
from fpmodel.base.arrays import Floats
from fpmodel.data.cohort import Cohort
from fpmodel.marginal.errors import Errors, find_errors
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.matrices import inverse_of, root_of
from fpmodel.marginal.search import Mode
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.parameters import DIFFERENCE_STEP, Parameters, average
from fpmodel.model.priors import FlatPrior
from fpmodel.model.problem import Problem

# In standard errors. Further off, a band about the maximum no longer describes the estimate.
_FARTHEST = 2.0


@attrs.frozen(eq=False)
class ErrorsAtMaximum:
    """When called, works them out or says why there are none. The last entry is the estimate."""

    problem: Problem
    cohort: Cohort
    entries: Sequence[Entry]

    def __call__(self) -> Errors | str:
        problem = self.problem.under(self.problem.prior or FlatPrior())
        estimate = self.entries[-1].parameters
        try:
            mode = find_mode(problem)
            if not problem.prior._is_finite_at(problem, _within_bands(mode)):
                return "the prior has a bound within two standard errors of the estimate"
            if not estimate.is_close(mode.parameters):
                overall, in_a_group = self._overall(mode), self._in_worst_group(problem, mode)
                if not (overall <= 1 and in_a_group <= _FARTHEST):
                    distance = f"{max(overall, in_a_group):.3g} standard errors"
                    return f"the estimate is {distance} from the objective's maximum"
            return self._find(MarginalLikelihood(problem, mode.sites), estimate)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            return f"the objective's maximum could not be found ({error})"

    def _find(self, likelihood: MarginalLikelihood, estimate: Parameters) -> Errors:
        return find_errors(likelihood, estimate, self.cohort)

    def _overall(self, mode: Mode) -> float:
        """The root mean square distance of all k parameters: sqrt(2 (maximum - objective) / k)."""
        fall = max(mode.value - self.entries[-1].diagnostics["log_posterior"], 0)
        return float(np.sqrt(2 * fall / mode.coordinates.size))

    def _in_worst_group(self, problem: Problem, mode: Mode) -> float:
        """The largest |estimate - maximum| / |standard errors| among the `Monitor`'s groups.

        Expectation propagation places the maximum with a bias. The draws place it without one, but
        only from close by, and only within the range of the estimate's Sigma.
        """
        estimate = self.entries[-1].parameters
        maximum = average([entry.maximum for entry in self.entries[len(self.entries) // 3 :]])
        is_singular = estimate.factor.shape[1] < mode.parameters.factor.shape[1]
        monitor = Monitor(problem, mode.parameters)
        pairs = monitor.groups([estimate, mode.parameters if is_singular else maximum])
        distances = [
            np.linalg.norm(pairs[name][1] - pairs[name][0], axis=-1) / (size + 1e-300)
            for name, size in _error_sizes(monitor, mode).items()
        ]
        return float(max(map(np.max, distances)))


def _error_sizes(monitor: Monitor, mode: Mode) -> dict[str, Floats]:
    """The norm of each group's standard errors, by the delta method from EP's curvature."""
    steps = DIFFERENCE_STEP * root_of(inverse_of(mode.curvature))
    moved = [mode.coordinates.at(step).parameters for step in (0 * steps[0], *steps)]
    return {
        name: np.linalg.norm(values[1:] - values[0], axis=(0, -1)) / DIFFERENCE_STEP
        for name, values in monitor.groups(moved).items()
    }


def _within_bands(mode: Mode) -> Iterator[Parameters]:
    """For each coordinate, the likeliest parameters at which it is two standard errors off."""
    covariance, centre = inverse_of(mode.curvature), mode.coordinates.step_to(mode.parameters)
    for direction in covariance / np.sqrt(covariance.diagonal())[:, None]:
        for sign in (-1, 1):
            yield mode.coordinates.at(centre + sign * _FARTHEST * direction).parameters
