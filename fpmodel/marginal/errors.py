"""The estimates' approximate normal law, from the information and the subjects' gradients.

Its coordinates are the locations, log sigma^2, and the symmetric S in Sigma = L exp(S) L'.
"""

from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
import scipy.linalg

from fpmodel.base.arrays import Floats, Ints
from fpmodel.marginal.likelihood import (
    LOOSE_TOLERANCE,
    Likelihood,
    inverse_of,
    locations_of,
    with_locations,
)
from fpmodel.model.parameters import Parameters, directions, steady_root
from fpmodel.model.problem import Problem
from fpmodel.model.simulation import draw_outcomes

# Simulated subjects for each parameter of the covariance. They put a standard error within about
# 1%, or within about 4% for the fewest, which dense tables get.
_PER_PARAMETER, _FEWEST_PER_PARAMETER, _CHEAP_ROWS = 50, 3, 100_000
_MIN_SIMULATED = 2000


class Prior(NamedTuple):
    """What smoothed an estimate.

    Attributes
    ----------
    centre, precision, light_precision : (location,), (location, location), the same
        The locations' prior mean and precision, and the lighter one that bands are built on.
    strength, kernel : float, (basis, basis)
        Sigma's prior: its weight in subjects, and their covariance.
    noise_information : float
        The prior's about log sigma^2.
    """

    centre: Floats
    precision: Floats
    light_precision: Floats
    strength: float
    kernel: Floats
    noise_information: float


class Errors(NamedTuple):
    """The law is `offset` + z @ `axes` for standard normal z, counted from the estimate.

    `sampling` @ `axes` is the part that varies between samples; the rest allows for bias.
    z @ `predictive_axes` is the posterior under the fit's own prior, by which it predicts.
    """

    offset: Floats
    axes: Floats
    sampling: Floats
    predictive_axes: Floats
    n_locations: int
    freedom: float


def moved(problem: Problem, parameters: Parameters, step: Floats) -> Parameters:
    """The parameters after a `step` in the law's coordinates."""
    locations, root = locations_of(parameters), steady_root(parameters.covariance)
    size, link = len(locations), parameters.link
    logs, vectors = np.linalg.eigh(np.tensordot(step[size + 1 :], directions(len(root)), 1))
    half = root @ vectors * np.exp(logs / 2)
    if link.size:
        link = problem.link.update(link, step[size - link.size : size], 1.0)
    changes = {"covariance": half @ half.T, "link": link}
    found = attrs.evolve(with_locations(parameters, locations + step[:size]), **changes)
    return attrs.evolve(found, noise_variance=parameters.noise_variance * np.exp(step[size]))


def find_errors(
    problem: Problem,
    parameters: Parameters,
    prior: Prior,
    link_columns: pd.DataFrame,
    clusters: Ints | None,
) -> Errors:
    """Raises NotImplementedError if the link cannot simulate and there are too few subjects."""
    root, size = steady_root(parameters.covariance), len(prior.centre)
    # B's gradient is lost in any direction where Sigma is next to nothing.
    jitter = 1e-8 * parameters.covariance.trace() * np.eye(len(root))
    at = attrs.evolve(parameters, covariance=parameters.covariance + jitter)
    whitened, about_shape = _free_directions(problem, parameters, root, prior)
    slopes, likelihood = root @ whitened @ root.T, Likelihood(problem)
    gradient, curvature, _ = likelihood.information(at)
    observed = curvature.locations
    about_variances = scipy.linalg.block_diag(prior.noise_information + 1e-6, about_shape)
    gradients = _typical_gradients(problem, at, slopes, link_columns)
    information = _joined(observed, gradients, problem.panel.n_subjects, about_variances)
    own_penalty = scipy.linalg.block_diag(prior.precision, about_variances)
    predictive = _root(inverse_of(information + own_penalty))
    if clusters is None:
        information *= _share_left(problem, information[size:, size:], about_variances)
    penalty = scipy.linalg.block_diag(prior.light_precision, about_variances)
    inverse = inverse_of(information + penalty)
    spread, freedom = information, problem.panel.n_subjects - problem.panel.design.shape[1]
    if clusters is not None:
        spread, freedom = _between_clusters(likelihood, at, slopes, clusters)
    axes = _root(inverse @ (spread + penalty) @ inverse)
    # The variances' prior stays in the sampling part, since no test is about them.
    unbiased = scipy.linalg.block_diag(np.zeros((size, size)), about_variances)
    units = np.linalg.norm(axes, axis=0)
    varying = _root(inverse @ (spread + unbiased) @ inverse)
    sampling = np.linalg.solve((axes / units).T, (varying / units).T).T
    # One Newton step from the estimate. The full penalty's gradient cannot stand in for the data's,
    # because a stiff penalty magnifies the estimate's Monte Carlo error.
    pull = gradient.locations - prior.light_precision @ (locations_of(parameters) - prior.centre)
    offset = np.zeros(size + 1 + len(directions(len(root))))
    offset[:size] = inverse_of(observed + prior.light_precision) @ pull
    in_full = np.tensordot(whitened, directions(len(root)), ((1, 2), (1, 2)))
    axes, predictive = (
        np.hstack([each[:, : size + 1], each[:, size + 1 :] @ in_full])
        for each in (axes, predictive)
    )
    return Errors(offset, axes, sampling, predictive, size, float(max(freedom, 1)))


