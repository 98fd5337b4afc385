"""The arrays that the compiled loops share."""

from typing import NamedTuple

from fpmodel.base.arrays import Floats, Ints


class Packed(NamedTuple):
    """A `Target` as the compiled loops take it; `loadings` is padded."""

    offsets: Ints
    grid_starts: Ints
    mean: Floats
    loadings: Floats
    noise_sd: Floats
    lower: Floats
    upper: Floats
