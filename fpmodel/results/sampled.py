"""Bands and intervals from the quantiles of a posterior's draws."""

import attrs
import numpy as np
from scipy.special import ndtr, ndtri

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.model.parameters import Parameters
from fpmodel.results.distribution import PLAIN, RATIO, Law, Quantity, Transform
from fpmodel.results.record import Record

# Draws are thinned for a quantity that would hold more numbers than this, but to no fewer draws.
_MOST_VALUES, _FEWEST_DRAWS = 2**25, 400


@attrs.frozen(eq=False)
class SampledLaw(Law):
    _record: Record
    _centre: Parameters
    _sets: list[Parameters]

    def values(self, quantity: Quantity) -> Floats:
        """(draw, ...)."""
        count = max(_MOST_VALUES // max(quantity(self._centre).size, 1), _FEWEST_DRAWS)
        return np.array([*map(quantity, self._sets[:: -(-len(self._sets) // count)])])

    @property
    def _freedom(self) -> float:
        return np.inf

    def _deviations(self, quantity: Quantity) -> Floats:
        values = self.values(quantity)
        return (values - values.mean(axis=0)) / np.sqrt(len(values))

    def _largest(self, deviations: Floats, level: float) -> Floats:
        """As a normal score, from each draw's most extreme rank (Besag et al. 1995)."""
        ranks = np.argsort(np.argsort(deviations, axis=0), axis=0) / max(len(deviations) - 1, 1)
        tails = np.where(np.ptp(deviations, axis=0) > 0, np.minimum(ranks, 1 - ranks), 0.5)
        return -ndtri(np.quantile(tails.min(axis=-1), 1 - level, axis=0, method="lower"))

    def _wald(self, estimates: Floats, deviations: Floats) -> None:
        return None

    def _p_values(self, quantity: Quantity, transform: Transform = PLAIN) -> Floats:
        values = self.values(lambda each: transform.symmetric(quantity(each))[0])
        fewer = np.minimum(np.sum(values <= 0, axis=0), np.sum(values >= 0, axis=0))
        return np.minimum(2 * (fewer + 1) / (len(values) + 1), 1)

    def _limits(
        self,
        quantity: Quantity,
        centre: Parameters,
        level: float,
        transform: Transform,
        largest: Floats | None = None,
    ) -> dict[str, Floats]:
        check_between("level", level, 0, 1)
        values = np.sort(self.values(lambda each: transform.shown(quantity(each))), axis=0)
        scale = RATIO if transform is RATIO else PLAIN
        limits, tails = (
            {"estimate": scale.back(scale.forward(values).mean(axis=0))},
            {"": (1 - level) / 2},
        )
        if largest is not None:
            tails["simultaneous_"] = np.minimum(ndtr(-largest), tails[""])
        for prefix, tail in tails.items():
            place = np.broadcast_to(np.floor(tail * (len(values) - 1) + 1e-6), values.shape[1:])
            for side, ordered in [("lower", values), ("upper", values[::-1])]:
                limits[prefix + side] = np.take_along_axis(ordered, place[None].astype(int), 0)[0]
        return limits | {"se": values.std(axis=0), "df": np.full(values.shape[1:], np.inf)}
