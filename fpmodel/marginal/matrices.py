"""Inverses and roots of information matrices, whose entries have any units."""

import numpy as np
import scipy.linalg

from fpmodel.base.arrays import Floats


def inverse_of(curvature: Floats) -> Floats:
    """With its eigenvalues made positive, on a scale that gives it a unit diagonal."""
    diagonal = np.abs(np.diag(curvature))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled, identity = curvature * scale * scale[:, None], np.eye(len(scale))
    try:
        cholesky = scipy.linalg.cho_factor(scaled + 1e-10 * identity)
        inverse = scipy.linalg.cho_solve(cholesky, identity)
    except ValueError:
        values, vectors = np.linalg.eigh(scaled)
        inverse = vectors / np.maximum(np.abs(values), 1e-10) @ vectors.T
    return inverse * scale * scale[:, None]


def root_of(covariance: Floats) -> Floats:
    """Rows whose outer products add up to `covariance`, whatever the units of its entries."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    # A variance that rounding has left at 0 or less can have no covariances.
    varies = np.diag(covariance) > 0
    values, vectors = np.linalg.eigh(covariance * np.outer(varies, varies) / scale / scale[:, None])
    return (vectors * np.sqrt(np.maximum(values, 1e-14))).T * scale
