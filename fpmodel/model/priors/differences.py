"""Finite differences, which spare a prior's author its derivatives."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import (
    DIFFERENCE_STEP,
    LOCATIONS,
    Gradient,
    Parameters,
    factor_of,
    symmetric_basis,
)
from fpmodel.model.problem import Problem


class _Directions(NamedTuple):
    """`changes` that span a `field` and suit its units, and their dual basis, `duals`."""

    field: str
    changes: Floats
    duals: Floats


def gradient(
    function: Callable[[Parameters], float], problem: Problem, parameters: Parameters
) -> Gradient:
    """By central differences, in those fields that `function` reads."""

    def derivative(field: str, change: Floats) -> float:
        here, step = getattr(parameters, field), DIFFERENCE_STEP * change
        above = function(attrs.evolve(parameters, **{field: here + step}))
        below = function(attrs.evolve(parameters, **{field: here - step}))
        return (above - below) / (2 * DIFFERENCE_STEP)

    result: Gradient = {}
    for each in _directions(problem, parameters):
        # One irregular mixture of the changes tells whether the field is read at all.
        mixture = np.tensordot(np.sqrt(2 + np.arange(len(each.changes))), each.changes, 1)
        if len(each.changes) and derivative(each.field, mixture):
            derivatives = [derivative(each.field, change) for change in each.changes]
            result[each.field] = np.tensordot(derivatives, each.duals, 1)
    return result


def curvature(gradient_at: Callable[[Parameters], Gradient], coordinates: Coordinates) -> Floats:
    """Minus the Hessian, across a step like a standard error, so that a kink gives a finite one."""
    size, lengths = coordinates.size, coordinates.least_errors
    is_read = np.zeros(size, dtype=bool)
    for field in gradient_at(coordinates.origin):
        # The locations move with the noise.
        is_read[coordinates.places[field]] = is_read[coordinates.places["noise_variance"]] = True

    def gradient_after(step: Floats) -> Floats:
        point = coordinates.at(step)
        return point.pullback_fields(gradient_at(point.parameters))

    scaled = np.zeros((size, size))
    for place in np.flatnonzero(is_read):
        step = np.where(np.arange(size) == place, lengths, 0)
        scaled[place] = (gradient_after(-step) - gradient_after(step)) * lengths / 2
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled + scaled.T, posinf=0, neginf=0) / 2)
    vectors = vectors / lengths[:, None]
    return vectors * np.maximum(values, 0) @ vectors.T


def _directions(problem: Problem, parameters: Parameters) -> Iterator[_Directions]:
    units: dict[str, Any] = dict.fromkeys(LOCATIONS, np.sqrt(problem.total_variance(parameters)))
    units["noise_variance"] = parameters.noise_variance
    units["slopes"] = units["groups"] = problem.total_variance(parameters)
    units["process"] = np.where(parameters.process, parameters.process, 1)
    for field, unit in units.items():
        values = np.asarray(getattr(parameters, field))
        entries = np.eye(values.size).reshape(values.size, *values.shape)
        yield _Directions(field, entries * unit, entries / unit)
    yield _Directions("covariance", *_whitened_basis(parameters.covariance))
    if parameters.units.size:
        places = np.eye(len(parameters.units))[:, :, None, None]
        pairs = zip(parameters.units, places, strict=True)
        by_level = [_whitened_basis(each)[:, :, None] * place for each, place in pairs]
        yield _Directions("units", *np.concatenate(by_level, axis=1))


def _whitened_basis(covariance: Floats) -> Floats:
    """L S L' for a basis of the symmetric matrices S, and then the dual basis."""
    factor = factor_of(covariance)
    inverse, basis = np.linalg.pinv(factor), symmetric_basis(factor.shape[1])
    return np.array([factor @ basis @ factor.T, inverse.T @ basis @ inverse])
