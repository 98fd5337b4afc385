"""Whole sets of parameters drawn from the estimates' normal law.

The law holds to first order, but a draw goes a long way, and a log variance that the data leave
open would overflow. So a draw takes a path that sets out in the same direction and bends less.
"""

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.errors import coordinates_of
from fpmodel.model.parameters import Parameters, joined
from fpmodel.model.problem import Problem
from fpmodel.model.structure import FreeStructure

# The largest standard deviation of a relative change in the variances. Where the data leave one
# open, the information says only that it is large.
_WIDEST = 1.0


def draw_parameters(
    problem: Problem, estimate: Parameters, offset: Floats | float, axes: Floats, normals: Floats
) -> list[Parameters]:
    """One set for each row of `normals`, from the law `offset` + z @ `axes`."""
    coordinates = coordinates_of(problem, estimate)
    size = coordinates.n_locations
    turn, reach, _ = np.linalg.svd(axes[:, size:])
    axes = turn.T @ axes
    axes[: len(reach)] /= np.maximum(reach / _WIDEST, 1)[: len(axes), None]
    units = [*map(FreeStructure, coordinates.origin.by_unit)]

    def at(step: Floats) -> Parameters:
        moved, found = coordinates.expanded(step)[0].by_unit, []
        for unit, structure, own in zip(
            moved, units, np.split(step[size + 1 :], len(units)), strict=True
        ):
            components, change = structure.principal(own)
            triangle = np.tril(change, -1) + np.diag(np.sqrt(_ratio(np.diag(change))))
            half = components @ triangle
            found.append(attrs.evolve(unit, covariance=half @ half.T))
        return joined(found)

    return [*map(at, offset + normals @ axes)]


def _ratio(change: Floats) -> Floats:
    """Like exp near 0, and positive, but growing only in proportion."""
    return np.exp(np.arcsinh(change))
