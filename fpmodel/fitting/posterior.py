"""The posterior's draws, and what they answer."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import attrs
import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.model.bases import time_rule
from fpmodel.model.parameters import Parameters, average
from fpmodel.posterior.nuts import STATISTICS
from fpmodel.results.answers import Answers
from fpmodel.results.arviz import as_arviz
from fpmodel.results.arviz.parameters import groups_of
from fpmodel.results.chains import Diagnosis, diagnose, rectangle
from fpmodel.results.distribution import Quantity
from fpmodel.results.history import parameters_at
from fpmodel.results.record import Record
from fpmodel.results.sampled import SampledLaw
from fpmodel.results.summary import Summary, describe_units, summarize
from fpmodel.storage import netcdf

# Draws that forecasts are averaged over. They leave an error of a tenth of the parameters' part.
_N_FORECASTERS = 100


class Posterior(Answers):
    """What `Fit.sample` returns. Its methods are called as those of `Fit` are.

    An estimate is a posterior mean, which for a ratio is geometric. `se` is the posterior standard
    deviation, and limits are quantiles. The `p_value` of a comparison is twice the posterior chance
    that it has the other sign.
    """

    def __init__(self, record: Record, draws: xr.Dataset) -> None:
        self._fitted, self._draws = record, draws
        self._sets = [parameters_at(draws, index) for index in range(draws.sizes["draw"])]
        self._record = attrs.evolve(record, centre=average(self._sets))

    @property
    def has_errors(self) -> bool:
        """Always True."""
        return True

    @property
    def seed(self) -> int:
        """The seed that repeats these draws, also when none was given."""
        return int(self._draws.attrs["seed"])

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.01, with 400 effective draws and under 0.5% divergent."""
        return self._diagnosis.converged

    def fpca(
        self,
        times: Any = None,
        *,
        n_components: int | None = None,
        standardized: bool = True,
        unit: str | None = None,
        level: float = 0.95,
    ) -> xr.Dataset:
        """As `Fit.fpca`, for the posterior mean of the covariance, and with limits.

        `eigenvalue`, `share` and `eigenfunction` each have a `_lower` and an `_upper` limit. Every
        draw's components are first given the order and the signs that match these best.
        """
        check_between("level", level, 0, 1)
        found = super().fpca(times, n_components=n_components, standardized=standardized, unit=unit)
        problem, length, own = (
            self._record.problem,
            self._record.schema.axis.length,
            self._unit(unit),
        )
        (nodes, weights), count = time_rule(problem.process.basis), found.sizes["component"]
        places = np.concatenate([nodes, self._record.times(times)[1]])

        def components(at: Parameters) -> tuple[Floats, Floats]:
            sizes, functions, _ = problem.components(at, standardized, own)
            missing = problem.n_basis - len(sizes)
            functions = (problem.values(places, at, standardized) @ functions).T
            return np.pad(sizes, (0, missing)), np.pad(functions, ((0, missing), (0, 0)))

        def aligned(at: Parameters) -> Floats:
            sizes, functions = components(at)
            products = reference @ functions[:, : len(nodes)].T
            rows, order = linear_sum_assignment(products**2, maximize=True)
            signs = np.where(products[rows, order] < 0, -1, 1)[:, None] / np.sqrt(length)
            sizes = np.column_stack([sizes * length, sizes / sizes.sum()])[order]
            return np.hstack([sizes, signs * functions[order, len(nodes) :]])

        with self._threads():
            reference = components(self._record.parameters)[1][:count, : len(nodes)] * weights
            ends = np.quantile(
                self._law.values(aligned), [(1 - level) / 2, (1 + level) / 2], axis=0
            )
        for side, end in zip(("lower", "upper"), ends, strict=True):
            for name, column in [
                ("eigenvalue", 0),
                ("share", 1),
                ("eigenfunction", slice(2, None)),
            ]:
                found[f"{name}_{side}"] = found[name].dims, end[:, column]
        return found.assign_attrs(level=level)

    def tests(self, **_: Any) -> NoReturn:  # type: ignore[override]
        """Refused: a posterior that is shrunk toward no effect does not test for one."""
        raise ValueError("a posterior has no tests: use the fit's, or comparisons(over=...)")

    def summary(self) -> Summary:
        """The data, the model, the chains and the main estimates, as text."""
        run = {"Sampler": self._draws.attrs["text"], "Chains": self._diagnosis.text}
        with self._threads():
            return summarize(self, run)

    def to_arviz(self, times: Any = None) -> Any:
        """The draws for ArviZ, as `InferenceData` (0.23) or a `DataTree` (1.x).

        `posterior` has the variables of `Fit.to_arviz(kind="parameters")`, with curves read at
        `times`. There are also `sample_stats`, `observed_data`, `posterior_predictive` for new
        subjects, and each subject's `log_likelihood` with its curves integrated out.
        """
        places = rectangle(self._draws["chain"].values)
        chains = [[self._sets[index] for index in chain] for chain in places]
        with self._threads():
            groups = groups_of(self._record, chains, chains, times, self.seed)
        stats = {name: (("chain", "draw"), self._draws[name].values[places]) for name in STATISTICS}
        coords = {name: groups["posterior"][name] for name in ("chain", "draw")}
        return as_arviz(groups | {"sample_stats": xr.Dataset(stats, coords)})

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `load` opens as a `Posterior`."""
        with self._threads():
            netcdf.write(self._fitted, Path(path), draws=False, posterior=self._draws)

    def __repr__(self) -> str:
        record, panel = self._record, self._record.cohort.panel
        return (
            f"<Posterior {record.schema.design.formula.text!r}, {describe_units(panel.nesting)}, "
            f"{len(self._sets):,} draws, {'converged' if self.converged else 'NOT converged'}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _mean(self, quantity: Quantity) -> Floats:
        return np.asarray(sum(map(quantity, self._sets))) / len(self._sets)

    @property
    def _forecasters(self) -> Sequence[Parameters]:
        return self._sets[:: -(-len(self._sets) // _N_FORECASTERS)]

    @cached_property
    def _law(self) -> SampledLaw:
        return SampledLaw(self._record, self._record.parameters, self._sets)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        with self._threads():
            return diagnose(self._record, self._sets, self._draws)
