"""The bands, intervals and tests that a distribution of the estimates gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.warnings import warn
from fpmodel.results.comparisons import Kind, Means, Request
from fpmodel.results.curves import (
    unit_shares,
)
from fpmodel.results.distribution import LOGIT, PLAIN, PROBIT, Distribution, Transform
from fpmodel.results.estimands import (
    Estimand,
    as_dataset,
    band,
    band_sizes,
    over_time,
)
from fpmodel.results.intervals import all_intervals, intervals_at
from fpmodel.results.outcomes import on_grid, side_by_side
from fpmodel.results.predictions import event_coords
from fpmodel.results.record import Grid, Record, with_ids
from fpmodel.results.row_designs import row_designs_at
from fpmodel.results.scales import Asked, scale_named
from fpmodel.results.smooths import smooth_band
from fpmodel.results.standardization import standardized
from fpmodel.results.term_tests import term_tests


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
        `constant()` has no such dimension. A spline such as `bs(name, df=4)` serves too.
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
        coords = {"subject": np.arange(len(cohort.ids)), **event_coords(link)}
        asked = record.grid(times)
        self._distribution.check_size(band_sizes(record, coords, asked))
        rows_at(asked.times)  # which warns of open covariates

        def chances(grid: Grid) -> Estimand:
            design, rows = cohort.panel.design, rows_at(grid.times, quietly=True)

            def weights() -> Floats:
                columns = side_by_side(design, rows.mean)
                return columns[:, None] if link.event_labels else columns

            chance = on_grid(problem, design, rows, grid.scaled, "event")
            if link.event_labels:
                return Estimand(chance, weights, has_parts=True)
            return Estimand(lambda at: chance(at)[:, 0], weights)

        bands = self._bands(self._for_averages(), chances, coords, times, level, PROBIT)
        return with_ids(bands.transpose("subject", "time", ...), cohort.ids)

    def variance_share_bands(self, times: Any = None, level: float = 0.95) -> xr.Dataset:
        """(unit, time): bands for `Fit.variance_shares`, with the variables of `bands`."""
        distribution, units = self._distribution, {"unit": list(self._record.schema.units)}
        return self._bands(distribution, partial(shares, distribution), units, times, level, LOGIT)

    def means(
        self,
        variable: str,
        times: Any = None,
        level: float = 0.95,
        *,
        values: Any = None,
        by: str | None = None,
        over: Any = None,
        table: Any = None,
        curves: Any = None,
        unit: str | None = None,
        cumulative: bool = False,
    ) -> xr.Dataset:
        """(variable[, by], time[, level]): each arm's adjusted mean, chance or rate.

        These are the averages that `comparisons` compares, and the arguments are as there. The
        variables are those of `bands`, and the first dimension has the name of `variable`.
        """
        request = Request(variable, values, by, table, curves, unit, cumulative)
        with self._record.threads():
            asked = Means.read(self._record, request)
            result = standardized(self._distribution, asked, request, times, over, level)
        return result.drop_vars("p_value")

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
        reference: Any = None,
        pairwise: bool = False,
        cumulative: bool = False,
    ) -> xr.Dataset:
        """(comparison[, by], time[, level]): the outcome if all had one value, against another.

        Every subject is given each value of `variable` in turn, and keeps its other covariates.
        The chance of the event or of each grade, a count's mean per unit of exposure, or a
        measurement's mean before any censoring, is averaged over the subjects and their random
        curves, and the averages are compared. The variables are those of `bands`, and a `p_value`
        for each entry alone. Where outcomes were seen, the averages follow them whatever the latent
        distribution, and the errors allow for the subjects' covariates being a sample.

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
            In place of `times`: average over this stretch of time too. In a fit by visit, that is
            the mean over the visits from `start` to `end`.
        table, curves : optional
            The subjects to average over, as for `Fit.predict`, whose covariates are then taken as
            given. By default the fitted ones. Outside a subject's rows, a changing covariate keeps
            its nearest value, with a warning.
        unit : str, optional
            A column of `subject=`, or `cluster=`, whose units count alike in the average. By
            default the innermost ones do. The attribute `unit` names it.
        reference : optional
            The value that the others are compared with. By default it is the first of `values`.
        pairwise : bool
            Compare every value with each one before it.
        cumulative : bool
            For grades: take the chance of each grade or a higher one.
        """
        request = Request(variable, values, by, table, curves, unit, cumulative)
        with self._record.threads():
            means = Means.read(self._record, request, reference)
            places = range(len(means.values) - 1 if pairwise else 1)
            if pairwise:
                pairs = {"pair": range(math.comb(len(means.values), 2)), **means.within}
                grid = self._record.grid(times) if over is None else None
                self._distribution.check_size(band_sizes(self._record, pairs, grid))
            compared = [means.compared(kind, place) for place in places]
            parts = [
                standardized(self._distribution, each, request, times, over, level)
                for each in compared
            ]
        notes = dict.fromkeys(line for part in parts for line in part.notes.splitlines())
        return xr.concat(parts, "comparison").assign_attrs(kind=kind, notes="\n".join(notes))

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

    def _for_averages(self) -> Distribution:
        with self._record.threads():
            return self._distribution.for_averages()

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
        distribution.check_size(band_sizes(self._record, coords, grid))
        with self._record.threads():
            found = band(distribution, estimand_at, grid, level, transform)
        return (
            over_time(self._record, found, coords, grid)
            .drop_vars("p_value")
            .assign_attrs(level=level)
        )


def coefficients(record: Record, weights: Floats, scale: Asked, grid: Grid) -> Estimand:
    """(sum, time): the sums of the coefficient curves by `weights` (sum, term)."""
    coef, of_columns = record.coef(grid, scale), weights @ record.schema.design.to_terms
    return Estimand(lambda point: weights @ coef(point), lambda: of_columns[:, None])


def shares(distribution: Distribution, grid: Grid) -> Estimand:
    """(unit, time). No unit's variance can be negative, which biases its share by more than the
    prior allows for. So their errors take little from that prior."""
    quantity = unit_shares(distribution.record.problem, grid.scaled)
    return Estimand(quantity, spread=partial(distribution.unshrunk, quantity), has_parts=True)
