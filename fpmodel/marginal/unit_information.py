"""Roots of single units' information about the mean, which the sandwich's leverages need."""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.information import summed_squares
from fpmodel.marginal.matrices import root_of
from fpmodel.model.conditioning import Posterior, times
from fpmodel.model.model import BlockModel


class SubjectRoots(NamedTuple):
    """Matrices M with M'M the information, of shape (subject, row, parameter). Their rows
    correspond.

    `mean` is about B and gamma, and `weights` about the weights that the outer units add.
    """

    mean: Floats
    weights: Floats


def subject_roots(model: BlockModel, posterior: Posterior, subjects: Ints) -> SubjectRoots:
    """With each subject's own effects integrated out, and given those of its outer units.

    Any items' curves are profiled out, which takes their regression from each column of the design.
    """
    panel, inner = model.block.panel, posterior.conditioning.levels[-1]
    information, n_columns = inner.marginal_information[subjects], inner.factor.shape[-2]
    design, n_terms_of_row = model.row_term_design, model.row_term_design.shape[1]
    items, regression = model.block.item_design, model.model.item_regression
    if items is not None and regression is not None:
        design = np.hstack([design, items @ regression])
    if design.size and subjects.size:
        weighted = design * posterior.sites.precision[:, None]
        linear = posterior.predictor.design.project(weighted.T)
        whitened = times(linear, inner.factor)[subjects] @ inner.roots[subjects].mT
        across = linear[subjects] - whitened @ inner.gains[subjects]
        rows = map(slice, panel.offsets[subjects], panel.offsets[subjects + 1])
        among = [design[each].T @ weighted[each] for each in rows] - whitened @ whitened.mT
        information = np.block([[information, across.mT], [across, among]])
    values, vectors = np.linalg.eigh(information)
    roots = vectors.mT * np.sqrt(np.maximum(values, 0))[:, :, None]
    n_terms, n_basis = model.model.parameters.coef.shape
    of_coef = panel.design[subjects, None, :, None] * roots[:, :, None, :n_basis]
    of_coef = of_coef.reshape(*roots.shape[:2], n_terms * n_basis)
    of_weights, of_terms, displaced = np.split(roots, [n_columns, n_columns + n_terms_of_row], 2)
    of_mean = np.concatenate([of_coef, of_terms], axis=2)
    return SubjectRoots(of_mean - displaced if displaced.size else of_mean, of_weights)


def outermost_roots(model: BlockModel, posterior: Posterior, chosen: Ints) -> Floats:
    """About B and gamma, for each `chosen` outermost unit, with all its effects integrated out."""
    panel, predictor = model.block.panel, posterior.predictor
    nesting = panel.nesting
    if nesting.depth == 1 or not chosen.size:
        sizes = predictor.weighted(0, np.ones(nesting.n_outermost), power=1 / 2)[chosen]
        return subject_roots(model, posterior, chosen).mean * sizes[:, None, None]
    roots = subject_roots(model, posterior, np.arange(panel.n_subjects))
    linear = predictor.in_parents(nesting.depth - 1, roots.mean.mT @ roots.weights)
    columns = [*posterior.conditioning.upward(linear, nesting.depth - 1).whitened, roots.mean.mT]
    columns = [predictor.weighted(level, each, power=1 / 2) for level, each in enumerate(columns)]
    owners = [nesting.owners()[nesting.offsets(level)[:-1]] for level in range(nesting.depth)]

    def information(unit: int) -> Floats:
        *explained, total = (
            summed_squares(each[slice(*np.searchsorted(its_owners, [unit, unit + 1]))])
            for each, its_owners in zip(columns, owners, strict=True)
        )
        return total - sum(explained)

    return np.array([root_of(information(unit)) for unit in chosen])
