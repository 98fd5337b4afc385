"""One outcome's parameters and errors, when the other outcomes are integrated out."""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.errors import Errors
from fpmodel.marginal.joint.errors import JointTangent
from fpmodel.model.joint.problem import JointProblem
from fpmodel.model.joint.structure import JointParameters
from fpmodel.model.likelihoods import Likelihood
from fpmodel.model.likelihoods.visit_effects import WithVisitEffects
from fpmodel.model.parameters import Parameters


@attrs.frozen(eq=False)
class Margin:
    """They are its own, but for two things. Any visit effects become a parameter of its likelihood.
    And a dependent outcome's intercept is that at which its sources are 0, and not at their
    level."""

    problem: JointProblem
    outcome: int

    @property
    def link(self) -> Likelihood:
        link = self.problem.outcomes[self.outcome].link
        return WithVisitEffects(link) if self._has_visit_effects else link

    def parameters(self, joint: JointParameters) -> Parameters:
        own, structure = joint.outcomes[self.outcome], self.problem.structure
        if self._has_visit_effects:
            log_sd = np.log(structure.visit_sds(joint.shared)[self.outcome])
            return attrs.evolve(own, link=np.append(own.link, log_sd))
        if self.outcome in structure.curved:
            return own
        return attrs.evolve(
            own, coef=own.coef - structure.alphas(joint.shared) @ self._levels * self._ones
        )

    def errors(self, errors: Errors, estimate: JointParameters) -> Errors:
        """Along the same axes, so that those of two outcomes still belong together."""
        places = JointTangent(self.problem, estimate, errors.rank).places
        own, structure = estimate.outcomes[self.outcome], self.problem.structure

        def columns(steps: Floats) -> Floats:
            its, shared = steps[..., places[self.outcome]], steps[..., places[-1]]
            if self._has_visit_effects:
                log_sds = shared[..., structure.places["log_visit_sd"]]
                log_sd = log_sds[..., structure.with_visit_effects.tolist().index(self.outcome)]
                return np.insert(its, len(own.locations) - len(own.link_coef), log_sd, axis=-1)
            by_association = (self._levels * structure.association_units)[structure.learned]
            shift = shared[..., structure.places["association"]] @ by_association
            its[..., : own.coef.size] -= np.multiply.outer(shift, self._ones.ravel())
            return its

        panel = self.problem.outcomes[self.outcome].panel
        most = max(panel.n_subjects - panel.design.shape[1], 1)
        return errors._replace(
            offset=columns(errors.offset),
            axes=columns(errors.axes),
            predictive_axes=columns(errors.predictive_axes),
            n_locations=len(own.locations) + self._has_visit_effects,
            degrees_of_freedom=float(min(errors.degrees_of_freedom, most)),
            unshrunk=None,
        )

    @property
    def _has_visit_effects(self) -> bool:
        return self.outcome in self.problem.structure.with_visit_effects

    @property
    def _levels(self) -> Floats:
        """(association,): the level of its source, or 0 if it is in another outcome's formula."""
        structure = self.problem.structure
        return np.array(
            [
                structure.levels[a.source] * (a.target == self.outcome)
                for a in structure.associations
            ]
        )

    @property
    def _ones(self) -> Floats:
        """The B whose mean is 1 for all subjects at all times."""
        own = self.problem.outcomes[self.outcome]
        return np.outer(own.projection.sum(axis=1), own.constant_weights)
