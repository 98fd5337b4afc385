"""From the rows' slopes to the parameters that act on the rows: thresholds, gamma and the scale."""

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled import slopes as column
from fpmodel.compiled.curves import project
from fpmodel.model.blocks import Block
from fpmodel.model.links import Link
from fpmodel.model.outer import OuterLaw
from fpmodel.model.parameters import NUDGE
from fpmodel.model.target import Target


def end_slopes(link: Link, outcomes: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """How the intervals' lower and upper ends move with the link's parameters: (row, parameter)."""
    # Differencing the intervals spares a link's author their derivatives.
    ends = np.array(link.intervals(outcomes, parameters))
    steps = NUDGE * np.eye(parameters.size)
    moved = np.array([link.intervals(outcomes, parameters + step) for step in steps])
    moved = moved.reshape(parameters.size, *ends.shape)
    change = np.subtract(moved, ends, out=np.zeros(moved.shape), where=np.isfinite(ends)) / NUDGE
    return change[:, 0].T, change[:, 1].T


def link_information(lower: Floats, upper: Floats, slopes: Floats) -> Floats:
    """About parameters that move the ends by `lower` and `upper`, taking each row on its own."""
    mixed = (lower.T * slopes[:, column.LOWER_UPPER]) @ upper
    information = (lower.T * slopes[:, column.LOWER_LOWER]) @ lower + mixed + mixed.T
    return information + (upper.T * slopes[:, column.UPPER_UPPER]) @ upper


def scale_gradient(block: Block, points: Ints, by_variance: Floats) -> Floats:
    """The gradient in Sigma, from derivatives in K(t, t) at these grid `points`."""
    return (block.values.T * np.bincount(points, by_variance, len(block.values))) @ block.values


def through_effects(target: Target, columns: Floats) -> Floats:
    """A' `columns` over each subject's rows: shape (subject, rank, column)."""
    if not columns.shape[1]:
        return np.empty((len(target.grids), target.rank, 0))
    unscaled = np.zeros(len(columns)), np.ones(len(target.grid_loadings)), target.packed.loadings
    sums = project(*target.packed[:2], *unscaled, columns.T)[0]
    return sums[:, :, : target.rank].swapaxes(1, 2)


def location_information(
    design: Floats, inverse: Floats, alone: Floats, outer: OuterLaw, own: Floats, across: Floats
) -> Floats:
    """About B and some parameters of the rows, with all curves integrated out.

    `alone` holds each subject's V, and `inverse` takes weights to effects. Given the curves, the
    information about those parameters is `own`, and `across` (subject, rank, parameter) is that
    between them and the effects.
    """
    (count, n_terms), rank = design.shape, len(inverse)
    precisions, moved, size = np.eye(rank) - alone, alone @ across, n_terms * rank
    products = (design[:, :, None] * design[:, None]).reshape(count, -1)
    coef = (products.T @ precisions.reshape(count, -1)).reshape(n_terms, n_terms, rank, rank)
    information = coef.swapaxes(1, 2).reshape(size, size)
    if own.size:
        own = own - across.reshape(-1, len(own)).T @ moved.reshape(-1, len(own))
        mixed = (design.T @ moved.reshape(count, -1)).reshape(size, -1)
        information = np.block([[information, mixed], [mixed.T, own]])
    if outer.is_nested:
        columns = (design[:, :, None, None] * precisions[:, None]).reshape(count, size, rank)
        for each in outer.whitened(np.concatenate([columns, moved.mT], axis=1)):
            information = information - np.tensordot(each, each, ((0, 2), (0, 2)))

    def in_weights(matrix: Floats) -> Floats:
        """Its columns, which so far are in each term's effects."""
        coef = matrix[:, :size].reshape(-1, rank) @ inverse
        return np.hstack([coef.reshape(len(matrix), -1), matrix[:, size:]])

    return in_weights(in_weights(information).T)
