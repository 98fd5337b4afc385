"""The marginal log-likelihood of equation (4) by EP, summed over a table's blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.held import Held
from fpmodel.marginal.information import InformationSums, information_sums
from fpmodel.marginal.propagation import TOLERANCE, Approximation, approximate
from fpmodel.model.blocks import Block
from fpmodel.model.model import Model
from fpmodel.model.problem import Problem


class Evaluation(NamedTuple):
    """What a pass over the rows gives.

    Attributes
    ----------
    log_likelihood : float
    score : (entry,)
        As `BlockModel.scores` orders it.
    n_unconverged : int
        The blocks on which EP ran out of sweeps.
    information : InformationSums, optional
    """

    log_likelihood: float
    score: Floats
    n_unconverged: int
    information: InformationSums | None


def evaluate(approximation: Approximation, with_information: bool = False) -> Evaluation:
    panel = approximation.model.block.panel
    return Evaluation(
        log_likelihood=float(approximation.log_likelihoods @ panel.of_units(panel.weights, 0)),
        score=approximation.scores(),
        n_unconverged=int(not approximation.converged),
        information=information_sums(approximation) if with_information else None,
    )


class MarginalLikelihood:
    """It keeps EP's `sites` from its last pass, so that a nearby evaluation takes few sweeps."""

    def __init__(
        self, problem: Problem, sites: Held | None = None, tolerance: float = TOLERANCE
    ) -> None:
        self.problem, self.sites, self._tolerance = problem, sites, tolerance

    def total(self, model: Model, function: Callable[..., Any], *others: Held) -> Any:
        """One pass: the sum of `function(approximation, *others)` over the blocks."""
        visit = partial(_visit, model, self._tolerance, function)
        total, self.sites = self.problem.blocks().sweep(visit, self.sites, *others)
        return total

    def each(self, model: Model, function: Callable[[Approximation], Any]) -> list[Any]:
        return self.total(model, lambda approximation: [function(approximation)])

    def evaluate(self, model: Model, with_information: bool = False) -> Evaluation:
        """Raises FloatingPointError if it is not finite, and then keeps the sites that it had."""
        sites = self.sites
        result = self.total(model, partial(evaluate, with_information=with_information))
        if not (np.isfinite(result.log_likelihood) and np.isfinite(result.score).all()):
            self.sites = sites
            raise FloatingPointError("the log-likelihood is not finite")
        return result


def _visit(
    model: Model,
    tolerance: float,
    function: Callable[..., Any],
    block: Block,
    sites: Floats | None,
    *others: Any,
) -> tuple[Any, Floats]:
    # A line search may try an absurd point, which is judged by its result.
    with np.errstate(all="ignore"):
        approximation = approximate(model.on(block), sites, tolerance)
        return function(approximation, *others), approximation.stored_sites
