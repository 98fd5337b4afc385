"""The coefficient curves that are reported, for any parameters."""

from typing import Literal

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.data.design import Design
from fpmodel.model.links.base import noise_of
from fpmodel.model.mean import row_curves
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

Scale = Literal["standardized", "link", "raw"]


def scale_named(scale: str | None, standardized: bool = True) -> Scale:
    """The scale that a call's `scale=` and `standardized=` ask for."""
    if scale not in (None, "standardized", "link"):
        raise ValueError(f'scale must be "standardized" or "link", not {scale!r}')
    if scale and not standardized:
        raise ValueError("standardized=False asks for the raw scale, so leave scale= out")
    return "link" if scale == "link" else "standardized" if standardized else "raw"


def column_curves(
    problem: Problem, parameters: Parameters, unit: Floats, scale: Scale = "standardized"
) -> Floats:
    """(column, time): the curve of each column of the subjects' design, and then of the rows'."""
    process, is_open = problem.process, problem.link.standardized
    curves = process.coef(unit, parameters, is_open and scale != "raw")
    if parameters.row_coef.size:
        values = process.basis.evaluate(unit)
        rows = row_curves(problem.panel.layout, values, parameters.row_coef)
        if is_open and scale == "raw":
            rows = rows * np.sqrt(parameters.variances(values))
        curves = np.vstack([curves, rows])
    return curves / link_unit(problem, parameters) if scale == "link" else curves


def coef_curves(
    design: Design,
    problem: Problem,
    parameters: Parameters,
    unit: Floats,
    scale: Scale = "standardized",
) -> Floats:
    """(term, time), at times on [0, 1]. On the standardized scale, alpha(t) of equation (14)."""
    return design.to_terms @ column_curves(problem, parameters, unit, scale)


def link_unit(problem: Problem, parameters: Parameters) -> float:
    """One unit of the link's scale, on the identified scale."""
    if not problem.link.standardized:
        return 1.0
    return float(np.sqrt(parameters.noise_variance)) * noise_of(problem.link).link_unit
