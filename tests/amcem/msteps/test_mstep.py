import numpy as np
from scipy.linalg import null_space

import fpmodel as fp
from fpmodel.amcem.msteps.base import Statistics


def test_both_steps_match_the_papers_formulas():
    rng = np.random.default_rng(0)
    design, means = rng.normal(size=(9, 3)), rng.normal(size=(9, 4))
    roots = rng.normal(size=(9, 4, 4))
    variances = roots @ roots.swapaxes(1, 2)
    projection = np.linalg.inv(design.T @ design) @ design.T
    leveraged = np.einsum("i,ijk->jk", np.diag(design @ projection), variances)
    unused = np.eye(4), np.eye(4), fp.Parameters(np.zeros((3, 4)), np.eye(4), 1)
    moments = means, variances.sum(axis=0), leveraged, 0.3
    statistics = Statistics(design, projection, *moments, *unused)

    contrasts = null_space(design.T)  # the paper's U
    starred = contrasts.T @ means
    scatter = starred.T @ starred + np.einsum("ik,ijm->jm", contrasts**2, variances)
    restricted = fp.REMLStep().maximize(statistics)
    np.testing.assert_allclose(restricted.covariance, scatter / 6)
    np.testing.assert_allclose(restricted.coef, np.linalg.lstsq(design, means)[0])

    plain = (starred.T @ starred + variances.sum(axis=0)) / 9
    np.testing.assert_allclose(fp.MLStep().maximize(statistics).covariance, plain)
