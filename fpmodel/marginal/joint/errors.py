"""The errors of several outcomes' estimates, and each outcome's part of them."""

from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.data.joint.visits import JointCohort
from fpmodel.marginal.errors import Errors, errors_at
from fpmodel.marginal.joint.information import information_of, mean_jacobian, subject_roots
from fpmodel.marginal.likelihood import MarginalLikelihood
from fpmodel.marginal.sandwich import Leverages, design_shares
from fpmodel.marginal.tangent import Tangent
from fpmodel.model.joint.coordinates import JointCoordinates
from fpmodel.model.joint.problem import JointProblem
from fpmodel.model.joint.structure import JointParameters


@attrs.frozen(eq=False)
class JointTangent(Tangent):
    """A step holds every outcome's locations, then the rest of each one's own `Tangent`, and last
    the shared parameters."""

    problem: JointProblem
    _estimate: Any
    rank: int | None

    @cached_property
    def own(self) -> list[Tangent]:
        pairs = zip(self.problem.outcomes, self._estimate.outcomes, strict=True)
        return [Tangent(problem, estimate, problem.rank) for problem, estimate in pairs]

    @cached_property
    def estimate(self) -> Any:
        return JointParameters([each.estimate for each in self.own], self._estimate.shared)

    @cached_property
    def places(self) -> list[Ints]:
        """Of each outcome's own step, and last of the shared parameters."""
        n_basis, count = self.problem.n_basis, len(self.own)
        sizes = [len(each.locations) for each in self._estimate.outcomes]
        sizes += [1 + n_basis * (n_basis + 1) // 2] * count + [len(self._estimate.shared)]
        parts = np.split(np.arange(sum(sizes)), offsets_of(np.array(sizes))[1:-1])
        return [*(np.append(parts[k], parts[count + k]) for k in range(count)), parts[-1]]

    def jacobian(self, point: Any) -> Floats:
        *directions, shared = point.coordinates.layout.directions
        result = np.zeros((point.coordinates.size, sum(map(len, self.places))))
        for outcome, own in enumerate(self.own):
            jacobian = own.jacobian(point.points[outcome])
            result[:, self.places[outcome]] = directions[outcome].T @ jacobian
        result[:, self.places[-1]] = shared.T
        return result

    def at(self, step: Floats) -> Any:
        outcomes = [
            own.at(step[places]) for own, places in zip(self.own, self.places, strict=False)
        ]
        return JointParameters(outcomes, self._estimate.shared + step[self.places[-1]])


def find_joint_errors(likelihood: MarginalLikelihood, estimate: Any, cohort: JointCohort) -> Errors:
    """The sandwich is between subjects or clusters, each with all its outcomes.

    There are no augmented equations, since those take each outcome to be missing at random given
    its own values alone.
    """
    problem = likelihood.problem
    assert isinstance(problem, JointProblem)
    point: Any = JointCoordinates.about(problem, estimate.of_full_rank()).at_origin
    information = information_of(likelihood, point)
    shares = np.zeros(cohort.independent.max() + 1)
    for own, members in zip(problem.outcomes, cohort.members, strict=True):
        its_shares = design_shares(own, cohort.independent[members])
        shares[: len(its_shares)] = np.maximum(shares[: len(its_shares)], its_shares)
    errors = errors_at(
        likelihood,
        point,
        cohort,
        score=information.evaluation.score,
        expected=information.matrix,
        to_tangent=JointTangent(problem, estimate, problem.rank).jacobian(point),
        leverages=Leverages(shares, partial(subject_roots, mean_jacobian(point))),
    )
    return errors._replace(n_locations=len(estimate.locations), penalty=None)
