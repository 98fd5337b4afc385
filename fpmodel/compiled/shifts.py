"""Moving all of a subject's latent values together.

With little noise, one latent value given the others can hardly move, and a sampler that takes them
in turn needs dozens of sweeps to raise or tilt the whole curve. These moves do that at once.
"""

import math

import numpy as np
from numpy.random import Generator

from fpmodel.compiled.normal import truncated_normal
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import add_scaled, compiled, dot
from fpmodel.data.arrays import Floats

# The leading components that are moved along. Later ones are too small to be slow.
_N_DIRECTIONS = 3
# With more rows, one of them is always too near its interval's end to leave any room.
_MAX_ROWS = 100


@compiled
def shift_latent(target: Packed, gains: Floats, rank: int, latent: Floats, rng: Generator) -> None:
    """Add to `latent` (chain, row) a multiple of each leading loading, drawn given all else.

    With e = (W - mean) / noise_sd, the precision of e is I - G G'.
    """
    offsets, grid_starts, mean, loadings, noise_sd, lower, upper = target
    carried, along = np.empty((len(latent), gains.shape[1])), np.empty((1, gains.shape[1]))
    for i in range(len(grid_starts)):
        first, stop, shift = offsets[i], offsets[i + 1], grid_starts[i] - offsets[i]
        is_free = stop - first <= _MAX_ROWS
        for j in range(first, stop):
            is_free &= lower[j] < upper[j]
        if not is_free:
            continue
        carried.fill(0.0)
        for j in range(first, stop):
            for chain in range(len(latent)):
                deviation = (latent[chain, j] - mean[j]) / noise_sd[j + shift]
                add_scaled(carried, chain, gains, j + shift, deviation)
        for k in range(rank - 1, max(rank - _N_DIRECTIONS, 0) - 1, -1):
            along.fill(0.0)
            precision = 0.0
            for j in range(first, stop):
                unit = loadings[j + shift, k] / noise_sd[j + shift]
                add_scaled(along, 0, gains, j + shift, unit)
                precision += unit * unit
            precision -= dot(along, 0, along, 0)
            if not precision > 1e-8:
                continue
            root = math.sqrt(precision)
            for chain in range(len(latent)):
                pull, low, high = dot(along, 0, carried, chain), -math.inf, math.inf
                for j in range(first, stop):
                    loading, value = loadings[j + shift, k], latent[chain, j]
                    pull -= loading * (value - mean[j]) / noise_sd[j + shift] ** 2
                    if loading != 0:
                        down, up = (lower[j] - value) / loading, (upper[j] - value) / loading
                        low, high = max(low, min(down, up)), min(high, max(down, up))
                centre = pull / precision
                step = truncated_normal((low - centre) * root, (high - centre) * root, rng)
                step = centre + step / root
                add_scaled(carried, chain, along, 0, step)
                for j in range(first, stop):
                    value = latent[chain, j] + step * loadings[j + shift, k]
                    latent[chain, j] = min(max(value, lower[j]), upper[j])
