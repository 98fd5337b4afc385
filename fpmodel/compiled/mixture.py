"""Rows whose noise is a scale mixture: `law` has a row of chance and variance for each part."""

import math

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import Bits, uniform
from fpmodel.compiled.jit import allocating, compiled
from fpmodel.compiled.slopes import LOWER, UPPER, row_log_probability, row_slopes


@compiled
def _shares(lower: float, upper: float, mean: float, sd: float, law: Floats, out: Floats) -> float:
    """Write each part's chance given the row to `out`; return the row's log-probability."""
    peak, total = -1e300, 0.0
    for part in range(len(law)):
        out[part] = row_log_probability(lower, upper, mean, sd * math.sqrt(law[part, 1]))
        peak = max(peak, out[part])
    for part in range(len(law)):
        out[part] = law[part, 0] * math.exp(out[part] - peak)
        total += out[part]
    for part in range(len(law)):
        out[part] /= total
    return peak + math.log(total)


def log_probabilities(
    lower: Floats, upper: Floats, sd: Floats, centres: Floats, law: Floats
) -> Floats:
    """log P(interval), or the log density at an exact row, for `centres` (draw, row) of W."""
    result = np.empty(centres.shape)
    _log_probabilities(lower, upper, sd, centres, law, result)
    return result


@allocating
def _log_probabilities(
    lower: Floats, upper: Floats, sd: Floats, centres: Floats, law: Floats, result: Floats
) -> None:
    shares = np.empty(len(law))
    for draw in range(len(centres)):
        for j in range(len(lower)):
            if len(law) == 1:
                own = sd[j] * math.sqrt(law[0, 1])
                result[draw, j] = row_log_probability(lower[j], upper[j], centres[draw, j], own)
            else:
                result[draw, j] = _shares(lower[j], upper[j], centres[draw, j], sd[j], law, shares)


@allocating
def draw_variances(
    lower: Floats,
    upper: Floats,
    sd: Floats,
    centres: Floats,
    law: Floats,
    result: Floats,
    bits: Bits,
) -> None:
    """Each row's variance from the mixture, given its interval and Z, `centres` (row,)."""
    shares = np.empty(len(law))
    for j in range(len(lower)):
        _shares(lower[j], upper[j], centres[j], sd[j], law, shares)
        part, left = 0, uniform(bits) - shares[0]
        while left > 0 and part < len(law) - 1:
            part += 1
            left -= shares[part]
        result[j] = law[part, 1]


@allocating
def expected_noise(
    lower: Floats, upper: Floats, noise: Floats, cavities: Floats, law: Floats, result: Floats
) -> None:
    """E[W - Z] at each row, where Z has the mean and variance in `cavities` (row, 2)."""
    shares, spread_law = np.empty(len(law)), law.copy()
    for j in range(len(lower)):
        mean, spread, result[j] = cavities[j, 0], cavities[j, 1], 0.0
        for part in range(len(law)):
            spread_law[part, 1] = spread + noise[j] * law[part, 1]
        _shares(lower[j], upper[j], mean, 1.0, spread_law, shares)
        for part in range(len(law)):
            variance = noise[j] * law[part, 1]
            slopes = row_slopes(lower[j], upper[j], mean, variance, spread)
            result[j] -= shares[part] * variance * (slopes[LOWER] + slopes[UPPER])
