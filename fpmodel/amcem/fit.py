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

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import root_seed
from fpmodel.base.validators import check_whole
from fpmodel.compiled.interrupts import watching
from fpmodel.data.units import ids_of
from fpmodel.marginal import posterior
from fpmodel.results import new_outcomes, predictions
from fpmodel.results.arviz import as_arviz, check_arguments
from fpmodel.results.arviz.e_step import e_step_groups
from fpmodel.results.arviz.iterates import history_groups
from fpmodel.results.arviz.law import parameter_groups
from fpmodel.results.bands import Uncertainty
from fpmodel.results.curves import coef_curves, column_curves, unit_shares
from fpmodel.results.draws import require_draws
from fpmodel.results.history import with_curves
from fpmodel.results.normal_law import NormalLaw
from fpmodel.results.principal import FittedCurves
from fpmodel.results.record import Record, labelled, with_ids
from fpmodel.results.residuals import residuals
from fpmodel.results.scales import Asked, scale_named
from fpmodel.results.summary import describe_draws, describe_units, summarize
from fpmodel.storage import netcdf
from fpmodel.storage.components import describe


class Fit(Uncertainty):
    """What `AMCEM.fit` and `load` return.

    Results are in the user's time units, labelled with the user's ids, and on the identified
    scale: K(t, t) = 1 for binary and ordinal outcomes, the outcome's own units for Tobit.
    `standardized=False` gives the raw scale. `times` defaults to 101 points over the domain, and a
    time outside the domain is refused.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def converged(self) -> bool:
        """Whether the estimates stopped moving by more than Monte Carlo error."""
        return self._record.converged

    @property
    def noise_variance(self) -> float:
        """sigma^2."""
        return self._record.parameters.noise_variance

    @property
    def thresholds(self) -> xr.DataArray:
        """(threshold,): an ordinal link's cut points, the first at 0. Empty for other links."""
        if "thresholds" not in self._record.history:
            return xr.DataArray(np.empty(0), dims="threshold", name="thresholds")
        return self._record.history["thresholds"].isel(iteration=-1, drop=True).copy()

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
        return with_curves(record.history.copy(deep=True), record.schema, record.problem)

    @cached_property
    def draws(self) -> xr.Dataset:
        """(iteration, chain, draw, ...): `latent`, `weights` and `roughness` of every E-step."""
        record = self._record
        require_draws(record.draws)
        return labelled(record.cohort, record.draws).assign_attrs(kept=describe_draws(record))

    def coef(
        self,
        times: Any = None,
        *,
        standardized: bool = True,
        scale: Asked = None,
    ) -> xr.DataArray:
        """(term, time): the coefficient curves.

        `scale="link"` gives them in the units of an ordinary mixed model: probits, log odds, or a
        measured outcome's own units.
        """
        record, design = self._record, self._record.schema.design
        times, unit = record.times(times)
        asked = scale_named(scale, standardized)
        curves = coef_curves(design, record.problem, record.parameters, unit, asked)
        return xr.DataArray(curves, {"term": design.terms, "time": times}, name="coef")

    def surface(
        self,
        name: str,
        s: Any = None,
        times: Any = None,
        *,
        scale: Asked = None,
    ) -> xr.DataArray:
        """(s, time): beta(s, t) of `functional(name)`, per unit of the curve and per unit of s.

        `s` defaults to 101 points over the curves' range. `scale` is as for `coef`.
        """
        record, design = self._record, self._record.schema.design
        known = {each.name: each for each in design.functionals}
        if name not in known:
            raise ValueError(f"the formula has no functional({name}); it has {list(known)}")
        axis, (times, unit) = known[name].axis, record.times(times)
        s = axis.grid(101) if s is None else axis.read(s, "s")
        splines = known[name].values(axis.to_unit(s, f"keep s within the curves of {name!r}"))
        curves = column_curves(record.problem, record.parameters, unit, scale_named(scale))
        surface = splines @ design.to_splines(known[name]) @ curves
        return xr.DataArray(surface, {"s": s, "time": times}, name="surface")

    def covariance(
        self, times: Any = None, *, standardized: bool = True, unit: str | None = None
    ) -> xr.DataArray:
        """(time, other_time): the covariance of the latent curves, without the noise.

        `unit` names one of several nested units, whose covariances add up to the whole curves'.
        """
        record = self._record
        times, places = record.times(times)
        found = record.problem.covariance(places, record.parameters, standardized, self._unit(unit))
        return xr.DataArray(found, {"time": times, "other_time": times}, name="covariance")

    def variance_shares(self, times: Any = None) -> xr.DataArray:
        """(unit, time): each nested unit's share of the latent curves' variance.

        They add up to 1, since the noise is left out. `variance_share_bands` gives their bands.
        """
        record = self._record
        times, places = record.times(times)
        shares = unit_shares(record.problem, record.parameters, places)
        coords = {"unit": list(record.schema.units), "time": times}
        return xr.DataArray(shares, coords, name="variance_share")

    def fpca(
        self,
        times: Any = None,
        *,
        n_components: int | None = None,
        standardized: bool = True,
        unit: str | None = None,
    ) -> xr.Dataset:
        """Principal components of the latent curves, or of one nested `unit`'s, numbered from 1.

        Returns
        -------
        xarray.Dataset
            `eigenvalue` and `share` (component), `eigenfunction` (component, time) and each fitted
            subject's or unit's expected `score` (subject, component). Eigenfunctions have unit norm
            on the user's domain, measured in days for dates and durations.
        """
        if n_components is not None:
            check_whole("n_components", n_components, 1)
        with self._threads():
            found = self._curves.components(times, standardized, self._unit(unit))
        return found.isel(component=slice(n_components))

    def fitted(
        self, times: Any = None, *, standardized: bool = True, unit: str | None = None
    ) -> xr.DataArray:
        """(subject, time): each fitted subject's expected latent curve, given its outcomes.

        It is `predict`'s `latent`, and so includes the terms of the row. For an outer `unit`, it is
        the average over that unit's curves, less what the units within it add.
        """
        with self._threads():
            return self._curves.fitted(times, standardized, self._unit(unit))

    def residuals(self, kind: Literal["latent", "quantile"] = "latent") -> xr.DataArray:
        """(observation,): one for each row used, labelled by its position in the table.

        Parameters
        ----------
        kind : {"latent", "quantile"}
            "latent" is the expected noise W - Z, which for a measured outcome is observed less
            fitted. "quantile" is the randomized quantile residual given the subject's other rows,
            which is standard normal when the model is right.
        """
        with self._threads():
            return residuals(self._record, kind)

    def check(self) -> pd.DataFrame:
        """Where the model misses the data: a row for each comparison, the clearest misses first.

        Each outcome is compared with its forecast from the subject's earlier outcomes, so dropout
        that depends on those raises no alarm. A large table is checked on some of its subjects.

        Returns
        -------
        pandas.DataFrame
            `what` is compared, in which `group` and at which `time`, on how many `rows`. The
            `size` of a "mean" is outcomes less forecasts, in the units of `coef`, which are also
            those of a "bend" or an "interaction" that the formula leaves out. "grades" is a share
            of rows less its forecast, and "runs" the correlation of successive errors. A measured
            outcome's residuals also have a "spread" (their sd over the expected one), a "skew"
            (their skewness) and "tails" (their share beyond 3 sd), and an "outlier" names a wild
            row. "units" is the sd of outer units' curves over the fitted one. `z` is for one
            comparison, and `p_value` allows for them all. A miss is `flagged` if it is clear and
            material, unless an outlier or long runs can explain it.
        """
        return self._record.check.copy()

    def predict(
        self, table: Any = None, times: Any = None, *, standardized: bool = True, curves: Any = None
    ) -> xr.Dataset:
        """Curves of the subjects in `table`, given their covariates and any outcomes there.

        A subject with no outcomes needs one row of covariates. Without a subject column, each row
        is a subject, labelled by the index. The default is the fitted table. `curves` is as for
        `AMCEM.fit`. With nested units, a curve is predicted from all rows of its outermost unit.

        A covariate that changed in the fit keeps its latest value until the subject's next row, and
        rows without an outcome give its future values. Outside a subject's rows the result is NaN,
        with a warning. In a table without times, its one value holds throughout.

        Returns
        -------
        xarray.Dataset
            Over (subject, time): `latent` and `latent_sd`, the curve's mean and uncertainty;
            `probability`, the subject's own chance of the event; and `population_probability`, the
            average over all subjects with the same covariates. An ordinal link adds `level`.
        """
        with self._threads():
            return predictions.predict(
                self._record, self._record.read(table, curves), times, standardized
            )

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
        with self._threads():
            return new_outcomes.simulate(self._record, table, curves, root_seed(seed))

    def log_likelihood(self, table: Any = None, *, curves: Any = None) -> xr.DataArray:
        """(subject,): the marginal log-likelihood of `table`, by default the fitted one.

        With nested units there is one for each outermost unit.
        """
        record, cohort = self._record, self._record.read(table, curves)
        if not cohort.panel.n_rows:
            name = record.schema.design.formula.outcome_name
            raise ValueError(f"the table holds no values of the outcome {name!r}")
        with self._threads():
            values = posterior.log_likelihood(record.problem_on(cohort.panel), record.parameters)
        found = xr.DataArray(values, dims="subject", name="log_likelihood")
        return with_ids(found, ids_of(cohort.ids, cohort.panel.nesting, 0))

    def log_posterior(self) -> float:
        """The objective at the estimate: the marginal log-likelihood plus the log prior."""
        if self._record.prior is None:
            raise ValueError("this fit is old or was interrupted, and has no record of its prior")
        return float(self.log_likelihood().sum()) + self._record.prior.log_density

    @property
    def has_errors(self) -> bool:
        """Whether `bands` and its like apply. If not, the summary says why."""
        return not isinstance(self._record.errors, str)

    def with_model_errors(self) -> "Fit":
        """The same fit, with errors that trust the fitted covariance, as a mixed model's do.

        A fit's own are a sandwich, which stays valid when that covariance is wrong.
        """
        if (cluster := self._record.schema.cluster) is not None:
            raise ValueError(f"the model knows nothing of {cluster!r}: fit it without cluster=")
        errors = self._law.errors._replace(sandwich=None)
        return Fit(attrs.evolve(self._record, find_errors=errors))

    def summary(self) -> str:
        """The data, the model, the run and the main estimates, as text."""
        with self._threads():
            return summarize(self._record, self if self.has_errors else None)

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
            parameters, and the parameters' path as `em_history`.

            "history" gives the parameters' settled iterates, with a chain for each run. One run
            alone is cut in two halves. Their spread is Monte Carlo noise, not a standard error.

            "parameters" gives independent draws from the estimates' approximate normal law, with
            `posterior_predictive`, `observed_data`, and the `log_likelihood` of each subject or
            cluster. **These are not MCMC draws**, so their R-hat and ESS say nothing of the fit.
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
        with self._threads():
            if kind == "history":
                groups = history_groups([run._record for run in runs], times, describe)
            elif kind == "parameters":
                groups = parameter_groups(self._record, self._law, times, n_draws)
            else:
                groups = e_step_groups(self._record, self.history, iteration, subjects)
            return as_arviz(groups)

    def save(self, path: str | PathLike[str], *, draws: bool = True) -> None:
        """Write one netCDF file. If that fails, a file already at `path` stays whole.

        `draws=False` leaves out the draws, which are most of the file. The loaded fit then does
        everything but show them, in `draws` or `to_arviz(kind="e_step")`.
        """
        with self._threads():
            netcdf.write(self._record, Path(path), draws)

    def __repr__(self) -> str:
        record, panel = self._record, self._record.cohort.panel
        return (
            f"<Fit {record.schema.design.formula.text!r}, {type(record.problem.link).__name__}, "
            f"{describe_units(panel.nesting)}, {panel.n_rows:,} rows, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()  # type: ignore[attr-defined]

    @cached_property
    def _curves(self) -> FittedCurves:
        return FittedCurves(self._record)

    @cached_property
    def _law(self) -> NormalLaw:
        if isinstance(errors := self._record.errors, str):
            raise ValueError(f"this fit has no standard errors: {errors}. Use fpmodel.bootstrap")
        return NormalLaw(self._record, errors)

    def _unit(self, name: str | None) -> int | None:
        return None if name is None else self._record.schema.unit_named(name)


def record_of(fit: Fit, caller: str) -> Record:
    """What lies behind a fit that the user passed to `caller`."""
    if not isinstance(fit, Fit):
        raise ValueError(f"{caller} takes a Fit, not {type(fit).__name__}")
    return fit._record


def curve_means(fit: Fit) -> Floats:
    """(subject, basis): each fitted subject's expected weights, given its outcomes."""
    with fit._threads():
        return fit._curves.weights


def load(
    path: str | PathLike[str], *, components: Sequence[Any] = (), trust_formula: bool = False
) -> Fit:
    """Open a saved fit. Nothing that the file names is imported, opened or run.

    Parameters
    ----------
    path : path
    components : sequence
        Instances of your own components that the fit was made with. Without them its results
        still load, but it cannot be refitted, and your own link cannot read new outcomes.
    trust_formula : bool
        Let `predict` evaluate a formula that calls more than the usual transforms.
    """
    with watching():
        return Fit(netcdf.read(Path(path), components, trust_formula))
