"""What bands and tests need of a law of the estimates, be it normal or a bootstrap's.

Both are centred on a less smoothed estimate than the fit's, which allows for smoothing bias.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.model.parameters import Parameters
from fpmodel.results.record import Record

Quantity = Callable[[Parameters], Floats]
_TINY = 1e-12
# A function and its inverse. A band is symmetric after the first.
Transform = tuple[Callable[[Any], Any], Callable[[Any], Any]]
PLAIN: Transform = (np.asarray, np.asarray)
LOG: Transform = (np.log, np.exp)
PROBIT: Transform = (lambda p: ndtri(np.clip(p, _TINY, 1 - _TINY)), ndtr)
LOGIT: Transform = (lambda p: logit(np.clip(p, _TINY, 1 - _TINY)), expit)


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

    def _p_values(self, quantity: Quantity, transform: Transform = PLAIN) -> Floats:
        """For each entry, of the null that it is 0 after `transform`. They agree with `_limits`."""
        forward = transform[0]
        sd = np.linalg.norm(self._deviations(lambda each: forward(quantity(each))), axis=0)
        return 2 * stdtr(self._freedom, -np.abs(forward(quantity(self._centre))) / sd)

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
