"""The likelihood's own parameters and the coefficients of their formulas, under their names."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.design import Design
from fpmodel.data.parameter_design import ParameterDesign
from fpmodel.model.likelihoods.auxiliary import SCALES
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.curves import Quantity

# The scale's name is a key of `SCALES`, or "atanh" for a correlation.
ScaleName = str | None


class Named(NamedTuple):
    """A `quantity` with an entry for each of the `names`, whose errors are normal on a `scale`."""

    names: list[str]
    quantity: Quantity
    scale: ScaleName = None


def likelihood_parameters(design: Design, problem: Problem, estimate: Parameters) -> list[Named]:
    """The named parameters of an average row, and then each formula's coefficients.

    A `Link`'s own parameters are left out, since they are reported as its thresholds.
    """
    link, groups, first = problem.link, [], 0
    for index, name in enumerate(() if link.has_noise else link.parameters):
        scale = link.scales.get(name)
        groups.append(Named([name], partial(_parameter, index, scale), scale))
    for part in design.of_parameters:
        columns = slice(first, first := first + len(part.terms) - 1)
        for index, label in _targets(problem, estimate, part.name):
            quantity = partial(_coefficients, problem, part, columns, index)
            groups.append(Named([f"{label}[{term}]" for term in part.terms], quantity))
    return groups


def at_rows(problem: Problem, estimate: Parameters, link_design: Floats) -> Iterator[Named]:
    """The noise variance, the thresholds and the named parameters at each row of a design."""
    link = problem.link

    def noise(parameters: Parameters) -> Floats:
        variance = problem.auxiliary(parameters, link_design).noise_variance
        return np.broadcast_to(variance, len(link_design))

    def own(index: int, scale: ScaleName, parameters: Parameters) -> Floats:
        value = problem.auxiliary(parameters, link_design).link[index]
        return np.broadcast_to(SCALES[scale].back(value), len(link_design))

    if link.has_noise:
        yield Named(["noise_variance"], noise, "log")
    for index, name in enumerate(_names(problem, estimate)):
        scale = link.scales.get(name)
        label = f"threshold[{name}]" if link.has_noise else name
        yield Named([label], partial(own, index, scale), scale)


def _names(problem: Problem, estimate: Parameters) -> list[str]:
    """Of the entries of `Parameters.link`. Thresholds that are fixed come before those."""
    link = problem.link
    names = list(link.thresholds(estimate.link) if link.has_noise else link.parameters)
    return names[len(names) - len(estimate.link) :]


def _targets(problem: Problem, estimate: Parameters, name: str) -> list[tuple[int, str]]:
    """The parameters that a formula moves, each with a label that tells its scale."""
    link, names = problem.link, _names(problem, estimate)
    if name == "noise" and link.has_noise:
        return [(-1, "log_noise_variance")]
    if link.increasing:
        return [(index, f"log_gap[{each}]") for index, each in enumerate(names)]
    return [
        (list(link.parameters).index(name), "_".join(filter(None, [link.scales.get(name), name])))
    ]


def _parameter(index: int, scale: ScaleName, parameters: Parameters) -> Floats:
    return SCALES[scale].back(parameters.link[[index]])


def _coefficients(
    problem: Problem, part: ParameterDesign, columns: slice, index: int, parameters: Parameters
) -> Floats:
    model = problem.auxiliary_model(parameters)
    own = np.log(np.diff(parameters.link, prepend=0)) if model.increasing else parameters.link
    typical = np.append(own, np.log(parameters.noise_variance))[index]
    return part.transform @ np.append(typical, model.coefficients(parameters)[columns, index])
