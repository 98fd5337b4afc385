"""Products with the design X of the mean, whose columns are those of B and then of gamma."""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.model.conditioning import Conditioning
from fpmodel.model.model import BlockModel


class Products(NamedTuple):
    """For a diagonal matrix D over the rows, and the random terms' design Z.

    Attributes
    ----------
    of_mean : (location, location)
        X'DX, summed over the subjects.
    mixed : (subject, location, column)
        X'DZ.
    of_effects : (subject, column, column)
        Z'DZ.
    """

    of_mean: Floats
    mixed: Floats
    of_effects: Floats

    def between(self, left: Floats | None, right: Floats | None) -> Floats:
        """The sum of (X - Z a')' D (X - Z b') for the `left` a and the `right` b, shaped as
        `mixed` is. None stands for 0."""

        def summed(first: Floats, second: Floats) -> Floats:
            return np.tensordot(first, second, ((0, 2), (0, 2)))

        total, mixed = self.of_mean, self.mixed
        if right is not None:
            total, mixed = total - summed(mixed, right), mixed - right @ self.of_effects
        return total if left is None else total - summed(left, mixed)


def projected(model: BlockModel, by_row: Floats) -> Floats:
    """(subject, draw, location): X'r, for r of shape (draw, row)."""
    starts = model.block.panel.offsets[:-1]
    of_terms = np.add.reduceat(by_row.T[:, :, None] * model.row_term_design[:, None], starts)
    of_coef = _by_term(model, model.predictor.design.project(by_row))
    return np.concatenate([of_coef, of_terms], axis=2)


def products(model: BlockModel, diagonal: Floats) -> Products:
    """A column of B is a subject's covariate times a column of Z, so X is never formed."""
    design, terms = model.predictor.design, model.row_term_design
    covariates, n_basis = model.block.panel.design, model.block.values.shape[1]
    of_effects, weighted = design.gram(diagonal), terms.T * diagonal
    mixed = np.concatenate([_by_term(model, of_effects).mT, design.project(weighted)], axis=1)
    with_coef = np.tensordot(mixed[:, :, :n_basis], covariates, (0, 0)).mT
    with_coef = with_coef.reshape(len(with_coef), -1)
    with_terms = np.vstack([with_coef[with_coef.shape[1] :].T, weighted @ terms])
    return Products(np.hstack([with_coef, with_terms]), mixed, of_effects)


def regression(conditioning: Conditioning, mixed: Floats) -> Floats:
    """b, with Z b' the part of each column of X that the effects would be taken to explain."""
    return conditioning.downward(conditioning.upward(mixed).whitened).weights[-1]


def _by_term(model: BlockModel, of_effects: Floats) -> Floats:
    """From the columns of Z, along the last axis, to those of B."""
    of_basis = of_effects[:, :, None, : model.block.values.shape[1]]
    return (model.block.panel.design[:, None, :, None] * of_basis).reshape(
        *of_effects.shape[:2], -1
    )
