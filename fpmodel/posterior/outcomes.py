"""The density of several outcomes' parameters and effects."""

from typing import Any

import numpy as np

from fpmodel.base.arrays import Floats, offsets_of
from fpmodel.marginal.joint.information import information_of
from fpmodel.marginal.likelihood import Evaluation, MarginalLikelihood
from fpmodel.model.joint.coordinates import JointCoordinates
from fpmodel.model.priors.penalty_groups import VAGUE
from fpmodel.posterior.density import LogDensity
from fpmodel.posterior.noncentred import Located, NoncentredLocations


class JointLogDensity(LogDensity):
    """What `JointFit.log_density` returns. It is called as a `LogDensity` is."""

    def weights(self, vector: Any) -> Floats:
        """(subject, outcome, basis): the weights of the subjects' curves, less their means'."""
        weights = self._effects(vector).weights[0]
        return weights.reshape(len(weights), self._problem.n_outcomes, -1)

    def _about(self, estimate: Any) -> Any:
        problem: Any = self._problem
        return JointCoordinates.about(problem, estimate)

    def _noncentred(self, of_prior: bool) -> Any:
        coordinates: Any = self._coordinates
        information = information_of(MarginalLikelihood(self._problem), coordinates.at_origin)
        return _JointLocations(coordinates, information.own)


class _JointLocations:
    """`NoncentredLocations` for each outcome with a curve, in turn. A dependent outcome keeps its
    fitted smoothing weights, and so its coordinates as they are."""

    def __init__(self, coordinates: JointCoordinates, evaluations: list[Evaluation]) -> None:
        problem, n_means = coordinates.problem, coordinates.places["link"].start
        self.initial, self.prior_sds = np.zeros(n_means), np.full(n_means, VAGUE**-0.5)
        self._parts, hyperparameters = [], []
        ends = offsets_of(np.array(problem.prior.n_hyperparameters(problem.structure)))
        for outcome in problem.structure.curved:
            own, penalty = coordinates.own[outcome], problem.prior.outcomes[outcome]._penalty
            located = NoncentredLocations(own, penalty, evaluations[outcome])
            directions = coordinates.layout.directions[outcome][:, :n_means]
            places = np.flatnonzero(directions.any(axis=0))
            self.initial[places], self.prior_sds[places] = located.initial, located.prior_sds
            self._parts.append(
                (located, places, directions.max(), slice(*ends[outcome : outcome + 2]))
            )
            hyperparameters.append(located.hyperparameters)
        self.hyperparameters = np.concatenate(hyperparameters)

    def at(self, normals: Floats, hyperparameters: Floats) -> Located:
        step, found = normals.copy(), []
        for located, places, unit, its_weights in self._parts:
            found.append(located.at(normals[places], hyperparameters[its_weights]))
            step[places] = found[-1].step / unit

        def pullback(by_step: Floats) -> tuple[Floats, Floats]:
            by_normals, by_hyperparameters = by_step.copy(), np.zeros(len(hyperparameters))
            for each, (_, places, unit, its_weights) in zip(found, self._parts, strict=True):
                by_normals[places], by_hyperparameters[its_weights] = each.pullback(
                    by_step[places] / unit
                )
            return by_normals, by_hyperparameters

        return Located(step, sum(each.log_jacobian for each in found), pullback)
