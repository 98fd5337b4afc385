"""The fitted curves and their principal components: whole, or for one kind of nested unit."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.data.units import ids_of
from fpmodel.marginal import importance
from fpmodel.model.parameters import Parameters
from fpmodel.model.terms import mean_weights
from fpmodel.results.predictions import predict
from fpmodel.results.record import Record, with_ids


@attrs.frozen(eq=False, slots=False)
class FittedCurves:
    """`unit` counts from the outermost, and None stands for whole curves.

    Whole fitted curves are averaged over the `sets` of parameters, and the rest is at their centre.
    """

    record: Record
    sets: Sequence[Parameters]

    @cached_property
    def weights(self) -> Floats:
        """(subject, column): E[w_i | outcomes], with the mean curve's weights, and any slopes."""
        problem, parameters = self.record.problem, self.record.parameters
        return np.array(importance.map_posteriors(problem, parameters, lambda _, given: given.mean))

    @cached_property
    def _deviations(self) -> list[Floats]:
        """(subject, basis): what each kind of unit adds to the subjects' means, where any slopes'
        covariates are 0."""
        problem, parameters = self.record.problem, self.record.parameters
        levels = importance.unit_effects(problem, parameters)[:-1] if parameters.units.size else []
        to_curves = np.hstack([np.eye(problem.n_basis), problem.slopes_at_zero]).T
        owners, whole = problem.panel.nesting.owners, self.weights @ to_curves
        outer = [each.means[owners(unit)] @ to_curves for unit, each in enumerate(levels)]
        return [*outer, whole - mean_weights(problem.panel.design, parameters) - sum(outer)]

    def fitted(self, times: Any, standardized: bool, unit: int | None) -> xr.DataArray:
        record, nesting = self.record, self.record.cohort.panel.nesting
        unit = nesting.depth - 1 if unit is None else unit
        grid = record.grid(times, subjects=len(record.cohort.ids))
        values = record.problem.values(grid.scaled, record.parameters, standardized)
        design = record.schema.design
        if design.has_row_terms or design.formula.right.bars or len(self.sets) > 1:
            curves = predict(record, record.cohort, times, standardized, self.sets)["latent"].values
        else:
            curves = self.weights @ values.T
        if unit < nesting.depth - 1:
            inner = sum(self._deviations[unit + 1 :]) @ values.T
            offsets = nesting.offsets(unit)
            curves = np.add.reduceat(curves - inner, offsets[:-1]) / np.diff(offsets)[:, None]
        result = xr.DataArray(curves, {"time": grid.labels}, ["subject", "time"], "fitted")
        return with_ids(result, ids_of(record.cohort.ids, nesting, unit))

    def components(
        self, times: Any, standardized: bool, unit: int | None, group: int | None = None
    ) -> xr.Dataset:
        """K(s, t) = sum of lambda_k phi_k(s) phi_k(t), and each unit's expected scores: the
        integrals of phi_k times its deviation from the mean (Yao, Mueller and Wang 2005)."""
        record, nesting = self.record, self.record.cohort.panel.nesting
        grid = record.grid(times)
        values = record.problem.values(grid.scaled, record.parameters, standardized)
        at = record.parameters if group is None else record.parameters.by_group[group]
        pca = record.problem.components(at, standardized, unit)
        if unit is None:
            deviations, unit = np.sum(self._deviations, axis=0), nesting.depth - 1
        else:
            deviations = self._deviations[unit][nesting.offsets(unit)[:-1]]
        length = record.schema.axis.length
        functions = (values @ pca.functions).T / np.sqrt(length)
        variables = {
            "eigenvalue": ("component", pca.eigenvalues * length),
            "share": ("component", pca.eigenvalues / pca.eigenvalues.sum()),
            "eigenfunction": (("component", "time"), functions),
            "score": (("subject", "component"), deviations @ pca.scores * np.sqrt(length)),
        }
        coords = {"component": np.arange(1, len(functions) + 1), "time": grid.labels}
        result = with_ids(xr.Dataset(variables, coords), ids_of(record.cohort.ids, nesting, unit))
        if group is None:
            return result
        panel = record.cohort.panel
        return result.isel(subject=panel.of_units(panel.groups, unit) == group)
