"""What a fit and a posterior both answer."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.seeds import generator, root_seed
from fpmodel.base.sizes import check_entries, check_length
from fpmodel.base.validators import check_whole
from fpmodel.model.parameters import Parameters
from fpmodel.results import predictions
from fpmodel.results.bands import Uncertainty
from fpmodel.results.curves import Quantity, column_curves, threshold_values, unit_shares
from fpmodel.results.forecasts import forecast
from fpmodel.results.imputation import STREAM, Imputer
from fpmodel.results.principal import FittedCurves
from fpmodel.results.record import Record
from fpmodel.results.residuals import residuals
from fpmodel.results.scales import Asked, scale_named
from fpmodel.results.unit_effects import crossed_named, item_covariance, item_curves, own_slopes

# Draws that forecasts are averaged over. They leave an error of a tenth of the parameters' part.
N_FORECASTERS = 100


class Answers(Uncertainty):
    """A fit answers at its estimate, and a posterior with the mean over its draws."""

    # The estimate alone, or the posterior's draws.
    _sets: list[Parameters]

    @property
    @abstractmethod
    def has_errors(self) -> bool: ...

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    def _mean(self, quantity: Quantity) -> Floats:
        return np.asarray(sum(map(quantity, self._sets))) / len(self._sets)

    @property
    def noise_variance(self) -> float:
        """sigma^2. If it has a formula, this is its geometric mean over the fitted rows."""
        if not (link := self._record.problem.link).has_noise:
            raise AttributeError(
                f"{type(link).__name__} has no noise variance: intervals() has its parameters"
            )
        return float(self._mean(lambda point: np.array(point.noise_variance)))

    @property
    def thresholds(self) -> xr.DataArray:
        """(threshold,): an ordinal link's cut points, the first at 0. Empty for other links."""
        if "thresholds" not in self._record.history:
            return xr.DataArray(np.empty(0), dims="threshold", name="thresholds")
        last = self._record.history["thresholds"].isel(iteration=-1, drop=True)
        if self._record.centre is None:
            return last.copy()
        return last.copy(data=self._mean(partial(threshold_values, self._record.problem)))

    def coef(
        self, times: Any = None, *, standardized: bool = True, scale: Asked = None
    ) -> xr.DataArray:
        """(term, time): the coefficient curves.

        `scale="link"` gives them in the units of an ordinary mixed model: probits, log odds, or a
        measured outcome's own units. A curve is NaN where its covariate does not vary. These are
        the smooth curves that forecasts use, and `bands` has the estimates that go with limits.
        """
        design, grid = self._record.schema.design, self._record.grid(times)
        curves = self._mean(self._record.coef(grid, scale, standardized))
        curves[self._record.support.hides(design.to_terms[:, None], grid.scaled)] = np.nan
        return xr.DataArray(curves, {"term": design.terms, "time": grid.labels}, name="coef")

    def surface(
        self, name: str, s: Any = None, times: Any = None, *, scale: Asked = None
    ) -> xr.DataArray:
        """(s, time): beta(s, t) of `functional(name)`, per unit of the curve and per unit of s.

        `s` defaults to 101 points over the curves' range. `scale` is as for `coef`.
        """
        record, design = self._record, self._record.schema.design
        known = {term.name: term for term in design.functionals}
        if name not in known:
            raise ValueError(f"the formula has no functional({name}); it has {list(known)}")
        axis, grid, named = known[name].axis, record.grid(times), scale_named(scale)
        check_length("s", s)
        s = axis.grid(101) if s is None else axis.read(s, "s")
        check_entries({"values of s": len(s), "times": len(grid.times)}, copies=1)
        splines = known[name].values(axis.to_unit(s, f"keep s within the curves of {name!r}"))
        curves = self._mean(lambda point: column_curves(record.problem, point, grid.scaled, named))
        surface = splines @ design.to_splines(known[name]) @ curves
        return xr.DataArray(surface, {"s": s, "time": grid.labels}, name="surface")

    def covariance(
        self,
        times: Any = None,
        *,
        standardized: bool = True,
        unit: str | None = None,
        group: Any = None,
    ) -> xr.DataArray:
        """(time, other_time): the covariance of the latent curves, without the noise.

        `unit` names one of several nested units, whose covariances add up to the whole curves',
        or else a crossed unit. With random slopes it is that of the curves where their covariates
        are 0. If the process has `by`, there is a first dimension `group`, unless `group` names
        one.
        """
        record, grid = self._record, self._record.grid(times)
        count, n_groups = len(grid.times), len(record.parameters.by_group)
        check_entries({"groups": n_groups, "times": count, "other times": count}, copies=4)
        coords = {"time": grid.labels, "other_time": grid.labels}
        if (crossed := crossed_named(record, unit)) is not None:
            values = self._mean(item_covariance(record, crossed, grid.scaled))
            return xr.DataArray(values, coords, name="covariance")
        of_group = partial(
            record.problem.covariance, grid.scaled, standardized=standardized, unit=self._unit(unit)
        )
        values = self._mean(lambda point: np.array([*map(of_group, point.by_group)]))
        if (labels := record.schema.design.random.group_labels) and group is None:
            return xr.DataArray(values, {"group": list(labels), **coords}, name="covariance")
        return xr.DataArray(values[self._group(group) or 0], coords, name="covariance")

    def variance_shares(self, times: Any = None) -> xr.DataArray:
        """(unit, time): each nested unit's share of the latent curves' variance.

        They add up to 1, since the noise is left out. `variance_share_bands` gives their bands.
        """
        record, grid = self._record, self._record.grid(times)
        shares = self._mean(unit_shares(record.problem, grid.scaled))
        coords = {"unit": list(record.schema.units), "time": grid.labels}
        return xr.DataArray(shares, coords, name="variance_share")

    def fpca(
        self,
        times: Any = None,
        *,
        n_components: int | None = None,
        standardized: bool = True,
        unit: str | None = None,
        group: Any = None,
    ) -> xr.Dataset:
        """Principal components of the latent curves, or of one nested `unit`'s, numbered from 1.

        If the process has `by`, they are those of the groups' pooled covariance, or of one `group`.

        Returns
        -------
        xarray.Dataset
            `eigenvalue` and `share` (component), `eigenfunction` (component, time) and each fitted
            subject's or unit's expected `score` (subject, component). Eigenfunctions have unit norm
            on the user's domain, measured in days for dates and durations.
        """
        if n_components is not None:
            check_whole("n_components", n_components, 1)
        with self._record.threads():
            components = self._curves.components(
                times, standardized, self._unit(unit), self._group(group)
            )
        return components.isel(component=slice(n_components))

    def fitted(
        self, times: Any = None, *, standardized: bool = True, unit: str | None = None
    ) -> xr.DataArray:
        """(subject, time): each fitted subject's expected latent curve, given its outcomes.

        It is `predict`'s `latent`, and so includes the terms of the row. For an outer `unit`, it is
        the average over that unit's curves, less what the units within it add. For a crossed
        `unit`, it is what each of its items adds, and the first dimension is `item`.
        """
        if (crossed := crossed_named(self._record, unit)) is not None:
            labels = self._record.schema.design.random.crossed[crossed].labels
            grid = self._record.grid(times, items=len(labels))
            curves = self._mean(item_curves(self._record, crossed, grid.scaled))
            return xr.DataArray(
                curves, {"item": labels.to_numpy(), "time": grid.labels}, name="fitted"
            )
        with self._record.threads():
            return self._curves.fitted(times, standardized, self._unit(unit))

    def slopes(self, *, unit: str | None = None, scale: Asked = None) -> xr.Dataset:
        """(subject, term): each unit's own random slopes, given its outcomes.

        `deviation` is the slope less its mean, and `sd` is the uncertainty of that. `estimate` adds
        the formula's term of the same name, averaged over time if it is a curve, and is NaN if the
        mean is spelled otherwise. `unit` is needed
        if several have slopes, and `scale` is as for `coef`. `intervals` says how slopes vary.
        """
        with self._record.threads():
            return own_slopes(self._record, list(self._curves.sets), unit, scale)

    def residuals(self, kind: Literal["latent", "quantile"] | None = None) -> xr.DataArray:
        """(observation,): one for each row used, labelled by its position in the table.

        Parameters
        ----------
        kind : {"latent", "quantile"}
            "latent" is the expected noise W - Z, which for a measured outcome is observed less
            fitted. "quantile" is the randomized quantile residual given the subject's other rows,
            which is standard normal when the model is right. The default is "latent" for a `Link`,
            and "quantile" for other likelihoods, which have no W.
        """
        with self._record.threads():
            return residuals(self._record, kind)

    def check(self) -> pd.DataFrame:
        """Where the model misses the data: a row for each comparison, the worst misses first.

        Each outcome is compared with its forecast from the subject's earlier outcomes, so dropout
        that depends on those raises no alarm. A large table is checked on some of its subjects.

        Returns
        -------
        pandas.DataFrame
            `what` is compared, in which `group` and at which `time`, on how many `rows`. The
            `size` of a "mean" is outcomes less forecasts, in the units of `coef`, which are also
            those of a "bend", an "interaction" or a time "since" a switch that the formula leaves
            out. "between" is a covariate's effect between units less that within them, and "slope"
            its sd among them. "correlation" is a group's within units, less the others', and
            "levels" the skewness or excess kurtosis of the curves. "grades" is a share of rows less
            its forecast, and "runs" the correlation of successive errors. A measured outcome's
            residuals also have a "spread" (their sd over the expected one), a "skew" (their
            skewness) and "tails" (their share beyond 3 sd), and an "outlier" names a wild row.
            A count's have a "dispersion", which is that spread over all rows, and "zeros" is their
            share less its forecast. "units" is the sd of outer units' curves over the fitted one.
            `z` is for one comparison, and `p_value` allows for them all. A miss is `flagged` if it
            is clear and material, unless another such as an outlier or long runs can explain it.
        """
        return self._record.check.drop(columns="about")

    def predict(
        self, table: Any = None, times: Any = None, *, standardized: bool = True, curves: Any = None
    ) -> xr.Dataset:
        """Curves of the subjects in `table`, given their covariates and any outcomes there.

        A subject with no outcomes needs one row of covariates. Without a subject column, each row
        is a subject, labelled by the index. The default is the fitted table. `curves` is as for
        `AMCEM.fit`. With nested units, a curve is predicted from all rows of its outermost unit.
        A crossed unit's curve is part of a subject's if each fitted subject had one item.
        Otherwise, and for an item that is new or left out, chances are averaged over new items.

        A covariate that changed in the fit keeps its latest value until the subject's next row, and
        rows without an outcome give its future values. Outside a subject's rows the result is NaN,
        with a warning. In a table without times, its one value holds throughout.

        Returns
        -------
        xarray.Dataset
            Over (subject, time): `latent` and `latent_sd`, the curve's mean and uncertainty;
            `probability`, the subject's own chance of the event; and `population_probability`, the
            average over all subjects with the same covariates. An ordinal link adds `level`, and
            a measurement without limits has neither. Counts have `expected` and
            `population_expected` in their place. All leave out any offset, and so are per unit of
            exposure. `forecast` gives intervals for new outcomes.
        """
        with self._record.threads():
            cohort = self._record.read(table, curves)
            return predictions.predict(self._record, cohort, times, standardized, self._curves.sets)

    def forecast(self, table: Any, level: float = 0.95, *, curves: Any = None) -> xr.Dataset:
        """The counts or measurements that `table` lacks, given those that it has.

        Each row without an outcome is forecast at its own time, with its own covariates, exposure
        and trials. `curves` is as for `AMCEM.fit`.

        Returns
        -------
        xarray.Dataset
            Over `observation`, the row's position in the table: the new outcome's `expected` value
            and `median`, and the `lower` and `upper` ends of an interval that holds it with a
            chance of at least `level`. They come from 20,000 draws, which the fit's seed fixes, so
            an end is within about 0.02 of the outcome's standard deviation.
        """
        with self._record.threads():
            return forecast(self._record, table, curves, level, self._curves.sets)

    def impute(
        self,
        planned: Any,
        n: int = 50,
        seed: int | np.random.Generator | None = None,
        *,
        delta: Any = 0.0,
        reference: Any = None,
        curves: Any = None,
    ) -> list[pd.DataFrame]:
        """`n` copies of the table `planned`, each with its missing outcomes drawn.

        A subject's outcomes are drawn together, given those that it has. Each copy has its own draw
        of the parameters, so the copies can be pooled by Rubin's rules. By default the outcomes are
        taken to be missing at random.

        Parameters
        ----------
        planned : table
            A row for each planned outcome, seen or missing. `fpmodel.every_visit` makes one.
        n : int
            Up to 10,000, and 200 million rows in all.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same random numbers, whatever `delta` is.
        delta : float, str or array
            Added to the latent value of each imputed row: one number, the name of a column, or a
            number for each row. It is in the units of `coef(scale="link")`, which are a
            measurement's own. For yes/no and graded outcomes by visit, they are probits.
        reference : optional
            An arm to jump to, such as "placebo" or `{"drug": 0}`. After its last outcome, every
            subject has that arm's mean and covariance.
        curves : optional
            As for `AMCEM.fit`.
        """
        self._record.require_ignorable()
        with self._record.threads():
            imputer = Imputer.read(self._record, planned, n, delta, reference, curves)
            seed = root_seed(seed)
            return list(imputer.tables(self._parameter_draws(n, generator((seed,), STREAM)), seed))

    @abstractmethod
    def _parameter_draws(self, count: int, rng: np.random.Generator) -> list[Parameters]: ...

    @cached_property
    def _curves(self) -> FittedCurves:
        return FittedCurves(self._record, self._sets[:: -(-len(self._sets) // N_FORECASTERS)])

    def _unit(self, name: str | None) -> int | None:
        return None if name is None else self._record.schema.unit_named(name)

    def _group(self, label: Any) -> int | None:
        labels = list(self._record.schema.design.random.group_labels)
        if label is not None and label not in labels:
            choice = f"one of {labels}" if labels else "left out, since the process has no by="
            raise ValueError(f"group must be {choice}, not {label!r}")
        return None if label is None else labels.index(label)


def record_of(fit: Answers, caller: str = "a plot", kind: type[Answers] = Answers) -> Record:
    """What lies behind the fit or posterior that the user passed to `caller`."""
    if not isinstance(fit, kind):
        if names := getattr(fit, "outcomes", None):
            raise ValueError(f"{caller} takes a fit of one outcome, such as fit[{names[0]!r}]")
        wanted = "Fit or a Posterior" if kind is Answers else kind.__name__
        raise ValueError(f"{caller} takes a {wanted}, not {type(fit).__name__}")
    return fit._record
