"""Bands and intervals from the quantiles of a posterior's draws."""

import attrs
import numpy as np
from scipy.special import ndtri

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import PLAIN, RATIO, Distribution, Transform, deviations_of
from fpmodel.results.record import Record

# Draws are thinned for a quantity that would hold more numbers than this, but to no fewer draws.
_MOST_VALUES, _FEWEST_DRAWS = 2**25, 400


@attrs.frozen(eq=False)
class SampledDistribution(Distribution):
    """The posterior's `draws`, whose mean is the `centre`."""

    record: Record
    centre: Parameters
    draws: list[Parameters]
    degrees_of_freedom = np.inf

    def values(self, quantity: Quantity) -> Floats:
        """(draw, ...)."""
        count = max(_MOST_VALUES // max(quantity(self.centre).size, 1), _FEWEST_DRAWS)
        return np.array([*map(quantity, self.draws[:: -(-len(self.draws) // count)])])

    def deviations(self, quantity: Quantity) -> Floats:
        return deviations_of(self.values(quantity), ddof=0)

    def critical_value(self, deviations: Floats, level: float) -> Floats:
        """As a normal score, from each draw's most extreme rank (Besag et al. 1995)."""
        ranks = np.argsort(np.argsort(deviations, axis=0), axis=0) / max(len(deviations) - 1, 1)
        tails = np.where(np.ptp(deviations, axis=0) > 0, np.minimum(ranks, 1 - ranks), 0.5)
        return -ndtri(np.quantile(tails.min(axis=-1), 1 - level, axis=0, method="lower"))

    def wald(self, estimates: Floats, deviations: Floats) -> None:
        return None

    def p_values(self, quantity: Quantity, transform: Transform = PLAIN) -> Floats:
        """2 (k + 1) / (n + 1), where k of the n draws lie on the less likely side of 0."""
        values = self.values(lambda draw: transform.symmetric(quantity(draw))[0])
        fewer = np.minimum(np.sum(values <= 0, axis=0), np.sum(values >= 0, axis=0))
        return np.minimum(2 * (fewer + 1) / (len(values) + 1), 1)

    def limits(
        self,
        quantity: Quantity,
        level: float,
        transform: Transform = PLAIN,
        centre: Parameters | None = None,
        critical_value: Floats | None = None,
    ) -> dict[str, Floats]:
        """The draws' mean, standard deviation, and quantiles at each tail."""
        check_between("level", level, 0, 1)
        values = np.sort(self.values(lambda draw: transform.shown(quantity(draw))), axis=0)
        scale = RATIO if transform is RATIO else PLAIN
        limits = {"estimate": scale.back(scale.forward(values).mean(axis=0))}
        for prefix, tail in self._tails(level, critical_value).items():
            place = np.broadcast_to(np.floor(tail * (len(values) - 1) + 1e-6), values.shape[1:])
            for side, ordered in [("lower", values), ("upper", values[::-1])]:
                limits[prefix + side] = np.take_along_axis(ordered, place[None].astype(int), 0)[0]
        return limits | {"se": values.std(axis=0), "df": np.full(values.shape[1:], np.inf)}
