"""The variance of the log-likelihood's gradient, from the independent units' own gradients.

A unit draws the estimate toward itself, which shrinks its gradient. CR2 (Bell and McCaffrey 2002)
undoes that by the unit's leverage, so that the variance is unbiased where the model is right.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.ascent import root_of
from fpmodel.marginal.likelihood import Likelihood, Solved
from fpmodel.model.parameters import Parameters
from fpmodel.model.problem import Problem
from fpmodel.model.structure import UnitStructures

# A unit with a smaller share of the design changes no standard error by more than about 0.2%.
_INFLUENTIAL = 1 / 250
# With more, estimating Sigma adds under 1% to a standard error.
_MANY_SUBJECTS = 500
# Directions with a smaller share of the largest information are not informed by the data.
UNINFORMED = 1e-9
# Past this leverage a unit is fitted almost exactly, and its gradient says nothing of its variance.
ABSORBED = 0.9


class Directions(NamedTuple):
    """The locations, log sigma^2, and these `free` (direction, step) steps of the `structure`."""

    structure: UnitStructures
    free: Floats

    def gradients(self, solved: Solved) -> Floats:
        """Each outermost unit's."""
        rest, own = np.split(solved.by_outermost(self.structure), [-self.free.shape[1]], axis=1)
        return np.hstack([rest, own @ self.free.T])


class Meat(NamedTuple):
    """Rows whose outer products add up to the gradient's variance: as `found`, and by the `model`.

    In the coordinates that the first rows of `model` give, the information about the mean is the
    identity, and `roots` (unit, row, coordinate) has orthogonal rows for each influential unit's.
    """

    found: Floats
    model: Floats
    roots: Floats


def between_units(
    likelihood: Likelihood,
    at: Parameters,
    along: Directions,
    units: Ints,
    information: Floats,
    doubt: Floats,
) -> Meat:
    """`units` gives each subject's. `information` is `along` the directions, and `doubt` is the
    covariance of the estimates of the variances among them."""
    size, shares = at.coef.size + at.row_coef.size, np.bincount(units) / len(units)
    influential = np.flatnonzero(_design_shares(likelihood.problem, units) > _INFLUENTIAL)
    gradients, each_root = _by_unit(likelihood, at, along, units, influential)
    whitener = _whitener(information[:size, :size])
    of_mean = whitener @ information[:size]
    own = gradients[:, :size] @ whitener.T
    rest = gradients[:, size:] - own @ of_mean[:, size:]
    # All units are taken to know alike about the thresholds and the variances.
    rest = (rest - np.outer(shares, rest.sum(axis=0))) / np.sqrt(1 - shares)[:, None]
    roots = _orthogonal([root @ whitener.T for root in each_root], len(whitener))
    leverages = np.sum(roots**2, axis=2)
    # A Newton step to the fit without a prior leaves no smoothing bias in the gradients.
    left = own[influential] - _times(roots, 1.0, own.sum(axis=0))
    own[influential] = left + _times(roots, (magnified(leverages) - 1) / (leverages + 1e-30), left)
    remaining = information[size:, size:] - of_mean[:, size:].T @ of_mean[:, size:]
    of_rest = np.pad(root_of(remaining), ((0, 0), (size, 0)))
    of_mean = _for_estimated_weights(likelihood, at, along, doubt, whitener) @ of_mean
    found = np.vstack([own, roots[leverages > ABSORBED]]) @ of_mean
    found[: len(rest), size:] += rest
    return Meat(root_of(found.T @ found), np.vstack([of_mean, of_rest]), roots)


def magnified(leverages: Floats) -> Floats:
    """What CR2 multiplies a gradient by. Where it is 0, the model's variance stands in."""
    return (leverages <= ABSORBED) / np.sqrt(1 - np.minimum(leverages, ABSORBED))


def _design_shares(problem: Problem, units: Ints) -> Floats:
    """Each unit's leverage in least squares on the terms, plus its share of each time's rows."""
    panel, bins = problem.panel, problem.bin_of(problem.panel.times)
    counts = np.bincount(bins)
    of_rows = np.einsum("nc,nc->n", panel.row_design, panel.row_design) / panel.n_rows
    of_rows += 1 / (counts[bins] * np.count_nonzero(counts))
    of_subjects = problem.leverages + np.add.reduceat(of_rows, panel.offsets[:-1])
    return np.bincount(units, of_subjects).astype(float)


