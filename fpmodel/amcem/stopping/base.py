"""The contract of a stopping rule, and the rule that only counts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import attrs

from fpmodel.amcem.stopping.decrement import Metric
from fpmodel.amcem.stopping.monitor import Monitor
from fpmodel.base.validators import whole
from fpmodel.marginal.smoothing import find_mode
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem


@attrs.frozen(kw_only=True)
class Verdict:
    """What a stopping rule makes of a run so far.

    Attributes
    ----------
    converged : bool
        The run ends, and `fit.converged` is true.
    stop : bool
        The run ends, whether or not it has converged. By default, `converged`.
    failed : bool
        It ends because it cannot converge, and a warning gives the `reason`.
    reason : str
        For the summary; and for the warning, if `max_iter` ends the run.
    effort : int
        The next E-step makes this many times `n_draws` draws.
    diagnostics : dict of numbers
        Recorded in `fit.history`.
    """

    converged: bool = False
    stop: bool = attrs.Factory(lambda self: self.converged, takes_self=True)
    failed: bool = False
    reason: str = ""
    effort: int = attrs.field(default=1, validator=whole(1))
    diagnostics: dict[str, float] = attrs.Factory(dict)


@attrs.frozen(eq=False)
class Progress:
    """A run so far, as a stopping rule sees it.

    Attributes
    ----------
    problem : Problem
    path : sequence of Parameters
        The start, and then the result of each iteration.
    n_settled : int
        How many of the last results were made since the constraint stopped changing.
    diagnostics : sequence of dict
        Each iteration's numbers, under their names in `fit.history`.
    tolerance : float
        The runner's.
    previous : Verdict
        The last one given.
    is_plain : bool
        Whether every iteration has only climbed the objective, as the default components do.
    takes_newton_steps : bool
        If not, they are EM's own, which are far shorter.
    """

    problem: Problem
    path: Sequence[Parameters]
    n_settled: int
    diagnostics: Sequence[dict[str, float]]
    tolerance: float
    previous: Verdict
    is_plain: bool = False
    takes_newton_steps: bool = True
    _metric: Metric | None = None

    @property
    def newton_metric(self) -> Metric:
        """The objective's curvature in the last iteration, or before the first at EP's maximum."""
        if self._metric:
            return self._metric
        mode = find_mode(self.problem)
        return Metric(mode.coordinates, mode.curvature)

    @property
    def iteration(self) -> int:
        """The number of iterations made."""
        return len(self.path) - 1

    def distance(self, first: Parameters, second: Parameters) -> float:
        """How far apart two sets of parameters are, in standard deviations of the latent values.

        It is the largest root mean square difference in the mean curves, the covariance, the
        noise, the thresholds or the terms of the row, all on the identified scale.
        """
        return Monitor(self.problem, second).distance(first, second)


class StoppingRule(ABC):
    """Says when a run ends, and what its estimate is.

    Subclass it and write `judge`.
    """

    @abstractmethod
    def judge(self, progress: Progress) -> Verdict:
        """Called at the start, and after every iteration."""

    def estimate(self, progress: Progress) -> Parameters:
        """The parameters to report, however the run ended. By default, the last."""
        return progress.path[-1]


@attrs.frozen
class AfterIterations(StoppingRule):
    """Stop after `n` iterations and report the last, without judging convergence.

    With 0 the fit is its start alone, which by default is a quick, deterministic approximation.

    Parameters
    ----------
    n : int
    """

    n: int = attrs.field(validator=whole(0))

    def judge(self, progress: Progress) -> Verdict:
        if progress.iteration < self.n:
            return Verdict(reason=f"{self.n} iterations were asked for. Raise max_iter above that")
        return Verdict(stop=True, reason="as asked, and convergence was not judged")
