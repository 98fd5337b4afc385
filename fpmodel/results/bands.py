"""The bands, intervals and tests that a distribution of the estimates gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.base.warnings import warn
from fpmodel.model.bases import times_at
from fpmodel.model.parameters import Parameters
from fpmodel.results.comparisons import Comparison, Kind
from fpmodel.results.curves import Quantity, component_shares, threshold_values, unit_shares
from fpmodel.results.distribution import LOG, LOGIT, PLAIN, PROBIT, Distribution, Transform
from fpmodel.results.predictions import event_coords, population_probability, row_design_at
from fpmodel.results.record import Grid, Record, with_ids
from fpmodel.results.scales import Asked, scale_named
from fpmodel.results.term_tests import term_tests

_N_TIMES, _N_SHARES = 101, 4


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
        for. The errors carry the uncertainty of the covariance and the noise. Bands are centred on
        a less smoothed estimate, which allows for smoothing bias. `scale` is as for `Fit.coef`.
        """
        coords = {"term": self._record.schema.design.terms}
        return self._bands(lambda grid: self._record.coef(grid, scale), coords, times, level)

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

        def curves(grid: Grid) -> Quantity:
            coef = self._record.coef(grid, scale)
            return lambda parameters: weights @ coef(parameters)

        return self._bands(curves, {"contrast": list(contrasts)}, times, level)

    def probability_bands(
        self, table: Any, times: Any = None, level: float = 0.95, *, curves: Any = None
    ) -> xr.Dataset:
        """(subject, time[, level]): bands for `Fit.predict`'s `population_probability`.

        `table` and `curves` give covariates, as for `Fit.predict`. Any outcomes play no part.
        """
        problem, schema = self._record.problem, self._record.schema
        cohort, asked = schema.read(table, problem.link, curves), self._record.grid(times).times

        def chances(grid: Grid) -> Quantity:
            # The grid of a simultaneous band is our own, so gaps there are no news to the user.
            quietly = not np.array_equal(grid.times, asked)
            design, rows = cohort.panel.design, row_design_at(schema, cohort, grid.times, quietly)

            def chance(parameters: Parameters) -> Floats:
                values = population_probability(problem, parameters, design, rows, grid.scaled)
                if values is None:
                    raise ValueError(f"{problem.link!r} defines no event to give a probability of")
                return np.moveaxis(values, 1, -1)

            return chance

        coords = {"subject": np.arange(len(cohort.ids)), **event_coords(problem.link)}
        bands = self._bands(chances, coords, times, level, PROBIT)
        return with_ids(bands.transpose("subject", "time", ...), cohort.ids)

    def variance_share_bands(self, times: Any = None, level: float = 0.95) -> xr.Dataset:
        """(unit, time): bands for `Fit.variance_shares`, with the variables of `bands`."""
        problem, units = self._record.problem, {"unit": list(self._record.schema.units)}
        return self._bands(lambda g: unit_shares(problem, g.scaled), units, times, level, LOGIT)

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
    ) -> xr.Dataset:
        """(comparison[, by], time[, level]): the outcome if all had one value, against another.

        Every subject is given each value of `variable` in turn, and keeps its other covariates.
        The chance of the event or of each grade, or a measurement's mean before any censoring, is
        averaged over the subjects and their random curves, and the averages are compared. The
        variables are those of `bands`. The errors take the subjects' covariates as given.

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
        over : (start, end), optional
            In place of `times`: average over this stretch of time too, and add a `p_value`.
        table, curves : optional
            The subjects to average over, as for `Fit.predict`. By default the fitted ones. Outside
            a subject's rows, a changing covariate keeps its nearest value, with a warning.
        """
        if times is not None and over is not None:
            raise ValueError("give times for a curve, or over= for one mean, but not both")
        record, distribution = self._record, self._distribution
        asked = Comparison.read(
            record, variable, values=values, by=by, kind=kind, table=table, curves=curves
        )
        coords, transform = asked.coords, asked.transform
        if over is None:
            if not len(times := record.grid(times).times):
                raise ValueError("times is empty")

            def contrast(grid: Grid) -> Quantity:
                return asked.curve(grid.times, is_asked=np.array_equal(grid.times, times))

            result = self._bands(contrast, coords, times, level, transform)
            result = result.transpose(..., "time", "level", missing_dims="ignore")
        else:
            with record.threads():
                mean = asked.over(over)
                limits = distribution.limits(mean, level, transform)
                limits["p_value"] = distribution.p_values(mean, transform)
            result = _as_dataset(limits, coords)
        # A covariate that is called "level", say, leaves its dimension as "group".
        if by is not None and by not in (*result.variables, "time", "level"):
            result = result.rename(group=by)
        quantity = "probability" if record.problem.link.standardized else "mean"
        return result.assign_attrs(level=level, variable=variable, kind=kind, quantity=quantity)

    def intervals(self, level: float = 0.95) -> xr.Dataset:
        """(parameter,): `estimate`, `se`, `lower` and `upper` of noise, thresholds and shares."""
        problem, fitted = self._record.problem, self._record.parameters
        link, n_shares = problem.link, min(_N_SHARES, problem.n_basis)
        names = [
            *["noise_variance"] * link.has_noise,
            *(f"threshold[{name}]" for name in link.thresholds(fitted.link)),
            *(f"share[{index + 1}]" for index in range(n_shares)),
        ]
        quantities: list[tuple[Quantity, Transform]] = [
            (lambda point: np.full(int(link.has_noise), point.noise_variance), LOG),
            (lambda point: threshold_values(problem, point), PLAIN),
            (lambda point: component_shares(problem, point, n_shares), LOGIT),
        ]
        # Lighter smoothing is for the curves' sake, so these are centred on the estimate itself.
        with self._record.threads():
            limits = partial(self._distribution.limits, level=level, centre=fitted)
            parts = [limits(quantity, transform=transform) for quantity, transform in quantities]
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return _as_dataset(columns, {"parameter": names})

    def tests(self, *, scale: Asked = None) -> xr.Dataset:
        """(term,): two tests for each term of the formula.

        `p_value` tests that its curves are zero throughout, and `constant_p_value` that they are
        constant over time. Each joins three Wald tests, from the smoothest shape to any shape, and
        `statistic` and `df` are the clearest one's Wald statistic and denominator degrees of
        freedom. No test depends on `scale`, or on a factor's reference level. A term that rests on
        one or two subjects or clusters gets NaN; a warning and the attribute `notes` say so.
        """
        scale_named(scale)
        with self._record.threads():
            tests = term_tests(self._distribution)
        for note in tests.attrs["notes"].splitlines():
            warn(note)
        return tests

    def _bands(
        self,
        curves: Callable[[Grid], Quantity],
        coords: dict[str, Any],
        times: Any,
        level: float,
        transform: Transform = PLAIN,
    ) -> xr.Dataset:
        """At `times`, with a critical value that is taken over the whole domain."""
        check_between("level", level, 0, 1)
        record, distribution, grid = self._record, self._distribution, self._record.grid(times)
        scaled = times_at(record.problem.process.basis, np.linspace(0, 1, _N_TIMES))
        with record.threads():
            whole = curves(record.grid(record.schema.axis.from_unit(scaled)))
            deviations = distribution.deviations(lambda p: transform.symmetric(whole(p))[0])
            critical = distribution.critical_value(np.nan_to_num(deviations), level)[..., None]
            limits = distribution.limits(curves(grid), level, transform, critical_value=critical)
        return _as_dataset(limits, coords | {"time": grid.times}).assign_attrs(level=level)


def _as_dataset(variables: dict[str, Floats], coords: dict[str, Any]) -> xr.Dataset:
    return xr.Dataset({name: (tuple(coords), array) for name, array in variables.items()}, coords)
