"""The posterior's draws, and what they answer."""

from abc import ABC, abstractmethod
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
from fpmodel.base.warnings import ConvergenceWarning, warn
from fpmodel.fitting.prior_draws import prior_draws
from fpmodel.model.bases import time_rule
from fpmodel.model.parameters import Parameters, average
from fpmodel.model.process import PrincipalComponents
from fpmodel.posterior.nuts import STATISTICS
from fpmodel.results.answers import Answers
from fpmodel.results.arviz import Groups, as_arviz
from fpmodel.results.arviz.parameters import groups_of, prior_groups
from fpmodel.results.chains import Diagnosis, diagnose, rectangle
from fpmodel.results.history import parameters_at
from fpmodel.results.record import Record
from fpmodel.results.sampled import SampledDistribution
from fpmodel.results.summary import Summary, describe_units, summarize
from fpmodel.storage import netcdf


class FromChains(ABC):
    """What a posterior says of its chains, whether it has one outcome or several."""

    _draws: xr.Dataset
    _sets: list[Any]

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
        """Whether R-hat is at most 1.01, with 400 effective draws in the bulk and in each tail.

        Under 0.5% of the draws may have diverged, and under 0.5% reached the greatest tree depth.
        """
        return self._diagnosis.converged

    @property
    @abstractmethod
    def _diagnosis(self) -> Diagnosis: ...

    @property
    def _chains(self) -> dict[str, str]:
        """The summary's lines on the run."""
        return {"Sampler": self._draws.attrs["text"], "Chains": self._diagnosis.text}

    @property
    def _by_chain(self) -> list[list[Any]]:
        """The draws' parameters, in chains of one length."""
        places = rectangle(self._draws["chain"].values)
        return [[self._sets[index] for index in chain] for chain in places]

    def _warn_of_troubles(self) -> None:
        if troubles := self._diagnosis.troubles:
            warn(". ".join(troubles), ConvergenceWarning)


