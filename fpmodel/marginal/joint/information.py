"""The information about the parameters of several outcomes.

About the locations it is the observed information, as for one outcome. About the variances it is
the average information (Gilmour, Thompson and Cullis 1995) that the rows would give if they were
their Gaussian sites. With their covariance V and their scores g, that is

    q_a' V^-1 q_b / 2,    for the working variates q_a = (dV / da) g

It needs no product of two derivatives of V, so its cost grows only as the square of their number.

An association counts as a location: the coefficient of its source's expected value. So it is seen
to trade against a covariate that is nearly that value, such as the outcome as it was measured.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpmodel.base.arrays import Floats, Ints, offsets_of
from fpmodel.marginal.information import InformationSums, given_latent, made_positive
from fpmodel.marginal.likelihood import Evaluation, MarginalLikelihood, evaluate
from fpmodel.marginal.matrices import root_of
from fpmodel.marginal.propagation import Approximation
from fpmodel.model.conditioning import Messages, Posterior
from fpmodel.model.joint.coordinates import JointPoint
from fpmodel.model.joint.correlations import derivatives
from fpmodel.model.joint.model import JointBlockModel, JointModel, OutcomeModel
from fpmodel.model.likelihoods.rows import Stretch


class CurveChanges(NamedTuple):
    """Changes in the smoother: the `roots` (change, basis, shape) in place of one `curve`'s S, and
    the `multiples` (outcome,) in place of its column of Gamma."""

    curve: int
    multiples: Floats
    roots: Floats


class JointInformation(NamedTuple):
    """The `evaluation` of all outcomes, the `matrix` H in the coordinates, and for each outcome an
    evaluation of its `own` locations with all else held fixed."""

    evaluation: Evaluation
    matrix: Floats
    own: list[Evaluation]


class _Sums(NamedTuple):
    """`locations` is in the order of `_location_places`, and `variances` of `_about_variances`."""

    evaluation: Evaluation
    locations: Floats
    variances: Floats


def information_of(likelihood: MarginalLikelihood, point: JointPoint) -> JointInformation:
    changes, by_variances = _variance_changes(point)
    sums = likelihood.total(point.model, partial(_on_block, changes))  # type: ignore[arg-type]
    locations, own = sums.locations, []
    by_locations: list[Floats] = []
    scores, directions = point.split(sums.evaluation.score), point.coordinates.layout.directions
    for outcome, each in enumerate(point.points):
        coordinates, places = each.coordinates, _location_places(point.model)[outcome]
        block = made_positive(coordinates, locations[np.ix_(places, places)])
        locations[np.ix_(places, places)] = block
        own.append(Evaluation(np.nan, scores[outcome], 0, InformationSums(block, (), np.nan)))
        jacobian = each.jacobian[: len(places)].copy()
        # The locations follow the noise, which leaves their ratio to the spread of W as it is.
        jacobian[:, coordinates.n_locations :] = 0
        if coordinates.stretch.any():
            jacobian[: coordinates.first_dispersion, coordinates.places["link"]] = 0
        by_locations.append(jacobian @ directions[outcome])
    by_locations.append(directions[-1][point.model.structure.places["association"]])
    jacobian = np.vstack(by_locations)
    matrix = jacobian.T @ locations @ jacobian + by_variances.T @ sums.variances @ by_variances
    return JointInformation(sums.evaluation, matrix, own)


def _variance_changes(point: JointPoint) -> tuple[list[CurveChanges], Floats]:
    """And the Jacobian of all the working variates in the coordinates.

    Multiplying a standardized outcome's W by a constant changes nothing. The sites cannot know
    that, so the part of a change in its noise that does just that is taken away.
    """
    structure, curves = point.model.structure, point.model.curves
    *directions, shared = point.coordinates.layout.directions
    identity, changes, rows = np.eye(structure.n_outcomes), [], []
    for curve, outcome in enumerate(structure.curved.tolist()):
        own, root = point.points[outcome], curves.roots[curve]
        places = own.coordinates.places
        roots = root.changes(own.covariance_derivatives[0])
        changes.append(CurveChanges(curve, curves.mixing[:, curve], roots))
        changes.append(CurveChanges(curve, identity[outcome], root.root[None]))
        by_noise = directions[outcome][places["noise_variance"]].sum(axis=0)
        rows += [directions[outcome][places["covariance"]], -own.ratio_derivative * by_noise]
    kinds = ("curve_correlation", "noise_correlation", "log_visit_sd")
    rows += [shared[structure.places[kind]] for kind in kinds]
    for own, its_directions in zip(point.points, directions, strict=True):
        places = own.coordinates.places
        by_noise = its_directions[places["noise_variance"]].sum(axis=0)
        rows += [its_directions[places["link_coef"]], (1 - 2 * own.ratio_derivative) * by_noise]
    return changes, np.vstack(rows)


def _on_block(changes: Sequence[CurveChanges], approximation: Approximation) -> _Sums:
    return _Sums(
        evaluation=evaluate(approximation),
        locations=_about_locations(approximation),
        variances=_about_variances(approximation.model, approximation.posterior, changes),
    )


def _location_places(model: JointModel) -> list[Ints]:
    """Of each outcome's locations and log sigma^2, and last of the learned associations."""
    sizes = [len(each.parameters.locations) + 1 for each in model.outcomes]
    ends = offsets_of(np.array([*sizes, len(model.structure.learned)]))
    return np.split(np.arange(ends[-1]), ends[1:-1])


