"""Gibbs moves of all of a subject's latent values along one loading."""

import math

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.bits import Bits
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.normal import truncated_normal
from fpmodel.compiled.packed import Packed
from fpmodel.compiled.simd import add_scaled


@compiled
def shift_latent(
    target: Packed,
    subjects: Ints,
    columns: Ints,
    precisions: Floats,
    effects: Floats,
    latent: Floats,
    bits: Bits,
) -> None:
    """Add to `latent` (chain, row) a multiple of each of some `columns` of the loadings in turn.

    The multiples have `precisions` (subject, column, padded column), and the slope of their log
    density is minus `effects` (subject, chain, padded column).
    """
    offsets, grid_starts, _, loadings, _, lower, upper = target
    for place in range(len(subjects)):
        i, precision, own = subjects[place], precisions[place], effects[place]
        first, stop = offsets[i], offsets[i + 1]
        floors, ceilings = lower[first:stop], upper[first:stop]
        for k in range(len(columns)):
            along, root = loadings[grid_starts[i] :, columns[k]], math.sqrt(precision[k, k])
            if not root > 1e-4:
                continue
            for chain in range(len(latent)):
                values, low, high = latent[chain, first:stop], -math.inf, math.inf
                for j in range(len(values)):
                    if along[j] != 0:
                        down = (floors[j] - values[j]) / along[j]
                        up = (ceilings[j] - values[j]) / along[j]
                        low, high = max(low, min(down, up)), min(high, max(down, up))
                centre = -own[chain, k] / root
                step = centre + truncated_normal(low * root - centre, high * root - centre, bits)
                step /= root
                add_scaled(own, chain, precision, k, step)
                for j in range(len(values)):
                    values[j] = min(max(values[j] + step * along[j], floors[j]), ceilings[j])
