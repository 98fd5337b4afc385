"""The search for several outcomes' maximum, from each one's own."""

from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.joint.information import information_of
from fpmodel.marginal.likelihood import Evaluation
from fpmodel.marginal.search import Search
from fpmodel.marginal.smoothing import COEF_PENALTY, FittedPrior, completed_prior, find_mode
from fpmodel.model.joint.coordinates import JointCoordinates
from fpmodel.model.joint.prior import JointPrior, shared_centre, shared_precision
from fpmodel.model.joint.problem import JointProblem, dependent_guess
from fpmodel.model.joint.structure import JointParameters
from fpmodel.model.priors import Prior
from fpmodel.model.priors.dispersions import VagueDispersions
from fpmodel.model.priors.penalty import CurvePenalty
from fpmodel.model.problem import Problem


@attrs.frozen
class DependentPrior(FittedPrior):
    """Of an outcome without a curve: the parts of `SmoothPrior` that are not about variances.

    Unless it `smooths`, only the splines of covariates are penalized.
    """

    on_curves: CurvePenalty
    smooths: bool

    @classmethod
    def of(cls, problem: Problem, smooths: bool) -> Self:
        covariance = dependent_guess(problem).covariance
        shape = covariance / problem.typical_variance(covariance)
        penalty = CurvePenalty.of(problem).relative_to(problem, shape)
        penalty = attrs.evolve(penalty, multiplier=COEF_PENALTY)
        return cls(penalty if smooths else penalty.of_kinds("surface", "smooth"), smooths)

    def lighter(self) -> Self:
        return attrs.evolve(self, on_curves=self.on_curves.lighter())

    @cached_property
    def _parts(self) -> list[Prior]:
        return [self.on_curves, VagueDispersions()] if self.smooths else [self.on_curves]


class JointSearch(Search):
    """It revises the dependent outcomes' smoothing weights. The others' are those that each chose
    alone, so that an outcome which is tied to no other is smoothed as it would be then."""

    def __init__(self, problem: JointProblem) -> None:
        super().__init__(problem, problem, problem.family)
        self._outcomes, self._own = problem.outcomes, list[Evaluation]()

    def revised(self, prior: JointPrior, at: Any, _: Evaluation) -> JointPrior:
        priors = [
            each.reweighted(self._outcomes[k], at.outcomes[k], self._own[k])
            if isinstance(each, DependentPrior)
            else each
            for k, each in enumerate(prior.outcomes)
        ]
        return attrs.evolve(prior, outcomes=priors)

    def _about(self, parameters: Any) -> Any:
        assert isinstance(self._problem, JointProblem)
        return JointCoordinates.about(self._problem, parameters)

    def _evaluate(self, origin: Any) -> tuple[Evaluation, Floats]:
        found = information_of(self._likelihood, origin)
        self._own = found.own
        return found.evaluation, found.matrix


def at_mode(problem: JointProblem, prior: Prior) -> JointProblem:
    """The problem under its `JointPrior`, whose maximum `find_mode` then gives.

    Each outcome with curves takes the `prior`, and chooses that prior's settings alone. What the
    outcomes share has a prior too, unless this one leaves the smoothing out.
    """
    structure, priors, starts = problem.structure, [], []
    for outcome, own in enumerate(problem.outcomes):
        if outcome in structure.curved:
            priors.append(completed_prior(prior, own))
            starts.append(find_mode(own.under(priors[-1])).parameters)
        else:
            priors.append(DependentPrior.of(own, smooths=prior._is_proper))
            starts.append(dependent_guess(own))
    precision = shared_precision(structure) * np.float64(prior._is_proper)
    start: Any = JointParameters(starts, shared_centre(structure))
    search = JointSearch(problem)
    mode = search.maximize(start, JointPrior(priors, precision, repr(prior)), search.revised)
    problem.once("smooth fit", lambda: mode)
    return problem.under(mode.prior)
