"""Derivatives of a row's log-probability when W ~ N(mean, noise + spread)."""

import math

import numpy as np

from fpmodel.compiled.normal import end_densities, finite
from fpmodel.compiled.simd import compiled
from fpmodel.data.arrays import Floats

# Columns of `slopes`: gradients in the interval's ends, in the log of the identified scale's unit
# and in the log of the noise variance, then the information about each.
LOWER, UPPER, SCALE, NOISE = range(4)
LOWER_LOWER, LOWER_UPPER, UPPER_UPPER, SCALE_SCALE, NOISE_NOISE = range(4, 9)
N_SLOPES = 9


@compiled
def row_slopes(
    lower: float, upper: float, mean: float, noise: float, spread: float
) -> tuple[float, ...]:
    """One row's values for the columns of `slopes`."""
    precision = 1 / (noise + spread)
    inverse, share = math.sqrt(precision), noise * precision
    a, b = (lower - mean) * inverse, (upper - mean) * inverse
    if lower == upper:
        by_noise = 0.5 * share * (a * a - 1)
        by_scale = 1 + 2 * by_noise - a * lower * inverse
        about_noise = 0.5 * share * share
        return -a * inverse, 0.0, by_scale, by_noise, precision, 0.0, 0.0, by_scale**2, about_noise
    at_a, at_b = end_densities(a, b)
    a, b = finite(a), finite(b)
    by_lower, by_upper = -at_a * inverse, at_b * inverse
    by_noise = 0.5 * share * (a * at_a - b * at_b)
    by_scale = finite(lower) * by_lower + finite(upper) * by_upper + 2 * by_noise
    return (
        by_lower,
        by_upper,
        by_scale,
        by_noise,
        at_a * (at_a - a) * precision,
        -at_a * at_b * precision,
        at_b * (at_b + b) * precision,
        by_scale**2,
        by_noise**2,
    )


@compiled
def slopes_given_curves(
    lower: Floats, upper: Floats, noise_sd: Floats, curves: Floats, slopes: Floats
) -> None:
    """Add to `slopes` (row, N_SLOPES) their mean over draws of Z, `curves` (draw, row)."""
    weight = 1 / len(curves)
    for j in range(len(lower)):
        for draw in range(len(curves)):
            values = row_slopes(lower[j], upper[j], curves[draw, j], noise_sd[j] ** 2, 0.0)
            for k in range(N_SLOPES):
                slopes[j, k] += weight * values[k]


@compiled
def cavity_slopes(lower: Floats, upper: Floats, noise_sd: Floats, cavities: Floats) -> Floats:
    """Slopes (row, N_SLOPES) of the approximate marginal log-likelihood."""
    slopes = np.empty((len(lower), N_SLOPES))
    for j in range(len(lower)):
        values = row_slopes(lower[j], upper[j], cavities[j, 0], noise_sd[j] ** 2, cavities[j, 1])
        for k in range(N_SLOPES):
            slopes[j, k] = values[k]
    return slopes