class Posterior(FromChains, Answers):
    """What `Fit.sample` returns. Its methods are called as those of `Fit` are.

    An estimate is a posterior mean, which for a ratio is geometric. `se` is the posterior standard
    deviation, and limits are quantiles. The `p_value` of a comparison is twice the posterior chance
    that it has the other sign.
    """

    def __init__(self, record: Record, draws: xr.Dataset) -> None:
        self._fitted, self._draws = record, draws
        self._sets = [parameters_at(draws, index) for index in range(draws.sizes["draw"])]
        self._record = attrs.evolve(record, centre=average(self._sets))

    def fpca(
        self,
        times: Any = None,
        *,
        n_components: int | None = None,
        standardized: bool = True,
        unit: str | None = None,
        group: Any = None,
        level: float = 0.95,
    ) -> xr.Dataset:
        """As `Fit.fpca`, for the posterior mean of the covariance, and with limits.

        `eigenvalue`, `share` and `eigenfunction` each have a `_lower` and an `_upper` limit. Every
        draw's components are first given the order and the signs that match these best.
        """
        check_between("level", level, 0, 1)
        pca = super().fpca(
            times, n_components=n_components, standardized=standardized, unit=unit, group=group
        )
        record, problem, unit_index = self._record, self._record.problem, self._unit(unit)
        (nodes, weights), length = time_rule(problem.process.basis), record.schema.axis.length
        scaled, count = record.grid(times).scaled, pca.sizes["component"]
        self._distribution.check_size({"components": count, "times": len(scaled)})

        def components_of(point: Parameters) -> PrincipalComponents:
            index = self._group(group)
            return problem.components(
                point if index is None else point.by_group[index], standardized, unit_index
            )

        def eigenfunctions(point: Parameters, vectors: Floats, places: Floats) -> Floats:
            values = (problem.values(places, point, standardized) @ vectors).T
            return np.pad(values, ((0, problem.n_basis - len(values)), (0, 0)))

        def aligned(draw: Parameters) -> Floats:
            """(component, 2 + time): eigenvalue, share and eigenfunction, in the order that
            maximizes the sum of squared inner products with the reference."""
            components = components_of(draw)
            products = reference @ eigenfunctions(draw, components.functions, nodes).T
            rows, order = linear_sum_assignment(products**2, maximize=True)
            signs = np.where(products[rows, order] < 0, -1, 1)[:, None] / np.sqrt(length)
            functions = signs * eigenfunctions(draw, components.functions, scaled)[order]
            sizes = np.pad(components.eigenvalues, (0, problem.n_basis))
            return np.column_stack([sizes[order] * length, sizes[order] / sizes.sum(), functions])

        with record.threads():
            vectors = components_of(record.parameters).functions
            reference = eigenfunctions(record.parameters, vectors, nodes)[:count] * weights
            draws = self._distribution.values(aligned)
        columns: dict[str, Any] = {"eigenvalue": 0, "share": 1, "eigenfunction": slice(2, None)}
        for side, tail in {"lower": (1 - level) / 2, "upper": (1 + level) / 2}.items():
            for name, column in columns.items():
                pca[f"{name}_{side}"] = pca[name].dims, np.quantile(draws[:, :, column], tail, 0)
        return pca.assign_attrs(level=level)

    def tests(self, **_: Any) -> NoReturn:  # type: ignore[override]
        """Refused: a posterior that is shrunk toward no effect does not test for one."""
        raise ValueError("a posterior has no tests: use the fit's, or comparisons(over=...)")

    def summary(self) -> Summary:
        """The data, the model, the chains and the main estimates, as text."""
        with self._record.threads():
            return summarize(self, self._chains)

    def to_arviz(self, times: Any = None) -> Any:
        """The draws for ArviZ, as `InferenceData` (0.23) or a `DataTree` (1.x).

        `posterior` has the variables of `Fit.to_arviz(kind="parameters")`, with curves read at
        `times`. There are also `sample_stats`, `observed_data`, `posterior_predictive` for new
        subjects, and each subject's `log_likelihood` with its curves integrated out.
        `constant_data` has each row's covariates. `prior` and `prior_predictive` have up to 500
        draws, which take a few seconds, and `log_prior` has its density at the posterior's draws.
        """
        chains = self._by_chain
        with self._record.threads():
            groups = groups_of(self._record, chains, predicting=chains, times=times, seed=self.seed)
        groups |= sampler_groups(self._draws, groups["posterior"])
        with self._record.threads():
            try:
                groups |= prior_groups(self._record, self._prior_draws, groups, self.seed)
            except (ValueError, ImportError) as error:
                warn(f"the prior's draws are left out: {error}")
        return as_arviz(groups)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `load` opens as a `Posterior`."""
        with self._record.threads():
            netcdf.write(self._fitted, Path(path), draws=False, posterior=self._draws)

    def __repr__(self) -> str:
        record, panel = self._record, self._record.cohort.panel
        return (
            f"<Posterior {record.schema.design.formula.text!r}, {describe_units(panel.nesting)}, "
            f"{len(self._sets):,} draws, {'converged' if self.converged else 'NOT converged'}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _parameter_draws(self, count: int, rng: np.random.Generator) -> list[Parameters]:
        return [self._sets[k] for k in np.resize(rng.permutation(len(self._sets)), count)]

    @cached_property
    def _distribution(self) -> SampledDistribution:
        return SampledDistribution(self._record, self._record.parameters, self._sets)

    @cached_property
    def _prior_draws(self) -> list[Parameters]:
        return prior_draws(self._fitted, len(self._sets), self.seed)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        with self._record.threads():
            return diagnose(self._record, self._sets, self._draws)


def sampler_groups(draws: xr.Dataset, posterior: xr.Dataset) -> Groups:
    """`sample_stats`, and `log_prior` if the draws have it."""
    places, dims = rectangle(draws["chain"].values), ("chain", "draw")
    coords = {name: posterior[name] for name in dims}
    stats = {name: (dims, draws[name].values[places]) for name in STATISTICS}
    groups = {"sample_stats": xr.Dataset(stats, coords)}
    if "log_prior" in draws:
        groups["log_prior"] = xr.Dataset(
            {"parameters": (dims, draws["log_prior"].values[places])}, coords
        )
    return groups
