"""The information H about all parameters, with the effects integrated out.

About the locations it is the observed information. About the covariances it is the Fisher
information that the rows would give if they were their Gaussian sites.
"""

from typing import NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats
from fpmodel.marginal.matrices import inverse_of
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.conditioning import times
from fpmodel.model.coordinates import Coordinates, Point
from fpmodel.model.likelihoods.rows import RowInformation, Stretch


class InformationSums(NamedTuple):
    """What blocks add up.

    Attributes
    ----------
    locations : (location + 1, location + 1)
        About the locations and log sigma^2.
    weights : tuple of (pair, pair)
        For each part, the weighted sum of p p' over its units. p is the upper triangle of the
        unit's information about its weights.
    rows : float
        The sum of each row's information about its own mean.
    """

    locations: Floats
    weights: tuple[Floats, ...]
    rows: float


class RowParameters(NamedTuple):
    """The information about the locations but B, and about log sigma^2, given the curves.

    `with_weights` (subject, parameter, column) is between them and each subject's weights, and
    `total` among them.
    """

    with_weights: Floats
    total: Floats


class GivenLatent(NamedTuple):
    """The information about some parameters, given every eta.

    `with_latent` (row, parameter) is between them and each row's eta, and `total` among them.
    """

    with_latent: Floats
    total: Floats


def information_sums(approximation: Approximation) -> InformationSums:
    model, posterior = approximation.model, approximation.posterior
    precision, levels = posterior.sites.precision, posterior.conditioning.levels
    upper = np.triu_indices(posterior.predictor.design.n_columns)
    triangles = [level.marginal_information[:, *upper] for level in levels]
    roots = [np.sqrt(model.memberships(level)) for level in range(len(levels))]
    by_part = [
        (each * root[:, None])[root > 0]
        for of_group in zip(*roots, strict=True)
        for each, root in zip(triangles, of_group, strict=True)
    ]
    return InformationSums(
        locations=_about_locations(approximation),
        weights=tuple(each.T @ each for each in by_part),
        rows=float(model.row_weights @ (precision - precision**2 * posterior.marginal.variance)),
    )


def information_at(point: Point, sums: InformationSums) -> Floats:
    """H in the point's coordinates. For changes S and T in a level's Sigma, a unit whose
    information about its weights is P gives trace(P S P T) / 2."""
    coordinates, parameters = point.coordinates, point.parameters
    place, result = coordinates.places["covariance"], np.zeros((coordinates.size,) * 2)
    by_locations = point.jacobian[: len(sums.locations)].copy()
    if coordinates.stretch.any():
        # The rows' information has let the curves follow the unit already.
        by_locations[: coordinates.first_dispersion, coordinates.places["link"]] = 0
    by_covariances = point.covariance_derivatives
    if coordinates.problem.is_pointwise:
        stretches, missed = _division_by_scale(point)
        by_coef = (parameters.coef @ stretches.mT).reshape(len(stretches), parameters.coef.size)
        by_locations[: parameters.coef.size, place] -= by_coef.T
        by_covariances = [
            change - stretches @ level.covariance - level.covariance @ stretches.mT
            for change, level in zip(by_covariances, parameters.parts, strict=True)
        ]
        result[place, place] = sums.rows * missed @ missed.T
    result += by_locations.T @ made_positive(coordinates, sums.locations) @ by_locations

    # The first row and column are for a multiplier on every Sigma.
    fisher = np.zeros((len(by_covariances[0]) + 1,) * 2)
    for level, changes, products in zip(
        parameters.parts, by_covariances, sums.weights, strict=True
    ):
        changes = np.vstack([level.joint[None], changes]).reshape(len(fisher), -1)
        fisher += changes @ _kronecker_sum(products, len(level.joint)) @ changes.T / 2
    result[place, place] += fisher[1:, 1:]
    if coordinates.problem.link.standardized:
        # Treated as a location, log sigma^2 gets the information d of E[u] alone, which is half
        # that of u. Raising it by 1 is taken to act as lowering the log scale of Sigma by c, where
        # c^2 fisher[0, 0] = 2 d. For dense rows c is about 1, and it falls to 0 with the noise.
        noise, profiled = coordinates.n_locations, 1 / inverse_of(sums.locations)[-1, -1]
        noise_as_scale = np.sqrt(2 * profiled / fisher[0, 0])
        result[noise, noise] += profiled
        result[noise, place] -= noise_as_scale * fisher[0, 1:]
        result[place, noise] -= noise_as_scale * fisher[0, 1:]
    return result


def made_positive(coordinates: Coordinates, information: Floats) -> Floats:
    """The log-likelihood may be convex in a named parameter, as in the logit of a chance near 0.
    With the mean profiled out, such a direction is given the size of its curvature."""
    means, named = slice(coordinates.first_dispersion), slice(coordinates.first_dispersion, -1)
    if coordinates.problem.link.has_noise or not information[named, named].size:
        return information
    regression = inverse_of(information[means, means]) @ information[means, named]
    values, vectors = np.linalg.eigh(
        information[named, named] - information[named, means] @ regression
    )
    result = information.copy()
    result[named, named] += vectors * (np.abs(values) - values) @ vectors.T
    return result


