"""Finite differences, which spare a prior's author its derivatives."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import LOCATIONS, NUDGE, Gradient, Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.structure import GeodesicStructure, symmetric_basis


def derivative(function: Callable[[float], float]) -> float:
    """At 0."""
    return (function(NUDGE) - function(-NUDGE)) / (2 * NUDGE)


def gradient(
    function: Callable[[Parameters], float], problem: Problem, parameters: Parameters
) -> Gradient:
    """In those fields that `function` reads."""

    def along(name: str, change: Floats) -> float:
        here = getattr(parameters, name)
        return derivative(lambda h: function(attrs.evolve(parameters, **{name: here + h * change})))

    found: Gradient = {}
    for name, changes, duals in _directions(problem, parameters):
        # One irregular mixture of the changes tells whether the field is read at all.
        if len(changes) and along(
            name, np.tensordot(np.sqrt(2 + np.arange(len(changes))), changes, 1)
        ):
            found[name] = np.tensordot([along(name, change) for change in changes], duals, 1)
    return found


def curvature(gradient_at: Callable[[Parameters], Gradient], coordinates: Coordinates) -> Floats:
    """Across a step like a standard error, so that a kink gives a finite answer."""
    coordinates = attrs.evolve(coordinates, free=GeodesicStructure)
    size, spreads = coordinates.size, coordinates.spreads
    is_read = np.zeros(size, dtype=bool)
    for name in gradient_at(coordinates.origin):
        is_read[coordinates.places[name]] = True

    def pulled(step: Floats) -> Floats:
        parameters, pullback = coordinates.expanded(step)
        return pullback(gradient_at(parameters))

    scaled = np.zeros((size, size))
    for place in np.flatnonzero(is_read):
        step = np.where(np.arange(size) == place, spreads, 0)
        scaled[place] = (pulled(-step) - pulled(step)) * spreads / 2
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled + scaled.T, posinf=0, neginf=0) / 2)
    vectors = vectors / spreads[:, None]
    return vectors * np.maximum(values, 0) @ vectors.T


def _directions(problem: Problem, parameters: Parameters) -> list[tuple[str, Floats, Floats]]:
    """For each field: changes that span it and suit its units, and their dual basis."""
    units: dict[str, Any] = dict.fromkeys(LOCATIONS, np.sqrt(problem.total_variance(parameters)))
    units |= {"noise_variance": parameters.noise_variance}
    units |= {"process": np.where(parameters.process, parameters.process, 1)}
    found = []
    for name, unit in units.items():
        field = np.asarray(getattr(parameters, name))
        entries = np.eye(field.size).reshape(field.size, *field.shape)
        found.append((name, entries * unit, entries / unit))
    changes, duals = _symmetric(parameters)
    found.append(("covariance", changes, duals))
    if parameters.units.size:
        places = np.eye(len(parameters.units))[:, :, None, None]
        own = [
            _symmetric(u)[:, :, None] * at for u, at in zip(parameters.by_unit, places, strict=True)
        ]
        changes, duals = np.concatenate(own, axis=1)
        found.append(("units", changes, duals))
    return found


def _symmetric(parameters: Parameters) -> Floats:
    factor, inverse = parameters.factor, parameters.to_effects
    basis = symmetric_basis(len(inverse))
    return np.array([factor @ basis @ factor.T, inverse.T @ basis @ inverse])
