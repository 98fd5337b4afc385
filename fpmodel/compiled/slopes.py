"""A row's log-probability when W ~ N(mean, noise + spread), and its derivatives."""

import math

from fpmodel.base.arrays import Floats
from fpmodel.compiled.jit import compiled, inlined
from fpmodel.compiled.normal import LOG_ROOT_TAU, end_densities, finite, log_mass
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import dot

# Columns of `slopes`: gradients in the interval's ends, in the log of the identified scale's unit
# and in the log of the noise variance, then the information about each. An exact row has one end.
LOWER, UPPER, SCALE, NOISE = range(4)
LOWER_LOWER, LOWER_UPPER, UPPER_UPPER, SCALE_SCALE, NOISE_NOISE = range(4, 9)
N_SLOPES = 9


def unless_gaussian(law: Floats) -> Floats | None:
    """None for standard normal noise, so that numba leaves out the code for mixtures."""
    return None if law.tolist() == [[1, 1]] else law


@compiled
def row_log_probability(lower: float, upper: float, mean: float, sd: float) -> float:
    """log P(interval), or the log density at an exact row."""
    a = (lower - mean) / sd
    if lower == upper:
        return -0.5 * a * a - math.log(sd) - LOG_ROOT_TAU
    return log_mass(a, (upper - mean) / sd)


@inlined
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
def mixed_slopes(
    lower: float,
    upper: float,
    mean: float,
    noise: float,
    spread: float,
    law: Floats | None,
    out: Floats,
) -> float:
    """Write a row's slopes under the noise's mixture `law` to `out`; return its log-probability."""
    if law is None:
        values = row_slopes(lower, upper, mean, noise, spread)
        for k in range(N_SLOPES):
            out[k] = values[k]
        return row_log_probability(lower, upper, mean, math.sqrt(noise + spread))
    peak, total = -1e300, 0.0
    for k in range(N_SLOPES):
        out[k] = 0.0
    for part in range(len(law)):
        variance = noise * law[part, 1]
        log_part = row_log_probability(lower, upper, mean, math.sqrt(variance + spread))
        if log_part > peak:
            shrink, peak = math.exp(peak - log_part), log_part
            total *= shrink
            for k in range(N_SLOPES):
                out[k] *= shrink
        weight = law[part, 0] * math.exp(log_part - peak)
        total += weight
        values = row_slopes(lower, upper, mean, variance, spread)
        for k in range(SCALE_SCALE):
            out[k] += weight * values[k]
        out[LOWER_LOWER] -= weight * values[LOWER] ** 2
        out[LOWER_UPPER] -= weight * values[LOWER] * values[UPPER]
        out[UPPER_UPPER] -= weight * values[UPPER] ** 2
    for k in range(SCALE_SCALE):
        out[k] /= total
    out[LOWER_LOWER] += out[LOWER] ** 2
    out[LOWER_UPPER] += out[LOWER] * out[UPPER]
    out[UPPER_UPPER] += out[UPPER] ** 2
    out[SCALE_SCALE], out[NOISE_NOISE] = out[SCALE] ** 2, out[NOISE] ** 2
    return peak + math.log(total)


@compiled
def in_the_mean(slopes: Floats) -> tuple[float, float]:
    """A row's slope in its mean, and minus its curvature, from those in its interval's ends."""
    bend = slopes[LOWER_LOWER] + slopes[UPPER_UPPER] + 2 * slopes[LOWER_UPPER]
    return -slopes[LOWER] - slopes[UPPER], bend


@compiled
def slopes_given_others(
    target: Packed,
    gains: Floats,
    leverages: Floats,
    latent: Floats,
    expected: Floats,
    stride: int,
    slopes: Floats,
) -> None:
    """Add to `slopes` their mean over every `stride`-th draw of `latent`.

    Each row is taken given its subject's other latent values, as in the Gibbs sampler. That is far
    less noisy than taking it given the curve. `expected` (subject, draw, rank) holds G'e.
    """
    offsets, grid_starts, mean, _, noise_sd, lower, upper = target
    draws = range(len(latent) - 1, -1, -stride)
    weight = 1 / len(draws)
    for i in range(len(grid_starts)):
        shift, own = grid_starts[i] - offsets[i], expected[i]
        for j in range(offsets[i], offsets[i + 1]):
            sd, leverage = noise_sd[j + shift], leverages[j + shift]
            origin, low, high, left = mean[j], lower[j], upper[j], 1 / (1 - leverage)
            for draw in draws:
                fitted = sd * dot(gains, j + shift, own, draw)
                centre = origin + (fitted - leverage * (latent[draw, j] - origin)) * left
                values = row_slopes(low, high, centre, sd * sd, sd * sd * leverage * left)
                for k in range(N_SLOPES):
                    slopes[j, k] += weight * values[k]
