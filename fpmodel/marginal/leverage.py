"""What CR2 makes of a unit's leverage."""

import numpy as np

from fpmodel.base.arrays import Floats

# Past this leverage a unit is fitted almost exactly, and its score says nothing of its variance.
ABSORBED = 0.9


def magnified(leverages: Floats) -> Floats:
    """What CR2 multiplies a score by. Where it is 0, the model's variance stands in."""
    return (leverages <= ABSORBED) / np.sqrt(1 - np.minimum(leverages, ABSORBED))
