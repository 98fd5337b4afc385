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
from fpmodel.model.coordinates import Coordinates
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
        problem, estimate = (
            self.problem.under(self.problem.prior or FlatPrior()),
            self.entries[-1].parameters,
        )
        try:
            mode = find_mode(problem)
            if not problem.prior._is_finite_at(problem, _within_bands(mode)):
                return "the prior has a bound within two standard errors of the estimate"
            if not estimate.is_close(mode.parameters):
                overall, in_a_group = self._distances(problem, mode)
                if not (overall <= 1 and in_a_group <= _FARTHEST):
                    distance = f"{max(overall, in_a_group):.3g} standard errors"
                    return f"the estimate is {distance} from the objective's maximum"
            return find_errors(MarginalLikelihood(problem, mode.sites), estimate, self.cohort)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            return f"the objective's maximum could not be found ({error})"

    def _distances(self, problem: Problem, mode: Mode) -> tuple[float, float]:
        """In standard errors: the root mean square over all parameters, and over the worst group.

        Expectation propagation places the maximum with a bias. The draws place it without one, but
        only from close by, and only within the range of the estimate's Sigma.
        """
        estimate, size = self.entries[-1].parameters, mode.coordinates.size
        fall = max(mode.value - self.entries[-1].diagnostics["log_posterior"], 0)
        maximum = average([entry.maximum for entry in self.entries[len(self.entries) // 3 :]])
        is_singular = estimate.factor.shape[1] < mode.parameters.factor.shape[1]
        monitor, errors = Monitor(problem, mode.parameters), _rough_errors(problem, mode)
        in_groups = [
            np.max(
                np.linalg.norm(first - second, axis=-1)
                / (np.linalg.norm(errors[name], axis=-1) + 1e-300)
            )
            for name, (first, second) in monitor.groups(
                [estimate, mode.parameters if is_singular else maximum]
            ).items()
        ]
        return float(np.sqrt(2 * fall / size)), float(max(in_groups))


def _rough_errors(problem: Problem, mode: Mode) -> dict[str, Floats]:
    """Of the `Monitor`'s groups, by the delta method from the curvature at EP's maximum."""
    axes = root_of(inverse_of(mode.curvature))
    moved = [
        mode.coordinates.at(DIFFERENCE_STEP * axis).parameters for axis in (0 * axes[0], *axes)
    ]
    groups = Monitor(problem, mode.parameters).groups(moved)
    return {
        name: np.linalg.norm(each[1:] - each[0], axis=0) / DIFFERENCE_STEP
        for name, each in groups.items()
    }


def _within_bands(mode: Mode) -> Iterator[Parameters]:
    """For each coordinate, the likeliest parameters at which it is two standard errors off."""
    coordinates: Coordinates = mode.coordinates
    covariance, centre = inverse_of(mode.curvature), coordinates.step_to(mode.parameters)
    for direction in covariance / np.sqrt(covariance.diagonal())[:, None]:
        for sign in (-1, 1):
            yield coordinates.at(centre + sign * _FARTHEST * direction).parameters
