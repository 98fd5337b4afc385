"""The standard normal on an interval, safe far into the tails."""

import math

import numpy as np
from scipy.special import log_ndtr

from fpmodel.base.arrays import Floats
from fpmodel.compiled.bits import Bits, standard_normal, uniform
from fpmodel.compiled.jit import compiled, inlined

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)
_FAR = 25.0
# Across an interval this narrow the density is flat, and differences of tails are all rounding.
_NARROW = 1e-8
# Within so many sds a tail is read from pieces of polynomials, which is faster than erfc.
_TABLED, _PIECES_EACH, _N_TERMS = 7, 16, 8


def _tail_table() -> Floats:
    """(function, piece, power): log P(X > x), and the density over that chance, to 11 digits."""
    nodes = np.polynomial.chebyshev.chebpts1(_N_TERMS) / 2
    x = (np.arange(2 * _TABLED * _PIECES_EACH + 1) + nodes[:, None]) / _PIECES_EACH - _TABLED
    values = np.array([log_ndtr(-x), np.exp(-(x**2) / 2 - LOG_ROOT_TAU - log_ndtr(-x))])
    return np.linalg.solve(np.vander(nodes, increasing=True), values).mT.copy()


_TAILS = _tail_table()


@inlined
def _tail(function: int, x: float) -> float:
    place = (x + _TABLED) * _PIECES_EACH
    piece = np.floor(place + 0.5)
    c, t = _TAILS[function, np.uint32(piece)], place - piece
    square = t * t
    low = c[0] + c[1] * t + (c[2] + c[3] * t) * square
    high = c[4] + c[5] * t + (c[6] + c[7] * t) * square
    return low + high * (square * square)


@compiled
def _accepts(draw: float, square: float) -> bool:
    """With chance exp(-square / 2). Its tangent settles most cases without the exponential."""
    return draw <= 1 - 0.5 * square or draw <= math.exp(-0.5 * square)


@compiled
def truncated_normal(low: float, high: float, bits: Bits) -> float:
    """One draw, by rejection from a normal, exponential or uniform proposal (Robert 1995)."""
    sign = 1.0
    if low + high < 0:
        low, high, sign = -high, -low, -1.0
    if not high > low:
        return sign * low
    if low < 0.4 and high - low > 2:
        while True:
            value = standard_normal(bits)
            if low >= 0:
                value = abs(value)
            if low <= value <= high:
                return sign * value
    if low > 0 and (high - low) * low > 0.8:
        rate = 0.5 * (low + math.sqrt(low * low + 4)) if low < 1e8 else low
        while True:
            value = low - math.log(1 - uniform(bits)) / rate
            if value <= high and _accepts(uniform(bits), (value - rate) * (value - rate)):
                return sign * value
    peak = max(low, 0.0)
    while True:
        value = low + (high - low) * uniform(bits)
        if _accepts(uniform(bits), (value - peak) * (value + peak)):
            return sign * value


@compiled
def normal_within(centre: float, sd: float, lower: float, upper: float, bits: Bits) -> float:
    """One draw of any normal, inside [lower, upper] even after rounding.

    A loop saves time by first trying an untruncated draw, which is exact if it lands inside.
    """
    value = centre + sd * truncated_normal((lower - centre) / sd, (upper - centre) / sd, bits)
    return min(max(value, lower), upper)


@compiled
def _mills(x: float) -> float:
    """P(X > x) / density(x) for x past `_FAR`, from its continued fraction."""
    return 1 / (x + 1 / (x + 2 / (x + 3 / (x + 4 / (x + 5 / x)))))


@compiled
def _mass(low: float, high: float) -> float:
    beyond = math.erfc(high * _ROOT_HALF) if high < math.inf else 0.0
    return 0.5 * (math.erfc(low * _ROOT_HALF) - beyond)


@compiled
def log_mass(low: float, high: float) -> float:
    """log P(low < X < high)."""
    near = max(low, -high)
    if min(low, -high) == -math.inf and near < _TABLED:
        return _tail(0, near) if near > -_TABLED else 0.0
    if high - low < _NARROW:
        return math.log(high - low) - 0.125 * (low + high) ** 2 - LOG_ROOT_TAU
    if low + high < 0:
        low, high = -high, -low
    if low < _FAR:
        return math.log(_mass(low, high))
    drop = math.exp(-0.5 * (high - low) * (high + low))
    return math.log(_mills(low) - drop * _mills(high)) - 0.5 * low * low - LOG_ROOT_TAU


@inlined
def end_densities(low: float, high: float) -> tuple[float, float]:
    """The truncated normal's density at each end of its interval."""
    # A one-sided interval's other end is infinite, so no branch depends on the side.
    near, is_above = max(low, -high), high == math.inf
    if min(low, -high) == -math.inf and abs(near) < _TABLED:
        density = _tail(1, near)
        return density * is_above, density * (not is_above)
    return _untabled_densities(low, high)


@compiled
def _untabled_densities(low: float, high: float) -> tuple[float, float]:
    if high - low < _NARROW:
        return 1 / (high - low) + low / 2, 1 / (high - low) - high / 2
    flipped = low + high < 0
    if flipped:
        low, high = -high, -low
    if low <= -_TABLED:
        return 0.0, 0.0
    drop = math.exp(-0.5 * (high - low) * (high + low)) if high < math.inf else 0.0
    if low < _FAR:
        near = math.exp(-0.5 * low * low - LOG_ROOT_TAU) / _mass(low, high)
    else:
        near = 1 / (_mills(low) - drop * _mills(high))
    return (near * drop, near) if flipped else (near, near * drop)


@compiled
def finite(value: float) -> float:
    """0 for an infinite end, whose density is 0 too, so that their product is not NaN."""
    return value if abs(value) < math.inf else 0.0
