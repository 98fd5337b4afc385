"""The variance of the log-likelihood's gradient, from the independent units' own gradients.

A unit draws the estimate toward itself, which shrinks its gradient. CR2 (Bell and McCaffrey 2002)
undoes that by the unit's leverage, so that the variance is unbiased where the model is right.
"""

from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Bools, Floats, Ints
from fpmodel.marginal.ascent import root_of
from fpmodel.marginal.likelihood import Likelihood, Solved
from fpmodel.model.blocks import Block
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
    size = at.coef.size + at.row_coef.size
    influential = _design_shares(likelihood.problem, units) > _INFLUENTIAL
    gradients, shares, total, each_root = _by_unit(likelihood, at, along, units, influential)
    whitener = _whitener(information[:size, :size])
    of_mean = whitener @ information[:size]
    own = gradients[:, :size] @ whitener.T
    rest, own_total = gradients[:, size:] - own @ of_mean[:, size:], whitener @ total[:size]
    # All units are taken to know alike about the thresholds and the variances.
    rest -= np.outer(shares, total[size:] - own_total @ of_mean[:, size:])
    first = slice(len(each_root))
    rest[first] /= np.sqrt(1 - shares[first, None])
    roots = _orthogonal([root @ whitener.T for root in each_root], len(whitener))
    leverages = np.sum(roots**2, axis=2)
    # A Newton step to the fit without a prior leaves no smoothing bias in the gradients.
    left = own[first] - _times(roots, 1.0, own_total)
    own[first] = left + _times(roots, (magnified(leverages) - 1) / (leverages + 1e-30), left)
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
    used, _, shares = problem.bins
    of_bins = np.zeros(problem.n_bins)
    of_bins[used] = 1 / (shares * len(used))

    def on_block(block: Block) -> Floats:
        design = block.panel.row_design
        of_rows = np.einsum("nc,nc->n", design, design) + of_bins[block.grid_bins[block.points]]
        return np.add.reduceat(of_rows, block.panel.offsets[:-1]) / block.model.n_rows

    of_subjects = problem.leverages + np.concatenate(problem.blocks().each(on_block))
    return np.bincount(units, of_subjects).astype(float)


def _by_unit(
    likelihood: Likelihood, at: Parameters, along: Directions, units: Ints, is_chosen: Bools
) -> tuple[Floats, Floats, Floats, list[Floats]]:
    """The units' gradients and shares of the subjects, the gradients' sum, and a root of each
    chosen unit's information about the mean.

    The chosen units come first. For the rest stand a few rows with the same sum of outer products.
    """
    sizes = np.bincount(units)

    def on_block(solved: Solved, of_subjects: tuple[Any, ...]) -> tuple[Any, ...]:
        nesting = solved.block.panel.nesting
        own, whole, chosen = (each[nesting.offsets()[:-1]] for each in of_subjects)
        rows = np.column_stack([along.gradients(solved), np.diff(nesting.offsets())])
        is_apart = chosen | (rows[:, -1] < whole)
        apart = {unit: rows[own == unit].sum(axis=0) for unit in np.unique(own[is_apart]).tolist()}
        roots, owners = solved.outermost_roots(np.flatnonzero(chosen)), own[chosen]
        pieces = {unit: [_shortest(roots[owners == unit])] for unit in np.unique(owners).tolist()}
        return rows.sum(axis=0), rows[~is_apart].T @ rows[~is_apart], apart, pieces

    parts = likelihood.problem.blocks().cut(
        lambda own, _: (units[own], sizes[units[own]], is_chosen[units[own]])
    )
    total, products, apart, pieces = likelihood.total(at, on_block, parts)
    chosen = sorted(pieces)
    rows = np.vstack([*map(apart.pop, chosen), *apart.values(), root_of(products)])
    roots = [_shortest(np.vstack(pieces[unit])) for unit in chosen]
    return rows[:, :-1], rows[:, -1] / len(units), total[:-1], roots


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
    solved = likelihood.each(
        at, lambda own: own.information_roots(np.arange(len(own.target.grids)))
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