def _free_directions(
    problem: Problem, parameters: Parameters, root: Floats, prior: Prior
) -> tuple[Floats, Floats]:
    """The values of S that Sigma can move along, and the prior's information about each."""
    inverse, covariance = np.linalg.inv(root), parameters.covariance
    if family := problem.process.kernel_family():
        slopes = family.slopes(family.position_of(parameters), covariance)
        # A kernel's parameters have finite ranges, which is worth about this much on their logits.
        whitened, information = inverse @ slopes @ inverse.T, 0.3 * np.eye(len(slopes))
        information[0, 0] = 0
    else:
        whitened = directions(len(root))
        weighted = whitened @ (inverse @ prior.kernel @ inverse.T)
        traces = np.einsum("ajj->a", weighted)
        information = np.tensordot(weighted, whitened, ((1, 2), (1, 2)))
        if prior.strength:
            information -= np.outer(traces, traces) / np.sum(inverse @ prior.kernel * inverse)
        information *= prior.strength / 2
    if problem.link.standardized:
        # The overall scale is not identified, so it is held where it is.
        levels = np.tensordot(root @ whitened @ root.T, problem.variance_slope(covariance), 2)
        others = scipy.linalg.null_space(levels[None]).T
        whitened, information = np.tensordot(others, whitened, 1), others @ information @ others.T
    return whitened, information + 1e-6 * np.eye(len(information))


def _typical_gradients(
    problem: Problem, at: Parameters, slopes: Floats, link_columns: pd.DataFrame
) -> Floats:
    """Those of real subjects if they far outnumber the parameters, and else of simulated ones."""
    panel, size, rng = problem.panel, len(locations_of(at)), np.random.default_rng(0)
    affordable = _CHEAP_ROWS * panel.n_subjects // panel.n_rows
    fewest = _FEWEST_PER_PARAMETER * (len(slopes) + 1) + 2 * size
    count = max(fewest, min(max(_PER_PARAMETER * len(slopes), _MIN_SIMULATED), affordable))
    chosen = np.resize(rng.permutation(panel.n_subjects), count)
    # Like subjects side by side share their grids.
    chosen.sort()
    stand_ins = problem.take(chosen)
    if panel.n_subjects < count:
        table = link_columns.iloc[panel.rows_of(chosen)].reset_index(drop=True)
        outcomes = draw_outcomes(stand_ins, at, table, rng)
        stand_ins = attrs.evolve(problem, panel=attrs.evolve(stand_ins.panel, outcomes=outcomes))
    gradients = Likelihood(stand_ins, LOOSE_TOLERANCE).by_subject(at, slopes)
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
    likelihood: Likelihood, at: Parameters, slopes: Floats, clusters: Ints
) -> tuple[Floats, float]:
    """The variance of the gradient from the clusters' sums, and its degrees of freedom."""
    problem, count = likelihood.problem, clusters.max() + 1
    design, sizes = problem.panel.design, np.bincount(clusters)

    def summed(values: Floats) -> Floats:
        return pd.DataFrame(values.reshape(len(values), -1)).groupby(clusters).sum().to_numpy()

    sums = likelihood.by_subject(at, slopes, clusters)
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


def _root(covariance: Floats) -> Floats:
    """Rows whose outer products add up to `covariance`, whatever the units of its entries."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return (vectors * np.sqrt(np.maximum(values, 1e-14))).T * scale