def _mean_columns(outcome: OutcomeModel, posterior: Posterior) -> tuple[Ints, Floats]:
    """The places of all that moves this outcome's mean, and the mean's derivatives in them."""
    curves = posterior.predictor.for_children(1, posterior.means.weights[0])[outcome.part.visits, 0]
    structure, places = outcome.joint.structure, _location_places(outcome.joint)
    indices = [places[term.source][: term.design.shape[1]] for term in outcome.terms]
    columns = [term.multiple * term.design for term in outcome.terms]
    for index, term in zip(structure.of_target(outcome.outcome), outcome.terms[1:], strict=True):
        if index in structure.learned:
            indices.append(places[-1][structure.learned == index])
            expected = term.value + curves[:, term.source]
            columns.append(expected[:, None] * structure.association_units[index])
    return np.concatenate(indices), np.hstack(columns)


def _about_locations(approximation: Any) -> Floats:
    """The information given every eta, less what the effects explain of it."""
    model, posterior = approximation.model, approximation.posterior
    places, panel = _location_places(model.model), model.panel
    size, weights = sum(map(len, places)), np.repeat(panel.weights, panel.counts)
    total, linear = np.zeros((size, size)), np.zeros((panel.n_rows, size, len(model.outcomes)))
    for each, rows, tilted in zip(
        model.outcomes, model.rows.places, approximation.tilted.parts, strict=True
    ):
        visits, (indices, design) = each.part.visits, _mean_columns(each, posterior)
        if not visits.size:
            continue
        # The noise is among the variances.
        by_link = each.rows.jacobian * (
            np.arange(each.rows.jacobian.shape[2]) < len(each.auxiliary.link)
        )
        stretch = Stretch(each.model.stretch, each.part.offset)
        of_rows = tilted.parameter_information(
            each.in_parameters(by_link), stretch, weights[visits]
        )
        precision, variance = posterior.sites.precision[rows], posterior.cavity.variance[rows]
        given = given_latent(of_rows, design, precision, variance, weights[visits])
        indices = np.append(indices, places[each.outcome][each.terms[0].design.shape[1] :])
        total[np.ix_(indices, indices)] += given.total
        linear[visits[:, None], indices, each.outcome] = given.with_latent
    return total - _explained(model, posterior.conditioning.upward(linear))


def _explained(model: JointBlockModel, messages: Messages) -> Floats:
    """The weighted sum of c c' over the subjects and the visits, for their whitened terms c."""
    weights = model.panel.weights, np.repeat(model.panel.weights, model.panel.counts)
    pairs = zip(messages.whitened, weights, strict=True)
    return np.add(*(_products(each, each, its_weights) for each, its_weights in pairs))


def _products(first: Floats, second: Floats, weights: Floats) -> Floats:
    """The weighted sum of A B' over the units, for arrays (unit, parameter, entry)."""
    return np.tensordot(first * weights[:, None, None], second, ((0, 2), (0, 2)))


def _about_variances(model: Any, posterior: Posterior, changes: Sequence[CurveChanges]) -> Floats:
    """In the `changes`, the curves' correlation, and then the noise's parameters."""
    panel, level = model.panel, posterior.conditioning.levels[0]
    scores = posterior.messages.linear[0] - posterior.means.weights[0] @ level.information
    of_curves = _curve_variates(model.model, scores[:, 0], changes)
    design = posterior.predictor.design
    of_noise = _noise_variates(model, design.project(posterior.site_scores[None])[:, 0])
    linear = of_noise * design.project(posterior.sites.precision[None])
    messages = posterior.conditioning.upward(linear)

    among_curves = _products(of_curves @ level.marginal_information, of_curves, panel.weights)
    left = messages.linear[0] - messages.whitened[0] @ level.gains
    mixed = _products(of_curves, left, panel.weights)
    among_noise = _products(linear, of_noise, np.repeat(panel.weights, panel.counts))
    return (
        np.block([[among_curves, mixed], [mixed.T, among_noise - _explained(model, messages)]]) / 2
    )


