"""Gibbs moves of all of a subject's latent values along one loading."""

import math

from numpy.random import Generator

from fpmodel.compiled.normal import truncated_normal
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import add_scaled, compiled
from fpmodel.data.arrays import Floats, Ints


@compiled
def shift_latent(
    target: Packed,
    subjects: Ints,
    columns: Ints,
    precisions: Floats,
    effects: Floats,
    latent: Floats,
    rng: Generator,
) -> None:
    """Add to `latent` (chain, row) a multiple of each of some `columns` of the loadings in turn.

    The multiples have `precisions` (subject, column, padded column), and the slope of their log
    density is minus `effects` (subject, chain, padded column).
    """
    offsets, grid_starts, _, loadings, _, lower, upper = target
    for place in range(len(subjects)):
        i, precision, own = subjects[place], precisions[place], effects[place]
        rows, shift = range(offsets[i], offsets[i + 1]), grid_starts[i] - offsets[i]
        for k in range(len(columns)):
            column, root = columns[k], math.sqrt(precision[k, k])
            if not root > 1e-4:
                continue
            for chain in range(len(latent)):
                low, high = -math.inf, math.inf
                for j in rows:
                    loading, value = loadings[j + shift, column], latent[chain, j]
                    if loading != 0:
                        down, up = (lower[j] - value) / loading, (upper[j] - value) / loading
                        low, high = max(low, min(down, up)), min(high, max(down, up))
                centre = -own[chain, k] / root
                step = centre + truncated_normal(low * root - centre, high * root - centre, rng)
                step /= root
                add_scaled(own, chain, precision, k, step)
                for j in rows:
                    value = latent[chain, j] + step * loadings[j + shift, column]
                    latent[chain, j] = min(max(value, lower[j]), upper[j])
