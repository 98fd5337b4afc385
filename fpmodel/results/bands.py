"""The bands, intervals and tests that a distribution of the estimates gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.warnings import warn
from fpmodel.results.comparisons import Comparison, Kind
from fpmodel.results.curves import (
    unit_shares,
)
from fpmodel.results.distribution import LOGIT, PLAIN, PROBIT, Distribution, Transform
from fpmodel.results.estimands import Estimand, Report, as_dataset, band, describe_hidden, report
from fpmodel.results.intervals import all_intervals, intervals_at
from fpmodel.results.normal import NormalDistribution
from fpmodel.results.outcomes import on_grid, side_by_side
from fpmodel.results.predictions import event_coords
from fpmodel.results.record import Grid, Record, with_ids
from fpmodel.results.row_designs import row_designs_at
from fpmodel.results.scales import Asked, scale_named
from fpmodel.results.scenarios import subject_weights
from fpmodel.results.smooths import smooth_band
from fpmodel.results.term_tests import term_tests
from fpmodel.results.unit_sizes import describe_gap


class Uncertainty(ABC):
    """The bands, intervals and tests that `Fit` and `Bootstrap` both offer.

    `times` is as for `Fit`, and `level` is a share such as 0.95.
    """

    _record: Record

    @property
    @abstractmethod
    def _distribution(self) -> Distribution: ...

    def bands(self, times: Any = None, level: float = 0.95, *, scale: Asked = None) -> xr.Dataset:
        """(term, time): `estimate`, `se`, `df`, `lower`, `upper`, and `simultaneous_` limits.

        A simultaneous band holds for the whole curve over the domain, whichever times are asked
        for. The errors carry the uncertainty of the covariance and the noise. The `estimate` is
        less smoothed than `Fit.coef`, which keeps its bias small, and it has no peak or dip
        between visits. All is NaN where a term's covariate does not vary, and the attribute `notes`
        says so. `scale` is as for `Fit.coef`.
        """
        terms = self._record.schema.design.terms
        curves = partial(coefficients, self._record, np.eye(len(terms)), scale)
        return self._bands(self._distribution, curves, {"term": terms}, times, level)

    def contrast_bands(
        self,
        contrasts: Mapping[str, Mapping[str, float]],
        times: Any = None,
        level: float = 0.95,
        *,
        scale: Asked = None,
    ) -> xr.Dataset:
        """(contrast, time): bands for weighted sums of coefficient curves.

        `contrasts` names each sum and gives its weights, as in `{"a - b": {"a": 1, "b": -1}}`.
        """
        terms = self._record.schema.design.terms
        if not contrasts or not all(isinstance(row, Mapping) for row in contrasts.values()):
            raise ValueError('contrasts must look like {"name": {"term": weight, ...}, ...}')
        if unknown := [term for row in contrasts.values() for term in row if term not in terms]:
            raise ValueError(f"there is no term {unknown[0]!r}; the terms are {terms}")
        weights = np.array([[row.get(term, 0) for term in terms] for row in contrasts.values()])
        curves = partial(coefficients, self._record, weights, scale)
        return self._bands(self._distribution, curves, {"contrast": list(contrasts)}, times, level)

    def smooth_bands(
        self,
        name: str,
        values: Any = None,
        times: Any = None,
        level: float = 0.95,
        *,
        reference: float | None = None,
        scale: Asked = None,
    ) -> xr.Dataset:
        """([time,] value): the effect of the smooth term `s(name)`, with the variables of `bands`.

        It is measured from its mean over the fitted rows, or from its effect at the value
        `reference`. `values` defaults to 101 points over the covariate's range, for all of which a
        simultaneous band holds. `times` defaults to five over the domain, and a term in
        `constant()` has no such dimension.
        """
        with self._record.threads():
            found = smooth_band(self._distribution, name, values, times, level, reference, scale)
        return as_dataset(*found).assign_attrs(level=level)

    def probability_bands(
        self, table: Any, times: Any = None, level: float = 0.95, *, curves: Any = None
    ) -> xr.Dataset:
        """(subject, time[, level]): bands for `Fit.predict`'s `population_probability`.

        `table` and `curves` give covariates, as for `Fit.predict`. Any outcomes play no part. The
        `estimate` is made as those of `comparisons` are, so it differs a little from the forecast.
        """
        record, problem, schema = self._record, self._record.problem, self._record.schema
        cohort, link = schema.read(table, problem.link, curves), problem.link
        rows_at = partial(row_designs_at, schema, cohort, with_link=True)
        rows_at(record.grid(times).times)  # which warns of open covariates

        def chances(grid: Grid) -> Estimand:
            design, rows = cohort.panel.design, rows_at(grid.times, quietly=True)

            def weights() -> Floats:
                columns = side_by_side(design, rows.mean)
                return columns[:, None] if link.event_labels else columns

            chance = on_grid(problem, design, rows, grid.scaled, "event")
            if link.event_labels:
                return Estimand(chance, weights, has_parts=True)
            return Estimand(lambda at: chance(at)[:, 0], weights)

        coords = {"subject": np.arange(len(cohort.ids)), **event_coords(link)}
        bands = self._bands(self._for_averages(None), chances, coords, times, level, PROBIT)
        return with_ids(bands.transpose("subject", "time", ...), cohort.ids)

    def variance_share_bands(self, times: Any = None, level: float = 0.95) -> xr.Dataset:
        """(unit, time): bands for `Fit.variance_shares`, with the variables of `bands`."""
        distribution, units = self._distribution, {"unit": list(self._record.schema.units)}
        return self._bands(distribution, partial(shares, distribution), units, times, level, LOGIT)

    def comparisons(
        self,
        variable: str,
        times: Any = None,
        level: float = 0.95,
        *,
        values: Any = None,
        by: str | None = None,
        kind: Kind = "difference",
        over: Any = None,
        table: Any = None,
        curves: Any = None,
        unit: str | None = None,
    ) -> xr.Dataset:
        """(comparison[, by], time[, level]): the outcome if all had one value, against another.

        Every subject is given each value of `variable` in turn, and keeps its other covariates.
        The chance of the event or of each grade, a count's mean per unit of exposure, or a
        measurement's mean before any censoring, is averaged over the subjects and their random
        curves, and the averages are compared. The variables are those of `bands`. Where outcomes
        were seen, the averages follow them whatever the latent distribution, and the errors allow
        for the subjects' covariates being a sample.

        Parameters
        ----------
        variable : str
            A column that the formula's terms read.
        times, level
            As for `bands`.
        values : sequence, optional
            The reference, and then those to compare with it. By default a factor's levels, a
            number's only two values, or else its lower and upper quartile.
        by : str, optional
            A discrete covariate, within whose subgroups to average. It names a dimension. Their
            effects differ on the latent scale only if the formula has that interaction.
        kind : {"difference", "ratio", "odds_ratio"}
            For counts, "ratio" is the rate ratio.
        over : (start, end), optional
            In place of `times`: average over this stretch of time too, and add a `p_value`.
        table, curves : optional
            The subjects to average over, as for `Fit.predict`, whose covariates are then taken as
            given. By default the fitted ones. Outside a subject's rows, a changing covariate keeps
            its nearest value, with a warning.
        unit : str, optional
            A column of `subject=`, or `cluster=`, whose units count alike in the average. By
            default the innermost ones do. The attribute `unit` names it.
        """
        if times is not None and over is not None:
            raise ValueError("give times for a curve, or over= for one mean, but not both")
        record = self._record
        asked = Comparison.read(
            record, variable, values=values, by=by, kind=kind, table=table, curves=curves, unit=unit
        )
        if over is None and not len(times := record.grid(times).times):
            raise ValueError("times is empty")
        stretch = None if over is None else asked.stretch(over)
        asked.warn_of_open_covariates(stretch.grid.times if stretch else times)
        distribution = self._for_averages(unit)
        centre, transform = distribution.centre, asked.transform
        with record.threads():
            if stretch:
                mean = asked.over(stretch, centre)
                found = report(distribution, mean, stretch.grid.scaled[:1], level, transform)
            else:
                curve = partial(asked.at, centre=centre)
                found = band(distribution, curve, record.grid(times), level, transform)
            asked.refuse_undefined(np.isnan(found.limits["estimate"]) & ~found.hidden)
            if (
                unit is None
                and table is None
                and isinstance(self._distribution, NormalDistribution)
            ):
                found.cautions.extend(describe_gap(self._distribution, asked, stretch))
        if stretch:
            limits = {name: each[..., 0] for name, each in found.limits.items()}
            result = as_dataset(limits, asked.coords, found.cautions)
        else:
            result = self._over_time(found, asked.coords, record.grid(times))
            result = result.transpose(..., "time", "level", missing_dims="ignore")
        # A covariate that is called "level", say, leaves its dimension as "group".
        if by is not None and by not in (*result.variables, "time", "level"):
            result = result.rename(group=by)
        quantity = record.problem.link.quantity
        unit = str(record.schema.units[-1] if unit is None else unit)
        about = {"variable": variable, "kind": kind, "quantity": quantity, "unit": unit}
        return result.assign_attrs(level=level, **about)

    def intervals(
        self, level: float = 0.95, *, table: Any = None, scale: Asked = None
    ) -> xr.Dataset:
        """(parameter,): `estimate`, `se`, `lower` and `upper` of all that is no curve.

        That is the noise, the thresholds, the likelihood's named parameters and the components'
        shares. One that has a formula is given for an average row, and that formula's coefficients
        follow, as in `log_size[arm]`. Where the visits are too few to tell the noise from the
        curves, the limits are NaN, and a warning says so.

        A random slope has `sd[x | id]`, on the `scale` of `Fit.coef`, and `correlation[x | id]`
        with the unit's mean level where x is 0. Two slopes have `correlation[x, z | id]`.

        With a `table` of those formulas' covariates, the result is (row, parameter): the
        likelihood's parameters at each of its rows.
        """
        if table is not None:
            return intervals_at(self._distribution, table, level)
        intervals = all_intervals(self._distribution, level, scale)
        for note in intervals.attrs["notes"].splitlines():
            warn(note)
        return intervals

    def tests(self, *, scale: Asked = None) -> xr.Dataset:
        """(term,): two tests for each term of the formula.

        `p_value` tests that its curves are zero throughout, and `constant_p_value` that they are
        constant over time. Each joins three Wald tests, from the smoothest shape to any shape, and
        `statistic` and `df` are the clearest one's Wald statistic and denominator degrees of
        freedom. A smooth term also has `linear_p_value`, which tests that it is a straight line in
        its covariate. No test depends on `scale`, or on a factor's reference level. A term that
        rests on one or two subjects or clusters gets NaN; a warning and the attribute `notes` say
        so.
        """
        scale_named(scale)
        with self._record.threads():
            tests = term_tests(self._distribution.for_tests())
        for note in tests.attrs["notes"].splitlines():
            warn(note)
        return tests

    def _for_averages(self, unit: str | None) -> Distribution:
        weights = subject_weights(self._record.schema, self._record.cohort, unit)
        with self._record.threads():
            return self._distribution.for_averages(weights)

    def _bands(
        self,
        distribution: Distribution,
        estimand_at: Callable[[Grid], Estimand],
        coords: dict[str, Any],
        times: Any,
        level: float,
        transform: Transform = PLAIN,
    ) -> xr.Dataset:
        grid = self._record.grid(times)
        with self._record.threads():
            found = band(distribution, estimand_at, grid, level, transform)
        return self._over_time(found, coords, grid).assign_attrs(level=level)

    def _over_time(self, found: Report, coords: dict[str, Any], grid: Grid) -> xr.Dataset:
        """A silent stretch is pointed out in a warning only if it leaves nothing of a curve."""
        limits = {name: each for name, each in found.limits.items() if name != "p_value"}
        result = as_dataset(limits, coords | {"time": grid.labels}, found.cautions)
        if found.hidden.any():
            times = grid.scaled[found.hidden.reshape(-1, len(grid.times)).any(axis=0)]
            note = describe_hidden(self._record, "an effect", times)
            result.attrs["notes"] = "\n".join([*found.cautions, note])
            if found.hidden.all(axis=-1).any():
                warn(note)
        return result


def coefficients(record: Record, weights: Floats, scale: Asked, grid: Grid) -> Estimand:
    """(sum, time): the sums of the coefficient curves by `weights` (sum, term)."""
    coef, of_columns = record.coef(grid, scale), weights @ record.schema.design.to_terms
    return Estimand(lambda point: weights @ coef(point), lambda: of_columns[:, None])


def shares(distribution: Distribution, grid: Grid) -> Estimand:
    """(unit, time). No unit's variance can be negative, which biases its share by more than the
    prior allows for. So their errors take little from that prior."""
    quantity = unit_shares(distribution.record.problem, grid.scaled)
    return Estimand(quantity, spread=partial(distribution.unshrunk, quantity), has_parts=True)
