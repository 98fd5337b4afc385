"""The bands, intervals and tests that a law of the estimates gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.base.warnings import warn
from fpmodel.compiled.threads import use_threads
from fpmodel.model.bases import times_at
from fpmodel.model.parameters import Parameters
from fpmodel.results.comparisons import Comparison, Kind
from fpmodel.results.curves import coef_curves, component_shares, unit_shares
from fpmodel.results.distribution import LOG, LOGIT, PLAIN, PROBIT, Law, Quantity, Transform
from fpmodel.results.predictions import event_coords, population_probability, row_design_at
from fpmodel.results.record import Record, with_ids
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
    def _law(self) -> Law: ...

    def bands(self, times: Any = None, level: float = 0.95, *, scale: Asked = None) -> xr.Dataset:
        """(term, time): `estimate`, `se`, `df`, `lower`, `upper`, and `simultaneous_` limits.

        A simultaneous band holds for the whole curve over the domain, whichever times are asked
        for. The errors carry the uncertainty of the covariance and the noise. Bands are centred on
        a less smoothed estimate, which allows for smoothing bias. `scale` is as for `Fit.coef`.
        """
        coords = {"term": self._record.schema.design.terms}
        return self._bands(lambda at: coef_at(self._record, at, scale), coords, times, level, PLAIN)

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
        if not contrasts or not all(isinstance(each, Mapping) for each in contrasts.values()):
            raise ValueError('contrasts must look like {"name": {"term": weight, ...}, ...}')
        if unknown := [term for each in contrasts.values() for term in each if term not in terms]:
            raise ValueError(f"there is no term {unknown[0]!r}; the terms are {terms}")
        weights = np.array([[each.get(term, 0) for term in terms] for each in contrasts.values()])

        def curves(times: np.ndarray) -> Quantity:
            coef = coef_at(self._record, times, scale)
            return lambda parameters: weights @ coef(parameters)

        return self._bands(curves, {"contrast": list(contrasts)}, times, level, PLAIN)

    def probability_bands(
        self, table: Any, times: Any = None, level: float = 0.95, *, curves: Any = None
    ) -> xr.Dataset:
        """(subject, time[, level]): bands for `Fit.predict`'s `population_probability`.

        `table` and `curves` give covariates, as for `Fit.predict`. Any outcomes play no part.
        """
        problem, schema = self._record.problem, self._record.schema
        cohort, asked = schema.read(table, problem.link, curves), self._record.times(times)[0]

        def chances(times: np.ndarray) -> Quantity:
            # The grid of a simultaneous band is our own, so gaps there are no news to the user.
            rows = row_design_at(schema, cohort, times, quietly=not np.array_equal(times, asked))
            at = cohort.panel.design, rows, schema.axis.to_unit(times)

            def chance(parameters: Parameters) -> Floats:
                if (found := population_probability(problem, parameters, *at)) is None:
                    raise ValueError(f"{problem.link!r} defines no event to give a probability of")
                return np.moveaxis(found, 1, -1)

            return chance

        coords = {"subject": np.arange(len(cohort.ids)), **event_coords(problem.link)}
        found = self._bands(chances, coords, times, level, PROBIT)
        return with_ids(found.transpose("subject", "time", ...), cohort.ids)

    def variance_share_bands(self, times: Any = None, level: float = 0.95) -> xr.Dataset:
        """(unit, time): bands for `Fit.variance_shares`, with the variables of `bands`."""
        problem, schema = self._record.problem, self._record.schema

        def shares(times: np.ndarray) -> Quantity:
            return partial(unit_shares, problem, times=schema.axis.to_unit(times))

        return self._bands(shares, {"unit": list(schema.units)}, times, level, LOGIT)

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
        record, law = self._record, self._law
        asked = Comparison.read(record, variable, values, by, kind, table, curves)
        coords, transform = asked.coords, asked.transform
        if over is None:
            if not len(times := record.times(times)[0]):
                raise ValueError("times is empty")
            found = self._bands(
                lambda at: asked.at(at, np.array_equal(at, times)), coords, times, level, transform
            ).transpose(..., "time", "level", missing_dims="ignore")
        else:
            with self._threads():
                mean = asked.over(over)
                limits = pointwise_limits(self, mean, level, transform)
                limits["p_value"] = law._p_values(mean, transform)
            found = xr.Dataset(
                {name: (tuple(coords), each) for name, each in limits.items()}, coords
            )
        # A covariate that is called "level", say, leaves its dimension as "group".
        if by is not None and by not in (*found.variables, "time", "level"):
            found = found.rename(group=by)
        quantity = "probability" if record.problem.link.standardized else "mean"
        return found.assign_attrs(level=level, variable=variable, kind=kind, quantity=quantity)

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
            (lambda each: np.full(int(link.has_noise), each.noise_variance), LOG),
            (lambda each: np.array([*link.thresholds(each.link).values()]), PLAIN),
            (lambda each: component_shares(problem, each, n_shares), LOGIT),
        ]
        # Lighter smoothing is for the curves' sake, so these are centred on the fit's own.
        with self._threads():
            parts = [self._law._limits(each, fitted, level, to) for each, to in quantities]
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        variables = {key: ("parameter", values) for key, values in columns.items()}
        return xr.Dataset(variables, {"parameter": names})

    def tests(self, *, scale: Asked = None) -> xr.Dataset:
        """(term,): two tests for each term of the formula.

        `p_value` tests that its curves are zero throughout, and `constant_p_value` that they are
        constant over time. Each joins three Wald tests, from the smoothest shape to any shape, and
        `statistic` and `df` are the clearest one's Wald statistic and denominator degrees of
        freedom. No test depends on `scale`, or on a factor's reference level. A term that rests on
        one or two subjects or clusters gets NaN; a warning and the attribute `notes` say so.
        """
        scale_named(scale)
        with self._threads():
            found = term_tests(self._law)
        for note in found.attrs["notes"].splitlines():
            warn(note)
        return found

    def _bands(
        self,
        curves: Callable[[np.ndarray], Quantity],
        coords: dict[str, Any],
        times: Any,
        level: float,
        transform: Transform,
    ) -> xr.Dataset:
        check_between("level", level, 0, 1)
        record, law, times = self._record, self._law, self._record.times(times)[0]
        unit = times_at(record.problem.process.basis, np.linspace(0, 1, _N_TIMES))
        with self._threads():
            whole = curves(record.schema.axis.from_unit(unit))
            deviations = law._deviations(lambda p: transform.symmetric(whole(p))[0])
            largest = law._largest(np.nan_to_num(deviations), level)[..., None]
            limits = law._limits(curves(times), law._centre, level, transform, largest)
        coords = {**coords, "time": times}
        variables = {name: (tuple(coords), values) for name, values in limits.items()}
        return xr.Dataset(variables, coords, attrs={"level": level})

    def _threads(self) -> Any:
        return use_threads(self._record.settings["n_threads"])


def pointwise_limits(
    uncertainty: Uncertainty, quantity: Quantity, level: float, transform: Transform = PLAIN
) -> dict[str, Floats]:
    """The variables of a band that is not simultaneous, and so costs less."""
    law = uncertainty._law
    return law._limits(quantity, law._centre, level, transform)


def coef_at(record: Record, times: np.ndarray, scale: Asked = None) -> Quantity:
    """The coefficient curves at the user's `times`, as a function of the parameters."""
    design, asked = record.schema.design, scale_named(scale)
    unit = record.schema.axis.to_unit(times)
    return lambda parameters: coef_curves(design, record.problem, parameters, unit, asked)
