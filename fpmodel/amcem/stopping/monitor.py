"""The identified quantities by which sets of parameters are compared, and the tolerance."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from fpmodel.base.arrays import Floats
from fpmodel.data.panel import Panel
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.terms import row_curves

# With fewer rows, a precise run with a long history costs seconds at most.
LARGE_TABLE = 2**18
_N_TIMES = 24


def is_large(panel: Panel) -> bool:
    return panel.n_rows > LARGE_TABLE


def usual_error(problem: Problem) -> float:
    """A standard error in the tolerance's units: that of a correlation, about 0.8 / sqrt(units)."""
    return float(0.8 / np.sqrt(problem.panel.nesting.n_outermost))


def default_tolerance(problem: Problem) -> float:
    """An eighth of a standard error, or a quarter on a large table."""
    return usual_error(problem) / (4 if is_large(problem.panel) else 8)


class Monitor:
    """Measures in standard deviations of W, which `reference` gives for an outcome with units."""

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        # Evenly spread over the rows, so that a stretch with hardly any data has little say.
        values, shares = problem.bins.values, problem.bins.shares
        places = np.searchsorted(np.cumsum(shares), (np.arange(_N_TIMES) + 0.5) / _N_TIMES)
        self._problem, self._values = problem, values[places]
        self._sd = np.sqrt(reference.variances(self._values) + reference.noise_variance)

    def groups(self, path: Sequence[Parameters]) -> dict[str, Floats]:
        """The mean curves, covariance, noise, and any thresholds and row terms: (iterate, ...)."""
        values, layout = self._values, self._problem.panel.layout
        covariance = values @ np.array([each.covariance for each in path]) @ values.T
        noise = np.array([[each.noise_variance] for each in path])
        unit, sd = np.full_like(noise, self._sd.mean()), np.tile(self._sd, (len(path), 1))
        if self._problem.link.standardized:
            unit, variances = np.sqrt(1 + noise), np.einsum("itt->it", covariance)
            sd = np.sqrt(variances + noise * variances**self._problem.is_pointwise)
        groups = {
            "coef": np.array([each.coef for each in path]) @ values.T / sd[:, None],
            "covariance": (covariance / (sd[:, None] * sd[:, :, None])).reshape(len(path), -1),
        }
        if self._problem.link.has_noise:
            groups["noise"] = np.sqrt(noise) / unit
        if path[0].units.size:
            outer = values @ np.array([each.units[:-1] for each in path]) @ values.T
            outer /= (sd[:, None] * sd[:, :, None])[:, None]
            groups["covariance"] = np.hstack([groups["covariance"], outer.reshape(len(path), -1)])
        if path[0].slopes.size or path[0].groups.size:
            groups["parts"] = self._parts(path) / unit**2
        if path[0].item_coef.size:
            groups["item_coef"] = np.array([each.item_coef for each in path]) / unit
        if path[0].link.size:
            groups["link"] = np.array([each.link for each in path])
            groups["link"] /= unit if self._problem.link.has_noise else 1
        if path[0].link_coef.size:
            groups["link_coef"] = np.array([each.link_coef for each in path])
        if path[0].row_coef.size:
            root = self._problem.once("row_root", self._row_root)
            curves = [root @ row_curves(layout, values, each.row_coef) for each in path]
            groups["row_coef"] = np.array(curves) / unit[:, None]
        return groups

    def _parts(self, path: Sequence[Parameters]) -> Floats:
        """Each part's covariances among its slopes and its curve at a few times."""
        joints = np.array([[part.joint for part in each.parts] for each in path])
        design = block_diag(self._values[2::5], np.eye(joints.shape[-1] - self._problem.n_basis))
        return (design @ joints @ design.T).reshape(len(path), -1)

    def _row_root(self) -> Floats:
        """A surface's columns are not orthonormal, so its curves count by what they do to W."""
        design = self._problem.panel.row_design
        sizes, axes = np.linalg.eigh(design.T @ design / len(design))
        return (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T

    def distance(self, first: Parameters, second: Parameters) -> float:
        """The largest root mean square difference, over the groups."""
        return max(rms(a - b) for a, b in self.groups([first, second]).values())


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