def given_latent(
    rows: RowInformation, design: Floats, precision: Floats, variance: Floats, weights: Floats
) -> GivenLatent:
    """For the coefficients of a `design`, and then the likelihood's parameters.

    The `rows`' information has eta integrated out over its cavity, which has this `variance`. That
    is undone here. `precision` is the sites'.
    """
    of_likelihood = rows.with_mean * (1 + precision * variance)[:, None]
    with_latent = np.hstack([design * precision[:, None], of_likelihood])
    of_terms = (design.T * weights) @ with_latent
    among = rows.total + (rows.with_mean.T * (weights * variance)) @ of_likelihood
    total = np.vstack([of_terms, np.hstack([of_terms[:, design.shape[1] :].T, among])])
    return GivenLatent(with_latent, total)


def given_curves(approximation: Approximation) -> RowParameters:
    model, posterior = approximation.model, approximation.posterior
    cavity, precision = posterior.cavity, posterior.sites.precision
    stretch = Stretch(model.model.stretch, model.block.panel.offset_terms.sum(axis=1))
    weights, design = model.row_weights, model.row_term_design
    rows = approximation.tilted.parameter_information(model.jacobian, stretch, weights)
    given = given_latent(rows, design, precision, cavity.variance, weights)
    with_latent, total = given.with_latent, given.total
    with_weights = posterior.predictor.design.project(with_latent.T)
    if (items := model.block.item_design) is None:
        return RowParameters(with_weights, total)

    # The items' design is sparse. Their coefficients come after gamma.
    weighted, place = items.T * weights, design.shape[1]
    mixed, of_items = weighted @ with_latent, ((weighted * precision) @ items).toarray()
    total = np.block([[total, mixed.T], [mixed, of_items]])
    of_items = posterior.predictor.design.project_sparse(items.T * precision)
    order = np.r_[:place, len(with_latent.T) : len(total), place : len(with_latent.T)]
    parts = with_weights[:, :place], of_items, with_weights[:, place:]
    return RowParameters(np.concatenate(parts, axis=1), total[np.ix_(order, order)])


def _about_locations(approximation: Approximation) -> Floats:
    """X' T X, less what each level's effects explain of it, for the design X of all locations.

    B's columns are a subject's covariates times Z, so that part is a sum of Kronecker products.
    """
    posterior, panel = approximation.posterior, approximation.model.block.panel
    conditioning, inner = posterior.conditioning, posterior.conditioning.levels[-1]
    count, n_terms, n_basis = *panel.design.shape, approximation.model.block.values.shape[1]
    rows, size = given_curves(approximation), n_terms * n_basis
    design, weighted = panel.design, panel.design * panel.weights[:, None]

    def explained(level: int, whitened: Floats) -> Floats:
        return summed_squares(
            whitened * np.sqrt(panel.of_units(panel.weights, level))[:, None, None]
        )

    whitened = times(rows.with_weights, inner.factor) @ inner.roots.mT
    left = rows.with_weights - whitened @ inner.gains
    of_weights = inner.marginal_information[:, :n_basis]
    products = (weighted[:, :, None] * design[:, None]).reshape(count, -1)
    of_coef = products.T @ of_weights[:, :, :n_basis].reshape(count, -1)
    of_coef = of_coef.reshape(n_terms, n_terms, n_basis, n_basis).swapaxes(1, 2).reshape(size, size)
    mixed = np.tensordot(weighted, left[:, :, :n_basis].mT, (0, 0)).reshape(size, -1)
    information = np.block([[of_coef, mixed], [mixed.T, rows.total - explained(-1, whitened)]])

    if len(conditioning.levels) > 1:
        of_coef = design[:, :, None, None] * inner.information[:, None, :n_basis]
        columns = np.concatenate([of_coef.reshape(count, size, -1), rows.with_weights], axis=1)
        for level, each in enumerate(conditioning.upward(columns).whitened[:-1]):
            information -= explained(level, each)
    return information


def summed_squares(columns: Floats) -> Floats:
    """The sum of C C' over the units, for `columns` of shape (unit, column, entry)."""
    return np.tensordot(columns, columns, ((0, 2), (0, 2)))


def _division_by_scale(point: Point) -> tuple[Floats, Floats]:
    """How each coordinate of the covariances acts on the curves through s(t) = sqrt(K(t, t)).

    A change d(t) in log s(t) multiplies a curve by 1 - d(t). Within the basis that is the map
    I - M of its weights, and the first result is M. The second is what the basis cannot follow of
    d(t) times a typical curve, which the rows see one by one.
    """
    problem, parameters = point.coordinates.problem, point.parameters
    values, root_shares = problem.bins.values, np.sqrt(problem.bins.shares)
    log_scales = problem.variances(np.sum(point.covariance_derivatives, axis=0))
    log_scales /= 2 * problem.variances(parameters.covariance)
    stretched = log_scales[:, :, None] * values
    # Directions that the rows hardly see would turn a small d(t) into a huge M.
    stretches = (np.linalg.pinv(values * root_shares[:, None], 1e-3) * root_shares) @ stretched
    typical = np.hstack([parameters.factor, parameters.coef.T])
    missed = (stretched - values @ stretches) @ typical * root_shares[:, None]
    return stretches, missed.reshape(len(missed), len(values) * typical.shape[1])


def _kronecker_sum(products: Floats, size: int) -> Floats:
    """The sum of P (x) P, from the sum of the products of P's upper triangle."""
    pairs = np.zeros((size, size), dtype=int)
    pairs[np.triu_indices(size)] = pairs.T[np.triu_indices(size)] = np.arange(len(products))
    return products[pairs[:, None, :, None], pairs[None, :, None, :]].reshape(size**2, size**2)
