"""EP's sites as a smooth function of the likelihood's parameters.

NUTS measures the effects from the Gaussian that the sites give, which is exact whatever they are.
But sites that stay put leave the noise variance of yes/no data a fifth of the effective draws.
"""

from typing import NamedTuple, Self

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.propagation import approximate
from fpmodel.model.blocks import Block
from fpmodel.model.conditioning import Sites
from fpmodel.model.coordinates import Coordinates

# The change in a coordinate across which the rates are taken.
_STEP = 0.3
# In log sigma^2, the log precision of a measured row has the rate -1, and that of a row whose
# interval alone confines eta has the rate 0.
_MAX_RATE = 1.5


class MovingSites(NamedTuple):
    """For a step x in the coordinates of the likelihood's parameters, about each row's `centre` c:

        log site = exp(a'x) ((s + b'x) (eta - c) - tau (eta - c)^2 / 2)

    Attributes
    ----------
    places : slice
        Of x in a step.
    centre, precision, score : (row,)
        c, tau and s.
    growth, drift : (coordinate, row)
        a and b.
    """

    places: slice
    centre: Floats
    precision: Floats
    score: Floats
    growth: Floats
    drift: Floats

    @classmethod
    def about(cls, coordinates: Coordinates, block: Block) -> Self:
        """The rates are from two more approximations for each coordinate."""
        places = slice(coordinates.places["link"].start, coordinates.places["noise_variance"].stop)
        origin = approximate(coordinates.at_origin.model.on(block), tolerance=1e-4)
        centre, growth, drift = origin.posterior.latent_mean, [], []
        for place in range(places.start, places.stop):
            length = (
                _STEP if place >= coordinates.first_log_scale else coordinates.least_errors[place]
            )
            below, above = (
                approximate(
                    coordinates.at(step).model.on(block), origin.stored_sites, 1e-4
                ).posterior.sites
                for step in np.outer([-length, length], np.arange(coordinates.size) == place)
            )
            tiny = 1e-12 * origin.posterior.sites.precision.max()
            log_ratio = np.log((above.precision + tiny) / (below.precision + tiny)) / 2
            log_ratio = log_ratio.clip(-_MAX_RATE * _STEP, _MAX_RATE * _STEP)
            rise = (above.linear - above.precision * centre) * np.exp(-log_ratio)
            rise -= (below.linear - below.precision * centre) * np.exp(log_ratio)
            growth.append(log_ratio / length)
            drift.append(rise / (2 * length))
        return cls(
            places=places,
            centre=centre,
            precision=origin.posterior.sites.precision,
            score=origin.posterior.site_scores,
            growth=np.reshape(growth, (-1, len(centre))),
            drift=np.reshape(drift, (-1, len(centre))),
        )

    def at(self, step: Floats) -> Sites:
        factor = np.exp(step[self.places] @ self.growth)
        precision = factor * self.precision
        score = factor * (self.score + step[self.places] @ self.drift)
        return Sites(precision, score + precision * self.centre)

    def pullback(self, step: Floats, sites: Sites, by_sites: Sites) -> Floats:
        """To x, from the gradients in the `sites` that this step gave."""
        by_growth = by_sites.linear * sites.linear + by_sites.precision * sites.precision
        return self.growth @ by_growth + self.drift @ (
            by_sites.linear * np.exp(step[self.places] @ self.growth)
        )
