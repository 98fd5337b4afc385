"""Bands, intervals and tests from bootstrap replicates.

Only the replicates' spread is used, not their location: a resample repeats subjects, which shifts
its estimate in a way that the original's is not shifted.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit, ndtr, ndtri, stdtrit

from fpmodel.data.arrays import Floats
from fpmodel.data.validators import check_between
from fpmodel.data.warnings import warn
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import coef_curves
from fpmodel.results.predictions import event_coords, population_probability
from fpmodel.results.record import Record, labels

_N_TIMES = 101
_N_SHARES = 4
_TINY = 1e-12
_Scale = tuple[Callable[[Any], Any], Callable[[Any], Any]]
_PLAIN: _Scale = (np.asarray, np.asarray)
_LOG: _Scale = (np.log, np.exp)
_PROBIT: _Scale = (lambda p: ndtri(np.clip(p, _TINY, 1 - _TINY)), ndtr)
_LOGIT: _Scale = (lambda p: logit(np.clip(p, _TINY, 1 - _TINY)), expit)


@attrs.frozen(eq=False, repr=False)
class Bootstrap:
    """What `bootstrap` returns. `times` is as for `Fit`, and `level` is a share such as 0.95.

    A simultaneous band holds for one whole curve over the domain, whichever times are asked for.

    Attributes
    ----------
    failures : tuple of str
        Why each replicate that is left out failed.
    """

    _record: Record
    _centre: Parameters
    _replicates: list[Parameters]
    failures: tuple[str, ...]

    @property
    def n_replicates(self) -> int:
        """Those that succeeded."""
        return len(self._replicates)

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    def coef(self, times: Any = None) -> xr.DataArray:
        """(replicate, term, time): every replicate's coefficient curves."""
        times = self._record.values(times)[0]
        unit = self._record.schema.axis.to_unit(times)
        curves = [self._coef(each, unit) for each in self._replicates]
        coords = {"replicate": np.arange(len(curves)), "term": self._terms, "time": times}
        return xr.DataArray(np.array(curves), coords, name="coef")

    def bands(self, times: Any = None, level: float = 0.95) -> xr.Dataset:
        """(term, time): `estimate`, `lower` and `upper`, and `simultaneous_` ones."""
        return self._bands(self._coef, {"term": self._terms}, times, level, _PLAIN)

    def contrast_bands(
        self, contrasts: Mapping[str, Mapping[str, float]], times: Any = None, level: float = 0.95
    ) -> xr.Dataset:
        """(contrast, time): bands for weighted sums of coefficient curves.

        `contrasts` names each sum and gives its weights, as in `{"a - b": {"a": 1, "b": -1}}`.
        """
        if not contrasts or not all(isinstance(each, Mapping) for each in contrasts.values()):
            raise ValueError('contrasts must look like {"name": {"term": weight, ...}, ...}')
        if unknown := [t for each in contrasts.values() for t in each if t not in self._terms]:
            raise ValueError(f"there is no term {unknown[0]!r}; the terms are {self._terms}")
        weights = np.array([[each.get(t, 0) for t in self._terms] for each in contrasts.values()])
        return self._bands(
            lambda parameters, unit: weights @ self._coef(parameters, unit),
            {"contrast": list(contrasts)},
            times,
            level,
            _PLAIN,
        )

    def probability_bands(
        self, table: pd.DataFrame, times: Any = None, level: float = 0.95
    ) -> xr.Dataset:
        """(subject, time[, level]): bands for the population-averaged probabilities.

        `table` gives covariates, as for `Fit.predict`. Any outcomes in it play no part.
        """
        link = self._record.problem.link
        sample = self._record.schema.read(table, link)

        def curves(parameters: Parameters, unit: Floats) -> Floats:
            values = self._values(parameters, unit)
            probability = population_probability(link, parameters, sample.panel.design, values)
            if probability is None:
                raise ValueError(f"{link!r} defines no event to give a probability of")
            return np.moveaxis(probability, 1, -1)

        coords = {"subject": labels(sample), **event_coords(link)}
        return self._bands(curves, coords, times, level, _PROBIT).transpose("subject", "time", ...)

    def intervals(self, level: float = 0.95) -> xr.Dataset:
        """(parameter,): `estimate`, `lower` and `upper` of the noise, thresholds and shares."""
        problem, fitted = self._record.problem, self._record.parameters
        link, n_shares = problem.link, min(_N_SHARES, problem.n_basis)

        def shares(parameters: Parameters) -> Floats:
            values = problem.process.components(parameters, link.standardized).eigenvalues
            return np.pad(values / values.sum(), (0, n_shares))[:n_shares]

        names = [
            "noise_variance",
            *(f"threshold[{name}]" for name in link.thresholds(fitted.link)),
            *(f"share[{index + 1}]" for index in range(n_shares)),
        ]
        # Lighter smoothing is for the curves' sake; it would bias the noise variance down.
        own = attrs.evolve(self, centre=fitted)
        parts = [
            own._limits(lambda each: np.array([each.noise_variance]), level, _LOG),
            own._limits(lambda each: np.array([*link.thresholds(each.link).values()]), level),
            own._limits(shares, level, _LOGIT),
        ]
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        variables = {key: ("parameter", values) for key, values in columns.items()}
        return xr.Dataset(variables, {"parameter": names})

    def tests(self) -> xr.Dataset:
        """(term,): `statistic` and `p_value` for "this formula term's curves are zero throughout".

        The statistic is the Wald statistic at each time, averaged over the observed times, so a
        factor's test does not depend on its reference level.
        No p-value is below 1 / (replicates + 1).
        """
        record = self._record
        unit = np.quantile(record.sample.panel.times, (np.arange(50) + 0.5) / 50)
        curves = np.array([self._coef(each, unit) for each in self._replicates])
        # Under the null, the estimate is one more deviation among the replicates'.
        deviations = np.array([self._coef(self._centre, unit), *(curves - curves.mean(axis=0))])
        statistics, p_values = [], []
        for columns in record.schema.design.groups.values():
            own = deviations[:, columns] / deviations[1:, columns].std(axis=0)
            covariance = np.einsum("bkt,bmt->tkm", own[1:], own[1:]) / (self.n_replicates - 1)
            wald = np.einsum("bkt,tkm,bmt->b", own, np.linalg.pinv(covariance), own) / len(unit)
            statistics.append(wald[0])
            p_values.append(np.mean(wald >= wald[0]))
        variables = {"statistic": ("term", statistics), "p_value": ("term", p_values)}
        return xr.Dataset(variables, {"term": list(record.schema.design.groups)})

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.n_replicates} replicates, {self.n_failed} more failed>"

    @property
    def _terms(self) -> list[str]:
        return self._record.schema.design.terms

    def _values(self, parameters: Parameters, unit: Floats) -> Floats:
        problem = self._record.problem
        return problem.process.values(unit, parameters, problem.link.standardized)

    def _coef(self, parameters: Parameters, unit: Floats) -> Floats:
        record = self._record
        return coef_curves(record.schema.design, record.problem, parameters, unit)

    def _bands(
        self,
        curves: Callable[[Parameters, Floats], Floats],
        coords: dict[str, Any],
        times: Any,
        level: float,
        scale: _Scale,
    ) -> xr.Dataset:
        check_between("level", level, 0, 1)
        if (needed := math.ceil(level / (1 - level) - 1e-9)) > self.n_replicates:
            warn(f"a simultaneous band at level {level} needs {needed} replicates or more")
        times = self._record.values(times)[0]
        unit, whole = self._record.schema.axis.to_unit(times), np.linspace(0, 1, _N_TIMES)
        spread = scale[0](np.array([curves(each, whole) for each in self._replicates]))
        spread -= spread.mean(axis=0)
        # The truth is no part of the sd that it is judged by, so neither is each replicate.
        count, squares = len(spread), spread**2
        others = (squares.sum(axis=0) - squares * count / (count - 1)) / (count - 2)
        largest = (
            np.sqrt(np.max(squares / np.maximum(others, 1e-300), axis=-1)) * count / (count - 1)
        )
        multiplier = np.quantile(largest, level, axis=0, method="weibull")[..., None]
        pointwise = self._limits(lambda each: curves(each, unit), level, scale)
        wide = self._limits(lambda each: curves(each, unit), level, scale, multiplier)
        limits = pointwise | {f"simultaneous_{end}": wide[end] for end in ("lower", "upper")}
        coords = {**coords, "time": times}
        variables = {name: (tuple(coords), values) for name, values in limits.items()}
        return xr.Dataset(variables, coords, attrs={"level": level})

    def _limits(
        self,
        quantity: Callable[[Parameters], Floats],
        level: float,
        scale: _Scale = _PLAIN,
        multiplier: Floats | float = 0.0,
    ) -> dict[str, Floats]:
        """The centre plus or minus a multiple of the replicates' deviation, taken on `scale`."""
        check_between("level", level, 0, 1)
        forward, back = scale
        sd = forward(np.array([quantity(each) for each in self._replicates])).std(axis=0, ddof=1)
        freedom = min(self.n_replicates, self._record.sample.panel.n_subjects) - 1
        width = sd * np.maximum(multiplier, stdtrit(freedom, (1 + level) / 2))
        centre, estimate = forward(quantity(self._centre)), quantity(self._record.parameters)
        return {
            "estimate": estimate,
            "lower": np.minimum(back(centre - width), estimate),
            "upper": np.maximum(back(centre + width), estimate),
        }
