"""Standard errors for an estimate that is at the maximum, which is measured and not assumed."""

from collections.abc import Sequence

import attrs
import numpy as np

from fpmodel.data.cohort import Cohort
from fpmodel.marginal.errors import Errors, find_errors
from fpmodel.marginal.likelihood import Likelihood
from fpmodel.marginal.search import Mode, Search
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Parameters, average
from fpmodel.model.problem import Problem
from fpmodel.priors import FlatPrior
from fpmodel.results.history import Entry
from fpmodel.stopping.monitor import Monitor, rms, standard_errors

# In standard errors. Further off, a band about the maximum no longer describes the estimate.
_FARTHEST = 2.0
# How much lower, for each subject, expectation propagation may put the true maximum than its own.
# It is under 0.01 on public tables, and about 1 where a variance has collapsed.
_BIAS_EACH = 0.02


@attrs.frozen(eq=False)
class ErrorsAtMaximum:
    """When called, works them out or says why there are none. The last entry is the estimate."""

    problem: Problem
    cohort: Cohort
    entries: Sequence[Entry]

    def __call__(self) -> Errors | str:
        problem = self.problem.under(self.problem.prior or FlatPrior())
        try:
            likelihood = Likelihood(problem, sites=find_mode(problem).sites)
            overall, in_a_group = distances_from_maximum(likelihood, self.entries)
            if not (overall <= 1 and in_a_group <= _FARTHEST):
                distance = f"{max(overall, in_a_group):.3g} standard errors"
                return f"the estimate is {distance} from the objective's maximum"
            return find_errors(likelihood, self.entries[-1].parameters, self.cohort)
        except NotImplementedError:
            name = type(problem.link).__name__
            return f"with this few subjects they need {name}.simulate, which is not defined"
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            return f"the objective's maximum could not be found ({error})"


def distances_from_maximum(likelihood: Likelihood, entries: Sequence[Entry]) -> tuple[float, float]:
    """In standard errors: the root mean square over all parameters, and over the worst group.

    Expectation propagation places the maximum with a bias. The draws place it without one, but only
    from close by.
    """
    problem = likelihood.problem
    mode, estimate = find_mode(problem), entries[-1].parameters

    def value(at: Parameters) -> float:
        own = likelihood.total(at, lambda solved: solved.found.log_likelihood.sum())
        return (
            float(own) + mode.correction.value(problem, at) + problem.prior.log_density(problem, at)
        )

    best, own = value(mode.parameters), value(estimate)
    if own > best + _FARTHEST**2 / 2:
        # The search on a large table stops early, and the iterations have gone on climbing.
        mode = Search(problem, problem, problem.family, mode.correction).maximize(
            estimate, problem.prior
        )
        best = value(mode.parameters)
    axes, recent = mode.axes, entries[len(entries) // 3 : -1]
    allowance, sampled = 0.0, mode.parameters
    if recent and all(entry.gradient is not None for entry in recent):
        whitened = axes @ np.mean([entry.gradient for entry in recent], axis=0)
        if rms(whitened) <= 1:
            centre = average([entry.parameters for entry in recent])
            sampled = Coordinates.about(problem, centre).at(whitened @ axes)[0]
            allowance = _BIAS_EACH * problem.panel.n_subjects
    overall = np.sqrt(2 * np.maximum(best - own - allowance, 0) / len(axes))
    return float(overall), _in_groups(problem, estimate, mode, sampled)


def _in_groups(problem: Problem, estimate: Parameters, mode: Mode, sampled: Parameters) -> float:
    """From the nearest point between the two maxima. Each term's curve is a group of its own."""
    approximate, errors = mode.parameters, standard_errors(problem, mode)
    groups = Monitor(problem, approximate).groups([estimate, approximate, sampled])
    shares, distances = np.linspace(0, 1, 11), []
    for name, (here, first, last) in groups.items():
        gaps = here - first - np.multiply.outer(shares, last - first)
        ratios = np.linalg.norm(gaps, axis=-1) / (np.linalg.norm(errors[name], axis=-1) + 1e-300)
        distances.append(ratios.reshape(len(shares), -1))
    return float(np.hstack(distances).max(axis=1).min())
