"""The estimates' approximate normal law, from the information and the subjects' gradients.

It is a sandwich, whose meat is the information itself unless there are clusters.
"""

from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
import scipy.linalg

from fpmodel.base.arrays import Floats, Ints
from fpmodel.data.cohort import Cohort
from fpmodel.marginal.ascent import inverse_of
from fpmodel.marginal.likelihood import LOOSE_TOLERANCE, Likelihood
from fpmodel.model.coordinates import Coordinates
from fpmodel.model.parameters import Parameters, add_gradients, as_locations
from fpmodel.model.problem import Problem
from fpmodel.model.simulation import draw_outcomes
from fpmodel.model.structure import symmetric_basis
from fpmodel.priors import Prior

# Simulated subjects for each parameter of the covariance. They put a standard error within about
# 1%, or within about 4% for the fewest, which dense tables get.
_PER_PARAMETER, _FEWEST_PER_PARAMETER, _CHEAP_ROWS = 50, 3, 100_000
_MIN_SIMULATED = 2000


class Errors(NamedTuple):
    """The law is `offset` + z @ `axes` for standard normal z, as a step in `coordinates_of`.

    `sampling` @ `axes` is the part that varies between samples; the rest allows for bias.
    z @ `predictive_axes` is the posterior under the fit's own prior, by which it predicts.
    """

    offset: Floats
    axes: Floats
    sampling: Floats
    predictive_axes: Floats
    n_locations: int
    freedom: float


def coordinates_of(problem: Problem, estimate: Parameters) -> Coordinates:
    """Those that `Errors` are in, whatever the process."""
    return Coordinates(problem, estimate.of_full_rank())


def find_errors(problem: Problem, estimate: Parameters, cohort: Cohort) -> Errors:
    """Raises NotImplementedError if the link cannot simulate and there are too few subjects."""
    coordinates = Coordinates.about(problem, estimate.of_full_rank())
    size, likelihood, light = coordinates.n_locations, Likelihood(problem), problem.prior.lighter()
    # A scale that is not identified is held where it is.
    free = scipy.linalg.null_space(coordinates.gauge[None, size + 1 :]).T
    directions = scipy.linalg.block_diag(np.eye(size + 1), free)
    jacobian = np.tensordot(free, coordinates.structure.jacobian, 1)

    def curvature(prior: Prior) -> Floats:
        jitter = 1e-6 * np.diag(np.arange(len(directions)) >= size)
        return directions @ prior.curvature(coordinates) @ directions.T + jitter

    own_penalty = curvature(problem.prior)
    penalty = own_penalty if light is problem.prior else curvature(light)
    # B's gradient is lost in any direction where Sigma is next to nothing.
    at, on_variances = estimate.of_full_rank(1e-8), penalty[size:, size:]
    found = likelihood.information(at)
    gradients = _typical_gradients(problem, at, jacobian, cohort.link_columns)
    information = _joined(found.about_locations, gradients, problem.panel.n_subjects, on_variances)
    predictive = root_of(inverse_of(information + own_penalty))
    if cohort.clusters is None:
        information *= _share_left(problem, information[size:, size:], on_variances)
        meat, freedom = information, problem.panel.n_subjects - problem.panel.design.shape[1]
    else:
        meat, freedom = _between_clusters(likelihood, at, jacobian, cohort.clusters)
    bread = inverse_of(information + penalty)
    axes = root_of(bread @ (meat + penalty) @ bread)
    # The variances' prior stays in the sampling part, since no test is about them.
    varying = root_of(bread @ (meat + np.pad(on_variances, (size, 0))) @ bread)
    units = np.linalg.norm(axes, axis=0)
    # One Newton step from the estimate. The full penalty's gradient cannot stand in for the data's,
    # because a stiff penalty magnifies the estimate's Monte Carlo error.
    gradient = add_gradients([found.gradient, light.gradient(problem, estimate)])
    offset = inverse_of(found.about_locations + penalty[:size, :size]) @ as_locations(gradient)
    inverse = np.linalg.inv(coordinates.origin.root)
    whitened, basis = inverse @ jacobian @ inverse.T, symmetric_basis(len(inverse))
    in_basis = np.tensordot(whitened, basis, ((1, 2), (1, 2)))
    to_free = scipy.linalg.block_diag(np.eye(size + 1), in_basis)
    return Errors(
        offset=offset @ to_free[:size],
        axes=axes @ to_free,
        sampling=np.linalg.solve((axes / units).T, (varying / units).T).T,
        predictive_axes=predictive @ to_free,
        n_locations=size,
        freedom=float(max(freedom, 1)),
    )


