"""Bands and intervals from the quantiles of a posterior's draws."""

import attrs
import numpy as np
from scipy.special import ndtri

from fpmodel.base.arrays import Floats
from fpmodel.base.validators import check_between
from fpmodel.model.parameters import Parameters
from fpmodel.results.curves import Quantity
from fpmodel.results.distribution import (
    PLAIN,
    RATIO,
    Distribution,
    Transform,
    carried,
    deviations_of,
)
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

    @property
    def n_axes(self) -> int:
        return min(len(self.draws), _FEWEST_DRAWS)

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

    def limits(
        self,
        quantity: Quantity,
        level: float,
        transform: Transform = PLAIN,
        *,
        centre: Parameters | None = None,
        critical_value: Floats | None = None,
        spread: Floats | None = None,
    ) -> dict[str, Floats]:
        """The draws' mean, standard deviation, and quantiles at each tail.

        The `p_value` is 2 (k + 1) / (n + 1), where k of the n draws lie on the rarer side of 0.
        """
        check_between("level", level, 0, 1)
        scale = RATIO if transform is RATIO else PLAIN

        def on_scale(values: Floats) -> Floats:
            return scale.forward(transform.shown(values))

        values = self.values(lambda draw: on_scale(quantity(draw)))
        limits = {"estimate": scale.back(values.mean(axis=0))}
        if spread is not None:
            sds = np.linalg.norm(carried(on_scale, quantity(self.centre), spread), axis=0)
            normals = ndtri((np.random.default_rng(0).permutation(len(values)) + 0.5) / len(values))
            values = values + np.multiply.outer(normals, sds)
        fewer = np.minimum(np.sum(values <= 0, axis=0), np.sum(values >= 0, axis=0))
        values = np.sort(scale.back(values), axis=0)
        for prefix, tail in self._tails(level, critical_value).items():
            place = np.broadcast_to(np.floor(tail * (len(values) - 1) + 1e-6), values.shape[1:])
            for side, ordered in [("lower", values), ("upper", values[::-1])]:
                limits[prefix + side] = np.take_along_axis(ordered, place[None].astype(int), 0)[0]
        return limits | {
            "se": values.std(axis=0),
            "df": np.full(values.shape[1:], np.inf),
            "p_value": np.minimum(2 * (fewer + 1) / (len(values) + 1), 1),
        }
