"""Roots of single units' information about the mean, which the sandwich's leverages need."""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.information import summed_squares
from fpmodel.marginal.matrices import root_of
from fpmodel.marginal.propagation import Approximation


class SubjectRoots(NamedTuple):
    """Matrices M with M'M the information, of shape (subject, row, parameter). Their rows
    correspond.

    `mean` is about B and gamma, and `weights` about the weights that the outer units add.
    """

    mean: Floats
    weights: Floats


def subject_roots(approximation: Approximation, subjects: Ints) -> SubjectRoots:
    """With each subject's own effects integrated out, and given those of its outer units."""
    model, posterior = approximation.model, approximation.posterior
    panel, inner = model.block.panel, posterior.conditioning.levels[-1]
    information, n_columns = inner.marginal_information[subjects], len(inner.factor)
    if model.row_term_design.size and subjects.size:
        design = model.row_term_design
        weighted = design * posterior.sites.precision[:, None]
        linear = posterior.predictor.design.project(weighted.T)[subjects]
        whitened = linear @ inner.factor @ inner.roots[subjects].mT
        across = linear - whitened @ inner.gains[subjects]
        rows = map(slice, panel.offsets[subjects], panel.offsets[subjects + 1])
        among = [design[each].T @ weighted[each] for each in rows] - whitened @ whitened.mT
        information = np.block([[information, across.mT], [across, among]])
    values, vectors = np.linalg.eigh(information)
    roots = vectors.mT * np.sqrt(np.maximum(values, 0))[:, :, None]
    n_terms, n_basis = model.model.parameters.coef.shape
    of_coef = panel.design[subjects, None, :, None] * roots[:, :, None, :n_basis]
    of_coef = of_coef.reshape(*roots.shape[:2], n_terms * n_basis)
    of_mean = np.concatenate([of_coef, roots[:, :, n_columns:]], axis=2)
    return SubjectRoots(of_mean, roots[:, :, :n_columns])


def outermost_roots(approximation: Approximation, chosen: Ints) -> Floats:
    """About B and gamma, for each `chosen` outermost unit, with all its effects integrated out."""
    panel, posterior = approximation.model.block.panel, approximation.posterior
    nesting = panel.nesting
    if nesting.depth == 1 or not chosen.size:
        return subject_roots(approximation, chosen).mean
    roots = subject_roots(approximation, np.arange(panel.n_subjects))
    linear = posterior.predictor.in_parents(nesting.depth - 1, roots.mean.mT @ roots.weights)
    columns = [*posterior.conditioning.upward(linear, nesting.depth - 1).whitened, roots.mean.mT]
    owners = [nesting.owners()[nesting.offsets(level)[:-1]] for level in range(nesting.depth)]

    def information(unit: int) -> Floats:
        *explained, total = (
            summed_squares(each[slice(*np.searchsorted(its_owners, [unit, unit + 1]))])
            for each, its_owners in zip(columns, owners, strict=True)
        )
        return total - sum(explained)

    return np.array([root_of(information(unit)) for unit in chosen])