def _typical_gradients(
    problem: Problem, at: Parameters, jacobian: Floats, link_columns: pd.DataFrame
) -> Floats:
    """Those of real subjects if they far outnumber the parameters, and else of simulated ones."""
    panel, size, rng = problem.panel, len(at.locations), np.random.default_rng(0)
    affordable = _CHEAP_ROWS * panel.n_subjects // panel.n_rows
    fewest = _FEWEST_PER_PARAMETER * (len(jacobian) + 1) + 2 * size
    count = max(fewest, min(max(_PER_PARAMETER * len(jacobian), _MIN_SIMULATED), affordable))
    chosen = np.resize(rng.permutation(panel.n_subjects), count)
    # Like subjects side by side share their grids.
    chosen.sort()
    stand_ins = problem.take(chosen)
    if panel.n_subjects < count:
        table = link_columns.iloc[panel.rows_of(chosen)].reset_index(drop=True)
        outcomes = draw_outcomes(stand_ins, at, table, rng)
        stand_ins = attrs.evolve(problem, panel=attrs.evolve(stand_ins.panel, outcomes=outcomes))
    gradients = Likelihood(stand_ins, LOOSE_TOLERANCE).by_subject(at, jacobian)
    return gradients - gradients.mean(axis=0)


def _joined(observed: Floats, gradients: Floats, n_subjects: int, prior: Floats) -> Floats:
    """The locations' `observed` information, with that about the variances from `gradients`."""
    count, size = len(gradients), len(observed)
    own, others = gradients[:, :size], gradients[:, size:]
    coupling = (inverse_of(own.T @ own) @ (own.T @ others)).T
    rest = others - own @ coupling.T
    alone = rest.T @ rest * n_subjects / (count - size)
    # Chance correlations among so many gradients would inflate every variance by this factor.
    inflation = 1 / (1 - np.sum(inverse_of(alone + prior) * alone) / (count - size))
    across = coupling @ observed
    return inflation * np.block([[observed, across.T], [across, across @ coupling.T + alone]])


def _share_left(problem: Problem, information: Floats, prior: Floats) -> float:
    """The share of the subjects that fitting the mean and the covariance has not used up.

    Each term uses one. Weighting by an estimated covariance of m dimensions uses m - 1 twice over:
    the estimate varies more, and its plug-in error is too small (Kackar and Harville 1984).
    """
    n_subjects, n_terms = problem.panel.design.shape
    n_free = max(np.sum(inverse_of(information + prior) * information) - 1, 1)
    dimensions = (np.sqrt(1 + 8 * n_free) - 1) / 2
    return max(1 - (n_terms + 2 * (dimensions - 1)) / n_subjects, 0.5)


def _between_clusters(
    likelihood: Likelihood, at: Parameters, jacobian: Floats, clusters: Ints
) -> tuple[Floats, float]:
    """The variance of the gradient from the clusters' sums, and its degrees of freedom."""
    problem, count = likelihood.problem, clusters.max() + 1
    design, sizes = problem.panel.design, np.bincount(clusters)

    def summed(values: Floats) -> Floats:
        return pd.DataFrame(values.reshape(len(values), -1)).groupby(clusters).sum().to_numpy()

    sums = likelihood.by_subject(at, jacobian, clusters)
    sums -= np.outer(sizes / sizes.sum(), sums.sum(axis=0))
    # A cluster draws the estimate toward itself, which shrinks its gradient by its leverage.
    shares = summed(design[:, :, None] * design[:, None]).reshape(count, *[design.shape[1]] * 2)
    leverages, axes = np.linalg.eigh(shares / len(design))
    undo = axes / np.sqrt(np.maximum(1 - leverages, 0.1))[:, None] @ axes.swapaxes(1, 2)
    own = sums[:, : at.coef.size].reshape(count, *at.coef.shape)
    sums[:, : at.coef.size] = (undo @ own).reshape(count, -1)
    sums[:, at.coef.size :] /= np.sqrt(np.maximum(1 - sizes / sizes.sum(), 0.1))[:, None]
    # Each column that describes whole clusters uses one up, and unequal ones count for fewer.
    n_used = np.sum(summed(design) ** 2 / sizes[:, None]) / len(design)
    return sums.T @ sums, min(count - n_used, sizes.sum() ** 2 / np.sum(sizes**2))


def root_of(covariance: Floats) -> Floats:
    """Rows whose outer products add up to `covariance`, whatever the units of its entries."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return (vectors * np.sqrt(np.maximum(values, 1e-14))).T * scale
