"""From the rows' slopes to the parameters that act on the rows: thresholds, gamma and the scale."""

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.compiled import slopes as column
from fpmodel.compiled.curves import project
from fpmodel.model.blocks import Block
from fpmodel.model.links import Link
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
    unscaled = np.zeros(len(columns)), np.ones(len(target.grid_loadings)), target.packed.loadings
    sums = project(*target.packed[:2], *unscaled, columns.T)[0]
    return sums[:, :, : target.rank].swapaxes(1, 2)
