"""What a fit and a posterior both answer."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_whole
from fpmodel.model.parameters import Parameters
from fpmodel.results import predictions
from fpmodel.results.bands import Uncertainty
from fpmodel.results.curves import coef_curves, column_curves, unit_shares
from fpmodel.results.distribution import Quantity
from fpmodel.results.principal import FittedCurves
from fpmodel.results.record import Record
from fpmodel.results.residuals import residuals
from fpmodel.results.scales import Asked, scale_named


class Answers(Uncertainty):
    """A fit answers at its estimate, and a posterior with the mean over its draws."""

    @property
    @abstractmethod
    def has_errors(self) -> bool: ...

    @abstractmethod
    def _mean(self, quantity: Quantity) -> Floats: ...

    @property
    def _forecasters(self) -> Sequence[Parameters]:
        """Those that subjects' curves are averaged over."""
        return [self._record.parameters]

    @property
    def noise_variance(self) -> float:
        """sigma^2."""
        return float(self._mean(lambda each: np.array(each.noise_variance)))

    @property
    def thresholds(self) -> xr.DataArray:
        """(threshold,): an ordinal link's cut points, the first at 0. Empty for other links."""
        if "thresholds" not in self._record.history:
            return xr.DataArray(np.empty(0), dims="threshold", name="thresholds")
        last = self._record.history["thresholds"].isel(iteration=-1, drop=True)
        if self._record.centre is None:
            return last.copy()
        link = self._record.problem.link
        return last.copy(data=self._mean(lambda at: np.array([*link.thresholds(at.link).values()])))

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
        curves = self._mean(lambda at: coef_curves(design, record.problem, at, unit, asked))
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
        curves = self._mean(lambda at: column_curves(record.problem, at, unit, scale_named(scale)))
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
        own = self._unit(unit)
        found = self._mean(lambda at: record.problem.covariance(places, at, standardized, own))
        return xr.DataArray(found, {"time": times, "other_time": times}, name="covariance")

    def variance_shares(self, times: Any = None) -> xr.DataArray:
        """(unit, time): each nested unit's share of the latent curves' variance.

        They add up to 1, since the noise is left out. `variance_share_bands` gives their bands.
        """
        record = self._record
        times, places = record.times(times)
        shares = self._mean(partial(unit_shares, record.problem, times=places))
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
            average over all subjects with the same covariates. An ordinal link adds `level`, and
            a measurement without limits has neither. A new measurement's variance about `latent`
            is `latent_sd` squared plus the noise's.
        """
        with self._threads():
            return predictions.predict(
                self._record,
                self._record.read(table, curves),
                times,
                standardized,
                self._forecasters,
            )

    @cached_property
    def _curves(self) -> FittedCurves:
        return FittedCurves(self._record, self._forecasters)

    def _unit(self, name: str | None) -> int | None:
        return None if name is None else self._record.schema.unit_named(name)


def record_of(fit: Answers) -> Record:
    """What lies behind the fit or posterior that the user passed to a plot."""
    if not isinstance(fit, Answers):
        raise ValueError(f"a plot takes a Fit or a Posterior, not {type(fit).__name__}")
    return fit._record


def curve_means(fit: Answers) -> Floats:
    """(subject, basis): each fitted subject's expected weights, given its outcomes."""
    with fit._threads():
        return fit._curves.weights
