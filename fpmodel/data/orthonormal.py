"""The change of columns that frees a fit from its covariates' units, offsets and correlations."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from fpmodel.base.arrays import Floats
from fpmodel.data.functional import Functional
from fpmodel.data.smooth import Smooth

SUBJECT, CHANGING, CONSTANT = "subject", "changing", "constant"
_ALIASED = 1e-11


def orthonormalize(
    terms: list[str],
    kinds: list[str],
    by_subject: Floats,
    by_row: Floats | None,
    functionals: Sequence[Functional],
    integrals: Floats,
) -> Floats:
    """The matrix that takes the formula's columns, then the integrals, to `Layout`'s columns.

    A column is cleared only of those whose curves are at least as free as its own, so a constant
    term stays constant. A surface keeps its splines, on which its penalty is defined.
    """
    fixed, changing, constant = (
        np.flatnonzero(np.array(kinds) == kind) for kind in (SUBJECT, CHANGING, CONSTANT)
    )
    size, n_curves = len(terms) + integrals.shape[1], len(fixed)
    transform = np.zeros((size, size))
    transform[fixed, :n_curves] = orthonormalizer(by_subject[:, fixed], [terms[k] for k in fixed])
    if by_row is not None and n_curves < len(terms):
        order = np.concatenate([fixed, changing, constant])
        places = np.r_[n_curves : n_curves + len(changing), size - len(constant) : size]
        whole = orthonormalizer(by_row[:, order], [terms[k] for k in order])
        transform[order[:, None], places] = whole[:, n_curves:]
    design, first = by_subject[:, fixed] @ transform[fixed, :n_curves], 0
    for functional in functionals:
        splines = np.arange(first, first := first + functional.size)
        explained = design.T @ integrals[:, splines] / len(design)
        centred = integrals[:, splines] - design @ explained
        functional.check_span(centred, integrals[:, splines])
        scale = np.sqrt(np.sum(centred**2) / len(design))
        places = n_curves + len(changing) + splines
        transform[len(terms) + splines, places] = 1 / scale
        transform[fixed[:, None], places] = -transform[fixed, :n_curves] @ explained / scale
    return transform


def orthonormalizer(values: Floats, terms: list[str]) -> Floats:
    """The upper triangular matrix that makes the columns of `values` orthonormal."""
    if len(values) < len(terms):
        raise ValueError(f"{len(values)} rows are too few for {len(terms)} columns")
    triangle = np.linalg.qr(values, mode="r")
    diagonal, whole = np.diag(triangle), np.abs(triangle).max(axis=0)
    if not (aliased := np.abs(diagonal) <= _ALIASED * whole).any():
        inverse = solve_triangular(triangle, np.diag(np.sign(diagonal)))
        # What is left of a column may be only the rounding of a larger one before it.
        aliased = np.abs(inverse * whole[:, None]).max(axis=0) * _ALIASED >= 1
    if aliased.any():
        raise ValueError(
            f"the column {terms[aliased.argmax()]!r} is aliased: it is constant, or a combination "
            "of the columns before it. Drop it from the formula, or center() a covariate that is "
            "huge beside its spread"
        )
    return inverse * np.sqrt(len(values))


def with_smooths(transform: Floats, kinds: list[str], smooths: Sequence[Smooth]) -> Floats:
    """With a last row for each of the `smooths`' splines, which stay as they are."""
    size, n_constants = len(transform), kinds.count(CONSTANT)
    is_constant = np.array([each.is_constant for each in smooths for _ in range(each.size)])
    curved, constant = size + np.flatnonzero(is_constant == 0), size + np.flatnonzero(is_constant)
    order = np.r_[: size - n_constants, curved, size - n_constants : size, constant]
    return block_diag(transform, np.eye(len(is_constant)))[:, order]