def _curve_variates(model: JointModel, scores: Floats, changes: Sequence[CurveChanges]) -> Floats:
    """(subject, change, column): (dSigma) g, for the `scores` g in the subjects' weights.

    With the smoother A and the correlation R, Sigma is A R A'.
    """
    curves, (count, n_columns) = model.curves, scores.shape
    root, n_basis = curves.correlation_root, len(model.structure.shapes)
    loadings = (curves.smoother @ root @ root.T).reshape(n_columns, -1, n_basis)  # A R
    by_outcome, variates = scores.reshape(count, -1, n_basis), []
    for each in changes:
        of_curve = loadings[:, each.curve]
        moved = np.tensordot(scores @ of_curve, each.roots, (1, 2))
        first = each.multiples[:, None] * moved[:, :, None]
        second = np.tensordot(each.multiples @ by_outcome, each.roots, (1, 1)) @ of_curve.T
        variates.append(first.reshape(second.shape) + second)
    halves = curves.correlation_changes @ root.T
    moved = np.tensordot(scores @ curves.smoother, halves + halves.mT, (1, 2))
    return np.concatenate([*variates, moved @ curves.smoother.T], axis=1)


def _noise_variates(model: JointBlockModel, scores: Floats) -> Floats:
    """(visit, parameter, outcome): (dN) g, for the `scores` g and the noise's N = sigma R sigma.

    They are for the position of R, the visit effects, and each outcome's delta and log sigma^2.
    """
    structure, sds = model.model.structure, model.noise_sds
    position, identity = model.model.noise_position, np.eye(structure.n_outcomes)
    scaled, correlation = sds * scores, structure.noise.matrix(position)
    of_correlation = np.tensordot(scaled, derivatives(structure.noise.matrix, position), (1, 2))
    # In the log of each outcome's sigma.
    by_log_sd = identity * (scaled @ correlation)[:, None] + scaled[:, :, None] * correlation
    variates = [of_correlation, by_log_sd[:, structure.with_visit_effects]]
    for each in model.outcomes:
        n_named, visits = len(each.model.parameters.link), each.part.visits
        by_auxiliary = np.zeros((len(visits), n_named + 1))
        by_auxiliary[:, -1] = each.model.likelihood.has_noise / 2
        of_rows = each.in_parameters(by_auxiliary)[:, n_named:]
        of_visits = np.zeros((len(sds), of_rows.shape[1]))
        of_visits[visits] = of_rows
        variates.append(of_visits[:, :, None] * by_log_sd[:, None, each.outcome])
    return np.concatenate(variates, axis=1) * sds[:, None]


def mean_jacobian(point: JointPoint) -> Floats:
    """Of the locations in the order of `_location_places`, in the coordinates of B and gamma."""
    *directions, shared = point.coordinates.layout.directions
    own = [
        each.jacobian[: each.coordinates.n_locations + 1] @ its_directions
        for each, its_directions in zip(point.points, directions, strict=True)
    ]
    jacobian = np.vstack([*own, shared[point.model.structure.places["association"]]])
    return jacobian[:, : point.coordinates.places["link"].start]


def subject_roots(jacobian: Floats, model: Any, posterior: Posterior, chosen: Ints) -> Floats:
    """(subject, row, coordinate): roots of the `chosen` subjects' information about B and gamma,
    whose `jacobian` is `mean_jacobian`."""
    panel, size = model.panel, jacobian.shape[1]
    if not chosen.size:
        return np.empty((0, 0, size))
    columns = np.zeros((panel.n_rows, size, len(model.outcomes)))
    for each in model.outcomes:
        indices, design = _mean_columns(each, posterior)
        columns[each.part.visits, :, each.outcome] = design @ jacobian[indices]
    precision = posterior.predictor.design.project(posterior.sites.precision[None])
    of_subjects, of_visits = posterior.conditioning.upward(columns * precision).whitened
    counts = np.minimum(np.diff(panel.row_offsets[panel.offsets]), size)
    roots = np.zeros((len(chosen), counts[chosen].max(), size))
    for root, subject in zip(roots, chosen, strict=True):
        visits = slice(*panel.offsets[subject : subject + 2])
        rows = (columns[visits] * np.sqrt(precision[visits])).mT[panel.outcomes[visits] > 0]
        explained = np.vstack([*of_visits[visits].mT, of_subjects[subject].T])
        # A subject informs no more directions than it has rows.
        span = np.linalg.qr(rows.T).Q
        rows, explained = rows @ span, explained @ span
        root[: counts[subject]] = root_of(rows.T @ rows - explained.T @ explained) @ span.T
    return roots