def _by_unit(
    likelihood: Likelihood, at: Parameters, along: Directions, units: Ints, chosen: Ints
) -> tuple[Floats, list[Floats]]:
    """Every unit's gradient, and a root of each `chosen` unit's information about the mean."""

    def on_block(solved: Solved) -> tuple[pd.DataFrame, list[tuple[int, Floats]]]:
        own = units[solved.block.subjects][solved.block.panel.nesting.offsets()[:-1]]
        sums = pd.DataFrame(along.gradients(solved)).groupby(own).sum()
        places = np.flatnonzero(np.isin(own, chosen))
        roots, owners = solved.outermost_roots(places), own[places]
        return sums, [(unit, _shortest(roots[owners == unit])) for unit in np.unique(owners)]

    gradients = np.zeros((units.max() + 1, len(at.locations) + 1 + len(along.free)))
    pieces = {unit: list[Floats]() for unit in chosen}
    for sums, roots in likelihood.map(at, on_block):
        gradients[sums.index] += sums.to_numpy()
        for unit, root in roots:
            pieces[unit].append(root)
    return gradients, [_shortest(np.vstack(each)) for each in pieces.values()]


def _for_estimated_weights(
    likelihood: Likelihood, at: Parameters, along: Directions, doubt: Floats, whitener: Floats
) -> Floats:
    """What the whitened gradient is multiplied by, because rows are weighted by a fitted Sigma.

    The estimate then varies more, and its errors come out too small by as much again (Kenward and
    Roger 1997). That is nothing for a curve on a common schedule, and most for a changing term.
    Nested units hold their level without it.
    """
    if likelihood.problem.panel.n_subjects > _MANY_SUBJECTS or at.units.size:
        return np.eye(len(whitener))
    solved = likelihood.map(
        at, lambda each: each.information_roots(np.arange(len(each.target.grids)))
    )
    roots, of_effects = map(np.concatenate, zip(*solved, strict=True))
    weights, jacobian = (
        of_effects @ at.to_effects,
        np.tensordot(along.free, along.structure.jacobian, 1),
    )
    roots, excess = roots @ whitener.T, np.zeros((len(whitener), len(whitener)))
    rows = roots.reshape(-1, len(whitener))
    # More noise weights the rows as a smaller Sigma does.
    for change in np.tensordot(root_of(doubt), [-at.covariance, *jacobian], 1):
        moved = (weights @ change @ weights.swapaxes(1, 2) @ roots).reshape(rows.shape)
        shared = rows.T @ moved
        excess += moved.T @ moved - shared @ shared
    values, vectors = np.linalg.eigh(excess)
    return vectors * np.sqrt(1 + np.clip(2 * values, 0, 1)) @ vectors.T


def _shortest(rows: Floats) -> Floats:
    """With the same sum of outer products, and no more rows than columns."""
    rows = rows.reshape(-1, rows.shape[-1])
    return rows if len(rows) <= rows.shape[1] else np.linalg.qr(rows).R


def _whitener(information: Floats) -> Floats:
    """Makes it the identity, on those directions that the data inform."""
    values, vectors = np.linalg.eigh(information)
    kept = values > UNINFORMED * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def _orthogonal(roots: list[Floats], width: int) -> Floats:
    """Stacked, with orthogonal rows, of which those that are empty for all units are left out."""
    stacked = np.zeros((len(roots), max(map(len, roots), default=0), width))
    for padded, root in zip(stacked, roots, strict=True):
        padded[: len(root)] = root
    leverages, turns = np.linalg.eigh(stacked @ stacked.swapaxes(1, 2))
    return (turns.swapaxes(1, 2) @ stacked)[:, np.any(leverages > 1e-6, axis=0)]


def _times(roots: Floats, weights: Floats | float, vectors: Floats) -> Floats:
    """Each unit's information, with its rows weighted, times a vector: (unit, coordinate)."""
    return np.einsum("ur,urc->uc", weights * (roots @ vectors[..., None])[..., 0], roots)
