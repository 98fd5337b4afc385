"""The fitted model."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.seeds import root_seed
from fpmodel.data.units import ids_of
from fpmodel.fitting import sampling
from fpmodel.fitting.posterior import Posterior
from fpmodel.marginal import importance
from fpmodel.model.parameters import Parameters
from fpmodel.posterior.density import LogDensity
from fpmodel.results import new_outcomes
from fpmodel.results.answers import Answers
from fpmodel.results.arviz import as_arviz, check_arguments
from fpmodel.results.arviz.e_step import e_step_groups
from fpmodel.results.arviz.iterates import history_groups
from fpmodel.results.arviz.parameters import parameter_groups
from fpmodel.results.draws import require_draws
from fpmodel.results.history import with_curves
from fpmodel.results.normal import NormalDistribution
from fpmodel.results.record import Record, labelled, with_ids
from fpmodel.results.summary import describe_draws, describe_units, summarize
from fpmodel.storage import netcdf
from fpmodel.storage.components import describe


class Fit(Answers):
    """What `AMCEM.fit` and `load` return.

    Results are in the user's time units, labelled with the user's ids, and on the identified
    scale: K(t, t) = 1 for binary and ordinal outcomes, the outcome's own units for Tobit.
    `standardized=False` gives the raw scale. `times` defaults to 101 points over the domain, and a
    time outside the domain is refused. A fit by visit has no other times than its visits.
    """

    def __init__(self, record: Record) -> None:
        self._record, self._sets = record, [record.parameters]

    @property
    def converged(self) -> bool:
        """Whether the estimates stopped moving by more than Monte Carlo error."""
        return self._record.converged

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `AMCEM`, with every choice that the data made filled in."""
        return dict(self._record.settings)

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, also when none was given."""
        return self._record.seed

    @cached_property
    def history(self) -> xr.Dataset:
        """Over `iteration`: the parameters that each E-step drew at, and its diagnostics."""
        record = self._record
        return with_curves(record.whole_history.copy(deep=True), record.schema, record.problem)

    @cached_property
    def draws(self) -> xr.Dataset:
        """(iteration, chain, draw, ...): `latent`, `weights` and `roughness` of every E-step."""
        record = self._record
        require_draws(record.draws)
        return labelled(record.cohort, record.draws).assign_attrs(kept=describe_draws(record))

    def simulate(
        self,
        table: Any = None,
        seed: int | np.random.Generator | None = None,
        *,
        curves: Any = None,
    ) -> pd.DataFrame:
        """The table with the outcomes of new subjects, drawn from the model at the estimates.

        Parameters
        ----------
        table : optional
            Ids, times, covariates and any columns of limits. It needs no outcomes, and those that
            it has are replaced. By default, the rows and columns that the fit used.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same table.
        curves : optional
            With `table`, as for `AMCEM.fit`.
        """
        with self._record.threads():
            return new_outcomes.simulate(self._record, table, curves, root_seed(seed))

    def log_likelihood(self, table: Any = None, *, curves: Any = None) -> xr.DataArray:
        """(subject,): the marginal log-likelihood of `table`, by default the fitted one.

        With nested units there is one for each outermost unit. They hold no sampling weights, and
        take the curves of any crossed units as known.
        """
        record, cohort = self._record, self._record.read(table, curves)
        if not cohort.panel.n_rows:
            name = record.schema.design.formula.outcome_name
            raise ValueError(f"the table holds no values of the outcome {name!r}")
        with self._record.threads():
            values = importance.log_likelihood(record.problem_on(cohort.panel), record.parameters)
        result = xr.DataArray(values, dims="subject", name="log_likelihood")
        return with_ids(result, ids_of(cohort.ids, cohort.panel.nesting, 0))

    def log_posterior(self) -> float:
        """The objective at the estimate: the marginal log-likelihood plus the log prior."""
        self._record.require_alone("objective: the joint fit has it")
        if self._record.prior is None:
            raise ValueError("this fit is old or was interrupted, and has no record of its prior")
        panel = self._record.cohort.panel
        weighted = self.log_likelihood().values @ panel.of_units(panel.weights, 0)
        return float(weighted) + self._record.prior.log_density

    def log_density(self) -> LogDensity:
        """The joint log density of the parameters and the subjects' effects, for any sampler."""
        with self._record.threads():
            return sampling.density_of(self._record)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int | np.random.Generator | None = None,
        tune: int = 300,
        target_accept: float = 0.8,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Posterior:
        """Draw from the full posterior by NUTS. Ctrl-C returns the draws made so far.

        It needs the extra `posterior`.

        Parameters
        ----------
        draws, chains : int
            Each chain keeps `draws`.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws, with any `n_jobs`.
        tune : int
            The draws with which each chain first tunes its steps.
        target_accept : float
            A value nearer 1 gives shorter steps, and fewer divergences.
        n_jobs : int, optional
            Chains that run at once, each in a process. By default the fit's `n_threads`, or else
            one for each core.
        progress : bool
        """
        settings: dict[str, Any] = {"draws": draws, "tune": tune, "target_accept": target_accept}
        settings |= {"chains": chains, "n_jobs": n_jobs, "progress": progress}
        with self._record.threads():
            return sampling.sample(self._record, root_seed(seed), **settings)

    @property
    def has_errors(self) -> bool:
        """Whether `bands` and its like apply. If not, the summary says why."""
        return not isinstance(self._record.errors, str)

    def with_model_errors(self) -> "Fit":
        """The same fit, with errors that trust the fitted covariance, as a mixed model's do.

        By default they are a sandwich, which stays valid when that covariance is wrong.
        """
        require_model_errors(self._record)
        errors = self._distribution.errors._replace(sandwich=None)
        return Fit(attrs.evolve(self._record, find_errors=errors))

    def summary(self) -> str:
        """The study, its main results, and then how they were found, as text."""
        with self._record.threads():
            return summarize(self)

    def to_arviz(
        self,
        iteration: int | None = None,
        *,
        subjects: Sequence[Any] | None = None,
        kind: Literal["e_step", "history", "parameters"] = "e_step",
        others: Sequence["Fit"] | None = None,
        times: Any = None,
        n_draws: int | None = None,
    ) -> Any:
        """The fit for ArviZ, as `InferenceData` (0.23) or a `DataTree` (1.x).

        Parameters
        ----------
        iteration : int, optional
            For "e_step": which one. By default the last.
        subjects : sequence, optional
            For "e_step": only these ids, which plots need.
        kind : {"e_step", "history", "parameters"}
            "e_step" gives draws of `curve`, `latent` and `roughness` at one iteration's fixed
            parameters, and the parameters' path as `em_history`. The draws are consecutive, so
            their autocorrelation is the sampler's.

            "history" gives the parameters' settled iterates, with a chain for each run. One run
            alone is cut in two halves. Their spread is Monte Carlo noise, not a standard error.

            "parameters" gives independent draws from the estimates' approximate normal
            distribution, with `posterior_predictive`, `observed_data`, and the `log_likelihood` of
            each subject or cluster. **These are not MCMC draws**, so their R-hat and ESS say
            nothing of the fit.
        others : sequence of Fit, optional
            For "history": further runs of this model on this table.
        times : optional
            For "history" and "parameters": where curves are read. By default, up to five times.
        n_draws : int, optional
            For "parameters": draws in each of four chains. By default 250, and fewer for a table of
            over 20,000 rows.
        """
        given = {"others": others, "times": times, "n_draws": n_draws}
        check_arguments(kind, iteration=iteration, subjects=subjects, **given)
        others = [] if others is None else others
        runs = [self, *others] if isinstance(others, Iterable) else [self, others]
        if not all(isinstance(run, Fit) for run in runs):
            raise ValueError("others must be a list of fits")
        with self._record.threads():
            if kind == "history":
                groups = history_groups([run._record for run in runs], times, describe)
            elif kind == "parameters":
                groups = parameter_groups(self._record, self._distribution, times, n_draws)
            else:
                groups = e_step_groups(self._record, self.history, iteration, subjects)
            return as_arviz(groups)

    def save(self, path: str | PathLike[str], *, draws: bool = True) -> None:
        """Write one netCDF file. If that fails, a file already at `path` stays whole.

        `draws=False` leaves out the draws, which are most of the file. The loaded fit then does
        everything but show them, in `draws` or `to_arviz(kind="e_step")`.
        """
        with self._record.threads():
            netcdf.write(self._record, Path(path), draws)

    def __repr__(self) -> str:
        record, panel = self._record, self._record.cohort.panel
        return (
            f"<Fit {record.schema.design.formula.whole_text!r}, "
            f"{type(record.problem.link).__name__}, "
            f"{describe_units(panel.nesting)}, {panel.n_rows:,} rows, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()  # type: ignore[attr-defined]

    def _parameter_draws(self, count: int, rng: np.random.Generator) -> list[Parameters]:
        return self._distribution.draws(count, rng)

    @cached_property
    def _distribution(self) -> NormalDistribution:
        if isinstance(errors := self._record.errors, str):
            raise ValueError(f"this fit has no standard errors: {errors}. Use fpmodel.bootstrap")
        return NormalDistribution(self._record, errors)


def require_model_errors(record: Record) -> None:
    if (cluster := record.schema.cluster) is not None:
        raise ValueError(f"the model knows nothing of {cluster!r}: fit it without cluster=")
    if (weights := record.schema.survey.weights) is not None:
        raise ValueError(f"the model knows nothing of {weights!r}, so only a sandwich holds")
