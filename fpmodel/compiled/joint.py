"""The joint density of the rows and the subjects' effects, and its gradient.

With the rows' Gaussian stand-ins, a subject's effects have the precision P and the linear term r.
They are written u = R'(R r + e) with R'R = P^-1, so e is nearly standard normal whatever the
parameters are, and however many rows there are. Lengths are in standard deviations of the noise.
"""

import math
from typing import NamedTuple

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled.conditional import invert_root
from fpmodel.compiled.jit import compiled
from fpmodel.compiled.normal import finite
from fpmodel.compiled.simd import add_outer, add_scaled, dot, multiply, set_identity, set_zero
from fpmodel.compiled.slopes import LOWER, UPPER, mixed_slopes

# The column of `ends` that holds a finite point of the interval, which its stand-in moves with.
ANCHOR = 2
# Rows of the vectors' work space.
_LINEAR, _WHITE, _NORMAL, _EFFECTS, _PULL, _TURNED, _BY_LINEAR, _BENT = range(N_VECTORS := 8)


class Rows(NamedTuple):
    """What never changes. `kinds` are the rows' places in `ends`.

    `sites` (row, 4) holds a stand-in's precision tau, its linear term nu, and their rates a and b.
    If the noise is r times smaller than at the estimate, they are r^a tau and r^a (nu + b (r - 1)).
    """

    offsets: Ints
    grid_starts: Ints
    values: Floats
    kinds: Ints
    sites: Floats


class Inputs(NamedTuple):
    """What the density depends on, or its gradient in each. That in `per_sd` is in its log.

    Attributes
    ----------
    loadings : (point, padded rank)
    per_sd : (point,)
        Takes a curve's values to standard deviations of the noise.
    means : (subject, padded basis)
    ends : (kind, 3)
    shifts : (row,)
    normals : (subject, rank)
        e.
    """

    loadings: Floats
    per_sd: Floats
    means: Floats
    ends: Floats
    shifts: Floats
    normals: Floats


@compiled
def joint_density(
    rows: Rows,
    law: Floats | None,
    per_noise: float,
    ratio: float,
    given: Inputs,
    gradient: Inputs,
    effects: Floats,
    matrices: Floats,
    work: Floats,
    of_rows: Floats,
    slopes: Floats,
) -> tuple[float, float]:
    """Add to `gradient` and write u to `effects`. Return the log density, and its slope in the log
    of `per_noise`, which multiplies the ends and the shifts. `ratio` is r, and `of_rows` is (most
    rows, 5)."""
    offsets, grid_starts, values, kinds, sites = rows
    loadings, per_sd, means, ends, shifts, normals = given
    precision, root, inner, by_precision = matrices[0], matrices[1], matrices[2], matrices[3]
    total, by_noise, rank, log_ratio = 0.0, 0.0, normals.shape[1], math.log(ratio)
    for i in range(len(means)):
        first, count = offsets[i], offsets[i + 1] - offsets[i]
        set_identity(precision)
        set_zero(work)
        for k in range(count):
            j, point = first + k, grid_starts[i] + k
            unit, growth = per_sd[point], math.exp(sites[j, 2] * log_ratio)
            tau, nu = growth * sites[j, 0], growth * (sites[j, 1] + sites[j, 3] * (ratio - 1))
            mean = unit * dot(values, point, means, i)
            gap = (ends[kinds[j], ANCHOR] - shifts[j]) * per_noise - mean
            of_rows[k, 0], of_rows[k, 1], of_rows[k, 4] = mean, unit * (nu + tau * gap), growth
            add_scaled(work, _LINEAR, loadings, point, of_rows[k, 1])
            add_outer(precision, loadings, point, loadings, point, tau * unit * unit)
        total -= 0.5 * invert_root(precision, root)
        multiply(work, _WHITE, root, work, _LINEAR)
        for m in range(rank):
            work[_NORMAL, m] = normals[i, m]
            add_scaled(work, _EFFECTS, root, m, work[_WHITE, m] + normals[i, m])
        total -= 0.5 * dot(work, _EFFECTS, work, _EFFECTS)
        add_scaled(effects, i, work, _EFFECTS, 1.0)
        add_scaled(work, _PULL, work, _EFFECTS, -1.0)
        for k in range(count):
            j, point = first + k, grid_starts[i] + k
            kind, own = kinds[j], per_sd[point] * dot(loadings, point, work, _EFFECTS)
            lower, upper = ends[kind, LOWER] * per_noise, ends[kind, UPPER] * per_noise
            centre = of_rows[k, 0] + own + shifts[j] * per_noise
            total += mixed_slopes(lower, upper, centre, 1.0, 0.0, law, slopes)
            gradient.ends[kind, LOWER] += slopes[LOWER] * per_noise
            gradient.ends[kind, UPPER] += slopes[UPPER] * per_noise
            by_noise += slopes[LOWER] * finite(lower) + slopes[UPPER] * finite(upper)
            of_rows[k, 2], of_rows[k, 3] = -slopes[LOWER] - slopes[UPPER], own
            add_scaled(work, _PULL, loadings, point, of_rows[k, 2] * per_sd[point])
        multiply(work, _TURNED, root, work, _PULL)
        for m in range(rank):
            gradient.normals[i, m] = work[_TURNED, m]
            add_scaled(work, _BY_LINEAR, root, m, work[_TURNED, m])
        _by_precision(root, work, rank, precision, inner, by_precision)
        for k in range(count):
            j, point = first + k, grid_starts[i] + k
            unit, tau = per_sd[point], sites[j, 0] * of_rows[k, 4]
            mean, linear, pull, own = of_rows[k, 0], of_rows[k, 1], of_rows[k, 2], of_rows[k, 3]
            multiply(work, _BENT, by_precision, loadings, point)
            bend, along = 2 * tau * unit * unit, dot(loadings, point, work, _BY_LINEAR)
            add_scaled(gradient.loadings, point, work, _BENT, bend)
            add_scaled(gradient.loadings, point, work, _BY_LINEAR, linear)
            add_scaled(gradient.loadings, point, work, _EFFECTS, unit * pull)
            by_gap = unit * tau * along
            by_mean = pull - by_gap
            bent = bend * dot(loadings, point, work, _BENT)
            gradient.per_sd[point] += bent + linear * along + pull * own + by_mean * mean
            by_noise += sites[j, 2] * (bent / 2 + linear * along)
            by_noise += sites[j, 3] * of_rows[k, 4] * ratio * unit * along
            add_scaled(gradient.means, i, values, point, unit * by_mean)
            gradient.shifts[j] = by_mean * per_noise
            gradient.ends[kinds[j], ANCHOR] += by_gap * per_noise
            by_noise += (by_gap * ends[kinds[j], ANCHOR] + by_mean * shifts[j]) * per_noise
    return total, by_noise


@compiled
def _by_precision(
    root: Floats, work: Floats, rank: int, middle: Floats, inner: Floats, out: Floats
) -> None:
    """The gradient in P, through u and log |R|, is R' `middle` R (Murray 2016)."""
    set_zero(middle)
    for m in range(rank):
        for k in range(m + 1):
            both = (work[_NORMAL, m] + work[_WHITE, m]) * work[_TURNED, k]
            both += work[_TURNED, m] * work[_WHITE, k] + (m == k)
            middle[m, k] = middle[k, m] = -0.5 * both
    set_zero(inner)
    set_zero(out)
    for m in range(rank):
        add_outer(inner, middle, m, root, m, 1.0)
    for m in range(rank):
        add_outer(out, root, m, inner, m, 1.0)
