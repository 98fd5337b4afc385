"""Bands, intervals and tests from a law of the estimates, be it normal or a bootstrap's.

Both are centred on a less smoothed estimate than the fit's, which allows for smoothing bias.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit, ndtr, ndtri, stdtrit

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.compiled.threads import use_threads
from fpmodel.data.orthonormal import CONSTANT
from fpmodel.model.bases import times_at
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import coef_curves, column_curves, component_shares
from fpmodel.results.predictions import event_coords, population_probability, row_design_at
from fpmodel.results.record import Record, labels
from fpmodel.results.scales import Asked, scale_named

Quantity = Callable[[Parameters], Floats]
_N_TIMES, _N_TESTED_TIMES, _N_SHARES = 101, 50, 4
_TINY = 1e-12
# A function and its inverse. A band is symmetric after the first.
Transform = tuple[Callable[[Any], Any], Callable[[Any], Any]]
PLAIN: Transform = (np.asarray, np.asarray)
_LOG: Transform = (np.log, np.exp)
PROBIT: Transform = (lambda p: ndtri(np.clip(p, _TINY, 1 - _TINY)), ndtr)
_LOGIT: Transform = (lambda p: logit(np.clip(p, _TINY, 1 - _TINY)), expit)


class Law(ABC):
    """How the estimates vary about their centre."""

    _record: Record
    _centre: Parameters

    @abstractmethod
    def _deviations(self, quantity: Quantity, of_sampling: bool = False) -> Floats:
        """(part, ...): parts of the quantity's error, whose squares add up to its variance.

        `of_sampling` leaves out what stands for smoothing bias.
        """

    @abstractmethod
    def _largest(self, deviations: Floats, level: float) -> Floats:
        """The `level` quantile of the largest standardized error along the last axis."""

    @abstractmethod
    def _p_value(self, statistic: float, whitened: Floats) -> float:
        """Of a sum of squares whose terms have the deviations `whitened`, (part, term)."""

    @property
    @abstractmethod
    def _freedom(self) -> float:
        """The degrees of freedom of a standard error."""

    def _test(self, curves: Floats) -> tuple[float, float]:
        """`curves` (1 + part, column, time) holds the centre, and then its deviations."""
        curves = (curves / np.sqrt(np.sum(curves[1:] ** 2, axis=0) + 1e-300)).transpose(2, 0, 1)
        sizes, axes = np.linalg.eigh(curves[:, 1:].swapaxes(1, 2) @ curves[:, 1:])
        inverse = np.where(sizes > 1e-8, 1 / np.sqrt(np.abs(sizes) * len(curves) + 1e-300), 0)
        whitened = np.hstack(list(curves @ axes * inverse[:, None]))
        statistic = float(np.sum(whitened[0] ** 2))
        return statistic, self._p_value(statistic, whitened[1:])

    def _limits(
        self,
        quantity: Quantity,
        centre: Parameters,
        level: float,
        transform: Transform,
        largest: Floats | None = None,
    ) -> dict[str, Floats]:
        """The centre plus or minus a multiple of the standard error, after `transform`."""
        check_between("level", level, 0, 1)
        forward, back = transform

        def on_both_scales(parameters: Parameters) -> Floats:
            return np.array([values := quantity(parameters), forward(values)])

        error, sd = np.sqrt(np.sum(self._deviations(on_both_scales) ** 2, axis=0))
        middle, estimate = forward(quantity(centre)), quantity(self._record.parameters)
        multiples = {"": stdtrit(self._freedom, (1 + level) / 2)}
        if largest is not None:
            multiples["simultaneous_"] = np.maximum(largest, multiples[""])
        limits = {"estimate": estimate}
        for prefix, multiple in multiples.items():
            limits[f"{prefix}lower"] = np.minimum(back(middle - multiple * sd), estimate)
            limits[f"{prefix}upper"] = np.maximum(back(middle + multiple * sd), estimate)
        return limits | {"se": error}


class Uncertainty(ABC):
    """The bands, intervals and tests that `Fit` and `Bootstrap` both offer.

    `times` is as for `Fit`, and `level` is a share such as 0.95.
    """

    _record: Record

    @property
    @abstractmethod
    def _law(self) -> Law: ...

    def bands(self, times: Any = None, level: float = 0.95, *, scale: Asked = None) -> xr.Dataset:
        """(term, time): `estimate`, `se`, `lower`, `upper`, and `simultaneous_` lower and upper.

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

        coords = {"subject": labels(cohort), **event_coords(problem.link)}
        return self._bands(chances, coords, times, level, PROBIT).transpose("subject", "time", ...)

    def intervals(self, level: float = 0.95) -> xr.Dataset:
        """(parameter,): `estimate`, `se`, `lower` and `upper` of noise, thresholds and shares."""
        problem, fitted = self._record.problem, self._record.parameters
        link, n_shares = problem.link, min(_N_SHARES, problem.n_basis)
        names = [
            "noise_variance",
            *(f"threshold[{name}]" for name in link.thresholds(fitted.link)),
            *(f"share[{index + 1}]" for index in range(n_shares)),
        ]
        quantities: list[tuple[Quantity, Transform]] = [
            (lambda each: np.array([each.noise_variance]), _LOG),
            (lambda each: np.array([*link.thresholds(each.link).values()]), PLAIN),
            (lambda each: component_shares(problem, each, n_shares), _LOGIT),
        ]
        # Lighter smoothing is for the curves' sake, so these are centred on the fit's own.
        with self._threads():
            parts = [self._law._limits(each, fitted, level, to) for each, to in quantities]
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        variables = {key: ("parameter", values) for key, values in columns.items()}
        return xr.Dataset(variables, {"parameter": names})

    def tests(self, *, scale: Asked = None) -> xr.Dataset:
        """(term,): two tests for each term of the formula.

        `statistic` and `p_value` test that its curves are zero throughout, and
        `constant_statistic` and `constant_p_value` that they are constant over time. Each statistic
        is the Wald statistic at a time, averaged over the observed times, so a factor's tests do
        not depend on its reference level.
        """
        record, law, design = self._record, self._law, self._record.schema.design
        shares = (np.arange(_N_TESTED_TIMES) + 0.5) / _N_TESTED_TIMES
        unit, asked = np.quantile(record.cohort.panel.times, shares), scale_named(scale)
        to_terms = {term: design.to_terms[columns] for term, columns in design.groups.items()}
        to_terms |= {each.label: design.to_splines(each) for each in design.functionals}
        is_flat = {term: design.kinds[each[0]] == CONSTANT for term, each in design.groups.items()}

        def curves(parameters: Parameters) -> Floats:
            return column_curves(record.problem, parameters, unit, asked)

        rows = []
        with self._threads():
            found = np.array([curves(law._centre), *law._deviations(curves, of_sampling=True)])
            for term, weights in to_terms.items():
                own = weights @ found
                trend = own - own.mean(axis=-1, keepdims=True)
                varies = np.abs(trend[1:]).max() > 1e-6 * np.abs(own[1:]).max()
                has_trend = varies and not is_flat.get(term)
                rows.append([*law._test(own), *(law._test(trend) if has_trend else [np.nan] * 2)])
        names = "statistic", "p_value", "constant_statistic", "constant_p_value"
        variables = {
            name: ("term", each) for name, each in zip(names, np.transpose(rows), strict=True)
        }
        return xr.Dataset(variables, {"term": list(to_terms)})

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
            deviations = np.nan_to_num(law._deviations(lambda p: transform[0](whole(p))))
            largest = law._largest(deviations, level)[..., None]
            limits = law._limits(curves(times), law._centre, level, transform, largest)
        coords = {**coords, "time": times}
        variables = {name: (tuple(coords), values) for name, values in limits.items()}
        return xr.Dataset(variables, coords, attrs={"level": level})

    def _threads(self) -> Any:
        return use_threads(self._record.settings["n_threads"])


def pointwise_limits(
    uncertainty: Uncertainty, quantity: Quantity, level: float, transform: Transform = PLAIN
) -> dict[str, Floats]:
    """`estimate`, `se`, `lower` and `upper`, without the cost of a simultaneous band."""
    law = uncertainty._law
    return law._limits(quantity, law._centre, level, transform)


def coef_at(record: Record, times: np.ndarray, scale: Asked = None) -> Quantity:
    """The coefficient curves at the user's `times`, as a function of the parameters."""
    design, asked = record.schema.design, scale_named(scale)
    unit = record.schema.axis.to_unit(times)
    return lambda parameters: coef_curves(design, record.problem, parameters, unit, asked)
