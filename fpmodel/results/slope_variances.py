"""The random slopes' standard deviations and correlations, for any parameters."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.design import Design
from fpmodel.data.random_terms import Slope
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.auxiliary import Named
from fpmodel.results.curves import Quantity
from fpmodel.results.scales import Scale, rescaling


def slope_sds(slopes: Sequence[Slope], parameters: Parameters) -> Floats:
    """(slope,): on the identified scale, for a unit of each covariate."""
    n_basis = len(parameters.covariance)
    variances = [parameters.slopes[each.level, k, n_basis + k] for k, each in enumerate(slopes)]
    return np.sqrt(variances) / [each.sd for each in slopes]


def slope_correlations(problem: Problem, slopes: Sequence[Slope], parameters: Parameters) -> Floats:
    """Each slope's with its unit's level, and then those of the `_pairs`.

    The level is the mean of the unit's curve over the rows' times, where the covariates are 0.
    """
    joints = [level.joint for level in problem.at_zero(parameters).levels]
    to_level = np.pad(problem.bins.shares @ problem.bins.values, (0, len(slopes)))
    to_slopes = np.eye(len(to_level))[problem.n_basis :]
    pairs = [(each.level, to_slopes[k], to_level) for k, each in enumerate(slopes)]
    pairs += [(slopes[j].level, to_slopes[j], to_slopes[k]) for j, k in _pairs(slopes)]
    return np.array(
        [
            a @ joints[level] @ b / np.sqrt((a @ joints[level] @ a) * (b @ joints[level] @ b))
            for level, a, b in pairs
        ]
    )


def slope_parameters(design: Design, problem: Problem, scale: Scale) -> Iterator[Named]:
    """`sd[x | id]`, `correlation[x | id]` with the level, and `correlation[x, z | id]`.

    If the groups' covariances differ, each has its own, as in `sd[x | id, arm = a]`.
    """
    if not (slopes := design.random.slopes):
        return

    def sds(parameters: Parameters) -> Floats:
        return slope_sds(slopes, parameters) * rescaling(problem, parameters, np.zeros(1), scale)

    names = [each.name for each in slopes]
    paired = [f"{slopes[j].term}, {names[k]}" for j, k in _pairs(slopes)]
    labels = [f", {design.formula.by} = {label}" for label in design.random.group_labels] or [""]
    for group, label in enumerate(labels):
        yield Named([f"sd[{name}{label}]" for name in names], partial(_of_group, group, sds), "log")
        correlations = partial(_of_group, group, partial(slope_correlations, problem, slopes))
        yield Named(
            [f"correlation[{name}{label}]" for name in names + paired], correlations, "atanh"
        )


def _pairs(slopes: Sequence[Slope]) -> list[tuple[int, int]]:
    """Those of one unit."""
    pairs = combinations(range(len(slopes)), 2)
    return [(j, k) for j, k in pairs if slopes[j].level == slopes[k].level]


def _of_group(group: int, quantity: Quantity, parameters: Parameters) -> Floats:
    return quantity(parameters.by_group[group])
