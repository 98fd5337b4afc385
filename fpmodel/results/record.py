"""All that a run leaves behind."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from fpmodel.data.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.data.table import Sample, Schema
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.results.history import parameters_at


@attrs.frozen(eq=False)
class Record:
    """What `Fit` presents and a file stores.

    `settings` are the runner's, with every open choice made. The draws' subjects and observations
    are positions in the sample. The last iteration of `history` holds the estimate.
    """

    schema: Schema
    sample: Sample
    settings: dict[str, Any]
    seed: int
    converged: bool
    status: str
    history: xr.Dataset
    draws: xr.Dataset
    final_draws: xr.Dataset

    @cached_property
    def parameters(self) -> Parameters:
        return parameters_at(self.history, -1)

    @cached_property
    def problem(self) -> Problem:
        return self.problem_on(self.sample.panel)

    def problem_on(self, panel: Panel) -> Problem:
        settings = self.settings
        return Problem(settings["process"], settings["link"], settings["mstep"], panel)

    def values(self, times: Any, standardized: bool = True) -> tuple[np.ndarray, Floats]:
        """The user's `times`, or 101 over the domain, and the scaled basis there."""
        axis = self.schema.axis
        times = axis.grid(101) if times is None else axis.read(times)
        return times, self.unit_values(axis.to_unit(times), standardized)

    def unit_values(self, unit: Floats, standardized: bool = True) -> Floats:
        standardized = standardized and self.problem.link.standardized
        return self.problem.process.values(unit, self.parameters, standardized)

    def observation_coords(self, rows: Any = slice(None)) -> dict[str, Any]:
        """Labels for rows of the sample: their place in the user's table, subject and time."""
        sample = self.sample
        return {
            "observation": sample.positions[rows],
            "observation_subject": ("observation", labels(sample)[sample.panel.owners()[rows]]),
            "observation_time": ("observation", sample.times[rows]),
        }

    def labelled(self, draws: xr.Dataset) -> xr.Dataset:
        """Draws with the user's labels in place of positions."""
        subjects = labels(self.sample)[draws["subject"].values]
        coords = self.observation_coords(draws["observation"].values)
        return draws.assign_coords(subject=subjects, **coords)


def labels(sample: Sample) -> np.ndarray:
    """The subjects' ids, as a coordinate."""
    return sample.ids.to_numpy()
