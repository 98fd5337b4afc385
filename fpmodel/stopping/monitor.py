"""The identified quantities that a run is judged by."""

from collections.abc import Sequence

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.mean import row_curves
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem

_N_TIMES = 24


def default_tolerance(problem: Problem) -> float:
    """A small share of the sampling error, which grows with the basis and falls with N."""
    share = 0.006 * min(problem.n_basis, 20)
    return max(share / float(np.sqrt(min(problem.panel.n_subjects, 400))), 0.0006)


class Monitor:
    """Measures in standard deviations of W, which `reference` gives for an outcome with units."""

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        # Evenly spread over the rows, so that a stretch with hardly any data has little say.
        _, values, shares = problem.bins
        places = np.searchsorted(np.cumsum(shares), (np.arange(_N_TIMES) + 0.5) / _N_TIMES)
        self._problem, self._values = problem, values[places]
        self._sd = np.sqrt(reference.variances(self._values) + reference.noise_variance)

    def groups(self, path: Sequence[Parameters]) -> list[Floats]:
        """The mean curves, covariance, noise, thresholds and row terms: (iterate, quantity)."""
        values, layout = self._values, self._problem.panel.layout
        covariance = values @ np.array([each.covariance for each in path]) @ values.T
        noise = np.array([[each.noise_variance] for each in path])
        unit, sd = np.full_like(noise, self._sd.mean()), np.tile(self._sd, (len(path), 1))
        if self._problem.link.standardized:
            unit = np.sqrt(1 + noise)
            sd = unit * np.sqrt(np.einsum("itt->it", covariance))
        groups = [
            np.array([each.coef for each in path]) @ values.T / sd[:, None],
            covariance / (sd[:, None] * sd[:, :, None]),
            np.sqrt(noise) / unit,
            np.array([each.link for each in path]) / unit,
        ]
        if path[0].row_coef.size:
            root = self._problem.once("row_root", self._row_root)
            curves = [(root @ row_curves(layout, values, each.row_coef)).ravel() for each in path]
            groups.append(np.array(curves) / unit)
        return [group.reshape(len(path), -1) for group in groups if group.size]

    def _row_root(self) -> Floats:
        """A surface's columns are not orthonormal, so its curves count by what they do to W."""
        design = self._problem.panel.row_design
        sizes, axes = np.linalg.eigh(design.T @ design / len(design))
        return (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T

    def distance(self, first: Parameters, second: Parameters) -> float:
        """The largest root mean square difference, over the groups."""
        return max(rms(a - b) for a, b in self.groups([first, second]))


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
