"""The prior of several outcomes: each one's own, and a normal density on what they share."""

from collections.abc import Sequence
from itertools import tee
from typing import Any, Self

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.joint.structure import Structure
from fpmodel.model.priors.base import AnalyticPrior, Density, Prior
from fpmodel.model.priors.penalty_groups import VAGUE

# Of a pair's Fisher's z, which leaves its correlation nearly uniform.
_CORRELATION_SD = 1.0
# Of each entry of a pair's block about one correlation for all shapes. It is worth 25 subjects.
_SHAPE_SD = 0.2
# The median standard deviation of a count's visit effects, in its unit, and the sd of its log. A
# likelihood's own dispersion can take their place, and then they should be small.
_VISIT_SD, _LOG_VISIT_SD = 0.3, 1.0


def shared_centre(structure: Structure) -> Floats:
    """No association and no correlation."""
    centre = np.zeros(structure.size)
    centre[structure.places["log_visit_sd"]] = np.log(_VISIT_SD)
    return centre


def shared_precision(structure: Structure) -> Floats:
    """A pair's entries are z for those between like shapes and 0 for the others, plus independent
    errors. So their curves are drawn toward having one correlation at all times."""
    places, is_alike = structure.places, structure.curves.is_alike
    diagonal = np.zeros(structure.size)
    diagonal[places["association"]] = VAGUE
    diagonal[places["noise_correlation"]] = _CORRELATION_SD**-2
    diagonal[places["log_visit_sd"]] = _LOG_VISIT_SD**-2
    precision, place = np.diag(diagonal), places["curve_correlation"]
    of_pair = _CORRELATION_SD**2 * np.outer(is_alike, is_alike)
    of_pair += _SHAPE_SD**2 * np.eye(len(is_alike))
    precision[place, place] = np.kron(np.eye(len(structure.curves.pairs)), np.linalg.inv(of_pair))
    return precision


@attrs.frozen(eq=False, repr=False)
class JointPrior(AnalyticPrior):
    """The product of the `outcomes`' priors, and of a normal density with this `precision`.

    Its hyperparameters are those of the outcomes with curves, in turn. `text` names it.
    """

    outcomes: Sequence[Prior]
    precision: Floats
    text: str

    def curvature(self, coordinates: Any) -> Floats:
        pairs = zip(self.outcomes, coordinates.own, strict=True)
        blocks = [*(prior.curvature(own) for prior, own in pairs), self.precision]
        placed = zip(blocks, coordinates.layout.directions, strict=True)
        return np.sum([directions.T @ block @ directions for block, directions in placed], axis=0)

    def lighter(self) -> Self:
        return attrs.evolve(self, outcomes=[each.lighter() for each in self.outcomes])

    def n_hyperparameters(self, structure: Structure) -> list[int]:
        """For each outcome."""
        return [
            len(prior._penalty.hyperparameters) if prior._penalty and k in structure.curved else 0
            for k, prior in enumerate(self.outcomes)
        ]

    def _evaluate(self, problem: Any, parameters: Any, hyperparameters: Floats | None) -> Density:
        structure = problem.structure
        own: list[Any] = [None] * len(self.outcomes)
        if hyperparameters is not None:
            parts = np.split(hyperparameters, np.cumsum(self.n_hyperparameters(structure)))
            own = [parts[k] if k in structure.curved else None for k in range(len(own))]
        densities = [
            prior._density(problem.outcomes[k], parameters.outcomes[k], own[k])
            for k, prior in enumerate(self.outcomes)
        ]
        change = parameters.shared - shared_centre(structure)
        by_shared = -self.precision @ change
        by_hyperparameters = [
            np.broadcast_to(density.by_hyperparameters, len(each))
            for density, each in zip(densities, own, strict=True)
            if each is not None
        ]
        return Density(
            value=sum(each.value for each in densities) + float(by_shared @ change) / 2,
            gradient={"outcomes": [each.gradient for each in densities], "shared": by_shared},
            by_hyperparameters=np.concatenate([np.empty(0), *by_hyperparameters]),
        )

    def _is_finite_at(self, problem: Any, sets: Any) -> bool:
        copies = tee(sets, len(self.outcomes))
        return all(
            prior._is_finite_at(problem.outcomes[k], (each.outcomes[k] for each in copies[k]))
            for k, prior in enumerate(self.outcomes)
        )

    def __repr__(self) -> str:
        return self.text
